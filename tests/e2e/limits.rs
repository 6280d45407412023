//! Input past the limits of docs/configuration.md, sent to a process whose memory the kernel caps.

use bytes::Bytes;
use mcdata_client::{Message, Target};
use mcdata_wire::{
    binary::ContentType,
    media_type,
    multipart::{Body, Part},
};
use tonic::Code;

use crate::lab::{door::*, *};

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
