//! A client is reached where it is.

use std::net::SocketAddr;

use mcdata_client::{Handset, HandsetConfig};
use mcdata_sip::Transport;

use super::terminal::*;
use crate::lab::*;

scenarios![
    a_refresh_without_a_token_moves_the_client_with_what_waits_for_it,
    a_udp_client_that_sends_on_tcp_is_one_client,
    a_client_that_registers_on_udp_can_show_its_token_on_tcp,
    a_request_with_the_service_route_brings_a_client_back,
    a_handset_resumes_elsewhere_with_its_groups_and_subscription,
    a_silent_flow_gives_way_to_another,
    a_refresh_of_a_log_on_that_has_ended_is_refused,
    a_request_goes_along_the_path_to_the_contact,
    a_request_leaves_by_the_socket_that_the_client_talks_to,
];

async fn a_refresh_without_a_token_moves_the_client_with_what_waits_for_it(setup: Setup) {
    let lab = setup.start().await;
    let (alice, mut line) = (lab.user("alice").await, Line::udp(lab.sip(1)).await);
    let (mut bob, mut left) = (Terminal::logged_on(&lab, "bob", &mut line).await, Vec::new());
    for (is_udp, replica) in [(true, 1), (true, 2), (false, 2), (false, 1), (true, 1)] {
        let texts = ["first", "second"].map(|text| format!("{text} before move {}", left.len()));
        for text in &texts {
            alice.say(&to("bob", text)).await;
        }
        // The old flow stays open, and its letter unanswered.
        assert!(line.incoming().await.0.contains(&texts[0]));
        let next = if is_udp { Line::udp(lab.sip(replica)).await } else { Line::tcp(lab.sip(replica)).await };
        left.push(std::mem::replace(&mut line, next));
        assert_eq!(bob.refresh(&mut line).await, 200);
        for text in &texts {
            line.hears(text).await;
        }
        assert_eq!(bob.tell(&mut line, &alice, "here").await, 202);
        alice.hears("here").await;
    }
}

async fn a_udp_client_that_sends_on_tcp_is_one_client(setup: Setup) {
    let lab = setup.start().await;
    let (alice, mut udp) = (lab.user("alice").await, Line::udp(lab.sip(1)).await);
    let mut bob = Terminal::logged_on(&lab, "bob", &mut udp).await;
    for replica in [1, 2] {
        let mut tcp = Line::tcp(lab.sip(replica)).await;
        assert_eq!(
            [bob.tell(&mut tcp, &alice, "large").await, bob.tell(&mut udp, &alice, "small").await],
            [202; 2]
        );
        for text in ["large", "small"] {
            assert_eq!(alice.hears(text).await.info.calling_user, Some(id("bob")));
        }
        reaches(&alice, "bob", &mut tcp).await;
        // This answer shows that the last has been read.
        assert!(tcp.has_had_no_request().await);
        drop(tcp);
        reaches(&alice, "bob", &mut udp).await;
        assert!(udp.has_had_no_request().await);
    }
}

async fn a_client_that_registers_on_udp_can_show_its_token_on_tcp(setup: Setup) {
    let lab = setup.start().await;
    let (alice, mut bob) = (lab.user("alice").await, Terminal::new("bob"));
    let (mut udp, mut tcp) = (Line::udp(lab.sip(1)).await, Line::tcp(lab.sip(2)).await);
    assert_eq!(bob.refresh(&mut udp).await, 200);
    assert_eq!(bob.tell(&mut udp, &alice, "early").await, 404);
    assert_eq!(bob.publish(&mut tcp, &lab.token("bob")).await, 200);
    drop(tcp);
    reaches(&alice, "bob", &mut udp).await;
    assert!(udp.has_had_no_request().await);

    let mut moved = Line::udp(lab.sip(2)).await;
    assert_eq!(bob.refresh(&mut moved).await, 200);
    reaches(&alice, "bob", &mut moved).await;
}

async fn a_request_with_the_service_route_brings_a_client_back(setup: Setup) {
    let lab = setup.start().await;
    let (alice, mut old) = (lab.user("alice").await, Line::udp(lab.sip(1)).await);
    let mut bob = Terminal::logged_on(&lab, "bob", &mut old).await;
    alice.say(&to("bob", "waiting")).await;
    let mut new = Line::udp(lab.sip(2)).await;
    assert_eq!(bob.tell(&mut new, &alice, "new port").await, 202);
    new.hears("waiting").await;
}

async fn a_handset_resumes_elsewhere_with_its_groups_and_subscription(setup: Setup) {
    let lab = setup.start().await;
    let [alice, mut bob] = lab.yard(["alice", "bob"]).await;
    for (transport, replica, registers) in [(Transport::Udp, 1, true), (Transport::Tcp, 2, false)] {
        let registration = bob.registration();
        let config = HandsetConfig { transport, server: lab.sip(replica), ..bob.disconnect().await };
        let text = format!("on the way to {transport}");
        alice.say(&to_group("yard", &text)).await;
        bob = Handset::resume(config, registration).await.unwrap();
        let mut notifications = bob.notifications();
        if registers {
            bob.register(None, 600).await.unwrap();
        } else {
            bob.say(&to("alice", "back")).await;
        }
        bob.hears(&text).await;
        notified(&mut notifications, |notification| entries(notification) == ["yard"]).await;
    }
}

async fn a_silent_flow_gives_way_to_another(setup: Setup) {
    let lab = setup.start().await;
    let alice = lab.user("alice").await;
    let (mut bob, mut lines) =
        (Terminal::new("bob"), [Line::tcp(lab.sip(1)).await, Line::tcp(lab.sip(2)).await]);
    for (reg_id, line) in (1..).zip(&mut lines) {
        bob.call_id = mcdata_sip::random_token();
        let contact = format!("{};+sip.instance=\"<urn:x:1>\";reg-id={reg_id}", data_contact("phone"));
        let answer = bob.register(line, Some(&lab.token("bob")), &contact, "Supported: outbound\r\n").await;
        assert_eq!((answer.line("Require: "), answer.line("Flow-Timer: ")), ("outbound", "120"));
        assert!(answer.line("Contact: ").ends_with(&format!(";+sip.instance=\"<urn:x:1>\";reg-id={reg_id}")));
        assert_eq!(listed(&answer).len(), reg_id);
    }
    let [first, second] = &mut lines;
    reaches(&alice, "bob", second).await;
    // No one reads the second from here on.
    reaches(&alice, "bob", first).await;
    reaches(&alice, "bob", first).await;
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn a_client_whose_process_dies_is_reached_on_its_flow_to_another() {
    let mut lab = Setup::cluster().start().await;
    let (alice, mut first) = (lab.user("alice").await, Line::tcp(lab.sip(1)).await);
    let (mut bob, mut second) =
        (Terminal::logged_on(&lab, "bob", &mut first).await, Line::tcp(lab.sip(2)).await);
    assert_eq!(bob.refresh(&mut second).await, 200);
    // Fanout's way to any ingress is the one with its own number.
    lab.process("fanout-2").terminate().await;
    lab.process("ingress-2").kill();
    reaches(&alice, "bob", &mut first).await;
}

async fn a_refresh_of_a_log_on_that_has_ended_is_refused(setup: Setup) {
    let lab = setup.start().await;
    let (alice, mut line) = (lab.user("alice").await, Line::tcp(lab.sip(1)).await);
    let (mut bob, token) = (Terminal::new("bob"), lab.token("bob"));
    bob.register(&mut line, Some(&token), &data_contact("phone"), "Expires: 1\r\n").await;
    eventually("the binding to end", async || bob.tell(&mut line, &alice, "x").await == 404).await;
    let mut other = Line::udp(lab.sip(2)).await;
    assert_eq!([bob.refresh(&mut line).await, bob.refresh(&mut other).await], [404; 2]);

    // Some stacks remove their old Contact before they register a new one.
    bob.register(&mut line, Some(&token), &data_contact("phone"), "").await;
    assert_eq!(listed(&bob.register(&mut line, None, &data_contact("phone"), "Expires: 0\r\n").await), []);
    assert_eq!(bob.register(&mut line, None, &data_contact("nat"), "").await.status(), 404);
    bob.register(&mut line, Some(&token), &data_contact("nat"), "").await;
    reaches(&alice, "bob", &mut line).await;
}

async fn a_request_goes_along_the_path_to_the_contact(setup: Setup) {
    let lab = setup.start().await;
    let (alice, mut edge, mut bob) =
        (lab.user("alice").await, Line::tcp(lab.sip(1)).await, Terminal::new("bob"));
    let path = ["<sip:inner.example;lr>", "<sip:flow-7@edge.example;lr;ob>"];
    let headers = format!("Supported: path\r\nRequire: path\r\nPath: {}\r\n", path.join(", "));
    let answer = bob.register(&mut edge, Some(&lab.token("bob")), &data_contact("phone"), &headers).await;
    assert_eq!(answer.line("Path: "), path.join(", "));

    alice.say(&to("bob", "twice")).await;
    let request = edge.incoming().await;
    assert_eq!((request.line("MESSAGE "), request.lines("Route: ")), ("sip:data@phone SIP/2.0", path.into()));
    edge.reply(&request, "430 Flow Failed").await;
    edge.hears("twice").await;
}

async fn a_request_leaves_by_the_socket_that_the_client_talks_to(setup: Setup) {
    let lab = setup.flags(&["--sip", "{host}:5170"]).start().await;
    let alice = lab.user("alice").await;
    for (name, server) in [("bob", SocketAddr::from((lab.host(1), 5170))), ("carol", lab.sip(1))] {
        let mut line = Line::udp(server).await;
        Terminal::logged_on(&lab, name, &mut line).await;
        reaches(&alice, name, &mut line).await;
    }
}

#[tokio::test]
#[ignore = "needs user namespaces"]
async fn a_socket_for_every_address_sends_from_the_one_that_the_client_talks_to() {
    namespace::isolated(async {
        let lab = Setup::embedded().flags(&["--sip", "0.0.0.0:5170", "--sip", "[::]:5171"]).start().await;
        let alice = lab.user("alice").await;
        for (name, server) in
            [("bob", "127.0.0.7:5170"), ("carol", "127.0.0.8:5170"), ("dave", "127.0.0.9:5171")]
        {
            let mut line = Line::udp(server.parse().unwrap()).await;
            Terminal::logged_on(&lab, name, &mut line).await;
            let request = reaches(&alice, name, &mut line).await;
            assert!(request.line("Via: ").contains(server), "{}", request.0);
        }
    })
    .await;
}
