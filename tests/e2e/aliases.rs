use futures::future::join_all;
use mcdata_client::{Handset, HandsetConfig, Message, Sent};
use mcdata_proto::internal::RecipientState::{Delivered, Refused};
use mcdata_sip::Status;
use mcdata_wire::{
    Service,
    binary::{Disposition, ReportRequest},
};
use serde_json::json;

use crate::lab::*;

scenarios![
    only_those_allowed_hold_an_alias_and_only_while_they_want_it,
    the_cap_holds_under_a_race,
    a_take_over_tells_the_loser,
    an_alias_ends_with_its_binding_and_not_with_its_connection,
    an_alias_is_shown_only_while_it_is_active,
    a_redirect_names_a_holder_and_delivers_nothing,
    a_hunt_skips_and_moves_on_until_one_takes_it,
    a_hunt_that_no_one_takes_is_reported_to_the_sender,
];

/// The short names of the aliases that the client then has.
pub(crate) async fn activate(handset: &Handset, names: &[&str]) -> Vec<String> {
    let wanted: Vec<_> = names.iter().map(|name| id(name)).collect();
    handset
        .activate(&wanted, false)
        .await
        .unwrap()
        .entries
        .iter()
        .map(|alias| alias.short_name().into())
        .collect()
}

async fn holder_of_driver(asker: &Handset) -> String {
    match asker.send(&to_alias("driver", "who")).await {
        Ok(Sent::Redirected(holder)) => holder.short_name().into(),
        other => outcome(other),
    }
}

async fn only_those_allowed_hold_an_alias_and_only_while_they_want_it(setup: Setup) {
    let lab = setup
        .with("FunctionalAlias", "chief", json!({"id": id("chief"), "users": [id("alice")]}))
        .start()
        .await;
    let [alice, bob, carol] = lab.users(["alice", "bob", "carol"]).await;
    assert_eq!(activate(&bob, &["chief", "driver", "signaller", "unknown"]).await, ["driver", "signaller"]);
    assert_eq!(activate(&carol, &["driver", "signaller"]).await, ["signaller"]);
    assert_eq!(holder_of_driver(&alice).await, "bob");
    assert_eq!(activate(&bob, &["signaller"]).await, ["signaller"]);
    assert_eq!(holder_of_driver(&alice).await, "403/145");
    assert_eq!(activate(&carol, &["driver"]).await, ["driver"]);
}

async fn the_cap_holds_under_a_race(setup: Setup) {
    let lab = setup.start().await;
    let rivals = join_all((0..20).map(async |number| lab.user(&format!("rival-{number}")).await)).await;
    let granted =
        join_all(rivals.iter().map(|rival| activate(rival, &["driver", "signaller"]))).await.concat();
    let count = |name: &str| granted.iter().filter(|alias| *alias == name).count();
    assert_eq!((count("driver"), count("signaller")), (1, 5));
}

async fn a_take_over_tells_the_loser(setup: Setup) {
    let lab = setup.with("FunctionalAlias", "driver", json!({"allowTakeOver": true})).start().await;
    let [alice, bob, carol] = lab.users(["alice", "bob", "carol"]).await;
    activate(&bob, &["driver"]).await;
    let (driver, mut told) = ([id("driver")], bob.notifications());
    let without_the_right = carol.activate(&driver, true).await.unwrap();
    assert_eq!((without_the_right.entries, without_the_right.take_over_possible), (vec![], vec![]));
    let without_asking = alice.activate(&driver, false).await.unwrap();
    assert_eq!((without_asking.entries, without_asking.take_over_possible), (vec![], driver.to_vec()));

    assert_eq!(alice.activate(&driver, true).await.unwrap().entries, driver);
    notified(&mut told, |state| entries(state).is_empty()).await;
    assert_eq!(holder_of_driver(&carol).await, "alice");
}

async fn an_alias_ends_with_its_binding_and_not_with_its_connection(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob, carol, dave] = lab.users(["alice", "bob", "carol", "dave"]).await;
    activate(&bob, &["driver"]).await;
    let bob = lab.log_on_elsewhere(bob.disconnect().await).await;
    assert_eq!(holder_of_driver(&alice).await, "bob");
    bob.log_off().await.unwrap();
    assert_eq!(activate(&carol, &["driver"]).await, ["driver"]);
    carol.register(None, 1).await.unwrap();
    eventually("the alias to be free", async || activate(&dave, &["driver"]).await == ["driver"]).await;
}

async fn an_alias_is_shown_only_while_it_is_active(setup: Setup) {
    let lab = crate::reports::aggregating(setup, "200ms").start().await;
    let [alice, bob] = lab.yard(["alice", "bob"]).await;
    let driver = id("driver");
    for shown in [None, Some(driver.clone())] {
        bob.say(&Message { alias: Some(driver.clone()), ..to_group("yard", "hello") }).await;
        assert_eq!(alice.hears("hello").await.info.alias, shown);
        alice.say(&Message { called_alias: Some(driver.clone()), ..to("bob", "you") }).await;
        assert_eq!(bob.hears("you").await.info.called_alias, shown);
        alice.say(&to_group("yard", "confirm").with_report(ReportRequest::Delivery)).await;
        bob.report(&bob.hears("confirm").await, Disposition::Delivered, Some(&driver)).await.unwrap();
        assert_eq!(alice.next().await.info.alias, shown);
        activate(&bob, &["driver"]).await;
    }
}

async fn a_redirect_names_a_holder_and_delivers_nothing(setup: Setup) {
    let setup = setup
        .with("FunctionalAlias", "driver", json!({"maxActivations": 2}))
        .profile("bob", json!({"mayReceiveFrom": [id("alice")]}));
    let lab = setup.profile("erin", json!({"maySendTo": [id("driver")]})).start().await;
    let [alice, bob, carol, erin] = lab.users(["alice", "bob", "carol", "erin"]).await;
    assert_eq!(outcome(alice.send(&to_alias("unknown", "x")).await), "403/145");
    activate(&bob, &["driver"]).await;
    activate(&carol, &["driver"]).await;
    assert_eq!(holder_of_driver(&alice).await, "bob");
    assert_eq!(holder_of_driver(&erin).await, "carol", "bob may not receive from erin");
    assert_eq!(
        outcome(erin.send(&to("carol", "x")).await),
        "403/229",
        "the second request is checked afresh"
    );
    tokio::join!(bob.hears_nothing(), carol.hears_nothing());
}

async fn a_hunt_skips_and_moves_on_until_one_takes_it(setup: Setup) {
    let setup = setup.service(json!({"huntTimeout": "2s"})).with(
        "FunctionalAlias",
        "signaller",
        json!({"maxActivations": 6}),
    );
    let lab = setup.profile("shy", json!({"mayReceiveFrom": [id("bob")]})).start().await;
    let incapable = lab
        .log_on(HandsetConfig {
            services: vec![Service::Base, Service::IpConnectivity],
            ..lab.config("modem")
        })
        .await;
    let [alice, shy, busy, silent, willing, last] =
        lab.users(["alice", "shy", "busy", "silent", "willing", "last"]).await;
    for holder in [&incapable, &shy, &busy, &silent, &willing, &last] {
        assert_eq!(activate(holder, &["signaller"]).await, ["signaller"]);
    }
    busy.answer_by_itself(false);
    silent.answer_by_itself(false);
    let message = to_alias("signaller", "anyone").with_report(ReportRequest::Delivery);
    alice.say(&message).await;
    busy.hears("anyone").await.answer(Status::BUSY_HERE);
    let _never_answered = silent.hears("anyone").await;
    let taken = willing.hears("anyone").await;
    assert_eq!(
        (&taken.info.request_uri, &taken.info.called_alias),
        (&Some(id("willing")), &Some(id("signaller")))
    );

    willing.report(&taken, Disposition::Delivered, None).await.unwrap();
    assert_eq!(alice.next().await.info.calling_user, Some(id("willing")));
    lab.await_history("alice", &message, &[("busy", Refused), ("silent", Refused), ("willing", Delivered)])
        .await;
    alice.say(&message).await;
    join_all([&alice, &incapable, &shy, &busy, &silent, &willing, &last].map(Talk::hears_nothing)).await;
}

async fn a_hunt_that_no_one_takes_is_reported_to_the_sender(setup: Setup) {
    let lab = setup.start().await;
    let [alice, busy, gone] = lab.users(["alice", "busy", "gone"]).await;
    activate(&gone, &["signaller"]).await;
    activate(&busy, &["signaller"]).await;
    gone.disconnect().await;
    busy.answer_by_itself(false);
    let message = to_alias("signaller", "anyone");
    alice.say(&message).await;
    busy.hears("anyone").await.answer(Status::TEMPORARILY_UNAVAILABLE);
    let report = alice.next().await.reports().remove(0);
    assert_eq!(
        (report.disposition, report.message, report.sender),
        (Disposition::Undelivered, message.signalling.message, Some(id("signaller").into()))
    );
    lab.await_history("alice", &message, &[("signaller", Refused)]).await;
}
