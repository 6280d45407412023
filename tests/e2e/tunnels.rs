//! IP connectivity.

use std::time::Duration;

use mcdata_client::{
    Error, Handset, HandsetConfig, Opened, Packets, SessionRequest, TunnelAnswer, TunnelCall,
};
use mcdata_sip::{Reason, Status};
use mcdata_wire::{Point, Service};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout};

use crate::lab::*;

scenarios![
    every_element_reaches_the_other_end,
    both_ends_must_be_authorised_and_capable,
    the_relay_carries_ip_from_the_two_ends_only,
    rates_and_allowances_are_enforced,
];

fn limited(setup: Setup, name: &str, limits: Value) -> Setup {
    setup.profile(
        name,
        json!({"rights": ["Transmit", "IpConnectivity"], "maxPriority": 9, "ipConnectivity": limits}),
    )
}

fn minutes(count: u64) -> Option<Duration> {
    Some(Duration::from_secs(60 * count))
}

async fn link(caller: &Handset, callee: &Handset) -> (TunnelCall, TunnelCall) {
    tunnel(caller, &call(callee.config().user.short_name()), callee, &TunnelAnswer::default()).await
}

fn drops(reason: &str) -> String {
    format!("mcdata_relay_drops_total{{reason=\"{reason}\"}}")
}

async fn every_element_reaches_the_other_end(setup: Setup) {
    let lab = limited(limited(setup, "alice", json!({})), "carol", json!({"maxTime": "3m"})).start().await;
    let [alice, bob, carol] = lab.users(["alice", "bob", "carol"]).await;
    alice.activate(&[id("signaller")], false).await.unwrap();
    bob.activate(&[id("driver")], false).await.unwrap();
    assert!(
        matches!(alice.open_tunnel(&call_alias("driver")).await, Ok(Opened::Redirected(holder)) if holder == id("bob"))
    );
    let request = SessionRequest {
        alias: Some(id("signaller")),
        called_alias: Some(id("driver")),
        priority: Some(8),
        location: Some(Point { latitude: 51.5, longitude: -0.1 }),
        application_data: Some("<port> & 7".into()),
        time_limit: minutes(10),
        establishment_reason: Some("diagnostics".into()),
        ..call("bob")
    };
    let answer = TunnelAnswer {
        application_data: Some("ready".into()),
        time_limit: minutes(5),
        alias: Some(id("driver")),
    };
    let (at_alice, at_bob) = tokio::join!(alice.open_tunnel(&request), async {
        let invitation = invited(&bob).await;
        let asked = &invitation.info;
        assert_eq!(
            (&asked.calling_user, &asked.alias, &asked.called_alias),
            (&Some(id("alice")), &request.alias, &request.called_alias)
        );
        assert_eq!((asked.used_priority, asked.time_limit), (Some(8), Some(600)));
        assert_eq!(
            (&asked.application_data, &asked.establishment_reason),
            (&request.application_data, &request.establishment_reason)
        );
        assert!((invitation.location.unwrap().longitude + 0.1).abs() < 0.001);
        invitation.accept_tunnel(&answer).await.unwrap()
    });
    let at_alice = opened(at_alice);
    let told = &at_alice.info;
    assert_eq!(
        (&told.application_data, &told.alias, told.time_limit),
        (&answer.application_data, &answer.alias, Some(300))
    );
    at_bob.hang_up().await;
    assert_eq!(soon("the end", at_alice.ended()).await.cause, 200);

    let longer = TunnelAnswer { time_limit: minutes(20), ..TunnelAnswer::default() };
    let (at_alice, at_carol) = tunnel(&alice, &call("carol"), &carol, &longer).await;
    assert_eq!([at_alice.info.time_limit, at_carol.info.time_limit], [Some(180); 2]);
    assert_eq!(
        outcome(
            alice
                .open_tunnel(&SessionRequest { time_limit: Some(Duration::from_secs(59)), ..call("bob") })
                .await
        ),
        "400"
    );

    let (at_bob, _) = tunnel(&bob, &call_alias("signaller"), &alice, &TunnelAnswer::default()).await;
    assert_eq!((at_bob.info.called_party, at_bob.info.time_limit), (Some(id("alice")), None));

    let refuse = async { invited(&bob).await.refuse(Status::DECLINE, "in service", Some("after 18:00")) };
    let (Err(Error::Refused(refused)), ()) = tokio::join!(alice.open_tunnel(&request), refuse) else {
        panic!("not refused")
    };
    assert_eq!(
        (refused.status.0, &*refused.text, refused.application_data.as_deref()),
        (603, "in service", Some("after 18:00"))
    );
}

async fn both_ends_must_be_authorised_and_capable(setup: Setup) {
    let rule = json!({"name": "no-ip", "deny": {"kinds": ["IpConnectivity"]}, "to": {"users": [id("dave")]}});
    let lab = setup.profile("erin", json!({})).with("Policy", "p", json!({"rules": [rule]})).start().await;
    let [alice, _dave, erin] = lab.users(["alice", "dave", "erin"]).await;
    let bob =
        lab.log_on(HandsetConfig { services: vec![Service::Base, Service::Sds], ..lab.config("bob") }).await;
    for (caller, request, expected) in [
        (&erin, call("alice"), "403/200"),
        (&bob, call("alice"), "403/200"),
        (&alice, call("erin"), "403"),
        (&alice, call("bob"), "404"),
        (&alice, call("dave"), "403"),
        (&alice, call_group("yard"), "403/227"),
    ] {
        assert_eq!(outcome(caller.open_tunnel(&request).await), expected, "{:?}", request.target);
    }
}

async fn the_relay_carries_ip_from_the_two_ends_only(setup: Setup) {
    let lab = setup.start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    // More than there are ports.
    let mut tunnels = Vec::new();
    for _ in 0..6 {
        tunnels.push(link(&alice, &bob).await);
    }
    for (mark, (at_alice, at_bob)) in (0..).zip(&tunnels) {
        assert!((21_000..=21_003).contains(&at_alice.packets.relay_addr().unwrap().port()));
        crosses(at_alice, at_bob, &packet(4, 1400, mark)).await;
        crosses(at_bob, at_alice, &packet(6, 9000, mark)).await;
    }
    let (at_alice, at_bob) = &tunnels[0];
    let (stranger, relay) =
        (Packets::bind([127, 0, 0, 1].into()).await.unwrap(), at_alice.packets.relay_addr().unwrap());
    stranger.connect(relay, relay.port());
    stranger.send(&packet(4, 100, 0xEE)).await.unwrap();
    crosses(at_alice, at_bob, &packet(4, 100, 1)).await;
    assert_eq!(lab.metric(&drops("unknown_source")).await, 1.0);

    at_alice.hang_up().await;
    soon("the end", at_bob.ended()).await;
    at_alice.packets.send(&packet(4, 100, 2)).await.unwrap();
    lab.await_metric(&drops("unknown_source"), 2).await;
    assert_eq!(lab.metric("mcdata_relay_packets_total").await, 13.0);
}

async fn rates_and_allowances_are_enforced(setup: Setup) {
    let setup = limited(setup, "sender", json!({"sendBytesPerSecond": 1000}));
    let setup = limited(setup, "receiver", json!({"receiveBytesPerSecond": 1000}));
    let setup = limited(setup, "thrifty", json!({"dailyBytes": 5000}));
    let lab = limited(setup, "brief", json!({"dailyTime": "2s"})).start().await;
    let [alice, sender, receiver, thrifty, brief] =
        lab.users(["alice", "sender", "receiver", "thrifty", "brief"]).await;
    let (at_brief, _peer) = link(&brief, &alice).await;

    // The first packet takes a minute's worth of the rate.
    for (count, (from, to)) in (1..).zip([link(&sender, &alice).await, link(&alice, &receiver).await]) {
        crosses(&from, &to, &packet(4, 60_000, 0)).await;
        from.packets.send(&packet(4, 100, 1)).await.unwrap();
        lab.await_metric(&drops("over_rate"), count).await;
        for mark in 0..3 {
            crosses(&to, &from, &packet(4, 60_000, mark)).await;
        }
    }

    // The caller's ingress chooses the media process, so these two tunnels are on different ones.
    let spent = Reason::new(403, "the daily allowance is spent");
    let (at_thrifty, at_alice) = link(&thrifty, &alice).await;
    crosses(&at_thrifty, &at_alice, &packet(4, 3000, 0)).await;
    at_thrifty.hang_up().await;
    soon("the end", at_alice.ended()).await;
    let (at_alice, at_thrifty) = link(&alice, &thrifty).await;
    crosses(&at_alice, &at_thrifty, &packet(4, 2000, 0)).await;
    for end in [at_alice, at_thrifty, at_brief] {
        assert_eq!(soon("the end", end.ended()).await, spent);
    }
    for (caller, callee) in [(&thrifty, "alice"), (&alice, "thrifty"), (&brief, "alice")] {
        let refusal = caller.open_tunnel(&call(callee)).await.err().unwrap().to_string();
        assert!(refusal.contains("403") && refusal.contains(&spent.text), "{refusal}");
    }
}

#[tokio::test]
#[ignore = "takes a minute, which is the shortest time limit"]
async fn a_tunnel_ends_at_its_time_limit() {
    let lab = Setup::embedded().start().await;
    let ([alice, bob], start) = (lab.users(["alice", "bob"]).await, Instant::now());
    let (at_alice, at_bob) = tunnel(
        &alice,
        &SessionRequest { time_limit: minutes(1), ..call("bob") },
        &bob,
        &TunnelAnswer::default(),
    )
    .await;
    for end in [at_alice, at_bob] {
        assert_eq!(
            timeout(2 * PATIENCE, end.ended()).await.unwrap(),
            Reason::new(408, "the time limit is reached")
        );
    }
    assert!(Some(start.elapsed()) >= minutes(1));
}
