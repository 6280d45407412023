use mcdata_client::{Handset, Message};
use mcdata_proto::internal::RecipientState::{self, Refused, Unspecified};
use mcdata_sip::Method;
use mcdata_wire::{
    Service,
    binary::{
        Application,
        Disposition::{self, Delivered, DeliveredAndRead, Read, Undelivered},
        Notification, ReportRequest,
    },
    media_type,
    multipart::{Body, Part},
    xml::{Info, ResourceLists},
};
use serde_json::json;
use uuid::Uuid;

use crate::lab::*;

scenarios![
    reports_return_to_the_sender_and_are_kept,
    a_report_must_match_a_message_sent_to_the_notifier,
    an_aggregate_goes_when_everyone_has_reported,
    an_aggregate_goes_when_its_timer_ends,
    a_report_that_is_sent_again_is_in_no_later_aggregate,
    undelivered_brings_the_message_again_until_the_attempts_run_out,
    a_good_report_stops_the_redelivery,
    history_ends_with_its_retention_time,
];

fn tracked(message: Message) -> Message {
    message.with_report(ReportRequest::DeliveryAndRead)
}

/// The notifier and disposition of each report in the next MESSAGE.
async fn next_reports(sender: &Handset) -> Vec<(String, Disposition)> {
    let reports = sender.next().await.reports().into_iter();
    reports.map(|report| (id(&report.sender.unwrap()).short_name().into(), report.disposition)).collect()
}

async fn reports_return_to_the_sender_and_are_kept(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob, carol, _dave] = lab.yard(["alice", "bob", "carol", "dave"]).await;
    let message = tracked(to_group("yard", "confirm"));
    alice.say(&message).await;
    let at_bob = bob.hears("confirm").await;
    for disposition in [Delivered, Delivered, Read] {
        bob.report(&at_bob, disposition, None).await.unwrap();
    }
    let first = alice.next().await;
    assert_eq!((&first.info.calling_user, &first.info.calling_group), (&Some(id("bob")), &Some(id("yard"))));
    let report = first.reports().remove(0);
    assert_eq!(
        (report.disposition, report.conversation, report.message),
        (Delivered, message.signalling.conversation, message.signalling.message)
    );
    assert_eq!(next_reports(&alice).await, [("bob".into(), Read)]);

    let away = alice.disconnect().await;
    carol.report(&carol.hears("confirm").await, DeliveredAndRead, None).await.unwrap();
    assert_eq!(next_reports(&lab.log_on(away).await).await, [("carol".into(), DeliveredAndRead)]);
    lab.await_history(
        "alice",
        &message,
        &[("bob", RecipientState::Read), ("carol", RecipientState::Read), ("dave", Unspecified)],
    )
    .await;
}

async fn a_report_must_match_a_message_sent_to_the_notifier(setup: Setup) {
    let lab = setup.start().await;
    let ([alice, bob], [carol, erin]) =
        (lab.yard(["alice", "bob"]).await, lab.users(["carol", "erin"]).await);
    let message = tracked(to_group("yard", "confirm"));
    alice.say(&message).await;
    let received = bob.hears("confirm").await;
    assert_eq!(outcome(carol.report(&received, Delivered, None).await), "403/216");
    assert_eq!(outcome(erin.report(&received, Delivered, None).await), "403/116");

    let (conversation, id_of_message) = (message.signalling.conversation, message.signalling.message);
    let good = Notification {
        disposition: Delivered,
        time: 0,
        conversation,
        message: id_of_message,
        application: Application::default(),
        sender: None,
    };
    let body = |notification: &Notification, senders: &[&str]| {
        let list = ResourceLists(senders.iter().map(|name| id(name)).collect());
        Body(vec![
            Part::new(media_type::RESOURCE_LISTS, list.encode()),
            Part::new(media_type::SIGNALLING, notification.encode().unwrap()),
        ])
    };
    for (notification, senders, expected) in [
        (Notification { message: Uuid::new_v4(), ..good.clone() }, &["alice"][..], "403/216"),
        (Notification { conversation: Uuid::new_v4(), ..good.clone() }, &["alice"], "403/216"),
        (Notification { sender: Some(id("carol").into()), ..good.clone() }, &["alice"], "403"),
        (good.clone(), &["carol"], "403/216"),
        (good.clone(), &[], "403/145"),
        (good.clone(), &["alice", "carol"], "403/145"),
    ] {
        assert_eq!(code(&bob.send_body(body(&notification, senders)).await), expected);
    }
    assert_eq!(
        code(&bob.request(bob.draft(Method::Message, Service::Base), body(&good, &["alice"])).await.unwrap()),
        "403"
    );

    // A report needs no info part, and is passed on unchanged with one.
    assert_eq!(code(&bob.send_body(body(&good, &["alice"])).await), "202");
    let report = alice.next().await;
    assert_eq!(report.body.first(media_type::SIGNALLING).unwrap(), &good.encode().unwrap());
    let expected = Info {
        request_uri: Some(id("alice")),
        calling_user: Some(id("bob")),
        calling_group: Some(id("yard")),
        ..Info::default()
    };
    assert_eq!(report.info, expected);
}

pub(crate) fn aggregating(setup: Setup, delay: &str) -> Setup {
    setup.service(json!({"aggregationDelay": delay})).with(
        "Group",
        "yard",
        json!({"aggregateDispositions": true}),
    )
}

async fn an_aggregate_goes_when_everyone_has_reported(setup: Setup) {
    let lab = aggregating(setup, "1h").start().await;
    let [alice, bob, carol] = lab.yard(["alice", "bob", "carol"]).await;
    alice.say(&tracked(to_group("yard", "confirm"))).await;
    let at_bob = bob.hears("confirm").await;
    bob.report(&at_bob, Delivered, None).await.unwrap();
    bob.report(&at_bob, Read, None).await.unwrap();
    alice.hears_nothing().await;
    carol.report(&carol.hears("confirm").await, Delivered, None).await.unwrap();
    assert_eq!(
        next_reports(&alice).await,
        [("bob".into(), Delivered), ("bob".into(), Read), ("carol".into(), Delivered)]
    );
}

async fn an_aggregate_goes_when_its_timer_ends(setup: Setup) {
    let lab = aggregating(setup, "300ms").start().await;
    let [alice, bob, carol, _dave] = lab.yard(["alice", "bob", "carol", "dave"]).await;
    alice.say(&tracked(to_group("yard", "confirm"))).await;
    for (name, member) in [("bob", bob), ("carol", carol)] {
        member.report(&member.hears("confirm").await, Delivered, None).await.unwrap();
        assert_eq!(next_reports(&alice).await, [(name.into(), Delivered)]);
    }
}

async fn a_report_that_is_sent_again_is_in_no_later_aggregate(setup: Setup) {
    let lab = aggregating(setup, "300ms").start().await;
    let [alice, bob, _carol] = lab.yard(["alice", "bob", "carol"]).await;
    alice.say(&tracked(to_group("yard", "confirm"))).await;
    let at_bob = bob.hears("confirm").await;
    bob.report(&at_bob, Delivered, None).await.unwrap();
    assert_eq!(next_reports(&alice).await, [("bob".into(), Delivered)]);
    for disposition in [Delivered, Read] {
        bob.report(&at_bob, disposition, None).await.unwrap();
    }
    assert_eq!(next_reports(&alice).await, [("bob".into(), Read)]);
}

async fn undelivered_brings_the_message_again_until_the_attempts_run_out(setup: Setup) {
    let lab = setup.service(json!({"redeliveryDelay": "200ms", "redeliveryAttempts": 2})).start().await;
    let [alice, bob, carol, dave] = lab.yard(["alice", "bob", "carol", "dave"]).await;
    let message = tracked(to_group("yard", "again"));
    alice.say(&message).await;
    dave.hears("again").await;
    for (member, dispositions) in [(&carol, &[Undelivered, Delivered][..]), (&bob, &[Undelivered; 3])] {
        for disposition in dispositions {
            let received = member.hears("again").await;
            assert_eq!(received.sds().unwrap(), message.signalling);
            member.report(&received, *disposition, None).await.unwrap();
        }
    }
    let mut heard = [next_reports(&alice).await, next_reports(&alice).await].concat();
    heard.sort_by(|one, other| one.0.cmp(&other.0));
    assert_eq!(
        heard,
        [("bob".into(), Undelivered), ("carol".into(), Delivered)],
        "only giving up is passed on"
    );
    lab.await_history(
        "alice",
        &message,
        &[("bob", Refused), ("carol", RecipientState::Delivered), ("dave", Unspecified)],
    )
    .await;
    tokio::join!(alice.hears_nothing(), bob.hears_nothing(), dave.hears_nothing());
}

async fn a_good_report_stops_the_redelivery(setup: Setup) {
    let lab = setup.service(json!({"redeliveryDelay": "3s"})).start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    for (text, dispositions) in [("stopped", &[Undelivered, Delivered][..]), ("repeated", &[Undelivered])] {
        alice.say(&tracked(to("bob", text))).await;
        let received = bob.hears(text).await;
        for disposition in dispositions {
            bob.report(&received, *disposition, None).await.unwrap();
        }
    }
    bob.hears("repeated").await;
    bob.hears_nothing().await;
}

async fn history_ends_with_its_retention_time(setup: Setup) {
    let lab = setup.service(json!({"messageLifetime": "3s", "historyRetention": "3s"})).start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    let message = tracked(to("bob", "brief"));
    alice.say(&message).await;
    let received = bob.hears("brief").await;
    assert_eq!(lab.history("alice", &message).await.len(), 1);
    lab.await_history("alice", &message, &[]).await;
    assert_eq!(outcome(bob.report(&received, Read, None).await), "403/216");
}
