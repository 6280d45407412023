//! This build, started on the Redis keys and the unread Kafka records that the release left. `record.rs` says how
//! they came about.

use std::{collections::BTreeSet, fs, time::Duration};

use mcdata_client::{Handset, Sent, Target};
use mcdata_proto::api::{
    ListClientsRequest, ListEmergenciesRequest, ListHistoryRequest, ListMailboxesRequest, RecipientState,
};
use mcdata_wire::binary::{Disposition, ReportRequest};
use serde_json::Value;

use super::{fixed, fixture, log_on, next_data, snapshot::Snapshot, uuid_of};
use crate::lab::*;

/// How long before the start the release is made to have stopped.
const AGE: Duration = Duration::from_secs(600);

async fn start() -> Lab {
    let mut setup = Setup::embedded().flags(&["--kafka", &kafka(), "--redis", &redis(), "--partitions", "4"]);
    setup.resources = Default::default();
    let resources = fs::read_to_string(fixture("resources/system.yaml")).unwrap();
    for document in serde_saphyr::from_multiple::<Value>(&resources).unwrap() {
        let [kind, name] =
            [&document["kind"], &document["metadata"]["name"]].map(|text| text.as_str().unwrap());
        setup.resources.set(kind, name, document["spec"].clone());
    }
    Snapshot::load().restore(&setup.namespace, AGE).await;
    setup.start().await
}

async fn texts<const N: usize>(handset: &Handset) -> [String; N] {
    let mut texts = [const { String::new() }; N];
    for text in &mut texts {
        *text = text_of(&next_data(handset).await);
    }
    texts
}

async fn sorted_texts<const N: usize>(handset: &Handset) -> [String; N] {
    let mut texts = texts(handset).await;
    texts.sort();
    texts
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn waiting_and_held_letters_arrive_once_and_in_order() {
    let lab = start().await;
    let alice = log_on(&lab, "alice").await;
    for (name, expected) in [
        ("bob", &["stop all trains", "first", "second, on the media plane", "third", "new"][..]),
        ("hilda", &["held", "held on the bus", "new"]),
        // The release died while it held the lease on this mailbox.
        ("silent", &["unanswered", "new"]),
    ] {
        alice.say(&to(name, "new")).await;
        let handset = log_on(&lab, name).await;
        for text in expected {
            assert_eq!(texts(&handset).await, [*text], "at {name}");
        }
        eventually("the mailbox to be empty", async || {
            let listed =
                lab.operator().operators().list_mailboxes(ListMailboxesRequest::default()).await.unwrap();
            !listed.into_inner().mailboxes.iter().any(|mailbox| mailbox.user == id(name).as_str())
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn unread_records_are_delivered_and_timers_fire() {
    let lab = start().await;
    let [alice, carol, dave] =
        [log_on(&lab, "alice").await, log_on(&lab, "carol").await, log_on(&lab, "dave").await];
    assert_eq!(sorted_texts(&carol).await, ["for the crew on the bus", "urgent on the bus"]);
    assert_eq!(sorted_texts(&dave).await, ["for the crew on the bus", "to be re-delivered"]);
    let mut awaited = BTreeSet::from(["reported on the bus", "confirmed by one"].map(uuid_of));
    while !awaited.is_empty() {
        for report in alice.next().await.reports() {
            assert_eq!(
                (report.disposition, report.sender),
                (Disposition::Delivered, Some(id("carol").into()))
            );
            assert!(awaited.remove(&report.message), "a report came again");
        }
    }
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn bindings_affiliations_and_aliases_are_in_force() {
    let lab = start().await;
    let listed = lab.operator().operators().list_clients(ListClientsRequest::default()).await.unwrap();
    let describe = |client: &mcdata_proto::api::ClientStatus| {
        let roles: BTreeSet<_> = client.groups.iter().chain(&client.aliases).collect();
        let names = [&client.user].into_iter().chain(roles).map(|name| id(name).short_name().to_owned());
        names.collect::<Vec<_>>().join(" ")
    };
    assert_eq!(
        listed.into_inner().clients.iter().map(describe).collect::<Vec<_>>(),
        [
            "alice crew shunters yard",
            "bob driver yard",
            "carol crew signaller yard",
            "dave crew shunters",
            "erin",
            "frank signaller yard",
            "silent",
        ]
    );

    let alice = log_on(&lab, "alice").await;
    assert_eq!(outcome(alice.send(&to("erin", "for a client that is bound")).await), "ok");
    assert_eq!(outcome(alice.send(&to("george", "for a user with no client")).await), "404");
    assert_eq!(alice.send(&to_alias("driver", "for the holder")).await.unwrap(), Sent::Redirected(id("bob")));
    // The group management server is away, so only the stored copy of the document can admit this.
    alice.say(&to_group("shunters", "for a managed group")).await;
    let dave = log_on(&lab, "dave").await;
    assert_eq!(
        sorted_texts(&dave).await,
        ["for a managed group", "for the crew on the bus", "to be re-delivered"]
    );
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn a_group_is_still_in_its_emergency_until_that_is_cancelled() {
    let lab = start().await;
    let yard = async || {
        let listed =
            lab.operator().operators().list_emergencies(ListEmergenciesRequest::default()).await.unwrap();
        let [group] = listed.into_inner().groups.try_into().unwrap();
        assert_eq!(group.group, id("yard").as_str());
        (group.emergency_by, group.alerts_by)
    };
    let by_alice = String::from(id("alice"));
    assert_eq!(yard().await, (by_alice.clone(), vec![by_alice.clone()]));

    let (alice, newcomer) = (log_on(&lab, "alice").await, log_on(&lab, "george").await);
    newcomer.affiliate(&[id("yard")]).await.unwrap();
    while newcomer.next().await.info.emergency != Some(true) {}
    alice.cancel_emergency(&Target::Group(id("yard"))).await.unwrap();
    while newcomer.next().await.info.emergency != Some(false) {}
    eventually("the emergency to end", async || yard().await == (String::new(), vec![by_alice.clone()]))
        .await;
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn history_is_kept() {
    let lab = start().await;
    let request = ListHistoryRequest { group: id("crew").into(), ..ListHistoryRequest::default() };
    let entries = lab.api("alice", 1).users().list_history(request).await.unwrap().into_inner().entries;
    let states = |text| {
        let entry = entries.iter().find(|entry| entry.message_id == uuid_of(text).to_string()).unwrap();
        entry.recipients.iter().map(|recipient| (id(&recipient.user), recipient.state())).collect::<Vec<_>>()
    };
    let carol_has_it = (id("carol"), RecipientState::Delivered);
    assert_eq!(states("confirmed by all"), [carol_has_it.clone(), (id("dave"), RecipientState::Delivered)]);
    assert_eq!(states("confirmed by one"), [carol_has_it, (id("dave"), RecipientState::Pending)]);
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn a_repeat_of_a_message_that_the_release_delivered_is_dropped() {
    let lab = start().await;
    let (alice, carol) = (log_on(&lab, "alice").await, log_on(&lab, "carol").await);
    sorted_texts::<2>(&carol).await;
    alice.say(&fixed(to, "carol", "confirmed").with_report(ReportRequest::Delivery)).await;
    alice.say(&to("carol", "new")).await;
    assert_eq!(texts(&carol).await, ["new"]);
}
