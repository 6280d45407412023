//! What is left in Redis, and what happens when it fills up.

use std::process::Stdio;

use mcdata_wire::binary::{Disposition, ReportRequest};
use redis::{Commands, Connection};

use crate::{delivery::PARKED, lab::*};

/// The families of keys that hold payloads or refer to them, and are in use.
fn families_with_letters(redis: &mut Connection, namespace: &str) -> Vec<&'static str> {
    let families =
        ["waiting-letter", "copy", "mailbox", "queue-*", "holders", "sender-bytes", "waiting-bytes"];
    let is_used = |family: &&str| {
        !redis.keys::<_, Vec<String>>(format!("{namespace}:v1:{family}:*")).unwrap().is_empty()
    };
    families.into_iter().filter(is_used).collect()
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn a_payload_is_deleted_when_its_last_recipient_has_it() {
    let lab = Setup::cluster().start().await;
    let mut redis = redis::Client::open(redis()).unwrap().get_connection().unwrap();
    let [alice, bob, carol] = lab.yard(["alice", "bob", "carol"]).await;
    let away = [bob.disconnect().await, carol.disconnect().await];
    alice.say(&to_group("yard", "confidential").with_report(ReportRequest::Read)).await;
    lab.await_metric(PARKED, 2).await;
    for config in away {
        assert_eq!(families_with_letters(&mut redis, &lab.namespace).len(), 7);
        let member = lab.log_on(config).await;
        let received = member.hears("confidential").await;
        member.report(&received, Disposition::Read, None).await.unwrap();
        alice.next().await;
    }
    eventually("the payload to go", async || families_with_letters(&mut redis, &lab.namespace).is_empty())
        .await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_store_that_is_nearly_full_is_kept_for_log_ons_and_emergencies() {
    let (setup, folder) = (Setup::embedded(), tempfile::tempdir().unwrap());
    let (host, url) = (setup.host(1).to_string(), format!("redis://{}:6400", setup.host(1)));
    let _server = tokio::process::Command::new("redis-server")
        .args([
            "--bind",
            &host,
            "--port",
            "6400",
            "--protected-mode",
            "no",
            "--save",
            "",
            "--maxmemory",
            "32mb",
        ])
        .current_dir(folder.path())
        .stdout(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let lab = setup.flags(&["--redis", &url]).start().await;
    let mut redis = redis::Client::open(url).unwrap().get_connection().unwrap();
    let [alice, bob] = lab.yard(["alice", "bob"]).await;
    bob.disconnect().await;
    for number in 0..24 {
        redis.set::<_, _, ()>(format!("filler-{number}"), vec![0u8; 1_000_000]).unwrap();
    }
    let is_answered = async |expected| outcome(alice.send(&to("bob", "ordinary")).await) == expected;
    eventually("ordinary messages to be refused", async || is_answered("503").await).await;

    let [carol] = lab.yard(["carol"]).await;
    alice.say(&emergency(to_group("yard", "stop all trains"))).await;
    carol.hears("stop all trains").await;
    redis.del::<_, ()>((0..24).map(|number| format!("filler-{number}")).collect::<Vec<_>>()).unwrap();
    eventually("ordinary messages to be accepted", async || is_answered("ok").await).await;
}
