//! Shedding, rates, the caps on connections, and the drain. One ingress process decides each of these.

use std::collections::HashSet;

use futures::future::join_all;
use mcdata_client::{Handset, SessionRequest, Target};
use mcdata_proto::api::{AffiliateRequest, Denial, DescribeRequest, Refusal};
use mcdata_sip::Status;
use tokio::{io::AsyncReadExt, net::TcpStream};
use tonic::Code;

use crate::lab::{door::*, *};

async fn closed_by_the_server(mut stream: TcpStream) {
    let _ = soon("the server to close a connection", stream.read_to_end(&mut Vec::new())).await;
}

#[tokio::test]
async fn a_full_server_sheds_ordinary_requests_at_both_doors_and_takes_authorised_emergencies() {
    let mut lab = Setup::embedded().flags(&["--max-in-hand", "4"]).start().await;
    let [alice, bob, carol, dave] = lab.users(["alice", "bob", "carol", "dave"]).await;
    // A call keeps its place for as long as it rings.
    let call = SessionRequest::new(Target::User(id("dave")));
    let ringing = join_all((0..4).map(|_| carol.open_session(&call)));
    let (alice_token, erin_token) = (lab.token("alice"), lab.token("erin"));
    let while_full = async {
        let invitations = join_all((0..4).map(|_| soon("an INVITE", dave.invitation()))).await;
        let shed = alice.send_body(alice.body_of(&to("bob", "shed")).unwrap()).await;
        assert_eq!((code(&shed).as_str(), shed.header("Retry-After").as_deref()), ("503", Some("1")));
        let mut door = lab.door(None);
        for status in [
            door.send(bearing(&alice_token, send_request("bob", "shed", false))).await.unwrap_err(),
            door.affiliate(bearing(&alice_token, AffiliateRequest::default())).await.unwrap_err(),
        ] {
            assert_eq!(status.code(), Code::ResourceExhausted);
            assert_eq!(Denial::of(&status).unwrap().reason(), Refusal::Overloaded);
        }

        let claims = join_all((0..50).map(|_| carol.send(&emergency(to("bob", "false"))))).await;
        let claims: Vec<_> = claims.into_iter().map(outcome).collect();
        assert!(claims.iter().all(|code| ["503", "403/233"].contains(&code.as_str())), "{claims:?}");
        assert!(claims.iter().filter(|code| *code == "503").count() > 25, "{claims:?}");
        assert!(door.send(bearing(&erin_token, send_request("bob", "false", true))).await.is_err());

        let urgent = join_all((0..50).map(|_| alice.send(&emergency(to("bob", "stop"))))).await;
        assert!(urgent.iter().all(Result::is_ok));
        door.send(bearing(&alice_token, send_request("bob", "stop", true))).await.unwrap();
        for _ in 0..51 {
            bob.hears("stop").await;
        }
        let erin = lab.user("erin").await;
        assert_eq!(alice.transfer(&emergency(to("erin", "by MSRP")), |_| {}).await.map(drop).ok(), Some(()));
        erin.hears("by MSRP").await;
        invitations.into_iter().flatten().for_each(|invitation| invitation.refuse(Status(486), "", None));
    };
    tokio::join!(ringing, while_full);
    eventually("room", async || alice.send(&to("bob", "again")).await.is_ok()).await;
    bob.hears("again").await;
    assert!(lab.metric("mcdata_refusals_total{reason=\"overloaded\"}").await > 25.0);
    lab.process("ingress-1").terminate().await;
}

#[tokio::test]
async fn in_a_flood_exactly_what_is_accepted_arrives_and_every_emergency_is_accepted() {
    let lab = Setup::embedded().flags(&["--max-in-hand", "8"]).start().await;
    let [alice, bob, carol, dave] = lab.users(["alice", "bob", "carol", "dave"]).await;
    let mut sending = Vec::new();
    for number in 0..500 {
        let (text, is_urgent) = (number.to_string(), number % 10 == 9);
        let sent = match is_urgent {
            true => alice.send(&emergency(to("bob", &text))),
            false => [&carol, &dave][number % 2].send(&to("bob", &text)),
        };
        sending.push(async move { (text, is_urgent, outcome(sent.await)) });
    }
    let mut accepted = HashSet::new();
    for (text, is_urgent, outcome) in join_all(sending).await {
        assert!(outcome == "ok" || (outcome == "503" && !is_urgent), "{text}: {outcome}");
        accepted.extend((outcome == "ok").then_some(text));
    }
    assert!((51..500).contains(&accepted.len()), "{} were accepted", accepted.len());
    while !accepted.is_empty() {
        let text = text_of(&bob.next().await);
        assert!(accepted.remove(&text), "{text} was refused, or came twice");
    }
}

#[tokio::test]
async fn a_user_has_one_rate_for_both_doors_which_spares_others_and_emergencies() {
    let lab = Setup::embedded().flags(&["--user-rate", "1"]).start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    let outcomes = join_all((0..100).map(|_| alice.send(&to("alice", "x")))).await;
    let outcomes: Vec<_> = outcomes.into_iter().map(outcome).collect();
    assert_eq!(outcomes[..10], ["ok"; 10]);
    assert!(outcomes.contains(&"503".into()));
    let (token, door) = (lab.token("alice"), lab.door(None));
    let send = async |_| door.clone().send(bearing(&token, send_request("alice", "x", false))).await;
    let refused = join_all((0..10).map(send)).await.into_iter().find_map(Result::err).unwrap();
    assert_eq!(refused.code(), Code::ResourceExhausted);
    assert_eq!(Denial::of(&refused).unwrap().reason(), Refusal::RateExceeded);
    bob.say(&to("alice", "x")).await;
    alice.say(&emergency(to("bob", "stop"))).await;
    bob.hears("stop").await;
}

#[tokio::test]
async fn a_connection_beyond_the_cap_is_closed_and_a_freed_place_is_taken() {
    let lab = Setup::embedded().flags(&["--max-connections", "2"]).start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    closed_by_the_server(TcpStream::connect(lab.sip(1)).await.unwrap()).await;
    alice.say(&to("bob", "still here")).await;
    bob.hears("still here").await;
    drop(bob);
    eventually("a place", async || lab.connect("carol").await.register(None, 60).await.is_ok()).await;

    let (mut doors, token) = ([(); 3].map(|()| lab.door(None)), lab.token("bob"));
    for (door, is_taken) in doors.iter_mut().zip([true, true, false]) {
        assert_eq!(door.describe(bearing(&token, DescribeRequest::default())).await.is_ok(), is_taken);
    }
}

#[tokio::test]
async fn a_connection_on_which_no_one_logs_on_is_closed() {
    let lab = Setup::embedded().flags(&["--log-on-timeout", "3s"]).start().await;
    let (alice, stranger) = (lab.user("alice").await, lab.connect("bob").await);
    let waiting = futures::stream::pending();
    let mut stream =
        lab.door(None).receive(bearing(&lab.token("carol"), waiting)).await.unwrap().into_inner();
    stranger.register(None, 60).await.unwrap();
    closed_by_the_server(TcpStream::connect(lab.api_address(1)).await.unwrap()).await;
    assert!(soon("the stranger to be cut off", stranger.receive()).await.is_none());
    alice.say(&to("alice", "still here")).await;
    // The stream outlives the timeout, and is ended by a refusal of its own for never having started.
    let end = soon("the stream to end", stream.message()).await.unwrap_err();
    assert!(Denial::of(&end).is_some(), "{end}");
}

#[tokio::test]
async fn a_drain_closes_connections_a_few_at_a_time_and_serves_the_rest_meanwhile() {
    let mut lab = Setup::embedded().flags(&["--drain-rate", "1", "--drain-time", "1h"]).start().await;
    let handsets: [Handset; 8] = lab.users(["a", "b", "c", "d", "e", "f", "g", "h"]).await;
    lab.process("ingress-1").signal("TERM");
    let ends = handsets.iter().map(|handset| Box::pin(handset.receive()));
    let (_, first, _) = soon("a connection to close", futures::future::select_all(ends)).await;
    let refreshes = join_all(handsets.iter().map(|handset| handset.register(None, 60))).await;
    assert!(refreshes[first].is_err());
    assert!(refreshes.iter().any(Result::is_ok));
    eventually("the port to close", async || TcpStream::connect(lab.sip(1)).await.is_err()).await;
    assert!(lab.process("ingress-1").exit_status().await.success());
}
