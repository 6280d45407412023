//! Emergency and imminent peril within a session.

use mcdata_client::{Change, SessionRequest, Target};
use mcdata_sip::Status;
use mcdata_wire::Point;
use serde_json::json;

use crate::lab::*;

scenarios![one_to_one_upgrade_and_cancel, group_upgrades_and_cancels, a_session_that_starts_as_an_emergency];

fn emergency(on: bool) -> Change {
    Change { emergency: Some(on), ..Change::default() }
}

fn peril(on: bool) -> Change {
    Change { imminent_peril: Some(on), ..Change::default() }
}

async fn one_to_one_upgrade_and_cancel(setup: Setup) {
    let lab = setup.profile("carol", json!({"rights": ["Transmit", "Emergency"]})).start().await;
    let [alice, bob, carol] = lab.users(["alice", "bob", "carol"]).await;
    let (at_bob, [at_alice]) = session(&bob, &call("alice"), [&alice]).await;
    assert_eq!(outcome(at_bob.change(emergency(true)).await), "403/233");
    assert_eq!(
        outcome(at_alice.change(Change { imminent_peril: Some(true), ..emergency(true) }).await),
        "403/150"
    );

    let location = Some(Point { latitude: 51.5, longitude: -0.1 });
    at_alice.change(Change { alert: Some(true), location, ..emergency(true) }).await.unwrap();
    let told = at_bob.changed().await;
    assert_eq!((told.emergency, told.alert, told.calling_user), (Some(true), Some(true), Some(id("alice"))));
    at_bob.say("what is it?").await;
    at_alice.hears("bob", "what is it?").await;
    assert_eq!(outcome(at_bob.change(emergency(false)).await), "403");
    at_alice.change(emergency(false)).await.unwrap();
    assert_eq!(at_bob.changed().await.emergency, Some(false));

    // The emergency goes through without the alert, and an INFO says so.
    let (at_carol, [at_bob]) = session(&carol, &call("bob"), [&bob]).await;
    at_carol.change(Change { alert: Some(true), ..emergency(true) }).await.unwrap();
    for told in [at_carol.changed().await, at_bob.changed().await] {
        assert_eq!((told.emergency, told.alert), (Some(true), Some(false)));
    }
}

async fn group_upgrades_and_cancels(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob, carol, dave] = lab.yard(["alice", "bob", "carol", "dave"]).await;
    let chosen = SessionRequest { chosen_members: vec![id("alice"), id("carol")], ..call_group("yard") };
    let (at_bob, [at_alice, at_carol]) = session(&bob, &chosen, [&alice, &carol]).await;
    assert_eq!(outcome(at_bob.change(peril(true)).await), "403/236");
    let everyone_learns = async |change: Change| {
        at_alice.change(change).await.unwrap();
        for told in [at_bob.changed().await, at_carol.changed().await, dave.next().await.info] {
            assert_eq!((told.emergency, told.imminent_peril), (change.emergency, change.imminent_peril));
            assert_eq!(told.calling_group, Some(id("yard")));
        }
    };
    for change in [peril(true), peril(false), peril(true), emergency(true)] {
        everyone_learns(change).await;
    }
    at_alice.change(peril(true)).await.unwrap();
    let corrected = at_alice.changed().await;
    assert_eq!((corrected.emergency, corrected.imminent_peril), (Some(true), Some(false)));
    everyone_learns(emergency(false)).await;
}

async fn a_session_that_starts_as_an_emergency(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob, carol] = lab.yard(["alice", "bob", "carol"]).await;
    let request = SessionRequest { emergency: true, ..call_group("yard") };
    let (at_alice, [at_bob]) = session(&alice, &request, [&bob]).await;
    assert_eq!(at_bob.info.emergency, Some(true));
    let invitation = invited(&carol).await;
    assert_eq!(invitation.request.header("Resource-Priority").unwrap(), "mcpttp.15");
    invitation.refuse(Status::DECLINE, "", None);

    alice.cancel_emergency(&Target::Group(id("yard"))).await.unwrap();
    for member in [&at_alice, &at_bob] {
        assert_eq!(member.changed().await.emergency, Some(false));
    }
}
