//! `mcdata tunnel`: the IP connectivity client of a data host (TS 23.282 7.14).

use std::{net::SocketAddr, process::ExitCode, time::Duration};

use anyhow::{Context, bail};
use ipnet::Ipv4Net;
use mcdata_client::{
    Error, Handset, HandsetConfig, InvitationKind, Opened, Packets, SessionRequest, Target, TunnelAnswer,
    TunnelCall,
};
use mcdata_platform::shutdown::Signals;
use mcdata_sip::Status;
use mcdata_wire::{Identity, Service};
use tokio::time::{sleep, timeout};
use tun::AsyncDevice;

use crate::{dev_key, example};

const REGISTRATION: Duration = Duration::from_secs(600);
const DEV_TOKEN_LIFETIME: Duration = Duration::from_secs(30 * 86_400);
/// How long each of BYE and logging off may hold up the exit.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The user: an MCData ID, or a name in the example's domain such as alice
    #[arg(long = "as", env = "MCDATA_AS", value_name = "NAME")]
    user: String,
    /// The user's access token [default: one that `mcdata dev` accepts]
    #[arg(long, env = "MCDATA_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// The server's SIP address
    #[arg(long, env = "MCDATA_SIP", value_name = "ADDR", default_value = "127.0.0.1:5060")]
    sip: SocketAddr,
    /// The server's public service identity
    #[arg(long, env = "MCDATA_PSI", value_name = "NAME", default_value = "mcdata")]
    psi: String,
    #[command(flatten)]
    key: dev_key::Args,

    /// Call this user. With neither this nor --to-alias, wait for a call
    #[arg(long, value_name = "NAME", group = "target", help_heading = "Call")]
    to: Option<String>,
    /// Call whoever holds this functional alias
    #[arg(long, value_name = "NAME", group = "target", help_heading = "Call")]
    to_alias: Option<String>,
    /// Accept a call only from these users [default: anyone whom the server lets through]
    #[arg(
        long,
        value_name = "NAME",
        value_delimiter = ',',
        conflicts_with = "target",
        help_heading = "Call"
    )]
    from: Vec<String>,
    /// End the tunnel after this long, at least 1m
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration, help_heading = "Call")]
    time_limit: Option<Duration>,
    /// Why the tunnel is wanted, for the callee
    #[arg(long, value_name = "TEXT", requires = "target", help_heading = "Call")]
    reason: Option<String>,
    /// For the application at the other end
    #[arg(long, value_name = "TEXT", help_heading = "Call")]
    application_data: Option<String>,

    /// The TUN device to make, which takes CAP_NET_ADMIN
    #[arg(long, value_name = "NAME", default_value = "mcdata0", help_heading = "Device")]
    device: String,
    /// Its IPv4 address and prefix length, such as 10.7.0.1/30. Add others with `ip address`
    #[arg(long, value_name = "CIDR", help_heading = "Device")]
    address: Option<Ipv4Net>,
    /// The default leaves room for GRE, UDP and IPv6 on a path of 1,500 bytes
    #[arg(long, default_value_t = 1400, help_heading = "Device")]
    mtu: u16,
}

/// Exits 0 when either end has released the tunnel.
pub(super) async fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let mut signals = Signals::catch()?;
    let (device, handset) = (args.open_device()?, args.log_on().await?);
    let outcome = tokio::select! {
        outcome = link(args, &handset, &device, &mut signals) => outcome,
        error = stay_logged_on(&handset) => Err(error).context("cannot stay logged on"),
    };
    let _ = timeout(FAREWELL_TIMEOUT, handset.log_off()).await;
    outcome.map(|()| ExitCode::SUCCESS)
}

async fn link(
    args: &Args,
    handset: &Handset,
    device: &AsyncDevice,
    signals: &mut Signals,
) -> anyhow::Result<()> {
    let set_up = async {
        match args.target()? {
            Some(target) => args.call(handset, target).await,
            None => args.answer(handset).await,
        }
    };
    let tunnel = tokio::select! {
        tunnel = set_up => tunnel?,
        () = signals.next() => return Ok(()),
    };
    announce(&tunnel, &args.device);
    let outcome = tokio::select! {
        outcome = pump(device, &tunnel.packets) => outcome,
        () = signals.next() => Ok(()),
        reason = tunnel.ended() => match reason.cause {
            200 => Ok(()),
            cause => bail!("the tunnel was ended with cause {cause}: {}", reason.text.escape_debug()),
        },
    };
    let _ = timeout(FAREWELL_TIMEOUT, tunnel.hang_up()).await;
    println!("the tunnel is closed");
    outcome
}

/// Moves packets both ways until the device or the socket fails. A packet that cannot be passed on is
/// dropped, as on any link.
async fn pump(device: &AsyncDevice, packets: &Packets) -> anyhow::Result<()> {
    let outward = async {
        let mut buffer = vec![0; u16::MAX.into()];
        loop {
            let length = device.recv(&mut buffer).await.context("cannot read the TUN device")?;
            let _ = packets.send(&buffer[..length]).await;
        }
    };
    let inward = async {
        loop {
            let _ = device.send(&packets.receive().await.context("cannot read from the relay")?).await;
        }
    };
    tokio::select! {
        failure = outward => failure,
        failure = inward => failure,
    }
}

async fn stay_logged_on(handset: &Handset) -> Error {
    loop {
        sleep(REGISTRATION / 2).await;
        if let Err(error) = handset.register(None, REGISTRATION.as_secs() as u32).await {
            return error;
        }
    }
}

fn announce(tunnel: &TunnelCall, device: &str) {
    let info = &tunnel.info;
    let peer =
        info.calling_user.as_ref().or(info.called_party.as_ref()).map_or("the other end", Identity::as_str);
    let limit = info.time_limit.map(|seconds| format!(" for up to {seconds} s")).unwrap_or_default();
    println!("{device} is linked to {peer}{limit}");
    for (label, text) in
        [("reason", &info.establishment_reason), ("application data", &info.application_data)]
    {
        text.iter().for_each(|text| println!("{label}: {text:?}"));
    }
}

impl Args {
    /// A short name is in the user's own domain.
    fn identity(&self, name: &str) -> anyhow::Result<Identity> {
        let user = Identity::in_domain(&self.user, example::DOMAIN)?;
        Ok(Identity::in_domain(name, user.domain().unwrap_or(example::DOMAIN))?)
    }

    fn target(&self) -> anyhow::Result<Option<Target>> {
        let user = self.to.as_ref().map(|name| self.identity(name).map(Target::User));
        user.or(self.to_alias.as_ref().map(|name| self.identity(name).map(Target::Alias))).transpose()
    }

    fn open_device(&self) -> anyhow::Result<AsyncDevice> {
        let mut config = tun::Configuration::default();
        config.tun_name(&self.device).mtu(self.mtu).up();
        if let Some(network) = self.address {
            config.address(network.addr()).netmask(network.netmask());
        }
        tun::create_as_async(&config)
            .with_context(|| format!("cannot make the TUN device {}, which takes CAP_NET_ADMIN", self.device))
    }

    async fn log_on(&self) -> anyhow::Result<Handset> {
        let config = HandsetConfig::new(self.sip, self.identity(&self.psi)?, self.identity(&self.user)?);
        let token = match &self.token {
            Some(token) => token.clone(),
            None => self.key.issuer()?.token(&config.user, DEV_TOKEN_LIFETIME)?,
        };
        // Without the SDS tag, the user's messages go to its other clients.
        let services = vec![Service::Base, Service::IpConnectivity];
        let handset = Handset::connect(HandsetConfig { services, ..config })
            .await
            .with_context(|| format!("no SIP server at {}", self.sip))?;
        handset.register(Some(&token), REGISTRATION.as_secs() as u32).await.context("cannot log on")?;
        Ok(handset)
    }

    async fn call(&self, handset: &Handset, target: Target) -> anyhow::Result<TunnelCall> {
        let mut request = SessionRequest {
            time_limit: self.time_limit,
            establishment_reason: self.reason.clone(),
            application_data: self.application_data.clone(),
            ..SessionRequest::new(target)
        };
        loop {
            match (handset.open_tunnel(&request).await?, request.target) {
                (Opened::Open(tunnel), _) => return Ok(tunnel),
                (Opened::Redirected(holder), Target::Alias(alias)) => {
                    (request.target, request.called_alias) = (Target::User(holder), Some(alias));
                }
                (Opened::Redirected(_), _) => bail!("the server redirected a call to a user"),
            }
        }
    }

    async fn answer(&self, handset: &Handset) -> anyhow::Result<TunnelCall> {
        let callers = self.from.iter().map(|name| self.identity(name)).collect::<anyhow::Result<Vec<_>>>()?;
        let answer = TunnelAnswer {
            application_data: self.application_data.clone(),
            time_limit: self.time_limit,
            alias: None,
        };
        println!("waiting for a call to {}", handset.config().user);
        loop {
            let invitation = handset.invitation().await.context("the connection to the server was lost")?;
            let is_expected = callers.is_empty()
                || invitation.info.calling_user.as_ref().is_some_and(|caller| callers.contains(caller));
            if invitation.kind != InvitationKind::Tunnel || !is_expected {
                invitation.refuse(Status::DECLINE, "this host does not take that call", None);
                continue;
            }
            match invitation.accept_tunnel(&answer).await {
                Err(Error::Withdrawn) => {}
                outcome => return Ok(outcome?),
            }
        }
    }
}
