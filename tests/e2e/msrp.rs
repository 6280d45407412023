//! MSRP itself: connections, chunks, and how a transfer is passed on.

use std::fs;

use mcdata_client::{Handset, HandsetConfig, MediaConfig, Target};
use mcdata_msrp::Tls;
use mcdata_wire::{
    msrp::{Flag, Kind},
    multipart::Body,
    xml::RequestType,
};
use serde_json::json;

use crate::lab::{
    raw_msrp::{Link, content, parts},
    raw_sip::{Phone, offer, sdp},
    *,
};

scenarios![
    either_end_connects_over_tcp_and_tls,
    chunks_reports_halves_and_bad_frames,
    a_group_transfer_is_passed_on_as_it_arrives,
    what_was_aborted_reaches_no_one,
];

/// A certificate and its key.
fn self_signed() -> (String, String) {
    let made = rcgen::generate_simple_self_signed(["media.rail.example".to_owned()]).unwrap();
    (made.cert.pem(), made.signing_key.serialize_pem())
}

async fn with_media(lab: &Lab, name: &str, tls: Option<Tls>, listen: bool) -> Handset {
    lab.log_on(HandsetConfig {
        media: MediaConfig { tls, listen, ..MediaConfig::default() },
        ..lab.config(name)
    })
    .await
}

async fn either_end_connects_over_tcp_and_tls(setup: Setup) {
    let (folder, (certificate, key)) = (tempfile::tempdir().unwrap(), self_signed());
    let [certificate, key] = [("cert.pem", certificate), ("key.pem", key)].map(|(name, pem)| {
        fs::write(folder.path().join(name), pem).unwrap();
        folder.path().join(name).display().to_string()
    });
    let lab =
        setup.flags(&["--msrps", "{host}:2956", "--tls-cert", &certificate, "--tls-key", &key]).start().await;
    for (secure, listen) in [(false, true), (true, false), (true, true)] {
        let tls = || {
            secure
                .then(self_signed)
                .map(|(certificate, key)| Tls::new(certificate.as_bytes(), key.as_bytes(), b"").unwrap())
        };
        let (alice, bob) =
            (with_media(&lab, "alice", tls(), listen).await, with_media(&lab, "bob", tls(), listen).await);
        let message = bulk(Target::User(id("bob")), 100_000);
        transfer(&alice, &message).await.unwrap();
        let received = bob.next().await;
        assert!(received.data() == Some(message.payload.joined()));
        let onward_offer = String::from_utf8_lossy(&received.request.body);
        assert_eq!(
            [onward_offer.contains("TCP/TLS/MSRP"), onward_offer.contains("a=fingerprint:SHA-256 ")],
            [secure; 2]
        );

        let (at_alice, [at_bob]) = session(&alice, &call("bob"), [&bob]).await;
        at_bob.say("hello").await;
        at_alice.hears("bob", "hello").await;
        alice.log_off().await.unwrap();
        bob.log_off().await.unwrap();
    }
}

#[tokio::test]
async fn the_server_does_not_connect_to_an_address_that_is_denied() {
    let lab = Setup::embedded().flags(&["--media-deny", "127.0.0.0/8"]).start().await;
    let (alice, bob) = (with_media(&lab, "alice", None, true).await, lab.user("bob").await);
    assert_eq!(outcome(transfer(&alice, &to("bob", "x")).await), "488");
    assert_eq!(outcome(transfer(&bob, &to("alice", "x")).await), "488");
    assert_eq!(outcome(bob.open_tunnel(&call("alice")).await), "488");
}

async fn chunks_reports_halves_and_bad_frames(setup: Setup) {
    let lab = setup.service(json!({"maxSdsBytes": 1000})).flags(&["--return-timeout", "1s"]).start().await;
    let (alice, bob) = (Phone::log_on(&lab, "alice").await, lab.user("bob").await);
    let mut invitation = offer(RequestType::OneToOneSdsSession, &Target::User(id("bob")));
    let ((_, answer), at_bob) = tokio::join!(alice.call("", &invitation), join(&bob));
    assert_eq!(answer.line("a=setup:"), "passive");
    let mut link = Link::bind(&answer).await;

    let mut other = Link::connect(&answer).await;
    assert_eq!(other.send("m", "1-0/0", b"", '$').await, 506);
    other.to_path = other.to_path.replace(";tcp", "0;tcp");
    assert_eq!(other.send("m", "1-0/0", b"", '$').await, 481);

    let body = content(&to("bob", "out of order"));
    let total = body.len();
    assert_eq!(link.send("a", &format!("1-9/{total}"), &body[..9], '+').await, 200);
    assert_eq!(link.send("a", &format!("10-*/{total}"), b"", '#').await, 200);
    assert_eq!(link.send("b", &format!("51-{total}/{total}"), &body[50..], '$').await, 200);
    assert_eq!(link.send("b", &format!("1-50/{total}"), &body[..50], '+').await, 200);
    at_bob.hears("alice", "out of order").await;

    assert_eq!(link.send("c", "1-5/5", b"hello", '$').await, 400);
    assert_eq!(link.send("d", "x", b"hello", '$').await, 400);
    assert_eq!(link.send("e", "1-5/99999999", b"hello", '+').await, 403);
    assert_eq!(link.send("f", "1-*/*", &[0; 20_000], '+').await, 403);
    assert_eq!(link.send("f", "20001-*/*", b"end", '$').await, 403);

    link.headers.insert_str(0, "Success-Report: yes\r\n");
    let body = content(&to("bob", "with a REPORT"));
    assert_eq!(link.send("g", "1-*/*", &body, '$').await, 200);
    let (report, ..) = link.frame().await;
    assert_eq!(
        (&report.kind, report.header("Message-ID"), report.header("Status")),
        (&Kind::Report, Some("g"), Some("000 200 OK"))
    );
    at_bob.hears("alice", "with a REPORT").await;

    for part in parts(&to("bob", "in halves")).0 {
        link.headers = format!("Content-Type: {}\r\n", part.media_type);
        assert_eq!(link.send(&mcdata_sip::random_token(), "1-*/*", &part.content, '$').await, 200);
    }
    at_bob.hears("alice", "in halves").await;

    drop(link);
    assert!(alice.incoming("BYE").await.line("Reason: ").contains("the media connection failed"));
    at_bob.ended().await;
    invitation.0[0] = sdp("not a path", "actpass");
    assert_eq!(alice.call("", &invitation).await.1.status(), 488);
}

/// Raw clients in the yard.
async fn phones<const N: usize>(setup: Setup, names: [&str; N]) -> (Lab, [Phone; N]) {
    let in_yard = json!({"implicitAffiliations": [id("yard")]});
    let lab = setup
        .with("UserProfile", "staff", in_yard.clone())
        .with("UserProfile", "alice", in_yard)
        .start()
        .await;
    let mut phones = Vec::new();
    for name in names {
        phones.push(Phone::log_on(&lab, name).await);
    }
    (lab, phones.try_into().ok().unwrap())
}

async fn a_group_transfer_is_passed_on_as_it_arrives(setup: Setup) {
    let setup = setup.service(json!({"maxSdsBytes": 2_000_000}));
    let (_lab, [alice, prompt, slow, late]) = phones(setup, ["alice", "bob", "carol", "dave"]).await;
    let (yard, accept) = (Target::Group(id("yard")), async |phone: &Phone| {
        let invite = phone.incoming("INVITE").await;
        phone.accept(&invite, "").await;
        Link::bind(&invite).await
    });
    let invitation = offer(RequestType::GroupSds, &yard);
    let ((dialog, answer), mut to_prompt, mut to_slow) =
        tokio::join!(alice.call("", &invitation), accept(&prompt), accept(&slow));
    let (mut link, body) = (Link::bind(&answer).await, content(&bulk(yard, 1_000_000)));
    assert_eq!(link.send("m", "1-1000/*", &body[..1000], '+').await, 200);
    assert!(to_prompt.take().await == (body[..1000].to_vec(), Flag::More));

    assert_eq!(link.send("m", "1001-*/*", &body[1000..], '$').await, 200);
    alice.request(&dialog, "2 BYE", "", &Body::default()).await;
    assert_eq!(alice.response("2 BYE").await.status(), 200);
    drop(link);
    assert!(to_prompt.take_rest().await == (body[1000..].to_vec(), Flag::Complete));
    assert!(prompt.incoming("BYE").await.line("Reason: ").contains("transmission succeeded"));

    assert!(to_slow.take_rest().await == (body.to_vec(), Flag::Complete));
    let (all, flag) = accept(&late).await.take_rest().await;
    assert_eq!(flag, Flag::Complete);
    let boundary =
        String::from_utf8_lossy(&all[2..all.iter().position(|byte| *byte == b'\r').unwrap()]).into_owned();
    let parse = |boundary: &str, bytes| {
        Body::parse(Some(&format!("multipart/mixed;boundary={boundary}")), &bytes).unwrap()
    };
    assert!(parse(&boundary, all.into()) == parse("sds-boundary", body));
}

/// The second message has the ID and the length of the first, so only the abort tells them apart.
async fn what_was_aborted_reaches_no_one(setup: Setup) {
    let (_lab, [alice, bob]) =
        phones(setup.service(json!({"maxSdsBytes": 2_000_000})), ["alice", "bob"]).await;
    let invitation = offer(RequestType::OneToOneSds, &Target::User(id("bob")));
    let ((_, answer), mut to_bob) = tokio::join!(alice.call("", &invitation), async {
        let invite = bob.incoming("INVITE").await;
        bob.accept(&invite, "").await;
        Link::bind(&invite).await
    });
    let [first, second] = ["a", "b"].map(|letter| content(&to("bob", &letter.repeat(900_000))));
    let mut link = Link::bind(&answer).await;
    assert_eq!(link.send("m", "1-*/*", &first[..800_000], '+').await, 200);
    // With its window of chunks full, bob's leg does not see the moment between the two messages.
    let mut unanswered = Vec::new();
    for _ in 0..4 {
        unanswered.push(to_bob.frame().await.0);
    }
    assert_eq!(link.send("m", "800001-*/*", b"", '#').await, 200);
    assert_eq!(link.send("m", "1-*/*", &second[..1000], '+').await, 200);
    for head in unanswered {
        to_bob.answer(head).await;
    }
    assert_eq!(to_bob.take_rest().await.1, Flag::Aborted);
    assert_eq!(link.send("m", "1001-*/*", &second[1000..], '$').await, 200);
    let (delivered, flag) = to_bob.take_rest().await;
    assert_eq!((flag, delivered.iter().filter(|byte| **byte == b'b').count() / 1000), (Flag::Complete, 900));
}
