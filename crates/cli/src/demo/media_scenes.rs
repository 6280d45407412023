//! The parts of the story that take place on the media plane.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use mcdata_client::{
    Change, Handset, Message, Opened, Session, SessionEvent, SessionRequest, Target, TunnelAnswer,
};
use mcdata_wire::binary::{Data, Disposition, ReportRequest, SdsSignalling};

use super::{ladder::Ladder, story::id};

const CONTROL_ROOM: [u8; 4] = [10, 7, 0, 1];
const TRAIN: [u8; 4] = [10, 7, 0, 2];

pub(super) async fn session(alice: &Handset, carol: &Handset) -> anyhow::Result<()> {
    let request = SessionRequest::new(Target::User(id("carol")?));
    let accept =
        async { anyhow::Ok(carol.invitation().await.context("no invitation")?.accept_session().await?) };
    let (Opened::Open(at_alice), at_carol) =
        tokio::try_join!(async { Ok(alice.open_session(&request).await?) }, accept)?
    else {
        bail!("the session was redirected")
    };
    let question = "Why have you stopped?";
    at_alice.send(&Message::text(request.target.clone(), question).with_report(ReportRequest::Read)).await?;
    at_carol.report(&expect_text(&at_carol, question).await?, Disposition::Read, None).await?;
    ensure!(matches!(at_alice.next().await, SessionEvent::Report { .. }), "the report did not arrive");
    let answer = "Smoke from the third wagon";
    at_carol.send(&Message::text(Target::User(id("alice")?), answer)).await?;
    expect_text(&at_alice, answer).await?;

    at_alice.change(Change { emergency: Some(true), ..Change::default() }).await?;
    ensure!(matches!(at_carol.next().await, SessionEvent::Changed(_)), "the upgrade did not arrive");
    at_alice.hang_up().await;
    ensure!(matches!(at_carol.next().await, SessionEvent::Ended(_)), "the session did not end");
    Ok(())
}

async fn expect_text(session: &Session, text: &str) -> anyhow::Result<SdsSignalling> {
    match session.next().await {
        SessionEvent::Message { signalling, payload: Data::Clear(payload), .. }
            if payload.joined() == text.as_bytes() =>
        {
            Ok(signalling)
        }
        _ => bail!("{text:?} did not arrive"),
    }
}

pub(super) async fn tunnel(ladder: &Ladder, alice: &Handset, bob: &Handset) -> anyhow::Result<()> {
    let request = SessionRequest {
        time_limit: Some(Duration::from_secs(600)),
        establishment_reason: Some("brake check".into()),
        ..SessionRequest::new(Target::User(id("bob")?))
    };
    let accept = async {
        anyhow::Ok(
            bob.invitation().await.context("no invitation")?.accept_tunnel(&TunnelAnswer::default()).await?,
        )
    };
    let (Opened::Open(at_alice), at_bob) =
        tokio::try_join!(async { Ok(alice.open_tunnel(&request).await?) }, accept)?
    else {
        bail!("the tunnel was redirected")
    };
    let ends = [("alice", &at_alice, CONTROL_ROOM), ("bob", &at_bob, TRAIN)];
    for (from, to, text) in [(ends[0], ends[1], "brake pressure?"), (ends[1], ends[0], "5.0 bar")] {
        let packet = udp_packet(from.2, to.2, text);
        from.1.packets.send(&packet).await?;
        ladder.packet(from.0, true, &packet);
        let arrived = to.1.packets.receive().await?;
        ladder.packet(to.0, false, &arrived);
        ensure!(arrived == packet, "a packet was changed on its way");
    }
    at_alice.hang_up().await;
    at_bob.ended().await;
    Ok(())
}

/// No IP stack reads it, so its checksums are left at 0.
fn udp_packet(from: [u8; 4], to: [u8; 4], text: &str) -> Vec<u8> {
    let length = |headers: usize| ((headers + text.len()) as u16).to_be_bytes();
    let (port, time_to_live, protocol) = (7000_u16.to_be_bytes(), 64, 17);
    let ip = [&[0x45, 0][..], &length(28), &[0, 0, 0, 0, time_to_live, protocol, 0, 0], &from, &to].concat();
    [&ip[..], &port, &port, &length(8), &[0, 0], text.as_bytes()].concat()
}
