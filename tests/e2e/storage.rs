//! What is left in Redis, and what happens when it fills up.

use std::process::Stdio;

use mcdata_client::Target;
use mcdata_proto::internal::GroupState;
use mcdata_sip::Status;
use mcdata_wire::binary::{Disposition, ReportRequest};
use prost::Message;
use redis::{Commands, Connection};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::{delivery::PARKED, emergency_state::ends_in, lab::*};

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

/// A server on a Redis of 32 MB, which ends when the last value is dropped.
async fn with_own_redis() -> (Lab, Connection, (Child, TempDir)) {
    let (setup, folder) = (Setup::embedded(), tempfile::tempdir().unwrap());
    let (host, url) = (setup.host(1).to_string(), format!("redis://{}:6400", setup.host(1)));
    let server = Command::new("redis-server")
        .args(["--bind", &host, "--port", "6400", "--protected-mode", "no"])
        .args(["--save", "", "--maxmemory", "32mb"])
        .current_dir(folder.path())
        .stdout(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let lab = setup.flags(&["--redis", &url]).start().await;
    (lab, redis::Client::open(url).unwrap().get_connection().unwrap(), (server, folder))
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_store_that_is_nearly_full_is_kept_for_log_ons_and_emergencies() {
    let (lab, mut redis, _server) = with_own_redis().await;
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

#[tokio::test]
#[ignore = "needs Redis"]
async fn mailboxes_drain_in_a_store_that_is_full() {
    let (lab, mut redis, _server) = with_own_redis().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    bob.answer_by_itself(false);
    alice.say(&to("bob", "waiting")).await;
    bob.hears("waiting").await.answer(Status(480));
    lab.await_metric(PARKED, 1).await;
    let mut second = bob.hears("waiting").await;
    redis::cmd("CONFIG").arg(&["SET", "maxmemory", "1"]).exec(&mut redis).unwrap();
    assert!(redis.set::<_, _, ()>("more", "").is_err());
    second.answer(Status(480));

    bob.hears("waiting").await.answer(Status(200));
    let is_gone = async || redis.keys::<_, Vec<String>>("*:v1:mailbox:*").unwrap().is_empty();
    eventually("the mailbox to go", is_gone).await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_clock_that_was_ahead_at_a_cancellation_does_not_undo_the_next_emergency() {
    let (lab, mut redis, _server) = with_own_redis().await;
    let [alice, bob] = lab.yard(["alice", "bob"]).await;
    alice.say(&emergency(to_group("yard", "person on track"))).await;
    alice.cancel_emergency(&Target::Group(id("yard"))).await.unwrap();
    ends_in(&bob, &["person on track"], false).await;

    // A record is 8 bytes of version, and then its message.
    let key = redis.keys::<_, Vec<String>>("*:v1:group-state:*").unwrap().remove(0);
    let record: Vec<u8> = redis.get(&key).unwrap();
    let mut state = GroupState::decode(&record[8..]).unwrap();
    state.emergency.as_mut().unwrap().at += 60_000;
    redis.set::<_, _, ()>(&key, [&record[..8], &state.encode_to_vec()].concat()).unwrap();

    alice.say(&emergency(to_group("yard", "derailment"))).await;
    assert_eq!(ends_in(&bob, &["derailment"], true).await, [true]);
}
