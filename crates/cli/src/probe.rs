//! Proves a running system from outside: one message gets through, and its report comes back.

use std::{net::SocketAddr, process::ExitCode, time::Duration};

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

use crate::dev_key;

/// A client that could not log off is forgotten after this long.
const BINDING_SECONDS: u32 = 120;
const STEP_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    server: Server,
    #[arg(long, env = "MCDATA_FROM", value_name = "ID", default_value = "sip:probe-a@rail.example")]
    from: Identity,
    /// [default: one signed with the development key]
    #[arg(long, env = "MCDATA_FROM_TOKEN", value_name = "TOKEN", hide_env_values = true)]
    from_token: Option<String>,
    #[arg(long, env = "MCDATA_TO", value_name = "ID", default_value = "sip:probe-b@rail.example")]
    to: Identity,
    /// [default: one signed with the development key]
    #[arg(long, env = "MCDATA_TO_TOKEN", value_name = "TOKEN", hide_env_values = true)]
    to_token: Option<String>,
    /// Send to this group, which both users join, instead of one to one
    #[arg(long, env = "MCDATA_GROUP", value_name = "ID")]
    group: Option<Identity>,
}

#[derive(clap::Args)]
pub(crate) struct Server {
    /// The server's SIP address, on TCP
    #[arg(long, env = "MCDATA_SIP_SERVER", value_name = "HOST:PORT", default_value = "127.0.0.1:5060")]
    sip_server: String,
    /// The server's public service identity
    #[arg(long, env = "MCDATA_PSI", value_name = "ID", default_value = "sip:mcdata@rail.example")]
    psi: Identity,
    #[command(flatten)]
    key: dev_key::Args,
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
        Ok(self.key.issuer()?.token(user, Duration::from_secs(BINDING_SECONDS.into()))?)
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

pub(crate) async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let server = &args.server;
    let sender = server.log_on(server.new_client(&args.from).await?, args.from_token.as_deref()).await?;
    let outcome = async {
        let recipient = server.log_on(server.new_client(&args.to).await?, args.to_token.as_deref()).await?;
        let outcome = exchange(&sender, &recipient, args.group.as_ref()).await;
        outcome.and(step("log off", recipient.log_off()).await)
    };
    outcome.await.and(step("log off", sender.log_off()).await)?;
    Ok(ExitCode::SUCCESS)
}

async fn exchange(sender: &Handset, recipient: &Handset, group: Option<&Identity>) -> anyhow::Result<()> {
    if let Some(group) = group {
        for handset in [sender, recipient] {
            join(handset, group).await?;
        }
    }
    let user = &recipient.config().user;
    let target = group.map_or_else(|| Target::User(user.clone()), |group| Target::Group(group.clone()));
    let start = Instant::now();
    send_with_report(sender, recipient, Message::text(target, "probe")).await?;
    println!("ok: {user} got a message, and its report was back after {} ms", start.elapsed().as_millis());
    Ok(())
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

pub(crate) async fn step<T, E: Into<anyhow::Error>>(
    what: &str,
    work: impl Future<Output = Result<T, E>>,
) -> anyhow::Result<T> {
    let outcome = timeout(STEP_TIMEOUT, work).await.context("no answer in time");
    outcome.and_then(|outcome| outcome.map_err(Into::into)).with_context(|| format!("cannot {what}"))
}
