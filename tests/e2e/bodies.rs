//! Bodies as other stacks write them, and those of procedures that are not offered.

use std::io::Read;

use flate2::{
    Compression,
    read::{GzEncoder, ZlibEncoder},
};
use futures::future::join_all;
use mcdata_client::{Handset, Message, SessionRequest, Target};
use mcdata_sip::{MAX_BODY_BYTES, Method, Response, Status};
use mcdata_wire::{
    Service, media_type,
    multipart::{Body, Part},
    xml::{Info, RequestType},
};

use crate::lab::{
    raw_msrp::Link,
    raw_sip::{Phone, offer},
    *,
};

scenarios![
    a_compressed_body_is_read_up_to_the_bound_of_a_plain_one,
    nested_parts_and_empty_elements_are_read,
    a_procedure_that_is_not_offered_has_its_own_refusal,
];

fn compressed(coding: &str, plain: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    match coding {
        "gzip" => GzEncoder::new(plain, Compression::best()).read_to_end(&mut bytes),
        _ => ZlibEncoder::new(plain, Compression::best()).read_to_end(&mut bytes),
    }
    .unwrap();
    bytes
}

async fn send_compressed(sender: &Handset, coding: &str, body: Body) -> Response {
    let (content_type, plain) = body.encode("boundary");
    let draft = sender.draft(Method::Message, Service::Sds).header("Content-Encoding", coding);
    sender.request(draft.body(&content_type, compressed(coding, &plain)), Body::default()).await.unwrap()
}

async fn a_compressed_body_is_read_up_to_the_bound_of_a_plain_one(setup: Setup) {
    let lab = setup.start().await;
    let bob = lab.user("bob").await;
    for alice in [lab.user("alice").await, lab.udp_user("alice").await] {
        let body = |text| alice.body_of(&to("bob", text)).unwrap();
        for coding in ["gzip", "deflate"] {
            let mut too_large = body("too large");
            too_large.0.push(Part::new("text/plain", vec![b' '; MAX_BODY_BYTES]));
            assert_eq!(code(&send_compressed(&alice, coding, too_large).await), "413");
            assert_eq!(code(&send_compressed(&alice, coding, body(coding)).await), "202");
            bob.hears(coding).await;
        }
        let refusal = send_compressed(&alice, "br", body("unknown")).await;
        assert_eq!(refusal.status, Status::UNSUPPORTED_MEDIA_TYPE);
        assert_eq!(refusal.list("Accept-Encoding"), ["gzip", "deflate", "identity"]);
    }
}

#[tokio::test]
async fn a_full_server_takes_an_emergency_that_is_compressed() {
    let lab = Setup::embedded().flags(&["--max-in-hand", "4"]).start().await;
    let [alice, bob, carol, dave] = lab.users(["alice", "bob", "carol", "dave"]).await;
    // A call keeps its place for as long as it rings.
    let call = SessionRequest::new(Target::User(id("dave")));
    let ringing = join_all((0..4).map(|_| carol.open_session(&call)));
    let while_full = async {
        let invitations = join_all((0..4).map(|_| soon("an INVITE", dave.invitation()))).await;
        let send = async |coding, message: Message| {
            code(&send_compressed(&alice, coding, alice.body_of(&message).unwrap()).await)
        };
        for coding in ["gzip", "deflate"] {
            assert_eq!(send(coding, to("bob", "shed")).await, "503");
            assert_eq!(send(coding, emergency(to("bob", "stop all trains"))).await, "202");
            assert_eq!(bob.hears("stop all trains").await.info.emergency, Some(true));
        }
        invitations.into_iter().flatten().for_each(|invitation| invitation.refuse(Status(486), "", None));
    };
    tokio::join!(ringing, while_full);
}

async fn nested_parts_and_empty_elements_are_read(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    let mut body = alice.body_of(&to("bob", "nested")).unwrap();
    let (media_type, content) = Body(body.0.split_off(2)).encode("inner");
    body.0.push(Part { media_type, content });
    body.0[0].content = "<mcdatainfo><mcdata-Params><request-type>one-to-one-sds</request-type>\
        <mcdata-request-uri type='Normal'><mcdataURI/></mcdata-request-uri>\
        <mcdata-calling-group-id type='Normal'><mcdataURI> </mcdataURI></mcdata-calling-group-id>\
        <alert-ind type='Normal'><mcdataBoolean/></alert-ind>\
        <mcdata-client-id type='Normal'><mcdataString/></mcdata-client-id></mcdata-Params></mcdatainfo>"
        .into();
    assert_eq!(code(&alice.send_body(body).await), "202");
    assert_eq!(bob.hears("nested").await.info.calling_group, None);
}

async fn a_procedure_that_is_not_offered_has_its_own_refusal(setup: Setup) {
    let lab = setup.start().await;
    let ([alice, bob], carol) = (lab.users(["alice", "bob"]).await, Phone::log_on(&lab, "carol").await);
    let asking = |name: &str| info_part(&Info { request_type: name.parse().ok(), ..Info::default() });
    let binary = |type_octet| Part::new(media_type::SIGNALLING, [&[type_octet][..], &[1; 38]].concat());
    let not_offered = |what| format!("this server does not offer the procedure: {what}");
    for (parts, warning) in [
        (vec![asking("one-to-one-fd"), binary(0x02)], not_offered("file distribution")),
        (vec![asking("msf-disc-req")], not_offered("file distribution")),
        (vec![binary(0x06)], not_offered("file distribution")),
        (vec![asking("store-comms-in-msgstore-ctrl-req")], not_offered("the message store")),
        (vec![asking("fa-group-binding-req")], not_offered("binding an alias to a group")),
        (vec![Part::new(media_type::REGROUP, "<a/>")], not_offered("regrouping")),
        (vec![Part::new(media_type::AFFILIATION_COMMAND, "<a/>")], not_offered("negotiated affiliation")),
        (
            vec![asking("ad-hoc-group-sds")],
            "239 the MCData system do not support adhoc group data communication".into(),
        ),
    ] {
        let response = alice.send_body(Body(parts)).await;
        assert_eq!((response.status, response.warnings()), (Status::FORBIDDEN, vec![warning]));
    }

    let to_bob = Target::User(id("bob"));
    let mut pre_established = offer(RequestType::OneToOneSdsSession, &to_bob);
    pre_established.0[1] = info_part(&Info { pre_established: Some(true), ..Info::default() });
    let file = offer(RequestType::Other("one-to-one-fd".into()), &to_bob);
    for (body, warning) in [(pre_established, "\"226 "), (file, "file distribution\"")] {
        let (_, response) = carol.call("", &body).await;
        assert!(response.status() == 403 && response.line("Warning: ").contains(warning), "{response:?}");
    }

    let mut link = Link::bind(&carol.call("", &offer(RequestType::OneToOneSds, &to_bob)).await.1).await;
    link.headers = format!("Content-Type: {}\r\n", media_type::SIGNALLING);
    assert_eq!(link.send("file", "1-39/39", &binary(0x02).content, '$').await, 403);
    bob.hears_nothing().await;
}
