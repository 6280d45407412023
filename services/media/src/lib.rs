//! The media service. One process holds each session: it asks policy who belongs in it, invites them through
//! their ingress processes, and ends every MSRP connection and tunnel itself.

mod addresses;
mod content;
mod invite;
mod leg;
mod metrics;
mod movable;
mod plane;
mod sds_session;
mod service;
mod session;
mod standalone;
mod tunnel;

use std::{
    io,
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
    sync::Arc,
    time::Duration,
};

pub use addresses::AddressRule;
use futures::join;
use mcdata_contracts::{Disposition, IngressPool, Policy};
use mcdata_model::{Caller, Grant, Request, Urgency, Verdict};
pub use mcdata_msrp::Tls;
use mcdata_platform::{
    Platform,
    bus::Bus,
    rpc::{self, Address},
    store::Store,
};
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::media_service_server::MediaServiceServer,
};
use quick_cache::sync::Cache;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

/// For a client beyond these, the binding is read again.
const MAX_REMEMBERED_MOVES: usize = 50_000;

pub struct Config {
    /// Where other services reach this very process.
    pub advertise: String,
    pub msrp: SocketAddr,
    /// MSRP over TLS.
    pub msrps: Option<(SocketAddr, Tls)>,
    /// The load balancers in front of both MSRP ports.
    pub balancers: mcdata_proxy::Balancers,
    /// The address to give in SDP.
    pub media_address: IpAddr,
    /// On the address of `msrp`. With `None`, a few free ports are picked.
    pub tunnel_ports: Option<RangeInclusive<u16>>,
    pub allowed: AddressRule,
    /// How long a SIP client that has lost its connection, for SIP or for MSRP, is waited for.
    pub return_timeout: Duration,
    pub policy: Address,
    pub disposition: Address,
    /// Any ingress process.
    pub ingress: Address,
}

/// What all the sessions of this process share.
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
    pending_legs: standalone::PendingLegs,
    movable_legs: movable::MovableLegs,
    return_timeout: Duration,
    /// The attachment that a client has now, by the one with which it joined a session.
    moves: Cache<u64, u64>,
    metrics: metrics::MediaMetrics,
}

/// Opens the media ports. The future serves until `stop`, and then ends each session with a reason.
pub fn run(
    config: Config,
    platform: &Platform,
    listener: rpc::Listener,
    stop: CancellationToken,
) -> io::Result<impl Future<Output = ()> + use<>> {
    let ingress = IngressPool::new(&config.ingress);
    let media = Arc::new(Media {
        movable_legs: movable::MovableLegs::new(&config, &platform.store, &ingress, &stop),
        return_timeout: config.return_timeout,
        moves: Cache::new(MAX_REMEMBERED_MOVES),
        store: platform.store.clone(),
        bus: platform.bus.clone(),
        policy: Policy::new(&config.policy),
        disposition: Disposition::new(&config.disposition),
        ingress,
        plane: plane::Plane::open(&config)?,
        relay: tunnel::Relay::open(&config, &platform.metrics)?,
        sessions: session::Sessions::default(),
        pending_legs: standalone::PendingLegs::default(),
        metrics: metrics::MediaMetrics::new(&platform.metrics),
        address: config.advertise,
    });
    let server = MediaServiceServer::new(service::Service(media.clone()))
        .max_decoding_message_size(rpc::MAX_MESSAGE_BYTES);
    Ok(async move {
        join!(rpc::serve(listener, Routes::new(server), &stop), media.keep_heartbeat(&stop));
    })
}

impl Media {
    /// Has policy decide a request that cannot be redirected, as it is not what opens a session.
    async fn ask(&self, caller: &Caller, request: &Request, traceparent: &str) -> Result<Grant, Denial> {
        let attachment = self.moves.get(&caller.attachment).unwrap_or(caller.attachment);
        let mut verdict = self.decide(&Caller { attachment, ..caller.clone() }, request, traceparent).await;
        // Policy knows a client by its present flow, which need not be the one on which it joined.
        if verdict.as_ref().is_err_and(|denial| denial.reason() == Refusal::NotLoggedOn)
            && let Ok(binding) = self.binding_of(&caller.to_client()).await
            && binding.attachment != attachment
        {
            self.moves.insert(caller.attachment, binding.attachment);
            verdict =
                self.decide(&Caller::of_binding(caller.user.clone(), &binding), request, traceparent).await;
        }
        match verdict? {
            Verdict::Grant(grant) => Ok(grant),
            Verdict::Redirect(_) => Err(Refusal::CalledPartyUnknown.into()),
        }
    }

    async fn decide(&self, caller: &Caller, request: &Request, traceparent: &str) -> Result<Verdict, Denial> {
        self.policy.decide(caller, request, request.claimed_urgency() != Urgency::Ordinary, traceparent).await
    }
}
