//! Standalone short data on the media plane.

use std::{cell::RefCell, time::Duration};

use mcdata_client::{Handset, Message, Received, Sent, Target};
use mcdata_proto::internal::RecipientState;
use mcdata_sip::{Method, Status};
use mcdata_wire::binary::{ContentType, Disposition, ReportRequest};
use serde_json::json;

use crate::lab::*;

scenarios![
    to_a_user_with_priority_reports_and_no_duplicate,
    to_a_group_its_chosen_members_and_aliases,
    policy_decides_on_the_request_and_then_on_the_content,
    a_recipient_whose_leg_fails_is_invited_again,
    a_hunt_goes_on_after_a_failure_at_any_stage,
    a_hunt_does_not_cut_off_a_holder_that_is_slow,
];

async fn gets(recipient: &Handset, message: &Message) -> Received {
    let received = recipient.next().await;
    assert_eq!(received.request.method, Method::Invite);
    assert_eq!(received.sds().as_ref(), Some(&message.signalling));
    assert!(received.data() == Some(message.payload.joined()), "the data differs");
    received
}

async fn to_a_user_with_priority_reports_and_no_duplicate(setup: Setup) {
    let lab =
        setup.profile("alice", json!({"rights": ["Transmit", "Emergency"], "maxPriority": 7})).start().await;
    let (alice, bob) = (lab.user("alice").await, lab.udp_user("bob").await);
    let message = Message {
        priority: Some(6),
        ..bulk(Target::User(id("bob")), 200_000).with_report(ReportRequest::Read)
    };
    let steps = RefCell::new(Vec::new());
    assert_eq!(alice.transfer(&message, |sent| steps.borrow_mut().push(sent)).await.unwrap(), Sent::Accepted);
    assert_eq!(steps.into_inner(), [65_536, 131_072, 196_608, 200_000]);
    let received = gets(&bob, &message).await;
    assert_eq!(
        (received.info.calling_user.clone(), received.info.used_priority),
        (Some(id("alice")), Some(6))
    );
    bob.report(&received, Disposition::Read, None).await.unwrap();
    assert_eq!(alice.next().await.reports()[0].message, message.signalling.message);
    lab.await_history("alice", &message, &[("bob", RecipientState::Read)]).await;

    transfer(&alice, &message).await.unwrap();
    let urgent = emergency(to("bob", "stop"));
    transfer(&alice, &urgent).await.unwrap();
    let received = gets(&bob, &urgent).await;
    assert_eq!(received.info.emergency, Some(true));
    assert_eq!(received.request.header("Resource-Priority").unwrap(), "mcpttp.15");
    bob.hears_nothing().await;

    let back = to("alice", "from UDP");
    transfer(&bob, &back).await.unwrap();
    gets(&alice, &back).await;
}

async fn to_a_group_its_chosen_members_and_aliases(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob, carol, dave] = lab.yard(["alice", "bob", "carol", "dave"]).await;
    let chosen = Message { chosen_members: vec![id("carol")], ..to_group("yard", "only carol") };
    let for_all = bulk(Target::Group(id("yard")), 100_000);
    for message in [&chosen, &for_all] {
        transfer(&alice, message).await.unwrap();
    }
    gets(&carol, &chosen).await;
    for member in [&bob, &carol, &dave] {
        assert_eq!(gets(member, &for_all).await.info.calling_group, Some(id("yard")));
    }

    bob.activate(&[id("driver"), id("signaller")], false).await.unwrap();
    assert_eq!(transfer(&alice, &to_alias("driver", "x")).await.unwrap(), Sent::Redirected(id("bob")));
    let under_alias = Message { alias: Some(id("driver")), ..to("alice", "it is me") };
    transfer(&bob, &under_alias).await.unwrap();
    assert_eq!(gets(&alice, &under_alias).await.info.alias, Some(id("driver")));

    carol.activate(&[id("signaller")], false).await.unwrap();
    let hunted = to_alias("signaller", "the first holder is out of reach");
    bob.disconnect().await;
    transfer(&alice, &hunted).await.unwrap();
    assert_eq!(gets(&carol, &hunted).await.info.called_alias, Some(id("signaller")));
}

async fn policy_decides_on_the_request_and_then_on_the_content(setup: Setup) {
    let rule =
        json!({"name": "links", "deny": {"contentTypes": ["Hyperlinks"]}, "to": {"users": [id("carol")]}});
    let setup = setup.service(json!({"maxSdsBytes": 50_000})).with("Policy", "p", json!({"rules": [rule]}));
    let lab = setup.profile("erin", json!({"rights": []})).start().await;
    let [alice, bob, carol, dave] = lab.yard(["alice", "bob", "carol", "dave"]).await;
    let (erin, to_bob) = (lab.user("erin").await, |bytes| bulk(Target::User(id("bob")), bytes));
    for (sender, message, expected) in [
        (&erin, to("bob", "x"), "403/200"),
        (&dave, to_group("yard", "x"), "403/201"),
        (&alice, to("nobody", "x"), "404"),
        (&bob, emergency(to("alice", "x")), "403/233"),
        (&alice, to_bob(50_001), "403/218"),
        (&alice, to_bob(500_000), "403"),
        (&alice, bulk(Target::Group(id("yard")), 50_001), "403/217"),
    ] {
        assert_eq!(outcome(transfer(sender, &message).await), expected);
    }
    let link = Message::new(Target::Group(id("yard")), ContentType::Hyperlinks, "x".repeat(40_000));
    let largest = bulk(Target::Group(id("yard")), 50_000);
    for message in [&link, &largest] {
        transfer(&alice, message).await.unwrap();
        gets(&bob, message).await;
    }
    gets(&carol, &largest).await;
}

async fn a_recipient_whose_leg_fails_is_invited_again(setup: Setup) {
    let lab = setup.profile("carol", json!({"holdMessages": true})).start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    bob.answer_by_itself(false);
    let message = bulk(Target::User(id("bob")), 100_000);
    transfer(&alice, &message).await.unwrap();
    let first_call = gets(&bob, &message).await.request.call_id.clone();
    let second = gets(&bob, &message).await;
    assert_ne!(second.request.call_id, first_call);
    let bob = lab.log_on_elsewhere(bob.disconnect().await).await;
    drop(second);
    gets(&bob, &message).await;

    bob.answer_by_itself(false);
    let unwanted = to("bob", "unwanted").with_report(ReportRequest::Delivery);
    transfer(&alice, &unwanted).await.unwrap();
    gets(&bob, &unwanted).await.answer(Status::FORBIDDEN);
    lab.await_history("alice", &unwanted, &[("bob", RecipientState::Refused)]).await;

    let held = bulk(Target::User(id("carol")), 100_000);
    transfer(&alice, &held).await.unwrap();
    gets(&lab.user("carol").await, &held).await;
}

async fn a_hunt_goes_on_after_a_failure_at_any_stage(setup: Setup) {
    let lab = setup.start().await;
    let [alice, refuses, drops, gone, last] = lab.users(["alice", "refuses", "drops", "gone", "last"]).await;
    for holder in [&refuses, &drops, &gone, &last] {
        holder.activate(&[id("signaller")], false).await.unwrap();
        holder.answer_by_itself(false);
    }
    gone.disconnect().await;
    let taken = bulk(Target::Alias(id("signaller")), 100_000);
    transfer(&alice, &taken).await.unwrap();
    gets(&refuses, &taken).await.answer(Status::FORBIDDEN);
    let unanswered = gets(&drops, &taken).await;
    drops.disconnect().await;
    drop(unanswered);
    let mut received = gets(&last, &taken).await;
    assert_eq!(received.info.called_alias, Some(id("signaller")));
    received.answer(Status::OK);

    let unwanted = bulk(Target::Alias(id("signaller")), 100_000);
    transfer(&alice, &unwanted).await.unwrap();
    for holder in [&refuses, &last] {
        gets(holder, &unwanted).await.answer(Status::FORBIDDEN);
    }
    let report = alice.next().await.reports().remove(0);
    assert_eq!(
        (report.disposition, report.message, report.sender),
        (Disposition::Undelivered, unwanted.signalling.message, Some(id("signaller").into()))
    );
}

async fn a_hunt_does_not_cut_off_a_holder_that_is_slow(setup: Setup) {
    let lab = setup.service(json!({"huntTimeout": "2s"})).start().await;
    let [alice, slow, next] = lab.users(["alice", "slow", "next"]).await;
    for holder in [&slow, &next] {
        holder.activate(&[id("signaller")], false).await.unwrap();
    }
    slow.answer_by_itself(false);
    let message = bulk(Target::Alias(id("signaller")), 100_000);
    transfer(&alice, &message).await.unwrap();
    let mut received = gets(&slow, &message).await;
    tokio::time::sleep(Duration::from_secs(3)).await;
    received.answer(Status::OK);

    // A sender's hunts for one alias keep their order, so the first would come before this one.
    alice.say(&to_alias("signaller", "later")).await;
    slow.hears("later").await.answer(Status::FORBIDDEN);
    next.hears("later").await;
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn a_lost_media_process_ends_its_sessions_and_loses_no_accepted_message() {
    let mut lab = Setup::cluster().start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    let (at_alice, [at_bob]) = session(&alice, &call("bob"), [&bob]).await;
    bob.answer_by_itself(false);
    let message = bulk(Target::User(id("bob")), 100_000);
    transfer(&alice, &message).await.unwrap();
    let unanswered = gets(&bob, &message).await;
    lab.process("media-1").kill();
    for end in [at_alice, at_bob] {
        assert_eq!(end.ended().await, mcdata_sip::Reason::new(503, "the media server was lost"));
    }
    assert_ne!(gets(&bob, &message).await.request.call_id, unanswered.request.call_id);
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn a_planned_stop_waits_for_the_answer_to_a_last_chunk() {
    for process in ["media-1", "ingress-1"] {
        let mut lab = Setup::cluster().flags(&["--drain-time", "0s"]).start().await;
        // Every other client is on the first ingress, which uses the first media process.
        let [alice, _dave, bob, _erin, carol] = lab.users(["alice", "dave", "bob", "erin", "carol"]).await;
        let (at_alice, [_at_carol]) = session(&alice, &call("carol"), [&carol]).await;
        bob.answer_by_itself(false);
        let message = bulk(Target::User(id("bob")), 100_000);
        transfer(&alice, &message).await.unwrap();
        let mut unanswered = gets(&bob, &message).await;
        lab.process(process).signal("TERM");
        // The session's two legs go as soon as the process stops, and only that of the transfer stays.
        eventually("the stop to begin", async || lab.metric("mcdata_session_legs ").await <= 1.0).await;
        unanswered.answer(Status::OK);
        at_alice.ended().await;
        assert!(lab.process(process).exit_status().await.success());

        lab.restart(process).await;
        let bob = lab.log_on_elsewhere(bob.disconnect().await).await;
        let alice = lab.log_on_elsewhere(alice.disconnect().await).await;
        alice.say(&to("bob", "next")).await;
        bob.hears("next").await;
    }
}
