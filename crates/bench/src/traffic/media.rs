//! Makes the traffic of the media plane: a large message, a session and a tunnel.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use mcdata_client::{
    Handset, Invitation, Message, Opened, SessionEvent, SessionRequest, Target, TunnelAnswer,
};
use mcdata_wire::binary::ContentType;
use tokio::{time::sleep, try_join};

use crate::probe::{receive, step};

const LARGE_MESSAGE_BYTES: usize = 50_000;
const BURST: usize = 20;
/// This spreads a burst over a second, so that a scrape can catch the session open.
const PACE: Duration = Duration::from_millis(50);
const PACKET_BYTES: usize = 500;
const IPV4_FIRST_BYTE: u8 = 0x45;

pub(super) async fn round(caller: &Handset, callee: &Handset) -> anyhow::Result<()> {
    let target = Target::User(callee.config().user.clone());
    let large = Message::new(target.clone(), ContentType::Binary, vec![0; LARGE_MESSAGE_BYTES]);
    try_join!(step("send a large message", caller.transfer(&large, |_| ())), receive(callee, &large))?;
    let request = SessionRequest::new(target);
    step("hold a session", session(caller, callee, &request)).await?;
    step("use a tunnel", tunnel(caller, callee, &request)).await
}

async fn session(caller: &Handset, callee: &Handset, request: &SessionRequest) -> anyhow::Result<()> {
    let (near, far) = try_join!(async { open(caller.open_session(request).await?) }, async {
        Ok(invitation(callee).await?.accept_session().await?)
    })?;
    for _ in 0..BURST {
        near.send(&Message::text(request.target.clone(), "Still there?")).await?;
        ensure!(matches!(far.next().await, SessionEvent::Message { .. }), "a message did not arrive");
        sleep(PACE).await;
    }
    near.hang_up().await;
    Ok(())
}

/// It does not wait for the packets: in a container, the relay's come from an address other than that in SDP.
async fn tunnel(caller: &Handset, callee: &Handset, request: &SessionRequest) -> anyhow::Result<()> {
    let (near, _far) = try_join!(async { open(caller.open_tunnel(request).await?) }, async {
        Ok(invitation(callee).await?.accept_tunnel(&TunnelAnswer::default()).await?)
    })?;
    for _ in 0..BURST {
        near.packets.send(&[IPV4_FIRST_BYTE; PACKET_BYTES]).await?;
        sleep(PACE).await;
    }
    near.hang_up().await;
    Ok(())
}

async fn invitation(handset: &Handset) -> anyhow::Result<Invitation> {
    handset.invitation().await.context("the connection closed")
}

fn open<T>(opened: Opened<T>) -> anyhow::Result<T> {
    match opened {
        Opened::Open(call) => Ok(call),
        Opened::Redirected(holder) => bail!("redirected to {holder}"),
    }
}
