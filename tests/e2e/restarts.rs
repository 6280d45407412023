//! What a cluster does when its processes and dependencies come and go.

use std::{collections::HashSet, time::Duration};

use mcdata_client::{HandsetConfig, Message};
use mcdata_contracts::{keys, topics::CONSUMER_GROUP};
use mcdata_platform::{
    bus::{Bus, KafkaConfig, Topic},
    store::{Change, Store},
};
use mcdata_sip::{Status, Transport};
use mcdata_wire::binary::{Disposition, ReportRequest};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::{
    aliases::activate,
    delivery::{PARKED, hear_numbered, send_numbered},
    lab::*,
};

const FANOUTS: [&str; 2] = ["fanout-1", "fanout-2"];

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn what_was_accepted_survives_the_death_of_every_fanout() {
    let mut lab = Setup::cluster().start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    bob.answer_by_itself(false);
    send_numbered(&alice, "bob", 0..50).await;
    let mut in_flight = bob.hears("0").await;
    FANOUTS.iter().for_each(|name| lab.process(name).kill());
    send_numbered(&alice, "bob", 50..100).await;
    bob.answer_by_itself(true);
    in_flight.answer(Status::OK);

    lab.restart("fanout-1").await;
    let mut seen = HashSet::from(["0".to_owned()]);
    while seen.len() < 100 {
        let text = text_of(&bob.next().await);
        assert!(
            !seen.insert(text.clone()) || text == (seen.len() - 1).to_string(),
            "{text} came out of order"
        );
    }
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn an_answer_that_fanout_never_heard_repeats_nothing() {
    let mut lab = Setup::cluster().start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    bob.answer_by_itself(false);
    alice.say(&to("bob", "once")).await;
    let mut in_flight = bob.hears("once").await;
    FANOUTS.iter().for_each(|name| lab.process(name).signal("STOP"));
    bob.answer_by_itself(true);
    in_flight.answer(Status::OK);
    // This follows the answer on its connection, so ingress has passed that on by now.
    bob.say(&to("alice", "done")).await;
    FANOUTS.iter().for_each(|name| lab.process(name).kill());

    lab.restart("fanout-1").await;
    alice.say(&to("bob", "next")).await;
    bob.hears("next").await;
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn restarting_each_fanout_under_traffic_loses_and_repeats_nothing() {
    let mut lab = Setup::cluster().start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    let restarted = CancellationToken::new();
    let restart = async {
        for name in FANOUTS {
            lab.process(name).terminate().await;
            lab.restart(name).await;
        }
        restarted.cancel();
    };
    let traffic = async {
        let mut sent = 0;
        while !restarted.is_cancelled() && sent < 20_000 {
            send_numbered(&alice, "bob", sent..sent + 2).await;
            sent += 2;
        }
        sent
    };
    let ((), sent) = tokio::join!(restart, traffic);
    hear_numbered(&bob, 0..sent).await;
    bob.hears_nothing().await;
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn a_udp_client_does_not_notice_that_its_ingress_was_restarted() {
    let mut lab = Setup::cluster().start().await;
    let bob = lab
        .log_on(HandsetConfig { transport: Transport::Udp, server: lab.sip(2), ..lab.config("bob") })
        .await;
    let alice = lab.log_on(HandsetConfig { server: lab.sip(1), ..lab.config("alice") }).await;
    lab.process("ingress-2").kill();
    alice.say(&to("bob", "while it was down")).await;
    lab.restart("ingress-2").await;
    bob.hears("while it was down").await;
    bob.say(&to("alice", "no new log-on")).await;
    alice.hears("no new log-on").await;
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn timers_outlive_the_process_that_set_them() {
    let mut lab = crate::reports::aggregating(Setup::cluster(), "2s")
        .service(json!({"redeliveryDelay": "2s"}))
        .start()
        .await;
    let [alice, bob, carol] = lab.yard(["alice", "bob", "carol"]).await;
    alice.say(&to_group("yard", "confirm").with_report(ReportRequest::Delivery)).await;
    for (member, disposition) in [(&bob, Disposition::Delivered), (&carol, Disposition::Undelivered)] {
        member.report(&member.hears("confirm").await, disposition, None).await.unwrap();
    }
    lab.process("disposition-1").kill();
    lab.restart("disposition-1").await;
    assert_eq!(alice.next().await.reports().len(), 1);
    carol.hears("confirm").await;
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn without_disposition_only_ordinary_messages_that_ask_for_reports_wait() {
    let mut lab = Setup::cluster().start().await;
    let [alice, bob, carol] = lab.users(["alice", "bob", "carol"]).await;
    lab.process("disposition-1").kill();
    let tracked = |message: Message| message.with_report(ReportRequest::Delivery);
    alice.say(&tracked(to("bob", "waits"))).await;
    alice.say(&tracked(emergency(to("bob", "stop")))).await;
    bob.hears("stop").await;
    carol.say(&to("bob", "untracked")).await;
    bob.hears("untracked").await;
    lab.restart("disposition-1").await;
    bob.report(&bob.hears("waits").await, Disposition::Delivered, None).await.unwrap();
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn without_policy_nothing_is_accepted_and_ingress_is_not_ready() {
    let mut lab = Setup::cluster().start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    lab.process("policy-1").kill();
    let answer = alice.send_body(alice.body_of(&to("bob", "refused")).unwrap()).await;
    assert_eq!(
        (answer.status, answer.header("Retry-After").as_deref()),
        (Status::SERVICE_UNAVAILABLE, Some("1"))
    );
    let ingress = lab.process("ingress-1");
    eventually("readiness to fail", async || {
        ingress.get("/readyz").await.is_some_and(|(_, why)| why.starts_with("policy: "))
    })
    .await;
    lab.restart("policy-1").await;
    alice.say(&to("bob", "accepted")).await;
    bob.hears("accepted").await;
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn an_undecodable_record_is_set_aside_and_blocks_nothing() {
    let lab = Setup::cluster().start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    let bus = Bus::kafka(KafkaConfig {
        brokers: kafka(),
        namespace: lab.namespace.clone(),
        partitions: 1,
        consumer_group: CONSUMER_GROUP,
    })
    .unwrap();
    bus.publish(Topic::Ordinary, id("alice").as_str(), "not protobuf".into(), "").await.unwrap();
    alice.say(&to("bob", "behind it")).await;
    bob.hears("behind it").await;
    let mut dead_letters = bus.consume(Topic::DeadLetter, CancellationToken::new()).unwrap();
    assert_eq!(soon("the dead letter", dead_letters.records.recv()).await.unwrap().payload, "not protobuf");
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn the_serving_role_follows_the_controller_and_resynchronises() {
    let mut lab = Setup::cluster().start().await;
    let [bob, alice] = lab.users(["bob", "alice"]).await;
    let (store, copy) =
        (Store::redis(&redis(), &lab.namespace).unwrap(), keys::alias::holders(id("driver").as_str()));
    let lose_the_copy = async || store.update(&copy, |_| (Change::Delete, ())).await.unwrap();
    let copy_returns = async || {
        eventually("the alias to resolve", async || alice.send(&to_alias("driver", "x")).await.is_ok()).await
    };
    activate(&bob, &["driver"]).await;

    // An update: every change is journalled a second time, a few seconds later.
    lose_the_copy().await;
    copy_returns().await;

    // A gap: the journal moves on by more than it keeps.
    let before = lab.metric("mcdata_alias_resynchronisations_total").await as usize;
    ["alias-1", "alias-2"].iter().for_each(|name| lab.process(name).signal("STOP"));
    lose_the_copy().await;
    for _ in 0..3 {
        store.journal_append(&keys::alias::changes(), &Default::default(), 1).await.unwrap();
    }
    ["alias-1", "alias-2"].iter().for_each(|name| lab.process(name).signal("CONT"));
    copy_returns().await;
    lab.await_metric("mcdata_alias_resynchronisations_total", before + 2).await;

    // A reconnection.
    ["alias-1", "alias-2"].iter().for_each(|name| lab.process(name).kill());
    lose_the_copy().await;
    assert_eq!(outcome(alice.send(&to_alias("driver", "x")).await), "403/145");
    lab.restart("alias-2").await;
    copy_returns().await;
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn without_disposition_no_emergency_waits() {
    let mut lab = Setup::cluster().start().await;
    let [alice, busy, bob] = lab.users(["alice", "busy", "bob"]).await;
    for holder in [&busy, &bob] {
        activate(holder, &["signaller"]).await;
    }
    busy.answer_by_itself(false);
    lab.process("disposition-1").kill();
    for text in ["first hunt", "second hunt"] {
        alice.say(&emergency(to_alias("signaller", text)).with_report(ReportRequest::Delivery)).await;
        busy.hears(text).await.answer(Status::BUSY_HERE);
        bob.hears(text).await;
    }

    // Behind a refusal on the direct way, and then behind one from the mailbox.
    let refused = emergency(to("busy", "refused"));
    alice.say(&refused).await;
    busy.hears("refused").await.answer(Status::BUSY_HERE);
    alice.say(&emergency(to("busy", "put off"))).await;
    for status in [Status::TEMPORARILY_UNAVAILABLE, Status::BUSY_HERE] {
        busy.hears("put off").await.answer(status);
    }
    alice.say(&emergency(to("busy", "stop"))).await;
    busy.hears("stop").await.answer(Status::OK);

    lab.restart("disposition-1").await;
    lab.await_history("alice", &refused, &[("busy", mcdata_proto::internal::RecipientState::Refused)]).await;
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn a_mailbox_repeats_nothing_when_redis_is_away_as_the_answer_comes() {
    let target = redis().trim_start_matches("redis://").parse().unwrap();
    let relay = Relay::start(([127, 0, 0, 1], 0).into(), vec![target]).await;
    let lab = Setup::embedded().flags(&["--redis", &format!("redis://{}", relay.address)]).start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    bob.answer_by_itself(false);
    alice.say(&to("bob", "once")).await;
    bob.hears("once").await.answer(Status::TEMPORARILY_UNAVAILABLE);
    lab.await_metric(PARKED, 1).await;
    let mut from_the_mailbox = bob.hears("once").await;
    relay.cut(true);
    from_the_mailbox.answer(Status::OK);
    tokio::time::sleep(Duration::from_secs(1)).await;
    relay.cut(false);
    let next = to("bob", "next");
    eventually("Redis to be back", async || alice.send(&next).await.is_ok()).await;
    bob.hears("next").await;
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn a_subscription_outlives_the_ingress_that_took_it() {
    let mut lab = Setup::cluster().start().await;
    let config = HandsetConfig { transport: Transport::Udp, server: lab.sip(2), ..lab.config("bob") };
    let bob = lab.log_on(config).await;
    bob.affiliate(&[id("yard")]).await.unwrap();
    lab.process("ingress-2").kill();
    lab.restart("ingress-2").await;
    // The answer comes in a NOTIFY, on the subscription that the first call made.
    assert_eq!(bob.affiliate(&[]).await.unwrap(), []);
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn a_groups_emergency_outlives_every_fanout() {
    let mut lab = Setup::cluster().start().await;
    let [alice, bob] = lab.yard(["alice", "bob"]).await;
    alice.say(&emergency(to_group("yard", "stop"))).await;
    bob.hears("stop").await;
    for name in FANOUTS {
        lab.process(name).terminate().await;
    }
    for name in FANOUTS {
        lab.restart(name).await;
    }
    let carol = lab.user("carol").await;
    eventually("fanout to be reached", async || carol.affiliate(&[id("yard")]).await.is_ok()).await;
    let notice = carol.next().await.info;
    assert_eq!((notice.emergency, notice.calling_group), (Some(true), Some(id("yard"))));
}
