//! What other SIP stacks do within a call: they fork, refuse a refresh, repeat themselves and get out of order.

use mcdata_client::{Change, Handset, Session, Target};
use mcdata_proto::api::Door;
use mcdata_sip::Transport;
use mcdata_wire::{
    media_type,
    multipart::{Body, Part},
    xml::RequestType,
};

use crate::lab::{
    parties::for_group,
    raw_msrp::Link,
    raw_sip::{Dialog, PATH, Phone, Text, offer, sdp},
    *,
};

scenarios![
    every_200_of_a_fork_is_acknowledged_and_all_but_the_first_ended,
    a_refused_refresh_is_tried_again,
    a_session_whose_refresh_never_succeeds_ends,
    an_answer_fits_its_offer,
    requests_and_responses_out_of_order_leave_the_call_whole,
    an_invitation_and_its_answer_say_who_is_who,
    a_speaker_on_the_api_is_named_in_the_signalling,
];

const RECORDED: &str = "Record-Route: <sip:proxy.invalid;lr>\r\n";

fn own_media() -> Body {
    Body(vec![sdp(PATH, "active")])
}

/// Alice calls bob, who is raw and adds `headers` to his 200. It is on TCP, so nothing is repeated unasked.
async fn called(lab: &Lab, headers: &str) -> (Phone, Text, Dialog, Handset, Session) {
    let (bob, alice) = (Phone::log_on_over(lab, "bob", Transport::Tcp).await, lab.user("alice").await);
    let to_bob = call("bob");
    let (at_alice, (invite, dialog)) = tokio::join!(alice.open_session(&to_bob), async {
        let invite = bob.incoming("INVITE").await;
        let dialog = bob.accept(&invite, headers).await;
        bob.incoming("ACK").await;
        (invite, dialog)
    });
    (bob, invite, dialog, alice, opened(at_alice))
}

/// The same INVITE, as it would be answered with another tag.
fn forked(invite: &Text, tag: &str) -> Text {
    let to = format!("To: {}", invite.line("To: "));
    Text(invite.0.replace(&to, &format!("{to};tag={tag}")))
}

async fn every_200_of_a_fork_is_acknowledged_and_all_but_the_first_ended(setup: Setup) {
    let lab = setup.start().await;
    let (bob, alice, to_bob) =
        (Phone::log_on_over(&lab, "bob", Transport::Tcp).await, lab.user("alice").await, call("bob"));
    let (at_alice, invite) = tokio::join!(alice.open_session(&to_bob), async {
        let invite = bob.incoming("INVITE").await;
        bob.accept(&invite, "").await;
        bob.accept(&forked(&invite, "at-once"), RECORDED).await;
        invite
    });
    let mut seen = Vec::new();
    for _ in 0..3 {
        let request = bob.first(|_| true).await;
        let tag = request.line("To: ").split(";tag=").nth(1).unwrap();
        seen.push(format!("{} {tag} {}", request.line("CSeq: "), request.lines("Route: ").len()));
    }
    seen.sort();
    assert_eq!(seen, ["1 ACK at-once 1", "1 ACK raw 0", "2 BYE at-once 1"]);

    let late = forked(&invite, "late");
    bob.accept(&late, "").await;
    let ack = bob.incoming("ACK").await;
    assert!(bob.take("BYE").await.line("To: ").ends_with(";tag=late"));
    bob.accept(&late, "").await;
    assert_eq!(bob.first(|_| true).await, ack);

    let (at_alice, mut link) = (opened(at_alice), Link::bind(&invite).await);
    at_alice.say("to the first").await;
    link.hears("to the first").await;
    at_alice.hang_up().await;
    assert!(bob.take("BYE").await.line("To: ").ends_with(";tag=raw"));
}

async fn a_refused_refresh_is_tried_again(setup: Setup) {
    let lab = setup.flags(&["--session-expires", "20", "--min-session-expires", "2"]).start().await;
    let (bob, invite, _, _alice, at_alice) = called(&lab, "").await;
    let (mut link, mut refresh) = (Link::bind(&invite).await, bob.incoming("INVITE").await);
    for (status, header) in [
        ("422 Too Small", "Min-SE: 30\r\n"),
        ("503 Unavailable", "Retry-After: 3600\r\n"),
        ("491 Request Pending", ""),
    ] {
        bob.reply(&refresh, status, header, &Body::default()).await;
        let again = bob.incoming("INVITE").await;
        assert_eq!(again.sequence(), refresh.sequence() + 1, "{status}");
        assert_eq!((again.line("Session-Expires: "), again.line("Min-SE: ")), ("30;refresher=uac", "30"));
        refresh = again;
    }
    bob.accept(&refresh, "").await;
    at_alice.say("refreshed").await;
    link.hears("refreshed").await;
}

async fn a_session_whose_refresh_never_succeeds_ends(setup: Setup) {
    let lab = setup.flags(&["--session-expires", "4", "--min-session-expires", "2"]).start().await;
    let (bob, _, _, _alice, at_alice) = called(&lab, "").await;
    let bye = loop {
        let request = bob.first(|text| !text.0.starts_with("ACK")).await;
        if request.0.starts_with("BYE") {
            break request;
        }
        bob.reply(&request, "503 Unavailable", "", &Body::default()).await;
    };
    assert!(bye.line("Reason: ").contains("the session timer ran out"));
    at_alice.ended().await;
}

async fn an_answer_fits_its_offer(setup: Setup) {
    let lab = setup.start().await;
    let (bob, invite, dialog, _alice, _at_alice) = called(&lab, "").await;
    assert_eq!(invite.line("a=setup:"), "actpass");
    let version = |text: &Text| text.line("o=- 1 ").split(' ').next().unwrap().to_owned();
    for cseq in ["1 INVITE", "2 UPDATE"] {
        let answer = bob.ask(&dialog, cseq, "", &own_media()).await;
        assert_eq!((answer.line("a=setup:"), version(&answer)), ("passive", "2".into()), "{cseq}");
    }

    let with_voice = [&sdp(PATH, "active").content[..], b"m=audio 4000 RTP/AVP 0\r\n"].concat();
    let answer = bob.ask(&dialog, "3 INVITE", "", &Body(vec![Part::new(media_type::SDP, with_voice)])).await;
    assert_eq!((answer.lines("m=")[1], version(&answer)), ("audio 0 RTP/AVP 0", "3".into()));
    // The server's next offer is its last answer.
    assert_eq!(bob.ask(&dialog, "4 INVITE", "", &Body::default()).await.lines("m="), answer.lines("m="));
}

async fn requests_and_responses_out_of_order_leave_the_call_whole(setup: Setup) {
    let lab = setup.start().await;
    let (bob, invite, dialog, _alice, at_alice) = called(&lab, RECORDED).await;
    let _link = Link::bind(&invite).await;

    // A re-INVITE overtakes the ACK of the one before it.
    bob.request(&dialog, "7 INVITE", "", &own_media()).await;
    assert_eq!(bob.response("7 INVITE").await.status(), 200);
    assert_eq!(bob.ask(&dialog, "8 INVITE", "", &own_media()).await.status(), 200);
    bob.request(&dialog, "7 ACK", "", &Body::default()).await;
    assert_eq!(bob.ask(&dialog, "6 INVITE", "", &own_media()).await.status(), 500);

    // The 200 to a re-INVITE records no route, and is repeated after the next re-INVITE has come.
    let change = |emergency| at_alice.change(Change { emergency: Some(emergency), ..Change::default() });
    let (upgraded, (upgrade, ack)) = tokio::join!(change(true), async {
        let upgrade = bob.incoming("INVITE").await;
        bob.accept(&upgrade, "").await;
        (upgrade, bob.incoming("ACK").await)
    });
    upgraded.unwrap();
    assert_eq!((ack.sequence(), ack.lines("Route: ")), (upgrade.sequence(), vec!["<sip:proxy.invalid;lr>"]));
    let cancellation = tokio::select! {
        _ = change(false) => panic!("no one has answered"),
        cancellation = bob.incoming("INVITE") => cancellation,
    };
    bob.accept(&upgrade, "").await;
    assert_eq!(bob.incoming("ACK").await, ack);

    // A 200 that crosses the BYE is still acknowledged.
    at_alice.hang_up().await;
    assert!(bob.take("BYE").await.sequence() > cancellation.sequence());
    bob.accept(&cancellation, "").await;
    assert_eq!(bob.incoming("ACK").await.sequence(), cancellation.sequence());
}

async fn an_invitation_and_its_answer_say_who_is_who(setup: Setup) {
    let lab = setup.start().await;
    let (bob, invite, _, alice, _at_alice) = called(&lab, "").await;
    let psi = format!("<{}>", id("mcdata"));
    assert_eq!(invite.line("Referred-By: "), format!("<{}>", alice.config().public_identity));
    assert_eq!(invite.line("P-Asserted-Identity: "), psi);
    assert_eq!(invite.line("P-Asserted-Service: "), "urn:urn-7:3gpp-service.ims.icsi.mcdata.sds");
    assert_eq!((invite.lines("Accept-Contact: ").len(), invite.line("Supported: ")), (2, "timer"));
    assert!(invite.line("Contact: ").contains(";isfocus;+g.3gpp.mcdata.sds;+g.3gpp.icsi-ref="));
    assert!(invite.line("Allow: ").contains("UPDATE"));

    let carol = Phone::log_on(&lab, "carol").await;
    let invitation = offer(RequestType::OneToOneSdsSession, &Target::User(id("bob")));
    let ((dialog, answer), _) = tokio::join!(carol.call("", &invitation), async {
        bob.accept(&bob.incoming("INVITE").await, "Warning: 399 cab \"shunting\"\r\n").await
    });
    assert_eq!(answer.line("Warning: "), "399 rail.example \"shunting\"");
    let refreshed = carol.ask(&dialog, "2 INVITE", "", &own_media()).await;
    for response in [answer, refreshed] {
        assert_eq!(response.line("P-Asserted-Identity: "), psi);
    }
}

async fn a_speaker_on_the_api_is_named_in_the_signalling(setup: Setup) {
    let lab = setup.start().await;
    let ([bob], carol) = (lab.yard(["bob"]).await, lab.party("carol", Door::Grpc).await.in_yard().await);
    let yard = for_group("yard");
    let (at_carol, at_bob) = tokio::join!(carol.client.open_session(&yard), join(&bob));
    let at_carol = at_carol.unwrap();
    at_carol.send_text("points set").await.unwrap();
    assert_eq!(at_bob.hears("carol", "points set").await.sender, Some(id("carol").into()));
}
