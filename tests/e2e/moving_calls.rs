//! Sessions and tunnels whose client moves: to another port, transport or ingress process.

use mcdata_client::{Change, Handset, Session, Target, TunnelAnswer};
use mcdata_sip::{
    Transport,
    Transport::{Tcp, Udp},
    random_token,
};
use mcdata_wire::{
    Service, gre, media_type,
    multipart::{Body, Part},
    xml::{Info, RequestType},
};
use tokio::net::{TcpListener, UdpSocket};

use crate::lab::{
    raw_msrp::Link,
    raw_sip::{Dialog, PATH, Phone, Text, offer, sdp},
    *,
};

scenarios![
    a_request_with_the_tags_takes_its_call_to_any_flow,
    an_address_a_from_and_a_client_id_give_a_stranger_nothing,
    the_servers_requests_follow_a_client_that_logs_on_elsewhere,
    what_a_client_missed_while_it_was_away_waits_for_it,
    a_new_offer_brings_the_msrp_connection_back,
    the_server_connects_again_to_a_passive_client,
    a_refused_change_leaves_the_media_as_it_was,
    a_new_offer_moves_the_end_of_a_tunnel,
    a_client_that_stays_away_or_logs_off_loses_its_call,
    a_member_that_comes_back_without_its_call_is_invited_again,
    what_was_said_to_a_member_that_has_lost_its_call_arrives_standalone,
    a_call_through_the_core_is_taken_on_any_flow_of_the_core_and_no_other,
    an_ack_that_has_been_overtaken_moves_nothing,
    a_request_that_has_been_overtaken_claims_no_call,
    a_call_stays_on_its_flow_when_an_earlier_one_closes,
    a_call_follows_a_client_that_registers_on_its_first_flow_again,
    a_connection_may_overtake_the_answer_that_announces_it,
];

const NEW_PATH: &str = "msrp://127.0.0.1:9/moved;tcp";

fn nothing() -> Body {
    Body::default()
}

fn media(path: &str, setup: &str) -> Body {
    Body(vec![sdp(path, setup)])
}

/// A session that bob, who is raw, has opened with alice.
struct Call {
    bob: Phone,
    dialog: Dialog,
    answer: Text,
    link: Link,
    at_alice: Session,
    _alice: Handset,
}

impl Call {
    async fn open(lab: &Lab, transport: Transport) -> Self {
        let (bob, alice) = (Phone::log_on_over(lab, "bob", transport).await, lab.udp_user("alice").await);
        let invitation = offer(RequestType::OneToOneSdsSession, &Target::User(id("alice")));
        let ((dialog, answer), at_alice) = tokio::join!(bob.call("", &invitation), join(&alice));
        Self { link: Link::bind(&answer).await, bob, dialog, answer, at_alice, _alice: alice }
    }
}

async fn talks(link: &mut Link, at_alice: &Session) {
    link.say("from bob").await;
    at_alice.hears("bob", "from bob").await;
    at_alice.say("from alice").await;
    link.hears("from alice").await;
}

fn request_uri(request: &Text) -> &str {
    request.0.split(' ').nth(1).unwrap()
}

async fn a_request_with_the_tags_takes_its_call_to_any_flow(setup: Setup) {
    let lab = setup.start().await;
    let Call { mut bob, dialog, answer, mut link, at_alice, _alice } = Call::open(&lab, Udp).await;
    let same_media = media(PATH, "actpass");
    for (replica, transport, cseq, body) in [
        (1, Udp, "2 UPDATE", &nothing()),
        (1, Tcp, "3 INFO", &nothing()),
        (2, Tcp, "4 INVITE", &same_media),
        (1, Tcp, "5 UPDATE", &same_media),
        (2, Udp, "6 INVITE", &same_media),
    ] {
        bob = bob.elsewhere(lab.sip(replica), transport).await;
        let response = bob.ask(&dialog, cseq, "", body).await;
        assert_eq!(response.status(), 200, "{cseq}");
        if !body.0.is_empty() {
            let here = format!("@{};transport={}", lab.sip(replica), transport.to_string().to_lowercase());
            assert!(response.line("Contact: ").contains(&here), "{response:?}");
            assert_eq!(
                (response.line("o="), response.line("a=path:")),
                (answer.line("o="), answer.line("a=path:"))
            );
        }
        talks(&mut link, &at_alice).await;
    }

    // A request that has been overtaken moves nothing.
    let late = bob.elsewhere(lab.sip(2), Udp).await;
    assert_eq!(late.ask(&dialog, "5 UPDATE", "", &nothing()).await.status(), 500);
    at_alice.hang_up().await;
    assert_eq!(request_uri(&bob.take("BYE").await), bob.contact());

    let Call { bob, dialog, at_alice, _alice, .. } = Call::open(&lab, Tcp).await;
    let again = bob.elsewhere(lab.sip(2), Tcp).await;
    drop(bob);
    assert_eq!(again.ask(&dialog, "2 BYE", "", &nothing()).await.status(), 200);
    assert_eq!(at_alice.ended().await.cause, 200);
    assert_eq!(again.ask(&dialog, "3 BYE", "", &nothing()).await.status(), 481);
}

async fn an_address_a_from_and_a_client_id_give_a_stranger_nothing(setup: Setup) {
    let lab = setup.start().await;
    let Call { bob, dialog, answer, mut link, at_alice, _alice } = Call::open(&lab, Udp).await;
    let retagged =
        |address: &str| format!("{};tag={}", address.split(";tag=").next().unwrap(), random_token());
    let guesses = [
        Dialog { to: retagged(&dialog.to), ..dialog.clone() },
        Dialog { from: retagged(&dialog.from), ..dialog.clone() },
        Dialog { call_id: random_token(), ..dialog.clone() },
    ];
    let (near, far) = (bob.elsewhere(lab.sip(1), Tcp).await, bob.elsewhere(lab.sip(2), Udp).await);
    // The first stranger even sends from bob's own address.
    for stranger in [&bob, &near, &far] {
        for (number, guess) in (10..).step_by(10).zip(&guesses) {
            for (step, method) in (0..).zip(["INVITE", "UPDATE", "INFO", "BYE"]) {
                let cseq = format!("{} {method}", number + step);
                assert_eq!(stranger.ask(guess, &cseq, "", &media(NEW_PATH, "active")).await.status(), 481);
            }
        }
    }

    // Even after a refresh, which allows a new connection, it takes the client's own path to make one.
    assert_eq!(bob.ask(&dialog, "2 INVITE", "", &media(PATH, "actpass")).await.status(), 200);
    let mut stranger = Link::connect(&answer).await;
    stranger.from_path = NEW_PATH.into();
    assert_eq!(stranger.send("bind", "1-0/0", b"", '$').await, 481);

    talks(&mut link, &at_alice).await;
    at_alice.hang_up().await;
    bob.take("BYE").await;
}

async fn the_servers_requests_follow_a_client_that_logs_on_elsewhere(setup: Setup) {
    let lab = setup.start().await;
    let Call { bob: first, mut link, at_alice, _alice, .. } = Call::open(&lab, Udp).await;
    let second = first.elsewhere(lab.sip(2), Tcp).await;
    second.register(&lab).await;
    talks(&mut link, &at_alice).await;

    let update = second.take("UPDATE").await;
    assert!(update.line("Contact: ").contains(&format!("@{};transport=tcp", lab.sip(2))), "{update:?}");

    // The upgrade first goes to a flow that has fallen silent.
    let third = first.elsewhere(lab.sip(1), Tcp).await;
    let (upgraded, invite) =
        tokio::join!(at_alice.change(Change { emergency: Some(true), ..Change::default() }), async {
            let unanswered = second.incoming("INVITE").await;
            assert_eq!(request_uri(&unanswered), second.contact());
            third.register(&lab).await;
            let invite = third.incoming("INVITE").await;
            assert!(invite.0.contains("<emergency-ind>true<") && invite.sequence() > unanswered.sequence());
            third.accept(&invite, "").await;
            invite
        });
    upgraded.unwrap();
    assert_eq!(invite.line("P-Asserted-Identity: "), format!("<{}>", id("mcdata")));

    // So does the BYE.
    at_alice.hang_up().await;
    let unanswered = third.incoming("BYE").await;
    let fourth = first.elsewhere(lab.sip(2), Udp).await;
    fourth.register(&lab).await;
    let bye = fourth.take("BYE").await;
    assert!(bye.sequence() > unanswered.sequence());
    assert_eq!(bye.line("Reason: "), unanswered.line("Reason: "));
}

async fn what_a_client_missed_while_it_was_away_waits_for_it(setup: Setup) {
    let lab = setup.flags(&["--return-timeout", "2m"]).start().await;
    let Call { bob, dialog, link, at_alice, _alice, .. } = Call::open(&lab, Tcp).await;
    let again = bob.elsewhere(lab.sip(2), Tcp).await;
    drop((bob, link));
    eventually("the call to be let go", async || lab.metric("mcdata_session_legs ").await == 1.0).await;
    for text in ["one", "two"] {
        at_alice.say(text).await;
    }
    at_alice.hang_up().await;

    let answer = again.ask(&dialog, "2 INVITE", "", &media(NEW_PATH, "actpass")).await;
    let mut link = Link::bind_from(&answer, NEW_PATH).await;
    for text in ["one", "two"] {
        link.hears(text).await;
    }
    assert!(again.take("BYE").await.line("Reason: ").contains("no one else is left"));
}

async fn a_new_offer_brings_the_msrp_connection_back(setup: Setup) {
    let lab = setup.start().await;
    let Call { bob, dialog, mut link, at_alice, _alice, .. } = Call::open(&lab, Udp).await;
    // Behind a NAT the path stays the same. Either way, the old connection is never closed.
    for (cseq, path) in [("2 INVITE", PATH), ("3 UPDATE", NEW_PATH)] {
        at_alice.say("unanswered").await;
        link.frame().await;
        let answer = bob.ask(&dialog, cseq, "", &media(path, "actpass")).await;
        assert_eq!(answer.line("a=setup:"), "passive");
        let _half_open = std::mem::replace(&mut link, Link::bind_from(&answer, path).await);
        link.hears("unanswered").await;
        talks(&mut link, &at_alice).await;
    }

    // A re-INVITE that makes no offer has the new path in its ACK.
    bob.request(&dialog, "4 INVITE", "", &nothing()).await;
    let offered = bob.response("4 INVITE").await;
    bob.request(&dialog, "4 ACK", "", &media(PATH, "active")).await;
    eventually("the new path to be known", async || {
        link = Link::connect(&offered).await;
        link.send("bind", "1-0/0", b"", '$').await == 200
    })
    .await;
    talks(&mut link, &at_alice).await;
}

async fn the_server_connects_again_to_a_passive_client(setup: Setup) {
    let lab = setup.start().await;
    let Call { bob, dialog, answer, at_alice, _alice, .. } = Call::open(&lab, Udp).await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let passive = media(&format!("msrp://{}/listening;tcp", listener.local_addr().unwrap()), "passive");
    for cseq in ["2 INVITE", "3 INVITE"] {
        let again = bob.ask(&dialog, cseq, "", &passive).await;
        assert_eq!(again.line("a=setup:"), "active");
        assert_eq!(again.line("o="), answer.line("o=").replace("- 1 1 ", "- 1 2 "));
        talks(&mut Link::accept(&listener).await, &at_alice).await;
    }
}

async fn a_refused_change_leaves_the_media_as_it_was(setup: Setup) {
    let lab = setup.start().await;
    let Call { bob, dialog, mut link, at_alice, _alice, .. } = Call::open(&lab, Udp).await;
    let emergency = info_part(&Info { emergency: Some(true), ..Info::default() });
    let on_hold = [&sdp(PATH, "active").content[..], b"a=sendonly\r\n"].concat();
    for (cseq, parts, status) in [
        ("2 INVITE", vec![sdp(NEW_PATH, "active"), emergency], 403),
        ("3 INVITE", vec![Part::new(media_type::SDP, on_hold)], 488),
        ("4 UPDATE", vec![tunnel_sdp(9)], 488),
    ] {
        assert_eq!(bob.ask(&dialog, cseq, "", &Body(parts)).await.status(), status, "{cseq}");
        talks(&mut link, &at_alice).await;
    }
}

fn tunnel_sdp(port: u16) -> Part {
    let head = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n";
    Part::new(media_type::SDP, format!("{head}m=application {port} udp MCDATA\r\n"))
}

async fn a_new_offer_moves_the_end_of_a_tunnel(setup: Setup) {
    let lab = setup.start().await;
    let (bob, alice) = (Phone::log_on_over(&lab, "bob", Tcp).await, lab.user("alice").await);
    let [old, new] =
        [UdpSocket::bind("127.0.0.1:0").await.unwrap(), UdpSocket::bind("127.0.0.1:0").await.unwrap()];
    let end = |socket: &UdpSocket| tunnel_sdp(socket.local_addr().unwrap().port());
    let mut invitation = offer(RequestType::OneToOneIpconn, &Target::User(id("alice")));
    invitation.0[0] = end(&old);
    let service = format!("Accept-Contact: {}\r\n", Service::IpConnectivity.accept_contact().join(", "));
    let accept = async { invited(&alice).await.accept_tunnel(&TunnelAnswer::default()).await.unwrap() };
    let ((dialog, answer), at_alice) = tokio::join!(bob.call(&service, &invitation), accept);
    let relay =
        format!("{}:{}", answer.line("c=IN IP4 "), answer.line("m=application ").split(' ').next().unwrap());
    let datagram = |packet: &[u8]| [&gre::header_for(packet).unwrap()[..], packet].concat();
    let carries = async |socket: &UdpSocket, mark| {
        let (packet, mut arrived) = (packet(4, 40, mark), Vec::with_capacity(100));
        socket.send_to(&datagram(&packet), &relay).await.unwrap();
        assert_eq!(soon("a packet", at_alice.packets.receive()).await.unwrap(), packet);
        at_alice.packets.send(&packet).await.unwrap();
        soon("a datagram", socket.recv_buf(&mut arrived)).await.unwrap();
        assert_eq!(arrived, datagram(&packet));
    };
    carries(&old, 1).await;

    let again = bob.elsewhere(lab.sip(2), Tcp).await;
    drop(bob);
    let not_allowed = String::from_utf8_lossy(&end(&new).content).replace("127.0.0.1", "0.0.0.0");
    let refused =
        again.ask(&dialog, "2 INVITE", "", &Body(vec![Part::new(media_type::SDP, not_allowed)])).await;
    assert_eq!(refused.status(), 488);
    carries(&old, 2).await;

    let moved = again.ask(&dialog, "3 INVITE", "", &Body(vec![end(&new)])).await;
    assert_eq!(moved.line("m=application "), answer.line("m=application "));
    // Whoever has the old address now is not heard.
    old.send_to(&datagram(&packet(4, 40, 3)), &relay).await.unwrap();
    carries(&new, 4).await;
    at_alice.hang_up().await;
    again.take("BYE").await;
}

async fn a_client_that_stays_away_or_logs_off_loses_its_call(setup: Setup) {
    let patient = if setup.is_cluster { Setup::cluster() } else { Setup::embedded() };
    let lab = setup.flags(&["--return-timeout", "1s"]).start().await;
    let Call { bob, dialog, link: _link, at_alice, _alice, .. } = Call::open(&lab, Tcp).await;
    let too_late = bob.elsewhere(lab.sip(2), Udp).await;
    drop(bob);
    at_alice.ended().await;
    assert_eq!(too_late.ask(&dialog, "2 UPDATE", "", &nothing()).await.status(), 481);
    drop(lab);

    let lab = patient.flags(&["--return-timeout", "5m"]).start().await;
    let Call { bob, dialog, link: _link, at_alice, _alice, .. } = Call::open(&lab, Tcp).await;
    let logged_off = bob.elsewhere(lab.sip(2), Udp).await;
    drop(bob);
    eventually("the call to be let go", async || lab.metric("mcdata_session_legs ").await == 1.0).await;
    logged_off.log_off(&lab).await;
    assert_eq!(logged_off.ask(&dialog, "2 UPDATE", "", &nothing()).await.status(), 481);
    at_alice.ended().await;
}

async fn a_member_that_comes_back_without_its_call_is_invited_again(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob, carol] = lab.yard(["alice", "bob", "carol"]).await;
    let (at_alice, [_lost, _at_carol]) = session(&alice, &call_group("yard"), [&bob, &carol]).await;
    let bob = lab.log_on_elsewhere(bob.disconnect().await).await;
    let at_bob = join(&bob).await;
    at_alice.say("back again").await;
    at_bob.hears("alice", "back again").await;
}

async fn what_was_said_to_a_member_that_has_lost_its_call_arrives_standalone(setup: Setup) {
    let lab = setup.flags(&["--return-timeout", "5m"]).start().await;
    let [alice, bob, carol] = lab.yard(["alice", "bob", "carol"]).await;
    let (at_alice, [lost, at_carol]) = session(&alice, &call_group("yard"), [&bob, &carol]).await;
    let away = bob.disconnect().await;
    lost.ended().await;
    drop(lost);
    eventually("the media to be lost", async || lab.metric("mcdata_msrp_connections ").await == 2.0).await;
    for text in ["stop", "all trains"] {
        at_alice.say(text).await;
        at_carol.hears("alice", text).await;
    }
    let bob = lab.log_on_elsewhere(away).await;
    for text in ["stop", "all trains"] {
        bob.hears(text).await;
    }
}

async fn a_call_through_the_core_is_taken_on_any_flow_of_the_core_and_no_other(setup: Setup) {
    let lab = setup.flags(&["--trusted-peer", "127.0.0.2/32"]).start().await;
    let (core, alice) = (Phone::at("bob", "127.0.0.2", lab.sip(1)).await, lab.user("alice").await);
    let asserted = format!("P-Asserted-Identity: <{}>\r\n", id("bob"));
    core.register_with(&lab, &format!("Expires: 3600\r\n{asserted}")).await;
    let invitation = offer(RequestType::OneToOneSdsSession, &Target::User(id("alice")));
    let ((dialog, answer), at_alice) = tokio::join!(core.call(&asserted, &invitation), join(&alice));
    let mut link = Link::bind(&answer).await;
    for replica in [1, 2] {
        let direct = core.elsewhere(lab.sip(replica), Udp).await;
        assert_eq!(direct.ask(&dialog, "2 BYE", "", &nothing()).await.status(), 481);
    }
    talks(&mut link, &at_alice).await;
    let other_node = Phone::at("bob", "127.0.0.2", lab.sip(2)).await;
    assert_eq!(other_node.ask(&dialog, "2 BYE", "", &nothing()).await.status(), 200);
    at_alice.ended().await;
}

async fn an_ack_that_has_been_overtaken_moves_nothing(setup: Setup) {
    let lab = setup.start().await;
    let Call { bob, dialog, link: _link, at_alice, _alice, .. } = Call::open(&lab, Tcp).await;
    let again = bob.elsewhere(lab.sip(1), Tcp).await;
    assert_eq!(again.ask(&dialog, "5 UPDATE", "", &nothing()).await.status(), 200);
    assert_eq!(bob.ask(&dialog, "2 INVITE", "", &media(PATH, "actpass")).await.status(), 500);
    // This follows the ACK of the refusal on its connection.
    assert_eq!(bob.ask(&dialog, "3 INFO", "", &nothing()).await.status(), 500);
    at_alice.hang_up().await;
    again.take("BYE").await;
}

async fn a_request_that_has_been_overtaken_claims_no_call(setup: Setup) {
    let lab = setup.flags(&["--return-timeout", "2m"]).start().await;
    let Call { bob, dialog, mut link, at_alice, _alice, .. } = Call::open(&lab, Tcp).await;
    let late = bob.elsewhere(lab.sip(2), Udp).await;
    assert_eq!(bob.ask(&dialog, "5 UPDATE", "", &nothing()).await.status(), 200);
    talks(&mut link, &at_alice).await;
    assert_eq!(late.ask(&dialog, "2 UPDATE", "", &nothing()).await.status(), 500);

    // The call is still on the connection, so it is let go when that ends. Then it stays without a flow.
    drop(bob);
    eventually("the call to be let go", async || lab.metric("mcdata_session_legs ").await == 1.0).await;
    assert_eq!(late.ask(&dialog, "3 UPDATE", "", &nothing()).await.status(), 500);
    talks(&mut link, &at_alice).await;
    eventually("the call to be left alone", async || lab.metric("mcdata_session_legs ").await == 1.0).await;
    assert_eq!(late.ask(&dialog, "6 BYE", "", &nothing()).await.status(), 200);
    at_alice.ended().await;
}

async fn a_call_stays_on_its_flow_when_an_earlier_one_closes(setup: Setup) {
    let lab = setup.start().await;
    let Call { bob: first, dialog, link: _link, at_alice, _alice, .. } = Call::open(&lab, Udp).await;
    let second = first.elsewhere(lab.sip(1), Tcp).await;
    // It gives the same Contact, so the first flow stays the client's.
    second.register_with(&lab, &format!("Expires: 3600\r\nContact: <{}>\r\n", first.contact())).await;
    second.take("UPDATE").await;
    let third = first.elsewhere(lab.sip(1), Tcp).await;
    assert_eq!(third.ask(&dialog, "2 UPDATE", "", &nothing()).await.status(), 200);

    // The binding turns to the first flow, which is no sign that the client has.
    drop(second);
    lab.user("carol").await.send(&to("bob", "to the binding")).await.unwrap();
    first.take("MESSAGE").await;
    at_alice.hang_up().await;
    third.take("BYE").await;
}

async fn a_call_follows_a_client_that_registers_on_its_first_flow_again(setup: Setup) {
    let lab = setup.start().await;
    let Call { bob, dialog, mut link, at_alice, _alice, .. } = Call::open(&lab, Udp).await;
    let away = bob.elsewhere(lab.sip(2), Tcp).await;
    assert_eq!(away.ask(&dialog, "2 UPDATE", "", &nothing()).await.status(), 200);
    talks(&mut link, &at_alice).await;
    bob.register(&lab).await;
    at_alice.hang_up().await;
    bob.take("BYE").await;
}

async fn a_connection_may_overtake_the_answer_that_announces_it(setup: Setup) {
    let lab = setup.start().await;
    let Call { bob, dialog, link: _old, at_alice, _alice, .. } = Call::open(&lab, Tcp).await;
    bob.request(&dialog, "2 INVITE", "", &nothing()).await;
    let mut link = Link::connect(&bob.response("2 INVITE").await).await;
    link.from_path = NEW_PATH.into();
    link.write("bind", "1-0/0", b"", '$').await;
    bob.request(&dialog, "2 ACK", "", &media(NEW_PATH, "active")).await;
    assert!(matches!(link.frame().await.0.kind, mcdata_wire::msrp::Kind::Response(200, _)));
    talks(&mut link, &at_alice).await;
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn a_session_outlives_the_ingress_process_of_its_client() {
    for (signal, logs_on) in
        [("KILL", true), ("KILL", false), ("TERM", true), ("STOP", false), ("STOP", true)]
    {
        let mut lab = Setup::cluster().flags(&["--drain-time", "1s"]).start().await;
        // Alice is at the second process.
        lab.config("nobody");
        let Call { bob, dialog, mut link, at_alice, _alice, .. } = Call::open(&lab, Tcp).await;
        talks(&mut link, &at_alice).await;
        lab.process("ingress-1").signal(signal);
        if signal != "STOP" {
            lab.process("ingress-1").exit_status().await;
        }
        talks(&mut link, &at_alice).await;

        let again = bob.elsewhere(lab.sip(2), Tcp).await;
        if logs_on {
            again.register(&lab).await;
            again.take("UPDATE").await;
        } else {
            assert_eq!(again.ask(&dialog, "2 UPDATE", "", &nothing()).await.status(), 200, "{signal}");
        }
        talks(&mut link, &at_alice).await;
        at_alice.hang_up().await;
        again.take("BYE").await;
    }
}
