//! The promise: in order, once, or on record as expired or refused.

use futures::future::{join_all, try_join_all};
use mcdata_client::{Handset, Message, sdk::api::ShortData};
use mcdata_proto::internal::RecipientState::{Expired, Refused};
use mcdata_sip::Status;
use mcdata_wire::binary::{Disposition, ReportRequest};
use serde_json::json;

use crate::{
    aliases::activate,
    lab::{parties::*, *},
};

const REFUSED: &str = r#"mcdata_deliveries_total{outcome="refused""#;

scenarios![
    each_senders_messages_arrive_in_order_and_once,
    a_message_sent_again_is_accepted_and_not_delivered_twice,
    messages_wait_for_the_same_client_to_log_on_again,
    a_silent_handset_holds_up_no_one_and_misses_nothing,
    a_passing_refusal_is_retried_and_a_final_one_is_recorded,
    a_message_that_waits_too_long_is_recorded_as_expired,
    a_full_mailbox_refuses_all_but_an_emergency,
    messages_are_held_for_a_user_whose_profile_asks,
    a_message_that_was_refused_can_be_sent_again,
    a_hunt_that_no_one_took_can_be_sent_again,
    a_held_message_does_not_overtake_one_that_is_under_way,
    a_held_message_does_not_stay_with_a_dead_handset,
    another_payload_under_a_used_id_is_another_message,
    a_repeat_goes_only_to_clients_that_do_not_have_the_message,
    a_repeat_of_a_held_message_goes_only_to_the_client_that_refused_it,
];

pub(crate) const PARKED: &str = "mcdata_mailbox_deposits_total";

/// Sends all at once, without waiting for any answer.
pub(crate) async fn send_numbered(sender: &Handset, target: &str, numbers: std::ops::Range<usize>) {
    try_join_all(numbers.map(|number| sender.send(&to(target, &number.to_string()))).collect::<Vec<_>>())
        .await
        .unwrap();
}

pub(crate) async fn hear_numbered(handset: &Handset, numbers: std::ops::Range<usize>) {
    for number in numbers {
        handset.hears(&number.to_string()).await;
    }
}

async fn each_senders_messages_arrive_in_order_and_once(setup: Setup) {
    const EACH: usize = 150;
    let lab = setup.start().await;
    let (senders, dave) = (lab.yard(["alice", "bob", "carol"]).await, lab.udp_user("dave").await);
    dave.affiliate(&[id("yard")]).await.unwrap();
    let message = |number: usize| match number % 3 {
        0 => Message { chosen_members: vec![id("dave")], ..to_group("yard", &number.to_string()) },
        1 => to("dave", &number.to_string()).with_report(ReportRequest::Read),
        _ => to("dave", &number.to_string()),
    };
    let sends: Vec<_> = (0..EACH)
        .flat_map(|number| senders.iter().map(move |sender| sender.send(&message(number))))
        .collect();
    try_join_all(sends).await.unwrap();
    let mut counts = std::collections::HashMap::new();
    for _ in 0..EACH * senders.len() {
        let received = dave.next().await;
        let count: &mut usize = counts.entry(received.info.calling_user.clone()).or_default();
        assert_eq!(text_of(&received), count.to_string());
        *count += 1;
    }
    dave.hears_nothing().await;
}

async fn a_message_sent_again_is_accepted_and_not_delivered_twice(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob, carol] = lab.users(["alice", "bob", "carol"]).await;
    let message = to("bob", "once");
    join_all([alice.say(&message), alice.say(&message)]).await;
    let alice = lab.log_on_elsewhere(alice.disconnect().await).await;
    alice.say(&message).await;
    alice.say(&to("bob", "next")).await;
    bob.hears("once").await;
    bob.hears("next").await;

    // The same ID from another sender, or to another target, is another message.
    carol.say(&message).await;
    bob.hears("once").await;
    alice.say(&Message { target: to("carol", "").target, ..message }).await;
    carol.hears("once").await;
}

async fn messages_wait_for_the_same_client_to_log_on_again(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob] = lab.yard(["alice", "bob"]).await;
    let away = bob.disconnect().await;
    send_numbered(&alice, "bob", 0..300).await;
    alice.say(&to_group("yard", "300")).await;
    lab.await_metric(PARKED, 301).await;

    let another_client = lab.user("bob").await;
    let bob = lab.log_on_elsewhere(away).await;
    send_numbered(&alice, "bob", 301..320).await;
    hear_numbered(&bob, 0..320).await;
    hear_numbered(&another_client, 301..320).await;
    bob.hears_nothing().await;
}

async fn a_silent_handset_holds_up_no_one_and_misses_nothing(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob, carol] = lab.yard(["alice", "bob", "carol"]).await;
    bob.answer_by_itself(false);
    for number in 0..20 {
        alice.say(&to_group("yard", &number.to_string())).await;
    }
    let mut unanswered = bob.hears("0").await;
    hear_numbered(&carol, 0..20).await;
    lab.await_metric(PARKED, 20).await;

    bob.answer_by_itself(true);
    unanswered.answer(Status::OK);
    hear_numbered(&bob, 1..20).await;
    bob.hears_nothing().await;
}

async fn a_passing_refusal_is_retried_and_a_final_one_is_recorded(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    bob.answer_by_itself(false);
    let unwanted = to("bob", "second");
    for message in [&to("bob", "first"), &unwanted, &to("bob", "third")] {
        alice.say(message).await;
    }
    for (text, status) in [("first", 503), ("first", 480), ("first", 200), ("second", 403), ("third", 200)] {
        bob.hears(text).await.answer(Status(status));
    }
    lab.await_history("alice", &unwanted, &[("bob", Refused)]).await;
    lab.await_metric("mcdata_deliveries_total{outcome=\"refused\"", 1).await;
    tokio::join!(alice.hears_nothing(), bob.hears_nothing());
}

async fn a_message_that_waits_too_long_is_recorded_as_expired(setup: Setup) {
    let lab = setup.service(json!({"messageLifetime": "3s"})).start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    let (away, stale) = (bob.disconnect().await, to("bob", "stale").with_report(ReportRequest::Delivery));
    alice.say(&stale).await;
    let report = alice.next().await.reports().remove(0);
    assert_eq!((report.disposition, report.message), (Disposition::Undelivered, stale.signalling.message));
    lab.await_history("alice", &stale, &[("bob", Expired)]).await;
    lab.await_metric("mcdata_deliveries_total{outcome=\"expired\"", 1).await;

    let bob = lab.log_on(away).await;
    alice.say(&to("bob", "fresh")).await;
    bob.hears("fresh").await;
}

async fn a_full_mailbox_refuses_all_but_an_emergency(setup: Setup) {
    let lab = setup.service(json!({"mailboxCapacity": 3})).start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    let (away, one_too_many) = (bob.disconnect().await, to("bob", "3"));
    send_numbered(&alice, "bob", 0..3).await;
    alice.say(&one_too_many).await;
    lab.await_history("alice", &one_too_many, &[("bob", Refused)]).await;
    alice.say(&emergency(to("bob", "stop"))).await;
    lab.await_metric(PARKED, 4).await;

    let bob = lab.log_on(away).await;
    bob.hears("stop").await;
    hear_numbered(&bob, 0..3).await;
    bob.hears_nothing().await;
}

async fn messages_are_held_for_a_user_whose_profile_asks(setup: Setup) {
    let lab = setup.profile("bob", json!({"holdMessages": true})).start().await;
    let alice = lab.user("alice").await;
    send_numbered(&alice, "bob", 0..200).await;
    let bob = lab.user("bob").await;
    send_numbered(&alice, "bob", 200..220).await;
    hear_numbered(&bob, 0..220).await;
    bob.hears_nothing().await;
}

async fn a_message_that_was_refused_can_be_sent_again(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    bob.answer_by_itself(false);
    let message = to("bob", "stop").with_report(ReportRequest::Delivery);
    // Refused on its direct way, and then from the mailbox.
    for statuses in [&[486][..], &[480, 486]] {
        alice.say(&message).await;
        for status in statuses {
            bob.hears("stop").await.answer(Status(*status));
        }
        assert_eq!(alice.next().await.reports()[0].disposition, Disposition::Undelivered);
    }
    alice.say(&message).await;
    bob.hears("stop").await.answer(Status::OK);
    alice.say(&message).await;
    bob.hears_nothing().await;
}

async fn a_hunt_that_no_one_took_can_be_sent_again(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    activate(&bob, &["signaller"]).await;
    bob.answer_by_itself(false);
    let message = to_alias("signaller", "help");
    alice.say(&message).await;
    bob.hears("help").await.answer(Status::BUSY_HERE);
    assert_eq!(alice.next().await.reports()[0].disposition, Disposition::Undelivered);
    alice.say(&message).await;
    bob.hears("help").await;
}

async fn a_held_message_does_not_overtake_one_that_is_under_way(setup: Setup) {
    let lab = setup.profile("bob", json!({"holdMessages": true})).start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    bob.answer_by_itself(false);
    send_numbered(&alice, "bob", 0..2).await;
    let _unanswered = bob.hears("0").await;
    bob.log_off().await.unwrap();
    send_numbered(&alice, "bob", 2..4).await;
    let again = lab.log_on_elsewhere(bob.config().clone()).await;
    send_numbered(&alice, "bob", 4..6).await;
    hear_numbered(&again, 0..6).await;
}

async fn a_held_message_does_not_stay_with_a_dead_handset(setup: Setup) {
    let lab = setup.profile("bob", json!({"holdMessages": true})).start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    bob.disconnect().await;
    send_numbered(&alice, "bob", 0..200).await;
    lab.await_metric(PARKED, 200).await;
    let spare = lab.user("bob").await;
    send_numbered(&alice, "bob", 200..203).await;
    hear_numbered(&spare, 0..203).await;
    spare.hears_nothing().await;

    // They have been taken, so they are no longer held.
    let third = lab.user("bob").await;
    alice.say(&to("bob", "new")).await;
    third.hears("new").await;
}

async fn another_payload_under_a_used_id_is_another_message(setup: Setup) {
    let lab = setup.start().await;
    for (from, to) in DOORS.into_iter().zip(DOORS.into_iter().rev()) {
        let (alice, mut bob) = (lab.party("alice", from).await, lab.party("bob", to).await);
        let proceed = ShortData::text("proceed");
        let stop = ShortData { payloads: ShortData::text("stop").payloads, ..proceed.clone() };
        for data in [&proceed, &stop, &stop, &proceed, &ShortData::text("end")] {
            alice.client.send(&for_user("bob"), data).await.unwrap();
        }
        for text in ["proceed", "stop", "end"] {
            assert_eq!(bob.message().await.bytes(), text.as_bytes());
        }
        bob.client.log_off().await.unwrap();
    }
}

async fn a_repeat_goes_only_to_clients_that_do_not_have_the_message(setup: Setup) {
    let lab = setup.start().await;
    let [alice, has_it, refuses] = lab.yard(["alice", "bob", "carol"]).await;
    refuses.answer_by_itself(false);
    let message = to_group("yard", "stop");
    alice.say(&message).await;
    has_it.hears("stop").await;
    refuses.hears("stop").await.answer(Status::BUSY_HERE);
    lab.await_history("alice", &message, &[("carol", Refused)]).await;

    refuses.answer_by_itself(true);
    let [newcomer] = lab.yard(["dave"]).await;
    for message in [&message, &message, &to_group("yard", "end")] {
        alice.say(message).await;
    }
    for member in [&refuses, &newcomer] {
        member.hears("stop").await;
    }
    for member in [&has_it, &refuses, &newcomer] {
        member.hears("end").await;
    }
}

async fn a_repeat_of_a_held_message_goes_only_to_the_client_that_refused_it(setup: Setup) {
    let lab = setup.profile("bob", json!({"holdMessages": true})).start().await;
    let [alice, has_it, refuses] = lab.users(["alice", "bob", "bob"]).await;
    refuses.answer_by_itself(false);
    let message = to("bob", "stop");
    alice.say(&message).await;
    has_it.hears("stop").await;
    refuses.hears("stop").await.answer(Status::BUSY_HERE);
    lab.await_metric(REFUSED, 1).await;

    refuses.answer_by_itself(true);
    alice.say(&message).await;
    refuses.hears("stop").await;
    alice.say(&to("bob", "end")).await;
    for client in [&has_it, &refuses] {
        client.hears("end").await;
    }
}
