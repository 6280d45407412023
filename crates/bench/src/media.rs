//! Loads on the media plane, between two handsets. Each keeps a window of data in flight, and checks what arrives.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, bail, ensure};
use mcdata_client::{
    Handset, HandsetConfig, Message, Opened, SessionEvent, SessionRequest, Target, TunnelAnswer,
};
use mcdata_wire::{
    binary::{ContentType, Data},
    gre,
};
use serde_json::json;
use tokio::{
    net::UdpSocket,
    sync::mpsc,
    time::{Instant, timeout},
    try_join,
};

use crate::{Observer, Round, Run, usage::Usage};

const TIMEOUT: Duration = Duration::from_secs(15);
const MESSAGES_IN_FLIGHT: usize = 4;
/// These are few enough for a receive buffer of the default size, so that none is lost.
const PACKETS_IN_FLIGHT: usize = 48;

/// Returns bytes that follow from `number`, and pass for an IPv4 packet.
fn content(number: u64, bytes: usize) -> Vec<u8> {
    let mut content = vec![number as u8; bytes];
    content[0] = 0x45;
    content[20..28].copy_from_slice(&number.to_be_bytes());
    content
}

impl Run {
    /// Logs two handsets on. Returns them, and a request for the first to call the second.
    async fn pair(&self) -> anyhow::Result<(Handset, Handset, SessionRequest)> {
        let tokens = self.tokens.read(&self.population, 2)?;
        let log_on = async |user: u32| {
            let config =
                HandsetConfig::new(self.server, self.population.psi()?, self.population.user(user).parse()?);
            let client_id = uuid::Uuid::from_u128(user.into()).into();
            let handset = Handset::connect(HandsetConfig { client_id, ..config }).await?;
            handset.register(Some(&tokens[user as usize]), 3600).await?;
            anyhow::Ok(handset)
        };
        let (caller, callee) = try_join!(log_on(0), log_on(1)).context("cannot log on")?;
        let request = SessionRequest::new(Target::User(callee.config().user.clone()));
        Ok((caller, callee, request))
    }

    /// Runs every round with `window` items in flight. `next` resolves to what has arrived, which must be the oldest.
    async fn stream<S: Future<Output = anyhow::Result<()>>, B: AsRef<[u8]>>(
        &self,
        observer: &dyn Observer,
        (bytes, window): (usize, usize),
        send: impl Fn(Vec<u8>) -> S,
        mut next: impl AsyncFnMut() -> anyhow::Result<B>,
    ) -> anyhow::Result<bool> {
        let round = async |time: Duration| {
            let (before, start) = (Usage::now(&self.watch)?, Instant::now());
            let (announce, mut in_flight) = mpsc::channel(window);
            let sending = async {
                for number in (0..).take_while(|_| start.elapsed() < time) {
                    announce.send(number).await?;
                    send(content(number, bytes)).await?;
                }
                drop(announce);
                Ok(())
            };
            let receiving = async {
                let mut arrived = 0;
                while let Some(number) = in_flight.recv().await {
                    let received = timeout(TIMEOUT, next())
                        .await
                        .with_context(|| format!("number {number} did not arrive"))??;
                    ensure!(
                        received.as_ref() == content(number, bytes),
                        "number {number} was lost or altered"
                    );
                    observer.advanced(start.elapsed().as_millis() as u64);
                    arrived += 1;
                }
                Ok(arrived)
            };
            let ((), arrived) = try_join!(sending, receiving)?;
            let (seconds, cpu) = (start.elapsed().as_secs_f64(), Usage::now(&self.watch)?.cpu_since(&before));
            let figures = json!({"seconds": seconds, "delivered": arrived, "bytes": arrived * bytes as u64, "cpu_ms": cpu});
            Ok(Round { figures, is_correct: true })
        };
        self.each_round(observer, round).await
    }
}

fn open<T>(opened: Opened<T>) -> anyhow::Result<T> {
    if let Opened::Open(open) = opened { Ok(open) } else { bail!("the call was redirected") }
}

/// Sends messages of `bytes` each through one session. Returns whether all the rounds were correct.
pub async fn msrp(run: &Run, bytes: u32, observer: &dyn Observer) -> anyhow::Result<bool> {
    let (caller, callee, request) = run.pair().await?;
    let accept =
        async { Ok(callee.invitation().await.context("no invitation came")?.accept_session().await?) };
    let (near, far) = try_join!(async { open(caller.open_session(&request).await?) }, accept)?;
    let send = |data| {
        let (message, near) = (Message::new(request.target.clone(), ContentType::Binary, data), &near);
        async move { Ok(near.send(&message).await?) }
    };
    let next = async || match far.next().await {
        SessionEvent::Message { payload: Data::Clear(payload), .. } => Ok(payload.joined()),
        _ => bail!("the session ended, or something else came"),
    };
    let is_correct = run.stream(observer, (bytes as usize, MESSAGES_IN_FLIGHT), send, next).await;
    near.hang_up().await;
    is_correct
}

/// Sends packets of `bytes` each through one tunnel. Returns whether all the rounds were correct.
///
/// With `plain`, no tunnel is set up: the server is a UDP relay that forwards to this address of ours.
pub async fn tunnel(
    run: &Run,
    bytes: u16,
    plain: Option<SocketAddr>,
    observer: &dyn Observer,
) -> anyhow::Result<bool> {
    let shape = (bytes.into(), PACKETS_IN_FLIGHT);
    if let Some(sink) = plain {
        let (near, far) = (&UdpSocket::bind((sink.ip(), 0)).await?, UdpSocket::bind(sink).await?);
        let send = |packet: Vec<u8>| async move {
            let header = gre::header_for(&packet).context("not an IP packet")?;
            Ok(near.send_to(&[&header, &packet[..]].concat(), run.server).await.map(drop)?)
        };
        let mut buffer = vec![0; 65_536];
        let next = async || {
            let length = far.recv(&mut buffer).await?;
            Ok(gre::packet_in(&buffer[..length]).unwrap_or_default().to_vec())
        };
        return run.stream(observer, shape, send, next).await;
    }
    let (caller, callee, request) = run.pair().await?;
    let accept = async {
        let invitation = callee.invitation().await.context("no invitation came")?;
        Ok(invitation.accept_tunnel(&TunnelAnswer::default()).await?)
    };
    let (near, far) = &try_join!(async { open(caller.open_tunnel(&request).await?) }, accept)?;
    let send = |packet: Vec<u8>| async move { Ok(near.packets.send(&packet).await?) };
    let is_correct = run.stream(observer, shape, send, async || Ok(far.packets.receive().await?)).await;
    near.hang_up().await;
    is_correct
}
