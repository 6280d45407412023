//! Input past the limits of docs/configuration.md, sent to a process whose memory the kernel caps.

use bytes::Bytes;
use mcdata_client::{Message, Target};
use mcdata_wire::{
    binary::ContentType,
    media_type,
    multipart::{Body, Part},
    xml::RequestType,
};
use serde_json::json;
use tonic::Code;

use crate::lab::{
    door::*,
    raw_msrp::{Link, content},
    raw_sip::{Phone, offer},
    *,
};

const MEMORY_CAP_MIB: usize = 256;
/// With 15 MiB in each round for each door, keeping what either is sent would break the cap.
const ROUNDS: usize = 20;

#[tokio::test]
async fn input_past_a_limit_is_refused_within_a_memory_cap() {
    let lab = Setup::embedded().with_memory_cap(MEMORY_CAP_MIB).start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    let xml = |text: String| Body(vec![Part::new(media_type::INFO, text)]);
    let entities: String = (1..10)
        .map(|level| format!("<!ENTITY e{level} '{}'>", format!("&e{};", level - 1).repeat(10)))
        .collect();
    let message = |bytes| Message::new(Target::User(id("bob")), ContentType::Binary, vec![0; bytes]);
    let cases = [
        (
            xml(format!("<!DOCTYPE m [<!ENTITY e0 'x'>{entities}]><mcdatainfo>&e9;</mcdatainfo>")),
            "400",
            "DTD",
        ),
        (
            xml("<!DOCTYPE m [<!ENTITY e SYSTEM 'jwks.json'>]><mcdatainfo>&e;</mcdatainfo>".into()),
            "400",
            "DTD",
        ),
        (xml("<a>".repeat(33)), "400", "nests more than"),
        (xml(format!("<mcdatainfo>{}</mcdatainfo>", "<a/>".repeat(9000))), "400", "too large"),
        (Body(vec![Part::new("a/b", "x"); 257]), "400", "parts"),
        (alice.body_of(&message(1001)).unwrap(), "403/203", "too large"),
        (Body(vec![Part::new(media_type::PAYLOAD, Bytes::from(vec![0; 15 << 20]))]), "413", "body"),
    ];
    let (token, long) = (lab.token("alice"), "x".repeat(60_000));
    let mut oversize = send_request("bob", &long, false);
    let payloads = &mut oversize.data.as_mut().unwrap().payloads;
    *payloads = vec![payloads[0].clone(); 255];
    for _ in 0..ROUNDS {
        for (body, status, cause) in &cases {
            let response = alice.send_body(body.clone()).await;
            assert_eq!(code(&response), *status, "{cause}");
            assert!(response.warnings().concat().contains(cause), "{:?}", response.warnings());
        }
        let status = lab.door(None).send(bearing(&token, oversize.clone())).await.unwrap_err();
        assert_eq!(status.code(), Code::ResourceExhausted, "{status}");
    }
    assert!(alice.transfer(&message(5 << 20), |_| {}).await.is_err());
    alice.say(&to("bob", "still here")).await;
    bob.hears("still here").await;
}

#[tokio::test]
async fn chunks_past_a_limit_are_refused_within_a_memory_cap() {
    let lab = Setup::embedded().with_memory_cap(MEMORY_CAP_MIB).start().await;
    let (alice, bob) = (Phone::log_on(&lab, "alice").await, lab.user("bob").await);
    let invitation = offer(RequestType::OneToOneSdsSession, &Target::User(id("bob")));
    let ((_, answer), at_bob) = tokio::join!(alice.call("", &invitation), join(&bob));
    let (mut link, huge) = (Link::bind(&answer).await, vec![0; 15 << 20]);
    for round in 0..ROUNDS {
        assert_eq!(link.send(&format!("long{round}"), "1-*/*", &huge, '+').await, 403);
        assert_eq!(link.send(&format!("far{round}"), "4000000000-*/*", b"x", '+').await, 403);
    }
    for gap in 1..=65 {
        let status = link.send("gaps", &format!("{}-*/*", 2 * gap), b"x", '+').await;
        assert_eq!(status, if gap <= 64 { 200 } else { 400 });
    }
    let body = content(&to("bob", "still here"));
    for open in 1..=5 {
        let status = link.send(&format!("open{open}"), "1-*/*", &body[..9], '+').await;
        assert_eq!(status, if open <= 4 { 200 } else { 403 });
    }
    assert_eq!(link.send("open1", "10-*/*", &body[9..], '$').await, 200);
    at_bob.hears("alice", "still here").await;
}

#[tokio::test]
async fn a_full_mailbox_keeps_no_more_within_a_memory_cap() {
    const CAPACITY: usize = 8;
    const REFUSED: &str = "mcdata_deliveries_total{outcome=\"mailbox_full\"";
    let setup = Setup::embedded().service(json!({"mailboxCapacity": CAPACITY}));
    let lab = setup.with_memory_cap(MEMORY_CAP_MIB).start().await;
    let (away, token) = (lab.user("bob").await.disconnect().await, lab.token("alice"));
    let (mut door, long) = (lab.door(None), "x".repeat(60_000));
    for round in 1..=ROUNDS {
        for _ in 0..64 {
            let mut request = send_request("bob", &long, false);
            let payloads = &mut request.data.as_mut().unwrap().payloads;
            *payloads = vec![payloads[0].clone(); 4];
            door.send(bearing(&token, request)).await.unwrap();
        }
        lab.await_metric(REFUSED, 64 * round - CAPACITY).await;
    }
    let bob = lab.log_on(away).await;
    for _ in 0..CAPACITY {
        bob.next().await;
    }
    bob.hears_nothing().await;
}

#[tokio::test]
async fn a_group_past_the_limit_is_rejected_within_a_memory_cap() {
    let mut lab = Setup::embedded().with_memory_cap(MEMORY_CAP_MIB).start().await;
    let [alice, bob] = lab.yard(["alice", "bob"]).await;
    let members: Vec<_> = (0..=20_000).map(|number| json!({"id": id(&format!("m{number}"))})).collect();
    lab.setup.resources.set("Group", "yard", json!({"members": members}));
    lab.save_resources();
    eventually("the rejection", async || lab.logs().contains("the number of members")).await;
    alice.say(&to_group("yard", "still here")).await;
    bob.hears("still here").await;
}
