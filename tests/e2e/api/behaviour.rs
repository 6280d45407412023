//! What the SDK does of its own accord, behind either door.

use std::fs;

use mcdata_client::sdk::{Application, Conversation, Event, api::*};
use tokio::sync::mpsc;

use crate::lab::{parties::*, *};

scenarios!(
    an_alias_is_followed_and_several_transactions_make_a_session,
    the_emergency_state_lasts_until_it_is_cancelled,
    an_applications_payload_is_not_shown_to_the_user,
    a_client_reconnects_and_drops_duplicates
);

async fn an_alias_is_followed_and_several_transactions_make_a_session(setup: Setup) {
    let lab = setup.start().await;
    for door in DOORS {
        let (alice, mut bob) = (lab.party("alice", door).await, lab.party("bob", door).await);
        assert_eq!(
            bob.client.activate(&["driver".into()], false).await.unwrap().aliases,
            [id("driver").as_str()]
        );
        let driver = Addressing::to(Target::alias("driver"));
        let Conversation::Standalone(sent) =
            alice.client.send_all(&driver, &[ShortData::text("one")]).await.unwrap()
        else {
            panic!("expected no session")
        };
        assert_eq!(
            (sent.redirect, bob.message().await.origin.called_alias),
            (id("bob").into(), id("driver").into())
        );

        let several = ["two", "three"].map(ShortData::text);
        let (sent, session) = tokio::join!(alice.client.send_all(&driver, &several), bob.join());
        assert!(matches!(sent, Ok(Conversation::Session(_))));
        assert_eq!([heard_in(&session).await.text(), heard_in(&session).await.text()], ["two", "three"]);
        bob.client.log_off().await.unwrap();
    }
}

async fn the_emergency_state_lasts_until_it_is_cancelled(setup: Setup) {
    let lab = setup.start().await;
    for door in DOORS {
        let (alice, mut bob) =
            (lab.party("alice", door).await.in_yard().await, lab.party("bob", door).await.in_yard().await);
        let stop = Addressing { indicators: Some(Indicators::EMERGENCY), ..for_group("yard") };
        let refused = bob.client.send(&stop, &ShortData::text("no right")).await.unwrap_err();
        assert_eq!(
            (refused.refusal(), bob.client.is_in_emergency()),
            (Some(Refusal::MayNotDeclareEmergency), false)
        );
        for addressing in [stop, for_user("bob")] {
            alice.client.send(&addressing, &ShortData::text("Stop all trains")).await.unwrap();
            assert_eq!(bob.message().await.origin.indicators, Some(Indicators::EMERGENCY));
        }
        alice.client.cancel_priority(Target::group("yard"), Indicators::EMERGENCY).await.unwrap();
        assert_eq!(bob.notice().await.1.cancelled, Some(Indicators::EMERGENCY));
        alice.client.send(&for_user("bob"), &ShortData::text("All clear")).await.unwrap();
        assert_eq!(bob.message().await.origin.indicators, Some(Indicators::default()));

        let (target, location) =
            (Some(Target::group("yard")), Some(Location { latitude: 45.0, longitude: 90.0 }));
        alice
            .client
            .alert(AlertRequest { target: target.clone(), location, ..AlertRequest::default() })
            .await
            .unwrap();
        let (origin, notice) = bob.notice().await;
        assert!(notice.raised.unwrap().alert && origin.location == location);
        alice.client.alert(AlertRequest { target, cancel: true, ..AlertRequest::default() }).await.unwrap();
        assert!(bob.notice().await.1.cancelled.unwrap().alert);
        bob.client.log_off().await.unwrap();
    }
}

async fn an_applications_payload_is_not_shown_to_the_user(setup: Setup) {
    let lab = setup.start().await;
    for door in DOORS {
        let ((handled, mut taken), file) = (mpsc::channel(1), lab.path(door.as_str_name()));
        let handler = Application::handler(move |message| {
            let handled = handled.clone();
            async move { handled.send(message.text()).await.is_ok() }
        });
        let program = Application::Program { path: "tee".into(), arguments: vec![file.clone().into()] };
        let mut bob = Party::start(
            lab.sdk_config("bob", door).with_application("7", handler).with_application("urn:doors", program),
        )
        .await;
        let mut alice = lab.party("alice", door).await;
        for (application, expected) in [
            ("7", Disposition::Delivered),
            ("urn:doors", Disposition::Delivered),
            ("/bin/sh", Disposition::Undelivered),
        ] {
            let data = ShortData {
                destination: Destination::Application.into(),
                application_id: application.into(),
                ..with_reports(ShortData::text("open; $(left)"))
            };
            alice.client.send(&for_user("bob"), &data).await.unwrap();
            assert_eq!(alice.reports(&data, 1).await, [(id("bob").into(), expected)], "{application}");
        }
        assert_eq!([taken.try_recv().unwrap(), fs::read_to_string(file).unwrap()], ["open; $(left)"; 2]);
        alice.client.send(&for_user("bob"), &ShortData::text("for you")).await.unwrap();
        assert_eq!(bob.message().await.text(), "for you");
        bob.client.log_off().await.unwrap();
    }
}

async fn a_client_reconnects_and_drops_duplicates(setup: Setup) {
    // Embedded, the restart makes the server forget the message ID, so it is the client that must know it.
    let mut lab = setup.start().await;
    for (door, name) in DOORS.into_iter().zip(["bob", "carol"]) {
        let (mut member, alice) =
            (lab.party(name, door).await.in_yard().await, lab.party("alice", door).await.in_yard().await);
        let first = ShortData::text("one");
        alice.client.send(&for_group("yard"), &first).await.unwrap();
        assert_eq!(member.message().await.text(), "one");

        lab.process("ingress-1").kill();
        lab.restart("ingress-1").await;
        assert!(matches!(member.event().await, Event::Disconnected(_)));
        assert!(matches!(member.event().await, Event::Reconnected));
        alice.client.affiliate(&["yard".into()]).await.unwrap();
        for data in [first, ShortData::text("two")] {
            alice.client.send(&for_group("yard"), &data).await.unwrap();
        }
        assert_eq!(member.message().await.text(), "two");
    }
}
