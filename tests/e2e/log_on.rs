use std::{sync::Arc, time::Duration};

use axum::{Router, routing::get};
use mcdata_client::{Handset, Issuer};
use mcdata_sip::{Dialog, Method, Response};
use mcdata_wire::{FOREVER, Service, multipart::Body, xml::Info};
use parking_lot::Mutex;
use serde_json::json;

use crate::lab::*;

scenarios![
    only_a_valid_token_logs_on,
    a_request_needs_both_the_flow_and_the_from_of_a_binding,
    settings_are_published_refreshed_and_withdrawn,
    each_client_of_a_user_gets_the_message_up_to_the_cap,
    a_binding_ends_at_expiry_unless_it_is_refreshed,
    a_binding_ends_with_its_token_or_its_feature_tags,
    keys_in_a_file_rotate,
];

async fn only_a_valid_token_logs_on(setup: Setup) {
    let lab = setup.flags(&["--token-issuer", "idp", "--token-audience", "mcdata"]).start().await;
    let claims = |change: serde_json::Value| {
        let mut claims = json!({"mcdata_id": id("bob"), "scope": "3gpp:mc:data_service", "exp": 4e9, "iss": "idp", "aud": "mcdata"});
        claims.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        claims
    };
    let signed = |change| lab.issuer.sign(&claims(change)).unwrap();
    let good = signed(json!({}));
    let payload = good.split('.').nth(1).unwrap();
    let bob = lab.connect("bob").await;
    for (what, token) in [
        ("expired", signed(json!({"exp": 1}))),
        ("wrong scope", signed(json!({"scope": "openid"}))),
        ("wrong issuer", signed(json!({"iss": "other"}))),
        ("wrong audience", signed(json!({"aud": "other"}))),
        ("no profile", signed(json!({"mcdata_id": "sip:bob@elsewhere.example"}))),
        ("another key", Issuer::generate().unwrap().sign(&claims(json!({}))).unwrap()),
        ("alg none", format!("eyJhbGciOiJub25lIn0.{payload}.")),
        ("alg HS256", format!("eyJhbGciOiJIUzI1NiJ9.{payload}.c2ln")),
        ("no JWT", "hello".into()),
    ] {
        assert_eq!(outcome(bob.register(Some(&token), 60).await), "403/101", "{what}");
    }
    assert_eq!(outcome(bob.register(None, 60).await), "ok");
    assert_eq!(outcome(bob.send(&to("bob", "x")).await), "404/141");
    assert_eq!(bob.register(Some(&good), 60).await.unwrap().expires(), Some(60));
    bob.say(&to("bob", "x")).await;
}

async fn a_request_needs_both_the_flow_and_the_from_of_a_binding(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    let body = alice.body_of(&to("bob", "x")).unwrap();
    let from_alice = || {
        alice.draft(Method::Message, Service::Sds).header("P-Asserted-Identity", format!("<{}>", id("alice")))
    };
    assert_eq!(code(&bob.request(from_alice(), body.clone()).await.unwrap()), "404/141");

    let moved = lab.log_on_elsewhere(alice.config().clone()).await;
    assert_eq!(code(&alice.request(from_alice(), body).await.unwrap()), "404/141");
    moved.say(&to("bob", "moved")).await;
    bob.hears("moved").await;
}

async fn settings(handset: &Handset, tag: &str, expires: u32) -> Response {
    let draft = handset
        .draft(Method::Publish, Service::Base)
        .header("Event", "poc-settings")
        .header("Expires", expires);
    handset
        .request(if tag.is_empty() { draft } else { draft.header("SIP-If-Match", tag) }, Body::default())
        .await
        .unwrap()
}

async fn settings_are_published_refreshed_and_withdrawn(setup: Setup) {
    let lab = setup.start().await;
    let (alice, bob) = (lab.user("alice").await, lab.connect("bob").await);
    let tag_of = |response: Response| response.header("SIP-ETag").unwrap().into_owned();
    bob.register(None, 3600).await.unwrap();
    let first = tag_of(bob.publish_settings(&lab.token("bob")).await.unwrap());
    let second = tag_of(settings(&bob, &first, FOREVER).await);
    assert_eq!(code(&settings(&bob, &first, FOREVER).await), "412");
    assert_eq!(code(&settings(&bob, "", 0).await), "400");

    // Publishing afresh after a 412 must leave one record, not two.
    let answer = bob.publish_settings(&lab.token("bob")).await.unwrap();
    assert!(answer.body.is_empty(), "no multiple-devices-ind");
    alice.say(&to("bob", "once")).await;
    bob.hears("once").await;
    bob.hears_nothing().await;

    assert_eq!(code(&settings(&bob, &second, 0).await), "412");
    assert_eq!(code(&settings(&bob, &tag_of(answer), 0).await), "200");
    assert_eq!(outcome(alice.send(&to("bob", "x")).await), "404");
}

async fn each_client_of_a_user_gets_the_message_up_to_the_cap(setup: Setup) {
    let lab = setup.profile("bob", json!({"maxClients": 2})).start().await;
    let [alice, radio] = lab.users(["alice", "bob"]).await;
    let (tablet, third) = (lab.connect("bob").await, lab.connect("bob").await);
    let answer = tablet.register(Some(&lab.token("bob")), 60).await.unwrap();
    assert_eq!(Info::parse(&answer.body).unwrap().multiple_devices, Some(true));
    assert_eq!(outcome(third.register(Some(&lab.token("bob")), 60).await), "486/228");

    alice.say(&to("bob", "both")).await;
    radio.hears("both").await;
    tablet.hears("both").await;
    radio.log_off().await.unwrap();
    assert_eq!(outcome(radio.send(&to("alice", "x")).await), "404/141");
    assert_eq!(outcome(third.register(Some(&lab.token("bob")), 60).await), "ok");
}

async fn a_binding_ends_at_expiry_unless_it_is_refreshed(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob, carol] = lab.yard(["alice", "bob", "carol"]).await;
    carol.register(None, 2).await.unwrap();
    carol.register(None, 3600).await.unwrap();
    bob.register(None, 3).await.unwrap();
    let only_bob = || mcdata_client::Message { chosen_members: vec![id("bob")], ..to_group("yard", "x") };
    eventually("the affiliation to end", async || outcome(alice.send(&only_bob()).await) == "403/198").await;
    assert_eq!(outcome(alice.send(&to("bob", "x")).await), "404");
    assert_eq!(outcome(bob.send(&to("alice", "x")).await), "404/141");
    carol.say(&to_group("yard", "refreshed")).await;
}

async fn a_binding_ends_with_its_token_or_its_feature_tags(setup: Setup) {
    let lab = setup.start().await;
    let (alice, bob) = (lab.user("alice").await, lab.connect("bob").await);
    let brief = lab.issuer.token(&id("bob"), Duration::from_secs(4)).unwrap();
    assert!(bob.register(Some(&brief), FOREVER).await.unwrap().expires().unwrap() <= 4);
    eventually("the binding to end", async || outcome(alice.send(&to("bob", "x")).await) == "404").await;

    let public = alice.config().public_identity.as_str();
    let untagged = Dialog::start(public, public)
        .request(Method::Register)
        .header("Contact", "<sip:alice@phone.invalid>");
    assert_eq!(code(&alice.request(untagged, Body::default()).await.unwrap()), "200");
    assert_eq!(outcome(alice.send(&to("alice", "x")).await), "404/141");
}

/// A new key works at once, and the old one stops working.
async fn check_rotation(lab: &Lab, old: &Issuer, publish: impl Fn(&str)) {
    let (bob, new) = (lab.connect("bob").await, Issuer::generate().unwrap());
    let log_on = async |issuer: &Issuer| {
        outcome(bob.register(Some(&issuer.token(&id("bob"), PATIENCE).unwrap()), 60).await)
    };
    publish("not JSON");
    assert_eq!([log_on(&new).await, log_on(old).await], ["403/101", "ok"], "the last good keys stay");
    publish(new.jwks());
    assert_eq!([log_on(&new).await, log_on(old).await], ["ok", "403/101"]);
}

async fn keys_in_a_file_rotate(setup: Setup) {
    let lab = setup.start().await;
    check_rotation(&lab, &lab.issuer, |jwks| lab.write("jwks.json", jwks)).await;
}

#[tokio::test]
async fn keys_at_a_url_rotate() {
    let old = Issuer::generate().unwrap();
    let jwks = Arc::new(Mutex::new(old.jwks().to_owned()));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, served) = (format!("http://{}/keys", listener.local_addr().unwrap()), jwks.clone());
    tokio::spawn(
        axum::serve(listener, Router::new().route("/keys", get(async move || served.lock().clone())))
            .into_future(),
    );
    let lab = Setup::embedded().flags(&["--jwks", &url]).start().await;
    check_rotation(&lab, &old, |new| *jwks.lock() = new.into()).await;
}
