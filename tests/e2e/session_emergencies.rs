//! Emergencies in a group's session, for members that are in it, come late, or miss it.

use std::collections::BTreeSet;

use mcdata_client::{Change, SessionRequest};
use mcdata_model::{Envelope, Letter, Recipient};
use mcdata_platform::bus::{Bus, Consumer, KafkaConfig, Topic};
use mcdata_proto::internal;
use prost::Message;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::lab::*;

fn names(recipients: &[Recipient]) -> BTreeSet<String> {
    recipients.iter().map(|recipient| id(recipient.user.as_str()).short_name().into()).collect()
}

fn set<const N: usize>(names: [&str; N]) -> BTreeSet<String> {
    names.map(Into::into).into()
}

/// The next record from a session. Fanout's own notices of the group's state are skipped.
async fn next_record(urgent: &mut Consumer) -> Envelope {
    loop {
        let record = soon("an urgent record", urgent.records.recv()).await.unwrap();
        let envelope = Envelope::try_from(internal::Envelope::decode(record.payload).unwrap()).unwrap();
        if envelope.letter.notice().is_some_and(|notice| notice.kind == mcdata_model::NoticeKind::Session) {
            return envelope;
        }
    }
}

/// The next records say that exactly these users have heard the notice.
async fn have_heard(urgent: &mut Consumer, notice: &Letter, expected: BTreeSet<String>) {
    let mut heard = BTreeSet::new();
    while heard.len() < expected.len() {
        let record = next_record(urgent).await;
        assert_eq!((&record.letter, record.recipients.len(), record.invited.len()), (notice, 0, 0));
        heard.extend(names(&record.heard));
    }
    assert_eq!(heard, expected);
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn a_session_says_whom_it_is_telling_and_who_has_heard() {
    let members = ["alice", "bob", "carol", "dave", "erin"].map(|name| json!({"id": id(name)}));
    let lab = Setup::cluster().with("Group", "yard", json!({"members": members})).start().await;
    let config = KafkaConfig {
        brokers: kafka(),
        namespace: lab.namespace.clone(),
        partitions: 1,
        consumer_group: "test",
    };
    let (bus, stop) = (Bus::kafka(config).unwrap(), CancellationToken::new());
    let (mut urgent, _stop) = (bus.consume(Topic::Urgent, stop.clone()).unwrap(), stop.drop_guard());
    let [alice, bob, carol, _dave] = lab.yard(["alice", "bob", "carol", "dave"]).await;
    let request = SessionRequest {
        emergency: true,
        chosen_members: vec![id("bob"), id("carol"), id("erin")],
        ..call_group("yard")
    };
    let (at_alice, [_at_bob]) = session(&alice, &request, [&bob]).await;
    let _ringing = invited(&carol).await;

    let declaration = next_record(&mut urgent).await;
    assert_eq!(
        [names(&declaration.invited), names(&declaration.recipients)],
        [set(["bob", "carol"]), set(["dave"])]
    );
    have_heard(&mut urgent, &declaration.letter, set(["bob"])).await;
    let [erin] = lab.yard(["erin"]).await;
    let _at_erin = join(&erin).await;
    have_heard(&mut urgent, &declaration.letter, set(["erin"])).await;

    at_alice.change(Change { emergency: Some(false), ..Change::default() }).await.unwrap();
    let cancellation = next_record(&mut urgent).await;
    assert_eq!(cancellation.letter.indicators.emergency, Some(false));
    assert_eq!(
        [names(&cancellation.invited), names(&cancellation.recipients)],
        [set(["bob", "carol", "erin"]), set(["dave"])]
    );
    have_heard(&mut urgent, &cancellation.letter, set(["bob", "erin"])).await;
}
