//! Each SDS procedure and IP connectivity, from each door to each door.

use mcdata_client::sdk::{Error, Session, SessionEvent, api::*};

use crate::lab::{parties::*, *};

scenarios!(sip_to_sip, sip_to_grpc, grpc_to_sip, grpc_to_grpc);

async fn sip_to_sip(setup: Setup) {
    every_procedure(setup, Door::Sip, Door::Sip).await;
}

async fn sip_to_grpc(setup: Setup) {
    every_procedure(setup, Door::Sip, Door::Grpc).await;
}

async fn grpc_to_sip(setup: Setup) {
    every_procedure(setup, Door::Grpc, Door::Sip).await;
}

async fn grpc_to_grpc(setup: Setup) {
    every_procedure(setup, Door::Grpc, Door::Grpc).await;
}

/// The group's third member is behind the door that the second is not, so every group is mixed.
async fn every_procedure(setup: Setup, from: Door, to: Door) {
    let lab = setup.start().await;
    let mut alice = lab.party("alice", from).await.in_yard().await;
    let mut bob = lab.party("bob", to).await.in_yard().await;
    let mut carol =
        lab.party("carol", if to == Door::Sip { Door::Grpc } else { Door::Sip }).await.in_yard().await;
    for (bytes, plane) in [(100, Plane::Signalling), (150_000, Plane::Media)] {
        standalone(&mut alice, &mut [&mut bob], for_user("bob"), bytes, plane).await;
        standalone(&mut alice, &mut [&mut bob, &mut carol], for_group("yard"), bytes, plane).await;
    }
    tunnel(&alice, &mut bob).await;

    let addressing = for_user("bob");
    let (caller, callee) = tokio::join!(alice.client.open_session(&addressing), bob.join());
    converse(caller.unwrap(), vec![callee], Indicators::EMERGENCY).await;
    let addressing = for_group("yard");
    let (caller, second, third) =
        tokio::join!(alice.client.open_session(&addressing), bob.join(), carol.join());
    converse(caller.unwrap(), vec![second, third], Indicators::IMMINENT_PERIL).await;
}

async fn standalone(
    sender: &mut Party,
    recipients: &mut [&mut Party],
    addressing: Addressing,
    bytes: usize,
    plane: Plane,
) {
    let content: Vec<u8> = (0..bytes).map(|index| (index % 251) as u8).collect();
    let data = ShortData {
        in_reply_to: uuid::Uuid::new_v4().to_string(),
        metadata: "m".into(),
        ..with_reports(ShortData::new(ContentType::Binary, content))
    };
    let addressing =
        Addressing { location: Some(Location { latitude: 45.0, longitude: -90.0 }), ..addressing };
    assert_eq!(sender.client.send(&addressing, &data).await.unwrap().plane(), plane);
    let mut expected = Vec::new();
    for recipient in recipients {
        let message = recipient.message().await;
        assert_eq!(ShortData { sent_at: None, ..message.data.clone() }, data);
        assert_eq!(
            (&*message.origin.sender, &*message.origin.recipient),
            (sender.client.user(), recipient.client.user())
        );
        assert_eq!(
            (message.origin.group.is_empty(), message.origin.location),
            (addressing.target.as_ref().unwrap().group.is_empty(), addressing.location)
        );
        recipient.client.mark_read(&message).await.unwrap();
        expected.extend(
            [Disposition::Delivered, Disposition::Read]
                .map(|disposition| (recipient.client.user().to_owned(), disposition)),
        );
    }
    assert_eq!(sender.reports(&data, expected.len()).await, expected);
}

async fn converse(caller: Session, callees: Vec<Session>, urgency: Indicators) {
    let data = with_reports(ShortData::text("Where are you?"));
    caller.send(&data).await.unwrap();
    for callee in &callees {
        let message = heard_in(callee).await;
        assert_eq!((&*message.text(), &*message.origin.sender), ("Where are you?", "sip:alice@rail.example"));
        let SessionEvent::Report(report) = next_in(&caller).await else { panic!("expected a report") };
        assert_eq!(
            (report.disposition(), report.message_id),
            (Disposition::Delivered, data.message_id.clone())
        );
    }
    callees[0].send_text("At signal 14").await.unwrap();
    for other in callees[1..].iter().chain([&caller]) {
        assert_eq!(heard_in(other).await.text(), "At signal 14");
    }
    for cancel in [false, true] {
        if cancel {
            caller.cancel_priority(urgency).await.unwrap();
        } else {
            assert_eq!(caller.upgrade(urgency).await.unwrap(), None);
        }
        for callee in &callees {
            let SessionEvent::Changed(Changed { notice: Some(notice), .. }) = next_in(callee).await else {
                panic!("expected a change")
            };
            assert_eq!(if cancel { notice.cancelled } else { notice.raised }, Some(urgency));
        }
    }
    for callee in &callees {
        callee.hang_up().await;
    }
    assert!(matches!(next_in(&caller).await, SessionEvent::Ended(Hangup { cause: 200, .. })));
}

async fn tunnel(caller: &Party, callee: &mut Party) {
    let request = Tunnel {
        time_limit_seconds: 600,
        establishment_reason: "diagnosis".into(),
        application_data: "unit 7".into(),
        ..Tunnel::default()
    };
    let addressing = for_user("bob");
    let decline = async { callee.invitation().await.decline("busy", "try later").await.unwrap() };
    let (Err(Error::Rejected(rejected)), ()) =
        tokio::join!(caller.client.open_tunnel(&addressing, request.clone()), decline)
    else {
        panic!("expected a rejection")
    };
    assert!(
        rejected.status == 603
            && rejected.reasons.concat().contains("busy")
            && rejected.application_data == "try later",
        "{rejected:?}"
    );

    let accept = async {
        let invitation = callee.invitation().await;
        assert_eq!(
            Tunnel { address: String::new(), source_port: 0, ..invitation.tunnel.clone().unwrap() },
            request
        );
        invitation
            .accept_with(Tunnel {
                time_limit_seconds: 120,
                application_data: "ready".into(),
                ..Tunnel::default()
            })
            .await
            .unwrap()
    };
    let (near, far) = tokio::join!(caller.client.open_tunnel(&addressing, request.clone()), accept);
    let near = near.unwrap();
    let agreed = near.established.tunnel.clone().unwrap();
    assert_eq!(
        (agreed.time_limit_seconds, &*agreed.application_data, &*near.established.responder),
        (120, "ready", "sip:bob@rail.example")
    );
    for (from, to, version) in [(&near, &far, 4), (&far, &near, 6)] {
        let sent = packet(version, 200, version);
        from.packets().unwrap().send(&sent).await.unwrap();
        assert_eq!(soon("a packet", to.packets().unwrap().receive()).await.unwrap(), sent);
    }
    near.hang_up().await;
    assert!(matches!(next_in(&far).await, SessionEvent::Ended(Hangup { cause: 200, .. })));
}
