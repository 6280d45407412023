//! INVITE dialogs, in all the ways that they begin and end.

use mcdata_client::{Change, Error, Handset, HandsetConfig, MediaConfig, Target, TunnelAnswer};
use mcdata_sip::{Reason, Status, TimerConfig};
use mcdata_wire::{
    multipart::Body,
    xml::{Info, RequestType},
};
use serde_json::json;

use crate::lab::{
    raw_msrp::Link,
    raw_sip::{PATH, Phone, offer, sdp},
    *,
};

scenarios![
    cancel_silence_and_refusal,
    a_callee_that_moves_while_it_rings_is_invited_at_its_new_address,
    a_200_is_repeated_until_acknowledged_and_routes_are_kept,
    glare_is_refused_and_then_resolved,
    session_timers_are_negotiated_refreshed_and_enforced,
    logging_off_or_a_lost_connection_ends_a_session,
];

fn session_with(name: &str) -> Body {
    offer(RequestType::OneToOneSdsSession, &Target::User(id(name)))
}

async fn cancel_silence_and_refusal(setup: Setup) {
    let lab = setup.service(json!({"inviteTimeout": "3s"})).start().await;
    let (raw, bob, carol) =
        (Phone::log_on(&lab, "alice").await, lab.user("bob").await, lab.user("carol").await);
    let dialog = raw.new_dialog();
    raw.request(&dialog, "1 INVITE", "", &session_with("bob")).await;
    let ringing = invited(&bob).await;
    raw.request(&dialog, "1 CANCEL", "", &Body::default()).await;
    assert_eq!(raw.response("1 CANCEL").await.status(), 200);
    assert_eq!(raw.response("1 INVITE").await.status(), 487);
    soon("the CANCEL", ringing.withdrawn()).await;
    assert!(matches!(ringing.accept_session().await, Err(Error::Withdrawn)));

    let to_bob = call("bob");
    let (unanswered, ringing) = tokio::join!(carol.open_session(&to_bob), invited(&bob));
    assert_eq!(outcome(unanswered), "408");
    soon("the CANCEL", ringing.withdrawn()).await;

    let refuse =
        async { invited(&bob).await.refuse(Status::BUSY_HERE, "coupling \"wagons\"", Some("<later>")) };
    let (Err(Error::Refused(refused)), ()) = tokio::join!(carol.open_session(&to_bob), refuse) else {
        panic!("not refused")
    };
    assert_eq!(
        (refused.status.0, &*refused.text, refused.application_data.as_deref()),
        (486, "coupling \"wagons\"", Some("<later>"))
    );

    // An answer that crosses the CANCEL is acknowledged and ended.
    let to_alice = call("alice");
    let invite = tokio::select! {
        _ = carol.open_session(&to_alice) => panic!("no one has answered"),
        invite = raw.incoming("INVITE") => invite,
    };
    raw.reply(&invite, "180 Ringing", "", &Body::default()).await;
    raw.incoming("CANCEL").await;
    raw.accept(&invite, "").await;
    raw.incoming("ACK").await;
    assert!(raw.incoming("BYE").await.line("Reason: ").contains("cause=487"));
}

async fn a_callee_that_moves_while_it_rings_is_invited_at_its_new_address(setup: Setup) {
    let lab = setup.start().await;
    let (alice, bob, to_bob) = (lab.user("alice").await, lab.udp_user("bob").await, call("bob"));
    let moves = async |old: &Handset| {
        let unanswered = invited(old).await;
        let new = lab.log_on_elsewhere(old.config().clone()).await;
        soon("the CANCEL", unanswered.withdrawn()).await;
        (invited(&new).await, new)
    };

    let (at_alice, (at_bob, bob)) = tokio::join!(alice.open_session(&to_bob), async {
        let (invitation, bob) = moves(&bob).await;
        (invitation.accept_session().await.unwrap(), bob)
    });
    let at_alice = opened(at_alice);
    at_alice.say("found you").await;
    at_bob.hears("alice", "found you").await;

    let (at_alice, (at_bob, _bob)) = tokio::join!(alice.open_tunnel(&to_bob), async {
        let (invitation, bob) = moves(&bob).await;
        (invitation.accept_tunnel(&TunnelAnswer::default()).await.unwrap(), bob)
    });
    crosses(&opened(at_alice), &at_bob, &packet(4, 40, 1)).await;
}

async fn a_200_is_repeated_until_acknowledged_and_routes_are_kept(setup: Setup) {
    const RECORDED: &str = "Record-Route: <sip:one.invalid;lr>\r\nRecord-Route: <sip:two.invalid;lr>\r\n";
    const ROUTE: [&str; 2] = ["<sip:one.invalid;lr>", "<sip:two.invalid;lr>"];
    let lab = setup.start().await;
    let (raw, bob, invitation) =
        (Phone::log_on(&lab, "alice").await, lab.user("bob").await, session_with("bob"));
    let ((dialog, answer), at_bob) = tokio::join!(raw.invite(RECORDED, &invitation), join(&bob));
    assert_eq!((answer.status(), answer.lines("Record-Route: ")), (200, ROUTE.to_vec()));
    assert!(answer.line("Contact: ").contains(";isfocus"));
    assert_eq!(raw.response("1 INVITE").await, answer);
    raw.request(&dialog, "1 ACK", "", &Body::default()).await;
    at_bob.hang_up().await;
    let bye = raw.incoming("BYE sip:alice@127.0.0.1:").await;
    assert_eq!(bye.lines("Route: "), ROUTE);
    raw.reply(&bye, "200 OK", "", &Body::default()).await;

    let to_alice = call("alice");
    let (at_bob, dialog) = tokio::join!(bob.open_session(&to_alice), async {
        let invite = raw.incoming("INVITE").await;
        raw.accept(&invite, RECORDED).await;
        let ack = raw.incoming("ACK").await;
        assert_eq!(ack.lines("Route: "), [ROUTE[1], ROUTE[0]]);
        let dialog = raw.accept(&invite, RECORDED).await;
        assert_eq!(raw.incoming("ACK").await, ack);
        dialog
    });
    let at_bob = opened(at_bob);
    for (cseq, status) in [("1 BYE", 200), ("2 BYE", 481)] {
        raw.request(&dialog, cseq, "", &Body::default()).await;
        assert_eq!(raw.response(cseq).await.status(), status);
        assert_eq!(at_bob.ended().await.cause, 200);
    }
}

async fn glare_is_refused_and_then_resolved(setup: Setup) {
    let lab = setup.start().await;
    let (raw, alice, invitation) =
        (Phone::log_on(&lab, "bob").await, lab.user("alice").await, session_with("alice"));
    let ((dialog, answer), at_alice) = tokio::join!(raw.call("", &invitation), join(&alice));
    let _link = Link::bind(&answer).await;
    let collide = async {
        let first = raw.incoming("INVITE").await;
        raw.request(&dialog, "2 INVITE", "", &Body(vec![sdp(PATH, "active")])).await;
        assert_eq!(raw.response("2 INVITE").await.status(), 491);
        raw.request(&dialog, "2 ACK", "", &Body::default()).await;
        raw.reply(&first, "491 Request Pending", "", &Body::default()).await;
        let second = raw
            .first(|text| text.0.starts_with("INVITE") && text.line("CSeq: ") != first.line("CSeq: "))
            .await;
        assert!(second.0.contains("<emergency-ind>true<"));
        assert_eq!(second.line("Resource-Priority: "), "mcpttp.15");
        raw.accept(&second, "").await;
    };
    let (upgraded, ()) =
        tokio::join!(at_alice.change(Change { emergency: Some(true), ..Change::default() }), collide);
    upgraded.unwrap();

    let refuse = async {
        let cancellation = raw.first(|text| text.0.contains("<emergency-ind>false<")).await;
        raw.reply(&cancellation, "603 Decline", "", &Body::default()).await;
    };
    let (cancelled, ()) =
        tokio::join!(at_alice.change(Change { emergency: Some(false), ..Change::default() }), refuse);
    assert_eq!(outcome(cancelled), "603");

    // The server would have to connect to an address that is not allowed.
    let moved = Body(vec![sdp("msrp://0.0.0.0:9/other;tcp", "passive"), info_part(&Info::default())]);
    raw.request(&dialog, "3 INVITE", "", &moved).await;
    assert_eq!(raw.response("3 INVITE").await.status(), 488);
}

async fn session_timers_are_negotiated_refreshed_and_enforced(setup: Setup) {
    let lab = setup.flags(&["--session-expires", "6", "--min-session-expires", "6"]).start().await;
    // These ask for too little, and bob for too much, so a 422 goes each way.
    let media = MediaConfig { timers: TimerConfig { expires: 1, minimum: 1 }, ..MediaConfig::default() };
    let eager = async |name| lab.log_on(HandsetConfig { media: media.clone(), ..lab.config(name) }).await;
    let (carol, dave) = (eager("carol").await, eager("dave").await);
    let (at_carol, [at_dave]) = session(&carol, &call("dave"), [&dave]).await;

    let (raw, bob, invitation) =
        (Phone::log_on(&lab, "alice").await, lab.user("bob").await, session_with("bob"));
    let (_, refusal) = raw.call("Supported: timer\r\nSession-Expires: 2\r\n", &invitation).await;
    assert_eq!((refusal.status(), refusal.line("Min-SE: ")), (422, "6"));

    let ((_, answer), at_bob) =
        tokio::join!(raw.call("Supported: timer\r\nSession-Expires: 900\r\n", &invitation), join(&bob));
    assert_eq!((answer.line("Session-Expires: "), answer.line("Require: ")), ("6;refresher=uac", "timer"));
    let bye = raw.incoming("BYE").await;
    assert!(bye.line("Reason: ").contains("the session timer ran out"));
    raw.reply(&bye, "200 OK", "", &Body::default()).await;
    at_bob.ended().await;

    // A client that knows no timers is refreshed by the server.
    let ((_, answer), at_bob) = tokio::join!(raw.call("", &invitation), join(&bob));
    assert_eq!(answer.line("Session-Expires: "), "6;refresher=uas");
    raw.reply(&raw.incoming("INVITE").await, "481 Gone", "", &Body::default()).await;
    at_bob.ended().await;

    at_carol.say("more than one interval later").await;
    at_dave.hears("carol", "more than one interval later").await;
}

async fn logging_off_or_a_lost_connection_ends_a_session(setup: Setup) {
    let mut lab = setup.flags(&["--return-timeout", "1s"]).start().await;
    let [alice, bob, carol, dave] = lab.users(["alice", "bob", "carol", "dave"]).await;
    let (at_alice, [_at_bob]) = session(&alice, &call("bob"), [&bob]).await;
    bob.disconnect().await;
    at_alice.ended().await;

    let (at_alice, [at_carol]) = session(&alice, &call("carol"), [&carol]).await;
    carol.log_off().await.unwrap();
    assert_eq!(at_carol.ended().await, Reason::new(403, "the user has logged off"));
    at_alice.ended().await;

    let (at_alice, [at_dave]) = session(&alice, &call("dave"), [&dave]).await;
    lab.process("media-1").signal("TERM");
    for end in [at_alice, at_dave] {
        assert_eq!(end.ended().await, Reason::new(503, "the server is stopping"));
    }
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn a_lost_ingress_process_takes_only_its_own_clients_out_of_a_session() {
    let mut lab = Setup::cluster().flags(&["--return-timeout", "1s"]).start().await;
    let [alice, bob, carol] = lab.yard(["alice", "bob", "carol"]).await;
    let (at_alice, [at_bob, at_carol]) = session(&alice, &call_group("yard"), [&bob, &carol]).await;
    lab.process("ingress-2").kill();
    assert_eq!(at_bob.ended().await.cause, 430);
    at_carol.say("still here").await;
    at_alice.hears("carol", "still here").await;
    at_carol.hang_up().await;
    assert_eq!(at_alice.ended().await, Reason::new(200, "no one else is left in the session"));
}
