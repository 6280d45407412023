//! Builds the platform and starts services on it.

use std::{collections::HashMap, net::SocketAddr};

use anyhow::{Context, ensure};
use clap::ValueEnum;
use futures::future::select_all;
use mcdata_platform::{
    Platform,
    rpc::{Address, Listener, Security},
};
use mcdata_policy::KeySource;
use mcdata_sip::TimerConfig;
use mcdata_tls::Trust;
use tokio::{
    net::{TcpListener, ToSocketAddrs},
    task::JoinHandle,
};
use tokio_util::sync::CancellationToken;

use super::{Common, GRPC_PORTS, Service, balancers::Ports, loopback};

/// Each stops while those that it needs to finish its work are still there.
const STOP_ORDER: [Service; 6] = [
    Service::Fanout,
    Service::Media,
    Service::Ingress,
    Service::Disposition,
    Service::Alias,
    Service::Policy,
];

struct Running {
    service: Service,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

/// The services of one process.
pub(crate) struct System {
    pub(crate) platform: Platform,
    /// Those without TLS come first.
    pub(crate) sip: Vec<SocketAddr>,
    pub(crate) api: Option<SocketAddr>,
    addresses: HashMap<Service, String>,
    internal_tls: Option<Trust>,
    running: Vec<Running>,
    is_development: bool,
}

impl System {
    /// In memory and on free ports, whatever the environment says.
    pub(crate) async fn embedded(jwks: &str) -> anyhow::Result<Self> {
        let without_variables = <Common as clap::CommandFactory>::command().mut_args(|arg| arg.env(None));
        let matches = without_variables.try_get_matches_from([
            "mcdata",
            "--sip",
            "127.0.0.1:0",
            "--api",
            "127.0.0.1:0",
            "--msrp",
            "127.0.0.1:0",
        ])?;
        let mut args: Common = clap::FromArgMatches::from_arg_matches(&matches)?;
        args.policy_input.jwks = Some(KeySource::Fixed(jwks.into()));
        Self::all_in_one(&args, |_| ()).await
    }

    /// `before_start` is called for each service, just before it opens its ports.
    pub(super) async fn all_in_one(
        args: &Common,
        mut before_start: impl FnMut(Service),
    ) -> anyhow::Result<Self> {
        let mut system = Self { is_development: true, ..Self::new(args, true)? };
        let mut listeners = Vec::new();
        for service in STOP_ORDER {
            let listener =
                listen(args.address_of(service).map_or("127.0.0.1:0", String::as_str), &service.to_string())
                    .await?;
            system.addresses.insert(service, listener.local_addr()?.to_string());
            listeners.push((service, listener));
        }
        // Policy first, so that bad resources stop everything before any client is let in.
        for (service, listener) in listeners.into_iter().rev() {
            before_start(service);
            system.start(service, listener.local_addr()?.to_string(), listener, args).await?;
        }
        Ok(system)
    }

    pub(super) async fn one_service(
        service: Service,
        grpc: SocketAddr,
        advertise: Option<String>,
        args: &Common,
    ) -> anyhow::Result<Self> {
        let needs_own_address = matches!(service, Service::Ingress | Service::Media);
        ensure!(
            !needs_own_address || advertise.is_some() || !grpc.ip().is_unspecified(),
            "with --grpc {grpc}, give --advertise, so that other services can reach this very process"
        );
        let mut system = Self::new(args, !matches!(service, Service::Policy | Service::Alias))?;
        let listener = listen(grpc, &service.to_string()).await?;
        let own_address = advertise.unwrap_or(listener.local_addr()?.to_string());
        for other in Service::value_variants() {
            let default = if *other == service {
                own_address.clone()
            } else {
                loopback(GRPC_PORTS + *other as u16).to_string()
            };
            system.addresses.insert(*other, args.address_of(*other).cloned().unwrap_or(default));
        }
        system.start(service, own_address, listener, args).await?;
        Ok(system)
    }

    fn new(args: &Common, uses_bus: bool) -> anyhow::Result<Self> {
        Ok(Self {
            platform: args.backends.connect(uses_bus)?,
            sip: Vec::new(),
            api: None,
            addresses: HashMap::new(),
            internal_tls: args.tls.internal()?,
            running: Vec::new(),
            is_development: false,
        })
    }

    fn address(&self, service: Service) -> anyhow::Result<Address> {
        self.secured(self.addresses.get(&service).map_or("", String::as_str))
    }

    fn secured(&self, address: &str) -> anyhow::Result<Address> {
        Ok(parse_address(address)?.secured(self.internal_tls.clone()))
    }

    async fn start(
        &mut self,
        service: Service,
        own_address: String,
        listener: TcpListener,
        args: &Common,
    ) -> anyhow::Result<()> {
        tracing::info!(%service, grpc = %listener.local_addr()?, "starting");
        if self.internal_tls.is_none() && !listener.local_addr()?.ip().is_loopback() {
            tracing::warn!(%service, "without --internal-cert, whoever reaches this port can act as any user");
        }
        let listener =
            Listener::new(listener, self.internal_tls.clone().map_or(Security::Plain, Security::Mutual));
        let (platform, stop) = (&self.platform, CancellationToken::new());
        let (policy, ingress) = (self.address(Service::Policy)?, self.address(Service::Ingress)?);
        let task = match service {
            Service::Policy => tokio::spawn(mcdata_policy::run(
                args.policy_input.config()?,
                platform,
                listener,
                stop.clone(),
            )),
            Service::Disposition => tokio::spawn(mcdata_disposition::run(platform, listener, stop.clone())),
            Service::Alias => {
                let controller = args
                    .alias_controller
                    .as_deref()
                    .map_or_else(|| self.address(Service::Alias), |address| self.secured(address))?;
                tokio::spawn(mcdata_alias::run(
                    mcdata_alias::Config { policy, ingress, controller },
                    platform,
                    listener,
                    stop.clone(),
                ))
            }
            Service::Fanout => {
                let config = mcdata_fanout::Config {
                    policy,
                    ingress,
                    disposition: self.address(Service::Disposition)?,
                };
                tokio::spawn(mcdata_fanout::run(config, platform, listener, stop.clone())?)
            }
            Service::Media => {
                parse_address(&own_address)?;
                let config = args.media_plane.config(
                    own_address,
                    [policy, ingress, self.address(Service::Disposition)?],
                    &args.tls,
                    args.balancers.in_front_of(Ports::Msrp),
                    self.is_development,
                )?;
                tokio::spawn(mcdata_media::run(config, platform, listener, stop.clone())?)
            }
            Service::Ingress => {
                parse_address(&own_address)?;
                let api = listen(args.api, "the gRPC API").await?;
                self.api = Some(api.local_addr()?);
                let api_tls = args.api_tls.then(|| args.tls.public()).transpose()?;
                let sip_tls = args.tls.for_sip()?;
                args.balancers.warn_if_within(&args.core.trusted_peer);
                let config = mcdata_ingress::Config {
                    api: Listener::new(api, api_tls.map_or(Security::Plain, Security::Tls))
                        .behind(args.balancers.in_front_of(Ports::Api)),
                    sip: if args.sips_only { Vec::new() } else { args.sip.clone() },
                    sips: args.sips.iter().filter_map(|address| Some((*address, sip_tls.clone()?))).collect(),
                    sip_balancers: args.balancers.in_front_of(Ports::Sip),
                    server_tls: sip_tls,
                    trusted_peers: args.core.trusted_peer.clone(),
                    cores: args.core.hops()?,
                    log_on_timeout: args.log_on_timeout,
                    limits: mcdata_ingress::Limits {
                        in_hand: args.max_in_hand,
                        user_rate: args.user_rate,
                        delay: args.max_delay,
                    },
                    drain_rate: args.drain_rate,
                    drain_time: args.drain_time,
                    sip_advertise: args.sip_advertise,
                    max_connections: args.max_connections,
                    session_timers: TimerConfig {
                        expires: args.session_expires.max(args.min_session_expires),
                        minimum: args.min_session_expires,
                    },
                    media: self.address(Service::Media)?,
                    media_stops_too: self.is_development,
                    advertise: own_address,
                    policy,
                    ingress,
                    fanout: self.address(Service::Fanout)?,
                    disposition: self.address(Service::Disposition)?,
                    alias: self.address(Service::Alias)?,
                };
                let (sip, serve) = mcdata_ingress::run(config, platform, listener, stop.clone())?;
                self.sip = sip;
                tokio::spawn(serve)
            }
        };
        self.running.push(Running { service, stop, task });
        Ok(())
    }

    pub(super) async fn first_to_end(&mut self) -> Service {
        let (_, index, _) = select_all(self.running.iter_mut().map(|running| &mut running.task)).await;
        self.running[index].service
    }

    pub(crate) async fn stop(self) {
        for Running { stop, task, .. } in self.running.into_iter().rev() {
            stop.cancel();
            let _ = task.await;
        }
    }
}

fn parse_address(text: &str) -> anyhow::Result<Address> {
    text.parse().with_context(|| format!("{text:?} is not a HOST:PORT"))
}

pub(super) async fn listen(
    address: impl ToSocketAddrs + std::fmt::Display,
    what: &str,
) -> anyhow::Result<TcpListener> {
    TcpListener::bind(&address).await.with_context(|| format!("cannot listen on {address} for {what}"))
}
