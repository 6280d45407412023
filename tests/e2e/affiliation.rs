use mcdata_client::Handset;
use mcdata_sip::{Method, Response};
use mcdata_wire::{
    FOREVER, Service, media_type,
    multipart::{Body, Part},
    xml::{Info, Presence, PresenceKind, Tuple},
};
use serde_json::json;

use crate::lab::*;

scenarios![
    a_publication_is_the_whole_set_and_leaves_out_what_is_refused,
    affiliation_is_per_client_and_the_cap_is_per_user,
    implicit_affiliations_start_with_each_log_on,
    publications_follow_the_rules_of_sip,
    a_subscription_is_fetched_refreshed_and_ended,
    a_subscription_and_its_cseq_outlive_the_connection,
];

fn with_groups(setup: Setup, names: &[&str]) -> Setup {
    let members = json!([{"id": id("alice")}, {"id": id("bob")}]);
    names
        .iter()
        .fold(setup, |setup, name| setup.with("Group", name, json!({"id": id(name), "members": members})))
}

async fn a_publication_is_the_whole_set_and_leaves_out_what_is_refused(setup: Setup) {
    let lab = with_groups(setup, &["depot"]).with("Group", "board", json!({"id": id("board")})).start().await;
    let [alice, bob] = lab.yard(["alice", "bob"]).await;
    assert_eq!(bob.affiliate(&["board", "depot", "nowhere", "depot"].map(id)).await.unwrap(), [id("depot")]);
    assert_eq!(outcome(bob.send(&to_group("yard", "x")).await), "403/120");
    assert_eq!(outcome(alice.send(&to_group("yard", "x")).await), "403/198");
}

async fn affiliation_is_per_client_and_the_cap_is_per_user(setup: Setup) {
    let lab =
        with_groups(setup, &["depot", "line"]).profile("bob", json!({"maxAffiliations": 2})).start().await;
    let [alice, radio] = lab.yard(["alice", "bob"]).await;
    let (tablet, mut seen_by_radio) = (lab.user("bob").await, radio.notifications());
    assert_eq!(tablet.affiliate(&["depot", "line"].map(id)).await.unwrap(), [id("depot")]);
    notified(&mut seen_by_radio, |state| {
        state.presence.tuples.len() == 2 && entries(state).contains(&"depot")
    })
    .await;
    assert_eq!(outcome(tablet.send(&to_group("yard", "x")).await), "403/120");

    alice.say(&to_group("yard", "for the radio")).await;
    alice.say(&to("bob", "for both")).await;
    radio.hears("for the radio").await;
    tablet.hears("for both").await;
    assert_eq!(
        tablet.affiliate(&["line", "yard", "depot"].map(id)).await.unwrap(),
        ["depot", "yard"].map(id)
    );
}

async fn implicit_affiliations_start_with_each_log_on(setup: Setup) {
    let lab = setup.profile("bob", json!({"implicitAffiliations": [id("yard")]})).start().await;
    let ([alice], bob) = (lab.yard(["alice"]).await, lab.user("bob").await);
    bob.say(&to_group("yard", "at once")).await;
    alice.hears("at once").await;

    bob.affiliate(&[]).await.unwrap();
    bob.register(Some(&lab.token("bob")), 60).await.unwrap();
    assert_eq!(outcome(bob.send(&to_group("yard", "x")).await), "403/120", "a refresh is no new log-on");
    bob.log_off().await.unwrap();
    bob.register(Some(&lab.token("bob")), 60).await.unwrap();
    bob.say(&to_group("yard", "again")).await;
}

async fn publish(handset: &Handset, headers: &[(&'static str, &str)], parts: &[Part]) -> Response {
    let draft = handset.draft(Method::Publish, Service::Base).header("Event", "presence");
    handset
        .request(
            headers.iter().fold(draft, |draft, (name, value)| draft.header(name, value)),
            Body(parts.to_vec()),
        )
        .await
        .unwrap()
}

async fn publications_follow_the_rules_of_sip(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob] = lab.yard(["alice", "bob"]).await;
    let pidf = |of: &Handset| {
        let tuple = Tuple {
            client: of.config().client_id.clone(),
            entries: vec![id("yard")],
            take_over_possible: vec![],
        };
        let wish = Presence {
            kind: PresenceKind::Affiliation,
            user: of.config().user.clone(),
            tuples: vec![tuple],
            publication: None,
            take_over: false,
        };
        [Part::new(media_type::PIDF, wish.encode_wish())]
    };
    let forever = ("Expires", "4294967295");
    for headers in [&[][..], &[("Expires", "3600")]] {
        let answer = publish(&bob, headers, &pidf(&bob)).await;
        assert_eq!(
            (code(&answer).as_str(), answer.header("Min-Expires").as_deref()),
            ("423", Some("4294967295"))
        );
    }
    assert_eq!(code(&publish(&bob, &[forever], &pidf(&alice)).await), "403");
    assert_eq!(code(&publish(&lab.connect("bob").await, &[forever], &pidf(&bob)).await), "404/141");
    assert_eq!(code(&publish(&bob, &[forever, ("SIP-If-Match", "unknown")], &[]).await), "412");

    let answer = publish(&bob, &[forever], &pidf(&bob)).await;
    assert_eq!(answer.expires(), Some(FOREVER));
    assert_eq!(
        code(&publish(&bob, &[forever, ("SIP-If-Match", &answer.header("SIP-ETag").unwrap())], &[]).await),
        "200"
    );
    bob.say(&to_group("yard", "still affiliated")).await;
    assert_eq!(code(&publish(&bob, &[("Expires", "0")], &[]).await), "200");
    assert_eq!(outcome(bob.send(&to_group("yard", "x")).await), "403/120");

    let about_alice = Body(vec![info_part(&Info { request_uri: Some(id("alice")), ..Info::default() })]);
    let spying = bob.draft(Method::Subscribe, Service::Base).header("Event", "presence");
    assert_eq!(code(&bob.request(spying, about_alice).await.unwrap()), "403");
}

async fn a_subscription_is_fetched_refreshed_and_ended(setup: Setup) {
    let lab = setup.profile("bob", json!({"implicitAffiliations": [id("yard")]})).start().await;
    let bob = lab.user("bob").await;
    let mut notifications = bob.notifications();
    let mut next_state = async || notified(&mut notifications, |_| true).await;
    let subscribe = async |dialog: &mut _, expires| {
        outcome(bob.subscribe(dialog, PresenceKind::Affiliation, expires).await)
    };

    subscribe(&mut bob.new_dialog(), 0).await;
    let fetched = next_state().await;
    assert_eq!((entries(&fetched), fetched.state.as_str()), (vec!["yard"], "terminated;reason=timeout"));

    let mut dialog = bob.new_dialog();
    for expires in [FOREVER, 2] {
        assert_eq!(subscribe(&mut dialog, expires).await, "ok");
        let left: u32 = next_state().await.state.strip_prefix("active;expires=").unwrap().parse().unwrap();
        assert!(expires - left < 60);
    }
    assert_eq!(next_state().await.state, "terminated;reason=timeout");
    assert_eq!(subscribe(&mut dialog, FOREVER).await, "481");

    subscribe(&mut bob.new_dialog(), FOREVER).await;
    next_state().await;
    bob.log_off().await.unwrap();
    assert_eq!(next_state().await.state, "terminated;reason=noresource");
}

async fn a_subscription_and_its_cseq_outlive_the_connection(setup: Setup) {
    let lab = setup.start().await;
    let [bob] = lab.yard(["bob"]).await;
    let config = mcdata_client::HandsetConfig { server: lab.sip(2), ..bob.disconnect().await };
    let bob = Handset::connect(config).await.unwrap();
    let mut notifications = bob.notifications();
    bob.register(Some(&lab.token("bob")), 60).await.unwrap();
    let state = notified(&mut notifications, |_| true).await;
    assert!(state.cseq >= 3 && entries(&state) == ["yard"], "{state:?}");
}
