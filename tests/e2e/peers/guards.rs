//! What a peer may not do. A handset's connection stands in for a peer that misbehaves.

use mcdata_client::HandsetConfig;
use mcdata_sip::Method;
use mcdata_wire::{Service, media_type, xml::Info};

use super::*;
use crate::lab::authority::Authority;

scenarios![a_peer_speaks_only_for_what_it_owns, a_request_that_is_for_neither_does_not_go_round];

/// Sends a message for `target` as the fire service would, in the name of `sender`, and perhaps within `group`.
async fn claims(line: &Handset, sender: &str, group: Option<&str>, target: &str) -> String {
    let mut body = line.body_of(&to(target, "claimed")).unwrap();
    let read = Info::parse(body.first(media_type::INFO).unwrap()).unwrap();
    let info = Info {
        calling_user: Some(id(sender)),
        calling_group: group.map(id),
        request_uri: Some(id(target)),
        ..read
    };
    body.0[0] = info_part(&info);
    let draft =
        line.draft(Method::Message, Service::Sds).header("P-Asserted-Identity", "<sip:mcdata@fire.example>");
    code(&line.request(draft, body).await.unwrap())
}

async fn a_peer_speaks_only_for_what_it_owns(setup: Setup) {
    let (mut rail, _fire) = pair(setup).await;
    let ([alice, bob], line) = (rail.users(["alice", "bob"]).await, rail.connect("nobody").await);
    joins(&alice, CREW).await;
    for (sender, group, target, expected) in [
        ("bob", None, "alice", "403"),
        ("sip:someone@police.example", None, "alice", "403"),
        ("bob", Some("yard"), "alice", "403"),
        // Within its own group it may name anyone, but reaches only those who have joined it.
        ("alice", Some(CREW), "bob", "403/120"),
        ("bob", Some(CREW), "alice", "202"),
    ] {
        assert_eq!(claims(&line, sender, group, target).await, expected, "{sender} in {group:?}");
    }
    assert_eq!(alice.hears("claimed").await.info.calling_group, Some(id(CREW)));
    bob.hears_nothing().await;
    let guest = rail.connect(FRED).await;
    assert_eq!(outcome(guest.register(Some(&rail.token(FRED)), 60).await), "403/101");

    rail.setup.resources.set("Peer", "fire.example", json!({"networks": ["192.0.2.0/24"]}));
    rail.save_resources();
    eventually("the new networks", async || claims(&line, FRED, None, "carol").await == "403/101").await;
}

async fn a_request_that_is_for_neither_does_not_go_round(setup: Setup) {
    let (rail, fire) = setups(setup);
    let owns = |own: &str| [format!("sip:*@{own}"), "sip:*@police.example".into()];
    let rail = rail.with(
        "Peer",
        "fire.example",
        json!({"users": owns("fire.example"), "groups": owns("fire.example")}),
    );
    let fire = fire.with(
        "Peer",
        "rail.example",
        json!({"users": owns("rail.example"), "groups": owns("rail.example")}),
    );
    let (rail, _fire) = start((rail, fire)).await;
    let (alice, stranger) = (rail.user("alice").await, "sip:someone@police.example");
    assert_eq!(outcome(alice.send(&to(stranger, "round")).await), "482");
    assert_eq!(outcome(alice.open_session(&call(stranger)).await), "482");
    assert!(alice.affiliate(&[id(stranger)]).await.unwrap().is_empty());
}

#[tokio::test]
async fn a_certificate_can_tell_a_peer_from_a_stranger() {
    let (folder, authority) = (tempfile::tempdir().unwrap(), Authority::new());
    let (rail, fire) = setups(Setup::embedded());
    let hosts = [rail.host(1), fire.host(1)].map(|host| host.to_string());
    let secured = |setup: Setup, own: usize, [name, other]: [&str; 2]| {
        let stem = folder.path().join(own.to_string());
        authority.write(&stem, &[name, &hosts[own]]);
        let [certificate, key, ca] = ["crt", "key", "ca"].map(|kind| format!("{}.{kind}", stem.display()));
        let address = format!("sips:{}:5161", hosts[1 - own]);
        let peer = json!({"addresses": [address, address], "networks": [], "certificateName": other});
        let flags =
            ["--sips", "{host}:5161", "--tls-cert", &certificate, "--tls-key", &key, "--peer-ca", &ca];
        setup.with("Peer", other, peer).flags(&flags)
    };
    let (rail, fire) = (
        secured(rail, 0, ["rail.example", "fire.example"]),
        secured(fire, 1, ["fire.example", "rail.example"]),
    );
    let (rail, fire) = start((rail, fire)).await;
    let (alice, fred) = (rail.user("alice").await, fire.user("fred").await);
    fred.say(&to("alice", "certified")).await;
    alice.hears("certified").await;

    let without_certificate = HandsetConfig { server: (rail.host(1), 5161).into(), ..rail.config("nobody") };
    let without_certificate =
        Handset::connect(without_certificate.over_tls(authority.trust(&hosts[0], None))).await.unwrap();
    for line in [rail.connect("nobody").await, without_certificate] {
        assert_eq!(claims(&line, FRED, None, "alice").await, "403/101");
    }
}
