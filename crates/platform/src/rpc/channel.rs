//! The way to a service: one connection for each of its processes, of which a call takes the least busy.
//!
//! tonic's own balancer cannot be given a connector, which certificates that reload need.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    task::{Context, Poll},
};

use arc_swap::ArcSwap;
use axum::http::{Request, Response, Uri};
use futures::future::BoxFuture;
use hyper_util::rt::TokioIo;
use mcdata_tls::Trust;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::{
    Status,
    body::Body,
    transport::{self, Endpoint},
};
use tower::{BoxError, Service, ServiceExt, service_fn};

use super::{CALL_TIMEOUT, CONNECT_TIMEOUT, KEEPALIVE_INTERVAL, WINDOW_BYTES};

/// Each call that waits for its answer holds a reference, so their count is its load.
pub(super) type Connection = Arc<Backend>;

/// One process of a service.
pub(super) struct Backend {
    channel: transport::Channel,
    /// Discovery cancels this when it stops giving the process new calls.
    pub(super) withdrawn: CancellationToken,
}

/// The response extension that leads from a stream back to its [`Backend`].
#[derive(Clone)]
struct Withdrawn(CancellationToken);

/// Resolves when the process that gave `response` has been withdrawn from its service, as when DNS drops it.
///
/// A stream stays with the process on which it was opened. One that any process could serve should be opened
/// again at this point. It never resolves for a channel to an IP address.
pub fn withdrawn<T>(response: &tonic::Response<T>) -> impl Future<Output = ()> + use<T> {
    response
        .extensions()
        .get::<Withdrawn>()
        .map(|found| found.0.clone())
        .unwrap_or_default()
        .cancelled_owned()
}

/// Connects when it is first used, and again whenever the connection is lost.
pub(super) fn connection(endpoint: Endpoint, tls: Option<&Trust>) -> Connection {
    let endpoint = endpoint
        .connect_timeout(CONNECT_TIMEOUT)
        .timeout(CALL_TIMEOUT)
        .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
        .keep_alive_timeout(KEEPALIVE_INTERVAL)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES);
    let channel = match tls.cloned() {
        Some(tls) => endpoint.connect_with_connector_lazy(service_fn(move |uri: Uri| {
            let tls = tls.clone();
            async move {
                tls.dial(uri.host().unwrap_or_default(), uri.port_u16().unwrap_or(80)).await.map(TokioIo::new)
            }
        })),
        None => endpoint.connect_lazy(),
    };
    Arc::new(Backend { channel, withdrawn: CancellationToken::new() })
}

pub(super) struct Connections {
    pub(super) current: ArcSwap<Vec<Connection>>,
    /// Spreads calls when the connections are equally busy.
    turn: AtomicUsize,
}

#[derive(Clone)]
pub struct Channel(pub(super) Arc<Connections>);

impl Channel {
    pub(super) fn new(first: Connection) -> Self {
        Self(Arc::new(Connections { current: ArcSwap::from_pointee(vec![first]), turn: 0.into() }))
    }

    fn least_busy(&self) -> Option<Connection> {
        let all = self.0.current.load();
        let start = self.0.turn.fetch_add(1, Ordering::Relaxed).checked_rem(all.len())?;
        all[start..].iter().chain(&all[..start]).min_by_key(|each| Arc::strong_count(each)).cloned()
    }
}

impl Service<Request<Body>> for Channel {
    type Response = Response<Body>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Response<Body>, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let chosen = self.least_busy();
        Box::pin(async move {
            let chosen = chosen.ok_or_else(|| Status::unavailable("the service has no address"))?;
            // tonic's own time limit starts only after the attempts to connect of the calls ahead.
            let answer =
                timeout(CONNECT_TIMEOUT + CALL_TIMEOUT, chosen.channel.clone().oneshot(request)).await;
            let mut answer =
                answer.map_err(|_| Status::unavailable("the service did not answer in time"))??;
            answer.extensions_mut().insert(Withdrawn(chosen.withdrawn.clone()));
            Ok(answer)
        })
    }
}
