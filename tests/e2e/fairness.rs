//! No sender crowds out another, or a letter of higher rank.

use mcdata_client::{Message, Target};
use mcdata_sip::Status;
use mcdata_wire::binary::{Disposition, ReportRequest};
use serde_json::json;

use crate::{
    delivery::{PARKED, hear_numbered, send_numbered},
    lab::*,
};

scenarios![
    a_failing_letter_holds_up_only_its_own_sender,
    a_full_mailbox_gives_up_the_lowest_rank_of_its_largest_sender,
    a_mailbox_is_bounded_in_bytes,
    a_sender_is_bounded_over_all_mailboxes_and_others_are_not,
];

const FULL: &str = "mcdata_deliveries_total{outcome=\"mailbox_full\"";

fn large(name: &str) -> Message {
    Message::text(Target::User(id(name)), &"x".repeat(900))
}

async fn a_failing_letter_holds_up_only_its_own_sender(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob, carol] = lab.users(["alice", "bob", "carol"]).await;
    let away = bob.disconnect().await;
    send_numbered(&carol, "bob", 0..300).await;
    lab.await_metric(PARKED, 300).await;
    alice.say(&to("bob", "waited")).await;
    lab.await_metric(PARKED, 301).await;

    let bob = mcdata_client::Handset::connect(away).await.unwrap();
    bob.answer_by_itself(false);
    bob.register(Some(&lab.token("bob")), 3600).await.unwrap();
    for expected in ["waited", "direct"] {
        loop {
            let mut received = bob.next().await;
            let text = text_of(&received);
            received.answer(if text == "0" { Status(500) } else { Status::OK });
            if text != "0" {
                break assert_eq!(text, expected);
            }
        }
        alice.say(&to("bob", "direct")).await;
    }
}

async fn a_full_mailbox_gives_up_the_lowest_rank_of_its_largest_sender(setup: Setup) {
    let setup = setup.service(json!({"mailboxCapacity": 6})).profile("alice", json!({"priority": 200}));
    let lab = setup.start().await;
    let [alice, bob, carol, dave] = lab.users(["alice", "bob", "carol", "dave"]).await;
    let (away, displaced) = (bob.disconnect().await, to("bob", "5").with_report(ReportRequest::Delivery));
    send_numbered(&carol, "bob", 0..5).await;
    carol.say(&displaced).await;
    lab.await_metric(PARKED, 6).await;
    dave.say(&to("bob", "small sender")).await;
    for text in ["high", "higher"] {
        alice.say(&to("bob", text)).await;
    }
    let report = carol.next().await.reports().remove(0);
    assert_eq!(
        (report.disposition, report.message),
        (Disposition::Undelivered, displaced.signalling.message)
    );
    lab.await_metric(FULL, 3).await;

    let bob = lab.log_on(away).await;
    for text in ["high", "higher"] {
        bob.hears(text).await;
    }
    // Senders of one rank overlap.
    let mut rest = Vec::new();
    for _ in 0..4 {
        rest.push(text_of(&bob.next().await));
    }
    rest.sort();
    assert_eq!(rest, ["0", "1", "2", "small sender"]);
    bob.hears_nothing().await;
}

async fn a_mailbox_is_bounded_in_bytes(setup: Setup) {
    let lab = setup.service(json!({"mailboxBytes": 5000})).start().await;
    let [alice, bob, carol] = lab.users(["alice", "bob", "carol"]).await;
    let away = bob.disconnect().await;
    for _ in 0..5 {
        carol.say(&large("bob")).await;
    }
    lab.await_metric(FULL, 2).await;
    send_numbered(&alice, "bob", 0..1).await;
    lab.await_metric(FULL, 3).await;

    let (bob, mut sizes) = (lab.log_on(away).await, Vec::new());
    for _ in 0..3 {
        sizes.push(bob.next().await.data().unwrap().len());
    }
    sizes.sort();
    assert_eq!(sizes, [1, 900, 900]);
    bob.hears_nothing().await;
}

async fn a_sender_is_bounded_over_all_mailboxes_and_others_are_not(setup: Setup) {
    let lab = setup.service(json!({"senderBytes": 6000})).start().await;
    let [alice, bob, carol, dave, erin] = lab.users(["alice", "bob", "carol", "dave", "erin"]).await;
    let away = bob.disconnect().await;
    dave.disconnect().await;
    for (parked, target) in [(1, "bob"), (2, "dave")] {
        alice.say(&large(target)).await;
        lab.await_metric(PARKED, parked).await;
    }
    alice.say(&large("bob")).await;
    lab.await_metric(FULL, 1).await;
    alice.say(&emergency(large("dave"))).await;
    send_numbered(&carol, "dave", 0..2).await;
    lab.await_metric(PARKED, 5).await;
    send_numbered(&alice, "erin", 0..2).await;
    hear_numbered(&erin, 0..2).await;

    let bob = lab.log_on(away).await;
    bob.next().await;
    bob.hears_nothing().await;
    assert_eq!(lab.metric(FULL).await, 1.0);
}
