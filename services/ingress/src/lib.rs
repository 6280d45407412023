//! The ingress service: it holds the clients' connections, and translates between them and the internal model.
//! No rule about who may do what lives here.

mod admission;
mod api;
mod bindings;
mod delivery;
mod legs;
mod metrics;
mod service;
mod sip;
mod submit;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

pub use admission::Limits;
use arc_swap::ArcSwapOption;
use futures::join;
use mcdata_contracts::{Disposition, IngressPool, Policy, keys};
use mcdata_platform::{
    Background, Platform,
    bus::Bus,
    rpc::{self, Address, Channel},
    store::Store,
    timers::Timers,
};
use mcdata_proto::internal::{
    DescribeRequest, DescribeResponse, alias_service_client::AliasServiceClient,
    fanout_service_client::FanoutServiceClient, ingress_service_server::IngressServiceServer,
};
use mcdata_tls::Credentials;
use tokio_util::sync::CancellationToken;
use tonic::{Status, service::Routes};

pub struct Config {
    pub sip: Vec<SocketAddr>,
    /// SIP over TLS.
    pub sips: Vec<(SocketAddr, Credentials)>,
    pub sip_advertise: Option<SocketAddr>,
    /// For connections to other SIP servers: the certificate to show, and the authorities to believe.
    pub server_tls: Option<Credentials>,
    /// The networks of the SIP core.
    pub trusted_peers: Vec<ipnet::IpNet>,
    /// Where requests for clients behind the core go, in order of preference.
    pub cores: Vec<mcdata_sip::Hop>,
    /// The public gRPC API.
    pub api: rpc::Listener,
    /// For each door.
    pub max_connections: usize,
    /// A connection on which no one has logged on is closed after this.
    pub log_on_timeout: Duration,
    pub limits: Limits,
    /// Connections of each door closed in a second while stopping, unless more are needed to finish in `drain_time`.
    pub drain_rate: u32,
    pub drain_time: Duration,
    pub session_timers: mcdata_sip::TimerConfig,
    /// Where other services reach this very process.
    pub advertise: String,
    pub policy: Address,
    pub fanout: Address,
    pub disposition: Address,
    pub alias: Address,
    pub media: Address,
    /// Any ingress process.
    pub ingress: Address,
}

struct Ingress {
    address: String,
    /// The server's domain and PSI, once policy has told them.
    identity: ArcSwapOption<DescribeResponse>,
    admission: admission::Admission,
    background: Background,
    store: Store,
    bus: Bus,
    policy: Policy,
    fanout: FanoutServiceClient<Channel>,
    alias: AliasServiceClient<Channel>,
    disposition: Disposition,
    siblings: IngressPool,
    media: legs::MediaPool,
    stop: CancellationToken,
    user_timers: Timers,
    outboxes: delivery::Outboxes,
    sip: sip::Door,
    api: api::Door,
    metrics: metrics::IngressMetrics,
}

/// Opens the SIP ports and returns their addresses. The future serves until `leave`, and while it then
/// sends its clients away. After that it refuses new requests, finishes those in hand, and closes.
pub fn run(
    config: Config,
    platform: &Platform,
    listener: rpc::Listener,
    leave: CancellationToken,
) -> io::Result<(Vec<SocketAddr>, impl Future<Output = ()> + use<>)> {
    let background = Background::start();
    let (door, mut requests) = sip::Door::new(
        mcdata_sip::Config {
            advertise: config.sip_advertise,
            max_connections: config.max_connections,
            stranger_timeout: Some(config.log_on_timeout),
            trust: None,
            credentials: config.server_tls,
            core: config.trusted_peers,
            deferrer: Some(Arc::new(background.deferrer())),
        },
        config.session_timers,
        config.cores,
    );
    let plain = config.sip.iter().map(|address| door.listen(*address, None));
    let secure = config.sips.iter().map(|(address, tls)| door.listen(*address, Some(tls.clone())));
    let addresses = plain.chain(secure).collect::<io::Result<_>>()?;
    let stop = CancellationToken::new();
    let ingress = Arc::new(Ingress {
        address: config.advertise,
        identity: ArcSwapOption::empty(),
        admission: admission::Admission::new(config.limits),
        store: platform.store.clone(),
        bus: platform.bus.on(&background),
        policy: Policy::on(&config.policy, Some(&background)),
        background,
        fanout: FanoutServiceClient::new(config.fanout.channel()),
        alias: AliasServiceClient::new(config.alias.channel()),
        disposition: Disposition::new(&config.disposition),
        siblings: IngressPool::new(&config.ingress),
        media: legs::MediaPool::new(&config.media),
        stop: stop.clone(),
        user_timers: Timers::new(&platform.store, keys::ingress::USER_TIMERS),
        outboxes: delivery::Outboxes::default(),
        sip: door,
        api: api::Door::new(&config.disposition, &platform.health, config.api.is_plain()),
        metrics: metrics::IngressMetrics::new(&platform.metrics),
    });
    let described = Arc::downgrade(&ingress);
    platform.health.watch("policy", move || {
        let ingress = described.upgrade();
        async move { ingress.ok_or_else(|| Status::unavailable("stopped"))?.describe().await }
    });
    let server = IngressServiceServer::new(service::Service(ingress.clone()))
        .max_decoding_message_size(rpc::MAX_MESSAGE_BYTES);
    let serve = async move {
        let doors = async {
            let api = config.api.limited(config.max_connections, config.log_on_timeout);
            let clients = rpc::PublicConnections::accept(api, ingress.api_routes().await, &leave).await;
            join!(
                ingress.sip.drain(config.drain_rate, config.drain_time),
                clients.dismiss(config.drain_rate, config.drain_time)
            );
            stop.cancel();
            clients.finish().await;
        };
        let work = async {
            join!(
                doors,
                rpc::serve(listener, Routes::new(server), &stop),
                ingress.user_timers.run(&stop, |user| ingress.clone().on_user_timer(user)),
                ingress.sip.finish_after(&stop),
            )
        };
        tokio::select! {
            _ = work => {}
            () = ingress.serve_sip(&mut requests, &stop) => {}
            () = ingress.housekeeping() => {}
            () = ingress.count_users() => {}
        }
        ingress.refuse_the_rest(requests);
        ingress.sip.close().await;
    };
    Ok((addresses, serve))
}

impl Ingress {
    async fn describe(&self) -> Result<(), Status> {
        let identity = self.policy.client().describe(DescribeRequest {}).await?.into_inner();
        self.sip.follow_peers(&identity.peers).map_err(|error| Status::internal(error.to_string()))?;
        self.identity.store(Some(Arc::new(identity)));
        Ok(())
    }

    /// Each user who is logged on has a timer.
    async fn count_users(&self) {
        loop {
            if let Ok(users) = self.store.timer_count(&keys::ingress::USER_TIMERS).await {
                self.metrics.clients.set(users as i64);
            }
            tokio::time::sleep(Duration::from_secs(5)).await;
        }
    }

    async fn housekeeping(&self) {
        let mut each_second = tokio::time::interval(Duration::from_secs(1));
        loop {
            each_second.tick().await;
            self.outboxes.sweep(mcdata_proto::Timestamp::now());
            self.report_api_health().await;
            self.metrics.sip_connections.set(self.sip.connection_count() as i64);
        }
    }
}
