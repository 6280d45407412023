//! However its letters come, each client ends up believing what is true of its group's emergency.

use std::time::Duration;

use mcdata_client::{
    Handset, SessionRequest, Target,
    sdk::{Event, api},
};
use serde_json::json;
use tokio::time::timeout;

use crate::{delivery::PARKED, lab::*};

scenarios![
    a_cancellation_that_a_new_emergency_has_overtaken_is_not_delivered,
    an_emergency_that_was_cancelled_while_the_binding_had_ended_is_corrected,
    a_member_that_left_during_an_emergency_is_told_of_its_end_on_rejoining,
    the_senders_other_clients_are_told_on_either_api,
    an_emergency_that_expired_unheard_is_told_again,
    a_member_that_its_session_does_not_reach_gets_the_notice,
];

/// Longer than a correction waits.
const SETTLED: Duration = Duration::from_millis(1500);

fn yard() -> Target {
    Target::Group(id("yard"))
}

/// The handset gets exactly these texts, and the last that it hears of the emergency is `expected`. Returns each thing
/// that it hears of it.
pub(crate) async fn ends_in(handset: &Handset, texts: &[&str], expected: bool) -> Vec<bool> {
    let (mut heard, mut told) = (Vec::new(), Vec::new());
    loop {
        let is_right = heard.len() >= texts.len() && told.last() == Some(&expected);
        let Ok(received) = timeout(if is_right { SETTLED } else { PATIENCE }, handset.receive()).await else {
            break;
        };
        let received = received.expect("the connection closed");
        heard.extend(received.data().map(|_| text_of(&received)));
        told.extend(received.info.emergency);
    }
    assert_eq!(heard, texts);
    assert_eq!(told.last(), Some(&expected), "{} heard {told:?}", handset.config().user);
    told
}

async fn a_cancellation_that_a_new_emergency_has_overtaken_is_not_delivered(setup: Setup) {
    let lab = setup.profile("carol", json!({"rights": ["Transmit", "Emergency"]})).start().await;
    let [alice, bob, carol] = lab.yard(["alice", "bob", "carol"]).await;
    let away = bob.disconnect().await;
    alice.say(&emergency(to_group("yard", "person on track"))).await;
    alice.cancel_emergency(&yard()).await.unwrap();
    lab.await_metric(PARKED, 2).await;
    carol.say(&emergency(to_group("yard", "derailment"))).await;
    lab.await_metric(PARKED, 3).await;

    let told = ends_in(&lab.log_on(away).await, &["person on track", "derailment"], true).await;
    assert!(!told.contains(&false), "{told:?}");
}

async fn an_emergency_that_was_cancelled_while_the_binding_had_ended_is_corrected(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob, carol] = lab.yard(["alice", "bob", "carol"]).await;
    bob.answer_by_itself(false);
    alice.say(&emergency(to_group("yard", "stop all trains"))).await;
    let _unanswered = bob.hears("stop all trains").await;
    bob.log_off().await.unwrap();
    alice.cancel_emergency(&yard()).await.unwrap();
    ends_in(&carol, &["stop all trains"], false).await;
    lab.await_metric(PARKED, 1).await;

    ends_in(&lab.log_on_elsewhere(bob.config().clone()).await, &["stop all trains"], false).await;
}

async fn a_member_that_left_during_an_emergency_is_told_of_its_end_on_rejoining(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob, carol] = lab.yard(["alice", "bob", "carol"]).await;
    alice.say(&emergency(to_group("yard", "stop"))).await;
    ends_in(&bob, &["stop"], true).await;
    assert!(bob.affiliate(&[]).await.unwrap().is_empty());
    alice.cancel_emergency(&yard()).await.unwrap();
    ends_in(&carol, &["stop"], false).await;
    bob.hears_nothing().await;

    bob.affiliate(&[id("yard")]).await.unwrap();
    ends_in(&bob, &[], false).await;
    let [never_told] = lab.yard(["dave"]).await;
    never_told.hears_nothing().await;
}

async fn the_senders_other_clients_are_told_on_either_api(setup: Setup) {
    let lab = setup.start().await;
    let [desk, wall, _bob] = lab.yard(["alice", "alice", "bob"]).await;
    let mut console = lab.party("alice", api::Door::Grpc).await.in_yard().await;
    let mut is_raised = async || match console.event().await {
        Event::Notice(_, notice) => {
            [notice.raised, notice.cancelled].map(|flags| flags.unwrap_or_default().emergency)
        }
        other => panic!("expected a notice, got {other:?}"),
    };
    desk.say(&emergency(to_group("yard", "stop"))).await;
    ends_in(&wall, &[], true).await;
    assert_eq!(is_raised().await, [true, false]);
    desk.cancel_emergency(&yard()).await.unwrap();
    ends_in(&wall, &[], false).await;
    assert_eq!(is_raised().await, [false, true]);
}

async fn an_emergency_that_expired_unheard_is_told_again(setup: Setup) {
    let lab = setup.service(json!({"messageLifetime": "2s"})).start().await;
    let [alice, bob] = lab.yard(["alice", "bob"]).await;
    let away = bob.disconnect().await;
    alice.say(&emergency(to_group("yard", "stop"))).await;
    lab.await_metric("mcdata_deliveries_total{outcome=\"expired\",kind=\"message\"", 1).await;

    // The binding has lasted, so the handset has no reason to affiliate again.
    ends_in(&lab.log_on(away).await, &[], true).await;
}

async fn a_member_that_its_session_does_not_reach_gets_the_notice(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob, carol] = lab.yard(["alice", "bob", "carol"]).await;
    let request = SessionRequest { emergency: true, ..call_group("yard") };
    let _legs = session(&alice, &request, [&bob]).await;
    let _ringing = invited(&carol).await;
    ends_in(&carol, &[], true).await;
}
