//! Proves a running system from outside: one message gets through, and its report comes back.

use std::{net::SocketAddr, time::Duration};

use anyhow::Context;
use mcdata_client::{Handset, HandsetConfig, Message, Received, Target};
use mcdata_wire::{
    Identity,
    binary::{Disposition, ReportRequest},
};
use tokio::{
    net::lookup_host,
    time::{Instant, timeout},
};

use crate::IssuerSource;

/// A client that could not log off is forgotten after this long.
const BINDING_SECONDS: u32 = 120;
const STEP_TIMEOUT: Duration = Duration::from_secs(15);

/// A server to log on to.
pub struct Server {
    /// The SIP address on TCP, as `host:port`.
    pub sip_server: String,
    /// The public service identity.
    pub psi: Identity,
    pub issuer: IssuerSource,
}

/// The sender or the recipient of a probe.
pub struct User {
    pub id: Identity,
    /// Without a token, one is signed by the server's `issuer`.
    pub token: Option<String>,
}

impl Server {
    pub(crate) async fn new_client(&self, user: &Identity) -> anyhow::Result<HandsetConfig> {
        let what = format!("find {}", self.sip_server);
        // Of a name's two kinds of address, servers listen on IPv4 more often.
        let address = step(&what, lookup_host(&self.sip_server)).await?.min_by_key(SocketAddr::is_ipv6);
        let address = address.with_context(|| format!("cannot {what}"))?;
        Ok(HandsetConfig::new(address, self.psi.clone(), user.clone()))
    }

    pub(crate) fn token(&self, user: &Identity) -> anyhow::Result<String> {
        Ok((self.issuer)()?.token(user, Duration::from_secs(BINDING_SECONDS.into()))?)
    }

    pub(crate) async fn log_on(&self, config: HandsetConfig, token: Option<&str>) -> anyhow::Result<Handset> {
        let token = match token {
            Some(token) => token.trim().into(),
            None => self.token(&config.user)?,
        };
        let what = format!("log on as {}", config.user);
        let handset = step(&what, Handset::connect(config)).await?;
        step(&what, handset.register(Some(&token), BINDING_SECONDS)).await?;
        Ok(handset)
    }
}

/// Sends one message, to `group` if there is one. Returns how long its delivery report took to come back.
pub async fn run(
    server: &Server,
    from: &User,
    to: &User,
    group: Option<&Identity>,
) -> anyhow::Result<Duration> {
    let sender = server.log_on(server.new_client(&from.id).await?, from.token.as_deref()).await?;
    let outcome = async {
        let recipient = server.log_on(server.new_client(&to.id).await?, to.token.as_deref()).await?;
        let outcome = round_trip(&sender, &recipient, group).await;
        log_off_after(outcome, &recipient).await
    };
    log_off_after(outcome.await, &sender).await
}

/// Logs off whatever the outcome was. The earlier of two errors is returned.
async fn log_off_after<T>(outcome: anyhow::Result<T>, handset: &Handset) -> anyhow::Result<T> {
    let logged_off = step("log off", handset.log_off()).await;
    outcome.and_then(|value| logged_off.map(|_| value))
}

async fn round_trip(
    sender: &Handset,
    recipient: &Handset,
    group: Option<&Identity>,
) -> anyhow::Result<Duration> {
    if let Some(group) = group {
        for handset in [sender, recipient] {
            join(handset, group).await?;
        }
    }
    let user = &recipient.config().user;
    let target = group.map_or_else(|| Target::User(user.clone()), |group| Target::Group(group.clone()));
    let start = Instant::now();
    send_with_report(sender, recipient, Message::text(target, "probe")).await?;
    Ok(start.elapsed())
}

pub(crate) async fn join(handset: &Handset, group: &Identity) -> anyhow::Result<()> {
    let joined = step("affiliate", handset.affiliate(std::slice::from_ref(group))).await?;
    anyhow::ensure!(joined.contains(group), "{} may not join {group}", handset.config().user);
    Ok(())
}

pub(crate) async fn send_with_report(
    sender: &Handset,
    recipient: &Handset,
    message: Message,
) -> anyhow::Result<()> {
    let message = message.with_report(ReportRequest::Delivery);
    step("send", sender.send(&message)).await?;
    let received = receive(recipient, &message).await?;
    step("report", recipient.report(&received, Disposition::Delivered, None)).await?;
    let is_report = |received: &Received| {
        let mut reports = received.reports().into_iter();
        reports.any(|report| {
            report.message == message.signalling.message && report.disposition == Disposition::Delivered
        })
    };
    step("get the report", first_that(sender, is_report)).await.map(drop)
}

pub(crate) async fn receive(handset: &Handset, message: &Message) -> anyhow::Result<Received> {
    let is_it =
        |received: &Received| received.sds().is_some_and(|sds| sds.message == message.signalling.message);
    step("receive the message", first_that(handset, is_it)).await
}

async fn first_that(handset: &Handset, is_wanted: impl Fn(&Received) -> bool) -> anyhow::Result<Received> {
    loop {
        let received = handset.receive().await.context("the connection closed")?;
        if is_wanted(&received) {
            return Ok(received);
        }
    }
}

/// Bounds `work` in time, and names it in its error.
pub(crate) async fn step<T, E: Into<anyhow::Error>>(
    what: &str,
    work: impl Future<Output = Result<T, E>>,
) -> anyhow::Result<T> {
    let outcome = timeout(STEP_TIMEOUT, work).await.context("no answer in time");
    outcome.and_then(|outcome| outcome.map_err(Into::into)).with_context(|| format!("cannot {what}"))
}
