use mcdata_client::{Change, SessionEvent, TunnelAnswer};
use mcdata_sip::Status;
use mcdata_wire::binary::{Disposition, ReportRequest};

use super::*;

scenarios![a_one_to_one_session_and_a_tunnel_cross, a_group_session_runs_at_its_owner];

fn emergency_is(on: bool) -> Change {
    Change { emergency: Some(on), ..Change::default() }
}

async fn a_one_to_one_session_and_a_tunnel_cross(setup: Setup) {
    let (rail, fire) = pair(setup).await;
    let (alice, fred) = (rail.user("alice").await, fire.user("fred").await);
    let (near, [far]) = session(&alice, &call(FRED), [&fred]).await;
    near.send(&to(FRED, "hold").with_report(ReportRequest::Delivery)).await.unwrap();
    far.report(&far.hears("alice", "hold").await, Disposition::Delivered, None).await.unwrap();
    assert!(matches!(near.event().await, SessionEvent::Report { .. }));
    far.say("holding").await;
    near.hears(FRED, "holding").await;
    for (asker, other, on) in [(&far, &near, true), (&near, &far, false)] {
        asker.change(emergency_is(on)).await.unwrap();
        assert_eq!(other.changed().await.emergency, Some(on));
    }
    far.hang_up().await;
    assert_eq!(near.ended().await.cause, 200);

    let request = call(FRED);
    let (refused, ()) = tokio::join!(alice.open_session(&request), async {
        invited(&fred).await.refuse(Status::BUSY_HERE, "busy", None)
    });
    assert_eq!(outcome(refused), "486");

    let (near, far) = tunnel(&fred, &call("alice"), &alice, &TunnelAnswer::default()).await;
    crosses(&near, &far, &packet(4, 200, 1)).await;
    crosses(&far, &near, &packet(6, 1400, 2)).await;
}

async fn a_group_session_runs_at_its_owner(setup: Setup) {
    let (rail, fire) = pair(setup).await;
    let ([alice], [fred, hans]) = (rail.yard(["alice"]).await, fire.yard(["fred", "hans"]).await);
    assert_eq!(outcome(hans.open_session(&call_group("yard")).await), "403/222");
    let (at_fred, [at_alice, at_hans]) = session(&fred, &call_group("yard"), [&alice, &hans]).await;
    assert_eq!(
        (&at_hans.info.calling_user, &at_hans.info.calling_group),
        (&Some(id(FRED)), &Some(id("yard")))
    );

    at_fred.send(&to("anyone", "smoke").with_report(ReportRequest::Delivery)).await.unwrap();
    at_alice.hears(FRED, "smoke").await;
    at_hans.report(&at_hans.hears(FRED, "smoke").await, Disposition::Delivered, None).await.unwrap();
    assert!(matches!(at_fred.event().await, SessionEvent::Report { .. }));
    assert_eq!(outcome(at_hans.send(&to("anyone", "mute")).await), "403/201");
    at_alice.say("where?").await;
    for member in [&at_fred, &at_hans] {
        member.hears("alice", "where?").await;
    }

    for (asker, name, other, on) in [(&at_fred, FRED, &at_alice, true), (&at_alice, "alice", &at_fred, false)]
    {
        asker.change(emergency_is(on)).await.unwrap();
        for member in [other, &at_hans] {
            let change = member.changed().await;
            assert_eq!((change.emergency, change.calling_user), (Some(on), Some(id(name))));
        }
    }
    assert!(hans.affiliate(&[]).await.unwrap().is_empty());
    at_hans.ended().await;
    at_alice.hang_up().await;
    at_fred.ended().await;
}
