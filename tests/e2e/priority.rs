use mcdata_client::{Handset, Message, Received, Target};
use mcdata_sip::Status;
use mcdata_wire::{Point, xml::Info};
use serde_json::json;

use crate::{
    delivery::{PARKED, hear_numbered, send_numbered},
    lab::*,
};

scenarios![
    indicators_need_a_valid_combination_and_the_right,
    an_emergency_is_told_to_members_and_late_affiliates_until_it_is_cancelled,
    an_imminent_peril_is_cancelled_or_replaced_by_an_emergency,
    an_alert_has_a_location_a_receipt_and_a_cancellation,
    alerts_need_the_right_and_a_group_that_allows_them,
    requested_priority_sets_the_headers_and_the_order,
    an_emergency_overtakes_a_backlog_of_ten_thousand,
];

fn yard() -> Target {
    Target::Group(id("yard"))
}

fn peril(message: Message) -> Message {
    Message { imminent_peril: true, ..message }
}

/// Emergency, imminent peril and alert.
fn flags(received: &Received) -> [Option<bool>; 3] {
    [received.info.emergency, received.info.imminent_peril, received.info.alert]
}

/// The flags of what a member is told on affiliating now.
async fn told_on_joining(lab: &Lab, sender: &Handset) -> Vec<[Option<bool>; 3]> {
    let [dave] = lab.yard(["dave"]).await;
    // Notices travel on another topic than this, so they get a head start.
    tokio::time::sleep(std::time::Duration::from_millis(500)).await;
    sender.say(&to("dave", "that is all")).await;
    let mut told = Vec::new();
    loop {
        match dave.next().await {
            received if received.data().is_some() => break,
            notice => told.push(flags(&notice)),
        }
    }
    dave.log_off().await.unwrap();
    told
}

async fn indicators_need_a_valid_combination_and_the_right(setup: Setup) {
    let lab = setup.profile("carol", json!({"rights": ["Transmit", "Emergency"]})).start().await;
    let [alice, bob, carol] = lab.yard(["alice", "bob", "carol"]).await;
    for plain in [to("carol", "x"), to_group("yard", "x")] {
        let refusal = bob.send_body(bob.body_of(&emergency(plain.clone())).unwrap()).await;
        assert_eq!(
            (code(&refusal).as_str(), Info::parse(&refusal.body).unwrap().emergency),
            ("403/233", Some(false))
        );
        assert_eq!(outcome(bob.send(&peril(plain.clone())).await), "403/236");
        assert_eq!(outcome(alice.send(&emergency(peril(plain.clone()))).await), "403/150");
        assert_eq!(outcome(alice.send(&Message { alert: true, ..plain }).await), "403/150");
    }
    let with_alert = || Message { alert: true, ..emergency(to("bob", "x")) };
    for (sender, message, expected, header) in [
        (&alice, peril(to("bob", "x")), [None, Some(true), None], "mcpttp.14"),
        (&alice, with_alert(), [Some(true), None, Some(true)], "mcpttp.15"),
        (&carol, with_alert(), [Some(true), None, Some(false)], "mcpttp.15"),
    ] {
        sender.say(&message).await;
        let received = bob.hears("x").await;
        assert_eq!(
            (flags(&received), received.request.header("Resource-Priority").as_deref()),
            (expected, Some(header))
        );
    }
}

async fn an_emergency_is_told_to_members_and_late_affiliates_until_it_is_cancelled(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob, carol] = lab.yard(["alice", "bob", "carol"]).await;
    alice.say(&Message { chosen_members: vec![id("bob")], ..emergency(to_group("yard", "stop")) }).await;
    assert_eq!(bob.hears("stop").await.info.emergency, Some(true));
    let notice = carol.next().await;
    let expected = Info {
        request_uri: Some(id("carol")),
        calling_user: Some(id("alice")),
        calling_group: Some(id("yard")),
        emergency: Some(true),
        alert: Some(false),
        ..Info::default()
    };
    assert_eq!((notice.data(), notice.info), (None, expected));

    assert_eq!(outcome(bob.cancel_emergency(&yard()).await), "403");
    assert_eq!(told_on_joining(&lab, &alice).await, [[Some(true), None, Some(false)]]);
    alice.cancel_emergency(&yard()).await.unwrap();
    for member in [&bob, &carol] {
        assert_eq!(flags(&member.next().await), [Some(false), None, None]);
    }
    assert_eq!(alice.next().await.info.emergency_received, Some(true));
    assert!(told_on_joining(&lab, &alice).await.is_empty());
}

async fn an_imminent_peril_is_cancelled_or_replaced_by_an_emergency(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob] = lab.yard(["alice", "bob"]).await;
    let declare = async |message: Message| {
        alice.say(&message).await;
        bob.hears("x").await;
    };
    declare(peril(to_group("yard", "x"))).await;
    assert_eq!(outcome(bob.cancel_imminent_peril(&yard()).await), "403");
    assert_eq!(told_on_joining(&lab, &alice).await, [[None, Some(true), None]]);
    alice.cancel_imminent_peril(&yard()).await.unwrap();
    assert_eq!(flags(&bob.next().await), [None, Some(false), None]);
    assert!(told_on_joining(&lab, &alice).await.is_empty());

    declare(peril(to_group("yard", "x"))).await;
    declare(emergency(to_group("yard", "x"))).await;
    assert_eq!(told_on_joining(&lab, &alice).await, [[Some(true), None, Some(false)]]);
}

async fn an_alert_has_a_location_a_receipt_and_a_cancellation(setup: Setup) {
    let alerting = json!({"rights": ["Transmit", "EmergencyAlert"], "organisation": "Rail <&> Co"});
    let lab = setup.profile("bob", alerting.clone()).profile("carol", alerting).start().await;
    let ([alice, carol], bob) = (lab.yard(["alice", "carol"]).await, lab.user("bob").await);
    let place = Point { latitude: 45.0, longitude: -90.0 };
    bob.alert(&yard(), Some(place)).await.unwrap();
    let receipt = bob.next().await.info;
    assert_eq!(
        (receipt.alert, receipt.alert_received, receipt.client_id.as_ref()),
        (Some(true), Some(true), Some(&bob.config().client_id))
    );
    let [late] = lab.yard(["dave"]).await;
    for member in [&alice, &carol, &late] {
        let alert = member.next().await;
        assert_eq!((flags(&alert), alert.location()), ([None, None, Some(true)], Some(place)));
        assert_eq!(
            (alert.info.calling_user, alert.info.organisation.as_deref()),
            (Some(id("bob")), Some("Rail <&> Co"))
        );
        assert_eq!(
            alert.request.header("P-Asserted-Service").unwrap(),
            "urn:urn-7:3gpp-service.ims.icsi.mcdata"
        );
    }
    late.log_off().await.unwrap();

    assert_eq!(outcome(carol.cancel_alert(&yard(), Some(&id("bob"))).await), "403");
    alice.cancel_alert(&yard(), Some(&id("bob"))).await.unwrap();
    // bob hears this because raising the alert affiliated him.
    for member in [&bob, &carol] {
        let info = member.next().await.info;
        assert_eq!(
            (info.alert, info.calling_user, info.originated_by),
            (Some(false), Some(id("alice")), Some(id("bob")))
        );
    }
    let receipt = alice.next().await.info;
    assert_eq!((receipt.alert, receipt.alert_received), (Some(false), Some(true)));
    assert!(told_on_joining(&lab, &alice).await.is_empty());

    carol.alert(&Target::User(id("alice")), None).await.unwrap();
    assert_eq!(flags(&alice.next().await), [None, None, Some(true)]);
    carol.cancel_alert(&Target::User(id("alice")), None).await.unwrap();
    assert_eq!(flags(&alice.next().await), [None, None, Some(false)]);
}

async fn alerts_need_the_right_and_a_group_that_allows_them(setup: Setup) {
    let group = |name: &str, field: &str, value: bool| json!({"id": id(name), "members": [{"id": id("alice")}], field: value});
    let setup = setup.with("Group", "quiet", group("quiet", "allowAlerts", false)).with(
        "Group",
        "spare",
        group("spare", "preconfiguredOnly", true),
    );
    let lab = setup.with("Group", "board", json!({"id": id("board")})).start().await;
    let [alice, bob] = lab.yard(["alice", "bob"]).await;
    for (sender, group, expected) in [
        (&bob, "yard", "403"),
        (&alice, "quiet", "403"),
        (&alice, "spare", "403/168"),
        (&alice, "board", "403/120"),
    ] {
        assert_eq!(outcome(sender.alert(&Target::Group(id(group)), None).await), expected, "{group}");
    }
    tokio::join!(alice.hears_nothing(), bob.hears_nothing());
}

async fn requested_priority_sets_the_headers_and_the_order(setup: Setup) {
    let lab = setup.profile("carol", json!({"priority": 2, "maxPriority": 9})).start().await;
    let [carol, bob] = lab.users(["carol", "bob"]).await;
    let away = bob.disconnect().await;
    for (text, priority) in [("low", Some(1)), ("plain", None), ("greedy", Some(10)), ("high", Some(9))] {
        carol.say(&Message { priority, ..to("bob", text) }).await;
    }
    lab.await_metric(PARKED, 4).await;
    let bob = lab.log_on(away).await;
    for (text, level) in [("high", 9), ("plain", 2), ("greedy", 2), ("low", 1)] {
        let received = bob.hears(text).await;
        assert_eq!((received.info.used_priority, received.info.requested_priority), (Some(level), None));
        assert_eq!(received.request.header("Resource-Priority").unwrap(), format!("mcpttp.{level}"));
    }
}

async fn an_emergency_overtakes_a_backlog_of_ten_thousand(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    bob.answer_by_itself(false);
    send_numbered(&alice, "bob", 0..1).await;
    let mut unanswered = bob.hears("0").await;
    for start in (1..10_001).step_by(1000) {
        send_numbered(&alice, "bob", start..start + 1000).await;
    }
    alice.say(&emergency(to("bob", "stop all trains"))).await;
    // On a slow machine the first message outlasts SIP's timeout, and is tried again before the emergency or after.
    let mut next = bob.next().await;
    while text_of(&next) == "0" {
        (unanswered, next) = (next, bob.next().await);
    }
    assert_eq!(text_of(&next), "stop all trains");

    bob.answer_by_itself(true);
    next.answer(Status::OK);
    unanswered.answer(Status::OK);
    let mut resumed = text_of(&bob.next().await);
    while resumed == "0" {
        resumed = text_of(&bob.next().await);
    }
    assert_eq!(resumed, "1");
    hear_numbered(&bob, 2..10_001).await;
}
