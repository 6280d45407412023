//! The media service. One process holds each session: it asks policy who belongs in it, invites them through
//! their ingress processes, and ends every MSRP connection and tunnel itself.

mod addresses;
mod content;
mod conversation;
mod leg;
mod metrics;
mod plane;
mod ringing;
mod service;
mod session;
mod standalone;
mod tunnel;

use std::{
    io,
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
    sync::Arc,
};

pub use addresses::AddressRule;
use futures::join;
use mcdata_contracts::{Disposition, IngressPool, OrUnavailable, Policy};
pub use mcdata_msrp::Tls;
use mcdata_platform::{
    Platform,
    bus::Bus,
    rpc::{self, Address},
    store::Store,
};
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{Grant, Submission, media_service_server::MediaServiceServer, verdict::Outcome},
};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

pub struct Config {
    /// Where other services reach this very process.
    pub advertise: String,
    pub msrp: SocketAddr,
    /// MSRP over TLS.
    pub msrps: Option<(SocketAddr, Tls)>,
    /// The address to give in SDP.
    pub media_address: IpAddr,
    /// On the address of `msrp`. With `None`, a few free ports are picked.
    pub tunnel_ports: Option<RangeInclusive<u16>>,
    pub allowed: AddressRule,
    pub policy: Address,
    pub disposition: Address,
    /// Any ingress process.
    pub ingress: Address,
}

struct Media {
    address: String,
    store: Store,
    bus: Bus,
    policy: Policy,
    disposition: Disposition,
    ingress: IngressPool,
    plane: plane::Plane,
    relay: tunnel::Relay,
    sessions: session::Sessions,
    receivers: standalone::Receivers,
    metrics: metrics::MediaMetrics,
}

/// Opens the media ports. The future serves until `stop`, and then ends each session with a reason.
pub fn run(
    config: Config,
    platform: &Platform,
    listener: rpc::Listener,
    stop: CancellationToken,
) -> io::Result<impl Future<Output = ()> + use<>> {
    let media = Arc::new(Media {
        store: platform.store.clone(),
        bus: platform.bus.clone(),
        policy: Policy::new(&config.policy),
        disposition: Disposition::new(&config.disposition),
        ingress: IngressPool::new(&config.ingress),
        plane: plane::Plane::open(&config)?,
        relay: tunnel::Relay::open(&config, &platform.metrics)?,
        sessions: session::Sessions::default(),
        receivers: standalone::Receivers::default(),
        metrics: metrics::MediaMetrics::new(&platform.metrics),
        address: config.advertise,
    });
    let server = MediaServiceServer::new(service::Service(media.clone()))
        .max_decoding_message_size(rpc::MAX_MESSAGE_BYTES);
    Ok(async move {
        join!(rpc::serve(listener, Routes::new(server), &stop), media.keep_house(&stop));
    })
}

impl Media {
    /// For a request that cannot be redirected, as it is not what opens a session.
    async fn ask(&self, facts: Submission) -> Result<Grant, Denial> {
        match self.policy.decide_as(facts.claimed_urgency() as i32 != 0, facts).await.or_unavailable()? {
            Outcome::Grant(grant) => Ok(grant),
            Outcome::Denial(denial) => Err(denial),
            Outcome::Redirect(_) => Err(Refusal::CalledPartyUnknown.into()),
        }
    }
}
