use mcdata_client::{Message, Target};
use mcdata_proto::internal::RecipientState;
use mcdata_wire::binary::{Disposition, ReportRequest};

use super::*;
use crate::{delivery::PARKED, emergency_state::ends_in};

scenarios![
    one_to_one_crosses_on_both_planes_with_its_reports,
    the_owner_controls_a_group_whoever_sends,
    an_emergency_and_its_cancellation_reach_both_sides,
    a_peers_member_that_was_away_ends_in_the_owners_state,
    what_was_accepted_waits_for_a_peer_that_is_down,
];

async fn one_to_one_crosses_on_both_planes_with_its_reports(setup: Setup) {
    let (rail, fire) = setups(setup);
    let closed = json!({"users": [GINA], "mayReceiveFrom": [FRED]});
    let (rail, fire) = start((rail, fire.with("UserProfile", "gina", closed))).await;
    let (alice, [fred, gina]) = (rail.user("alice").await, fire.users(["fred", "gina"]).await);

    let order = to(FRED, "stop").with_report(ReportRequest::DeliveryAndRead);
    for _ in 0..2 {
        alice.say(&order).await;
    }
    let received = fred.hears("stop").await;
    assert_eq!(received.info.calling_user, Some(id("alice")));
    fred.report(&received, Disposition::DeliveredAndRead, None).await.unwrap();
    let report = alice.next().await;
    assert_eq!(
        (report.reports()[0].message, report.info.calling_user),
        (order.signalling.message, Some(id(FRED)))
    );
    rail.await_history("alice", &order, &[("fred", RecipientState::Read)]).await;

    let large = bulk(Target::User(id("alice")), 100_000).with_report(ReportRequest::Delivery);
    transfer(&fred, &large).await.unwrap();
    let received = alice.next().await;
    assert_eq!(received.data().unwrap(), large.payload.joined());
    alice.report(&received, Disposition::Delivered, None).await.unwrap();
    assert_eq!(fred.next().await.reports()[0].disposition, Disposition::Delivered);

    assert_eq!(outcome(alice.send(&to(GINA, "hello")).await), "403/230");
    assert_eq!(outcome(transfer(&alice, &bulk(Target::User(id(GINA)), 5000)).await), "403/230");
    assert_eq!(outcome(alice.send(&to(HANS, "hello")).await), "404");
    gina.hears_nothing().await;
    fred.hears_nothing().await;
}

async fn the_owner_controls_a_group_whoever_sends(setup: Setup) {
    let (rail, fire) = setups(setup);
    let (rail, fire) =
        start((rail.with("Group", "yard", json!({"aggregateDispositions": true})), fire)).await;
    let ([alice], [fred, gina, hans]) =
        (rail.yard(["alice"]).await, fire.users(["fred", "gina", "hans"]).await);
    assert_eq!(outcome(fred.send(&to_group("yard", "early")).await), "403/120");
    for handset in [&fred, &gina, &hans] {
        joins(handset, "yard").await;
    }
    assert!(fire.user("ivan").await.affiliate(&[id("yard")]).await.unwrap().is_empty());
    assert_eq!(outcome(hans.send(&to_group("yard", "mute")).await), "403/201");

    let order = to_group("yard", "fire at platform 2").with_report(ReportRequest::Delivery);
    fred.say(&order).await;
    for member in [&alice, &gina, &hans] {
        let received = member.hears("fire at platform 2").await;
        assert_eq!(
            (&received.info.calling_user, &received.info.calling_group),
            (&Some(id(FRED)), &Some(id("yard")))
        );
        member.report(&received, Disposition::Delivered, None).await.unwrap();
    }
    let mut reports = 0;
    while reports < 3 {
        reports += fred.next().await.reports().len();
    }
    let delivered = ["alice", "gina", "hans"].map(|name| (name, RecipientState::Delivered));
    rail.await_history(FRED, &order, &delivered).await;

    fred.say(&Message { chosen_members: vec![id(GINA)], ..to_group("yard", "only gina") }).await;
    gina.hears("only gina").await;
    let large = bulk(Target::Group(id("yard")), 50_000);
    transfer(&gina, &large).await.unwrap();
    for member in [&alice, &fred, &hans] {
        assert_eq!(member.next().await.data().unwrap(), large.payload.joined());
    }

    hans.log_off().await.unwrap();
    assert!(gina.affiliate(&[]).await.unwrap().is_empty());
    assert!(alice.affiliate(&[]).await.unwrap().is_empty());
    eventually("the owner to know", async || {
        outcome(fred.send(&to_group("yard", "anyone?")).await) == "403/198"
    })
    .await;
}

async fn an_emergency_and_its_cancellation_reach_both_sides(setup: Setup) {
    let (rail, fire) = pair(setup).await;
    let ([alice], [fred, gina]) = (rail.yard(["alice"]).await, fire.users(["fred", "gina"]).await);
    let yard = Target::Group(id("yard"));
    joins(&fred, "yard").await;
    fred.say(&emergency(to_group("yard", "stop all trains"))).await;
    assert_eq!(alice.hears("stop all trains").await.info.emergency, Some(true));
    joins(&gina, "yard").await;
    assert_eq!(gina.next().await.info.emergency, Some(true));

    fred.cancel_emergency(&yard).await.unwrap();
    for member in [&alice, &gina] {
        assert_eq!(member.next().await.info.emergency, Some(false));
    }
    assert_eq!(fred.next().await.info.emergency_received, Some(true));

    alice.alert(&Target::User(id(GINA)), None).await.unwrap();
    assert_eq!(gina.next().await.info.alert, Some(true));
    assert_eq!(alice.next().await.info.alert_received, Some(true));
    let outsider = fire.user("ivan").await;
    assert_eq!(outcome(outsider.alert(&yard, None).await), "403/120");
    outsider.hears_nothing().await;
}

async fn a_peers_member_that_was_away_ends_in_the_owners_state(setup: Setup) {
    let (rail, fire) = pair(setup).await;
    let ([alice], [fred, desk, gina]) =
        (rail.yard(["alice"]).await, fire.users(["fred", "fred", "gina"]).await);
    for member in [&fred, &desk, &gina] {
        joins(member, "yard").await;
    }
    let (yard, away) = (Target::Group(id("yard")), gina.disconnect().await);
    alice.say(&emergency(to_group("yard", "person on track"))).await;
    fire.await_metric(PARKED, 1).await;
    alice.cancel_emergency(&yard).await.unwrap();
    fire.await_metric(PARKED, 2).await;
    ends_in(&desk, &["person on track"], false).await;

    // The owner does not send a user's own letter back, so the user's own server tells its other clients.
    fred.say(&emergency(to_group("yard", "derailment"))).await;
    ends_in(&desk, &[], true).await;
    fire.await_metric(PARKED, 3).await;
    let gina = fire.log_on(away).await;
    ends_in(&gina, &["person on track", "derailment"], true).await;
    fred.cancel_emergency(&yard).await.unwrap();
    for member in [&desk, &gina] {
        ends_in(member, &[], false).await;
    }
}

async fn what_was_accepted_waits_for_a_peer_that_is_down(setup: Setup) {
    let (rail, fire) = setups(setup);
    let holding = json!({"users": [FRED], "rights": ["Transmit"], "holdMessages": true});
    let (rail, mut fire) = start((rail, fire.with("UserProfile", "fred", holding))).await;
    let (alice, fred) = (rail.user("alice").await, fire.user("fred").await);
    alice.say(&to(FRED, "before")).await;
    fred.hears("before").await;
    fire.await_metric("mcdata_deliveries_total{outcome=\"delivered\"", 1).await;
    let config = fred.disconnect().await;

    let names = kill(&mut fire);
    let texts = ["one", "two", "three"];
    for text in texts {
        alice.say(&to(FRED, text)).await;
    }
    joins(&alice, CREW).await;
    fire.restart_all(&names).await;
    let fred = fire.log_on(config).await;
    let mut heard = Vec::new();
    while heard.len() < texts.len() {
        // The kill may have come before its delivery was committed.
        heard.extend(Some(text_of(&fred.next().await)).filter(|text| text != "before"));
    }
    assert_eq!(heard, texts);
    joins(&fred, CREW).await;
    eventually("the affiliation", async || fred.send(&to_group(CREW, "welcome")).await.is_ok()).await;
    alice.hears("welcome").await;
}
