//! SDS sessions: who is in one, and who may say what.

use mcdata_client::{Message, Opened, SessionEvent, SessionRequest, Target};
use mcdata_proto::internal::RecipientState;
use mcdata_sip::{Reason, Status};
use mcdata_wire::{
    Point,
    binary::{ContentType, Disposition, ReportRequest},
};
use serde_json::json;

use crate::lab::*;

scenarios![
    both_ends_speak_and_reports_reach_the_history,
    policy_and_aliases_decide_who_is_called,
    members_accept_refuse_come_late_and_leave,
    a_member_that_missed_its_invitation_is_invited_when_it_returns,
    a_member_that_does_not_read_is_dropped_and_stalls_no_one,
];

async fn both_ends_speak_and_reports_reach_the_history(setup: Setup) {
    let rule = json!({"name": "links", "deny": {"contentTypes": ["Hyperlinks"]}});
    let lab = setup.with("Policy", "p", json!({"rules": [rule]})).start().await;
    let (alice, bob) = (lab.user("alice").await, lab.udp_user("bob").await);
    bob.activate(&[id("driver")], false).await.unwrap();
    let request = SessionRequest { location: Some(Point { latitude: 51.5, longitude: -0.1 }), ..call("bob") };
    let (at_alice, at_bob) = tokio::join!(alice.open_session(&request), async {
        let invitation = invited(&bob).await;
        assert!((invitation.location.unwrap().latitude - 51.5).abs() < 0.001);
        invitation.accept_session().await.unwrap()
    });
    let at_alice = opened(at_alice);
    assert_eq!(
        (&at_alice.info.called_party, &at_bob.info.calling_user),
        (&Some(id("bob")), &Some(id("alice")))
    );

    let order = to("bob", "hold").with_report(ReportRequest::DeliveryAndRead);
    at_alice.send(&order).await.unwrap();
    let heard = at_bob.hears("alice", "hold").await;
    for (disposition, state) in
        [(Disposition::Delivered, RecipientState::Delivered), (Disposition::Read, RecipientState::Read)]
    {
        at_bob.report(&heard, disposition, Some(&id("driver"))).await.unwrap();
        let SessionEvent::Report { sender_alias, report, .. } = at_alice.event().await else {
            panic!("no report")
        };
        assert_eq!(
            (report.disposition, report.message, sender_alias),
            (disposition, heard.message, Some(id("driver")))
        );
        lab.await_history("alice", &order, &[("bob", state)]).await;
    }
    alice.hears_nothing().await;
    assert_eq!(
        outcome(at_bob.report(&to("bob", "never sent").signalling, Disposition::Read, None).await),
        "403/216"
    );

    let to_alice = || Target::User(id("alice"));
    assert_eq!(outcome(at_bob.send(&Message::new(to_alice(), ContentType::Hyperlinks, "x")).await), "403");
    assert_eq!(outcome(at_bob.send(&bulk(to_alice(), 262_145)).await), "403/218");
    let long = "y".repeat(262_144);
    tokio::join!(at_bob.say(&long), at_alice.say(&long));
    at_alice.hears("bob", &long).await;
    at_bob.hears("alice", &long).await;

    at_bob.say("last words").await;
    at_bob.hang_up().await;
    at_alice.hears("bob", "last words").await;
    assert_eq!(at_alice.ended().await.cause, 200);
    assert!(matches!(at_alice.send(&order).await, Err(mcdata_client::Error::Ended(_))));
}

async fn policy_and_aliases_decide_who_is_called(setup: Setup) {
    let rule = json!({"name": "quiet", "deny": {"kinds": ["Session"]}, "from": {"users": [id("frank")]}});
    let lab = setup
        .profile("erin", json!({"rights": []}))
        .with("Policy", "p", json!({"rules": [rule]}))
        .start()
        .await;
    let [alice, bob, carol, dave] = lab.yard(["alice", "bob", "carol", "dave"]).await;
    let [erin, frank] = lab.users(["erin", "frank"]).await;
    for (caller, request, expected) in [
        (&erin, call("bob"), "403/221"),
        (&alice, call("erin"), "403"),
        (&frank, call("bob"), "403"),
        (&dave, call_group("yard"), "403/222"),
        (&frank, call_group("yard"), "403/116"),
        (&alice, call("nobody"), "404"),
        (&alice, call_alias("driver"), "403/145"),
        (&bob, SessionRequest { emergency: true, ..call("alice") }, "403/233"),
    ] {
        assert_eq!(outcome(caller.open_session(&request).await), expected, "{:?}", request.target);
    }

    bob.activate(&[id("driver"), id("signaller")], false).await.unwrap();
    carol.activate(&[id("signaller")], false).await.unwrap();
    assert!(
        matches!(alice.open_session(&call_alias("driver")).await, Ok(Opened::Redirected(holder)) if holder == id("bob"))
    );
    let (_, [at_bob]) =
        session(&alice, &SessionRequest { called_alias: Some(id("driver")), ..call("bob") }, [&bob]).await;
    assert_eq!(at_bob.info.called_alias, Some(id("driver")));

    let (hunt, refuse) =
        (call_alias("signaller"), async { invited(&bob).await.refuse(Status::BUSY_HERE, "", None) });
    let ((at_alice, [at_carol]), ()) = tokio::join!(session(&alice, &hunt, [&carol]), refuse);
    assert_eq!(
        (&at_alice.info.called_party, &at_carol.info.called_alias),
        (&Some(id("carol")), &Some(id("signaller")))
    );

    let chosen = SessionRequest { chosen_members: vec![id("carol")], ..call_group("yard") };
    let (at_alice, [at_carol]) = session(&alice, &chosen, [&carol]).await;
    at_carol.say("only us").await;
    at_alice.hears("carol", "only us").await;
    is_not_invited(&bob).await;
}

async fn members_accept_refuse_come_late_and_leave(setup: Setup) {
    let members = ["alice", "bob", "carol", "dave", "erin"]
        .map(|name| json!({"id": id(name), "receiveOnly": name == "dave"}));
    let lab = setup.with("Group", "yard", json!({"members": members})).start().await;
    let [alice, bob, carol, dave] = lab.yard(["alice", "bob", "carol", "dave"]).await;
    let (at_alice, [at_bob]) = session(&alice, &call_group("yard"), [&bob]).await;
    assert_eq!(at_bob.info.calling_group, Some(id("yard")));
    invited(&carol).await.refuse(Status::DECLINE, "", None);
    let first = to_group("yard", "first").with_report(ReportRequest::Read);
    at_bob.send(&first).await.unwrap();
    at_alice.hears("bob", "first").await;

    let at_dave = join(&dave).await;
    let heard = at_dave.hears("bob", "first").await;
    assert_eq!(outcome(at_dave.send(&to_group("yard", "x")).await), "403/201");
    at_dave.report(&heard, Disposition::Read, None).await.unwrap();
    assert!(
        matches!(at_bob.event().await, SessionEvent::Report { sender, .. } if sender == Some(id("dave")))
    );
    eventually("the history", async || {
        lab.history("bob", &first).await.contains(&("dave".into(), RecipientState::Read))
    })
    .await;

    let [erin] = lab.yard(["erin"]).await;
    let at_erin = join(&erin).await;
    at_erin.say("second").await;
    for member in [&at_alice, &at_bob, &at_dave] {
        member.hears("erin", "second").await;
    }
    bob.affiliate(&[]).await.unwrap();
    assert_eq!(at_bob.ended().await, Reason::new(403, "no longer affiliated to the group"));
    bob.affiliate(&[id("yard")]).await.unwrap();
    join(&bob).await.hang_up().await;

    at_alice.hang_up().await;
    at_erin.say("third").await;
    at_dave.hears("erin", "third").await;
    at_erin.hang_up().await;
    assert_eq!(at_dave.ended().await, Reason::new(200, "no one else is left in the session"));
    is_not_invited(&carol).await;
}

async fn a_member_that_missed_its_invitation_is_invited_when_it_returns(setup: Setup) {
    let names = ["alice", "bob", "away", "ringing", "refuses", "leaves"];
    let members = names.map(|name| json!({"id": id(name)}));
    // Longer than a test waits for anything, so that no invitation ends by running out.
    let setup =
        setup.service(json!({"inviteTimeout": "2m"})).with("Group", "yard", json!({"members": members}));
    let lab = setup.start().await;
    let [alice, bob, away, ringing, refuses, leaves] = lab.yard(names).await;
    let away = away.disconnect().await;
    let (at_alice, [_at_bob, at_leaves]) = session(&alice, &call_group("yard"), [&bob, &leaves]).await;
    invited(&refuses).await.refuse(Status::DECLINE, "", None);
    at_leaves.hang_up().await;
    let unanswered = invited(&ringing).await;

    let ringing = lab.log_on_elsewhere(ringing.config().clone()).await;
    let at_ringing = join(&ringing).await;
    soon("the first invitation to be withdrawn", unanswered.withdrawn()).await;
    let refuses = lab.log_on_elsewhere(refuses.disconnect().await).await;
    let leaves = lab.log_on_elsewhere(leaves.disconnect().await).await;
    // It returns last, so the check that finds it would have found the other two.
    let away = lab.log_on_elsewhere(away).await;
    let at_away = join(&away).await;
    at_alice.say("all here").await;
    at_away.hears("alice", "all here").await;
    at_ringing.hears("alice", "all here").await;
    tokio::join!(is_not_invited(&refuses), is_not_invited(&leaves));
}

async fn a_member_that_does_not_read_is_dropped_and_stalls_no_one(setup: Setup) {
    let lab = setup.service(json!({"maxSdsBytes": 1_000_000})).start().await;
    let [alice, bob, carol] = lab.yard(["alice", "bob", "carol"]).await;
    let (at_alice, [at_bob, at_carol]) = session(&alice, &call_group("yard"), [&bob, &carol]).await;
    // The short ones fill carol's own queue, and the long ones what the server will hold for her.
    let long = "x".repeat(1_000_000);
    for text in ["short"; 65].into_iter().chain([long.as_str(); 9]) {
        at_alice.say(text).await;
        at_bob.hears("alice", text).await;
    }
    let reason = loop {
        if let SessionEvent::Ended(reason) = at_carol.event().await {
            break reason;
        }
    };
    assert_eq!(reason, Reason::new(480, "too slow to keep up with the session"));
    at_bob.say("still here").await;
    at_alice.hears("bob", "still here").await;
}
