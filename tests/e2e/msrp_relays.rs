//! A recipient behind an MSRP relay (RFC 4976), which answers 200 before it knows whether it can pass a chunk on.

use mcdata_client::Handset;
use mcdata_proto::internal::RecipientState;
use mcdata_sip::Transport;
use mcdata_wire::{msrp::Head, multipart::Body};

use crate::lab::{
    raw_msrp::Link,
    raw_sip::{Dialog, Phone, Text, sdp},
    *,
};

scenarios![
    a_transfer_is_delivered_only_when_the_far_end_reports_it,
    a_message_that_a_relay_loses_in_a_session_is_sent_again,
    a_message_that_a_relay_cannot_take_in_a_session_is_sent_again,
];

const RELAYED: &str = "msrp://127.0.0.1:9/relay;tcp msrp://127.0.0.1:9/behind;tcp";

fn relayed_media() -> Body {
    Body(vec![sdp(RELAYED, "active")])
}

async fn parties(lab: &Lab) -> (Handset, Phone) {
    (lab.user("alice").await, Phone::log_on_over(lab, "bob", Transport::Tcp).await)
}

async fn accept(bob: &Phone) -> (Text, Dialog, Link) {
    let invite = bob.incoming("INVITE").await;
    let dialog = bob.reply(&invite, "200 OK", "", &relayed_media()).await;
    let link = Link::bind_from(&invite, RELAYED).await;
    (invite, dialog, link)
}

/// Answers the next message 200, as a relay does.
async fn relay(link: &mut Link, text: &str) -> Head {
    let (send, body, _) = link.frame().await;
    assert!(String::from_utf8_lossy(&body).contains(text));
    assert_eq!((send.header("To-Path"), send.header("Success-Report")), (Some(RELAYED), Some("yes")));
    link.answer(send.clone()).await;
    send
}

async fn a_transfer_is_delivered_only_when_the_far_end_reports_it(setup: Setup) {
    let lab = setup.start().await;
    let (alice, bob) = parties(&lab).await;
    let receive = async |text, status| {
        let (invite, _, mut link) = accept(&bob).await;
        assert_eq!(invite.line("Referred-By: "), format!("<{}>", alice.config().public_identity));
        let send = relay(&mut link, text).await;
        link.report(&send, status).await;
        bob.take("BYE").await.line("Reason: ").to_owned()
    };

    let message = to("bob", "second time lucky");
    let (sent, reason) = tokio::join!(transfer(&alice, &message), receive("second time", "408 Timeout"));
    sent.unwrap();
    assert!(reason.contains("transmission failed"), "{reason}");
    assert!(receive("second time", "200 OK").await.contains("transmission succeeded"));

    let unwanted = to("bob", "unwanted").with_report(mcdata_wire::binary::ReportRequest::Delivery);
    let (sent, reason) = tokio::join!(transfer(&alice, &unwanted), receive("unwanted", "403 Forbidden"));
    sent.unwrap();
    assert!(reason.contains("transmission failed"), "{reason}");
    lab.await_history("alice", &unwanted, &[("bob", RecipientState::Refused)]).await;
}

async fn a_message_that_a_relay_loses_in_a_session_is_sent_again(setup: Setup) {
    let lab = setup.start().await;
    let ((alice, bob), to_bob) = (parties(&lab).await, call("bob"));
    let (at_alice, (_, dialog, mut link)) = tokio::join!(alice.open_session(&to_bob), accept(&bob));
    let at_alice = opened(at_alice);
    for (text, status) in [("arrives", "200 OK"), ("gets lost", "481 No Such Session")] {
        at_alice.say(text).await;
        let send = relay(&mut link, text).await;
        link.report(&send, status).await;
    }
    let answer = bob.ask(&dialog, "1 INVITE", "", &relayed_media()).await;
    relay(&mut Link::bind_from(&answer, RELAYED).await, "gets lost").await;
}

async fn a_message_that_a_relay_cannot_take_in_a_session_is_sent_again(setup: Setup) {
    let lab = setup.start().await;
    let ((alice, bob), to_bob) = (parties(&lab).await, call("bob"));
    let (at_alice, (_, dialog, mut link)) = tokio::join!(alice.open_session(&to_bob), accept(&bob));
    let at_alice = opened(at_alice);
    at_alice.say("not taken").await;
    for (cseq, status) in [("1 INVITE", "408 Timeout"), ("2 INVITE", "481 No Such Session")] {
        let (send, ..) = link.frame().await;
        link.answer_with(send, status).await;
        let answer = bob.ask(&dialog, cseq, "", &relayed_media()).await;
        link = Link::bind_from(&answer, RELAYED).await;
    }
    relay(&mut link, "not taken").await;
}
