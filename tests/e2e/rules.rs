//! `Policy` resources, and changes to resources while the server runs.

use mcdata_client::{Error, Handset, Message};
use mcdata_wire::{Point, binary::ContentType};
use serde_json::{Value, json};

use crate::{aliases::activate, lab::*};

scenarios![
    rules_limit_what_is_sent,
    rules_limit_who_sends,
    in_a_group_a_rule_removes_only_the_members_it_names,
    rules_go_by_a_location_that_is_fresh,
    resources_are_reloaded_and_a_bad_edit_changes_nothing,
];

fn with_rules(setup: Setup, rules: Value) -> Setup {
    setup.with("Policy", "p", json!({"rules": rules}))
}

/// The name of the rule that refused the message, or `ok`.
async fn verdict(sender: &Handset, message: &Message) -> String {
    match sender.send(message).await {
        Err(Error::Refused(refused)) => {
            refused.text.strip_prefix("denied by a policy rule: p/").expect("no rule").into()
        }
        other => outcome(other),
    }
}

async fn rules_limit_what_is_sent(setup: Setup) {
    let rules = json!([
        {"name": "links", "deny": {"contentTypes": ["Hyperlinks"]}},
        {"name": "apps", "deny": {"applications": [7, "urn:game"]}},
        {"name": "long", "deny": {"kinds": ["Group"], "groups": [id("yard")], "overBytes": 5}},
    ]);
    let lab = with_rules(setup, rules).start().await;
    let [alice, _bob] = lab.yard(["alice", "bob"]).await;
    let for_application = |id, extended: Option<&'static str>| {
        let mut message = to("bob", "x");
        (message.signalling.application.id, message.signalling.application.extended_id) =
            (id, extended.map(Into::into));
        message
    };
    for (message, expected) in [
        (Message::new(to("bob", "").target, ContentType::Hyperlinks, "x"), "links"),
        (for_application(Some(7), None), "apps"),
        (for_application(None, Some("\x02urn:game")), "apps"),
        (for_application(Some(8), None), "ok"),
        (to_group("yard", "123456"), "long"),
        (to_group("yard", "12345"), "ok"),
        (to("bob", "123456"), "ok"),
        (emergency(to_group("yard", "123456")), "ok"),
    ] {
        assert_eq!(verdict(&alice, &message).await, expected);
    }
}

async fn rules_limit_who_sends(setup: Setup) {
    let from = json!({"withoutRights": ["Emergency"], "notAffiliatedTo": [id("yard")], "notHolding": [id("driver")], "exceptUsers": [id("dave")]});
    let lab = with_rules(setup, json!([{"name": "off-duty", "from": from}])).start().await;
    let [alice, bob, carol, dave, erin] = lab.users(["alice", "bob", "carol", "dave", "erin"]).await;
    bob.affiliate(&[id("yard")]).await.unwrap();
    activate(&carol, &["driver"]).await;
    for (sender, expected) in
        [(&alice, "ok"), (&bob, "ok"), (&carol, "ok"), (&dave, "ok"), (&erin, "off-duty")]
    {
        assert_eq!(verdict(sender, &to("alice", "x")).await, expected, "{}", sender.config().user);
    }
}

async fn in_a_group_a_rule_removes_only_the_members_it_names(setup: Setup) {
    let rules = json!([
        {"name": "driving", "deny": {"overBytes": 4}, "to": {"holding": [id("driver")], "affiliatedTo": [id("yard")]}},
        {"name": "trainee", "deny": {"overBytes": 4}, "from": {"withRights": ["Emergency"]}, "to": {"users": ["sip:d*@rail.example"]}},
    ]);
    let lab = with_rules(setup, rules).start().await;
    let [alice, bob, carol, dave] = lab.yard(["alice", "bob", "carol", "dave"]).await;
    activate(&bob, &["driver", "signaller"]).await;
    activate(&carol, &["signaller"]).await;
    assert_eq!(verdict(&alice, &to("bob", "lengthy")).await, "driving");
    alice.say(&to_alias("signaller", "hunted")).await;
    carol.hears("hunted").await;

    alice.say(&to_group("yard", "lengthy")).await;
    alice.say(&to_group("yard", "all")).await;
    carol.hears("lengthy").await;
    for member in [&bob, &carol, &dave] {
        member.hears("all").await;
    }
    carol.say(&to_group("yard", "from carol")).await;
    dave.hears("from carol").await;
}

async fn rules_go_by_a_location_that_is_fresh(setup: Setup) {
    let at = |latitude, longitude| Point { latitude, longitude };
    let tunnel = json!({"circle": {"centre": at(50.0, 8.0), "radiusMetres": 500}});
    let works = json!({"polygon": [at(10.0, 10.0), at(10.0, 11.0), at(11.0, 10.0)]});
    let rules = json!([
        {"name": "tunnel", "to": {"inside": [tunnel], "unknownLocation": "Allow"}},
        {"name": "works", "from": {"users": [id("carol")], "outside": [works], "unknownLocation": "Deny"}},
    ]);
    let lab = with_rules(setup, rules).service(json!({"locationMaxAge": "3s"})).start().await;
    let [alice, bob, carol] = lab.users(["alice", "bob", "carol"]).await;
    assert_eq!(verdict(&alice, &to("bob", "x")).await, "ok");
    for (place, expected) in [(at(50.005, 8.0), "ok"), (at(50.004, 8.0), "tunnel")] {
        bob.report_location(place).await.unwrap();
        assert_eq!(verdict(&alice, &to("bob", "x")).await, expected);
    }

    for (location, expected) in
        [(None, "works"), (Some(at(10.6, 10.6)), "works"), (Some(at(10.4, 10.4)), "ok"), (None, "ok")]
    {
        assert_eq!(verdict(&carol, &Message { location, ..to("alice", "x") }).await, expected);
    }
    eventually("the location to grow old", async || verdict(&carol, &to("alice", "x")).await == "works")
        .await;
    assert_eq!(verdict(&alice, &to("bob", "x")).await, "ok");
}

async fn resources_are_reloaded_and_a_bad_edit_changes_nothing(setup: Setup) {
    let mut lab = setup.start().await;
    let [alice, bob, carol] = lab.yard(["alice", "bob", "carol"]).await;
    lab.write(
        "resources.yaml",
        "apiVersion: mcdata.dev/v1\nkind: Group\nmetadata: {name: yard}\nspec:\n  id: yard\n",
    );
    eventually("the fault to be logged", async || {
        lab.logs().contains("resources.yaml:5: spec.id: expected a sip:")
    })
    .await;
    assert_eq!(lab.metric("mcdata_resources_valid").await, 0.0);
    alice.say(&to_group("yard", "as before")).await;
    bob.hears("as before").await;
    carol.hears("as before").await;

    lab.setup.resources.set("Group", "yard", json!({"members": [{"id": id("alice")}, {"id": id("carol")}]}));
    lab.save_resources();
    lab.await_metric("mcdata_resources_valid", 1).await;
    assert_eq!(outcome(bob.send(&to_group("yard", "x")).await), "403/116");
    alice.say(&to_group("yard", "without bob")).await;
    carol.hears("without bob").await;
    bob.hears_nothing().await;
}
