//! gRPC between the services.

mod batch;
mod channel;
mod clients;
mod discovery;
mod ingress_pool;
mod line;
mod listener;

use std::{net::IpAddr, str::FromStr, sync::Arc, time::Duration};

pub use batch::{Answers, Batched, Batcher, answer_each};
pub use channel::Channel;
pub use clients::{Disposition, Policy};
pub use ingress_pool::IngressPool;
pub use line::Line;
pub use listener::{Listener, Peer, Security};
use mcdata_tls::Trust;
use tokio_util::sync::CancellationToken;
use tonic::{
    service::Routes,
    transport::{Endpoint, Server},
};

/// Room for a full batch, or for the recipients of the largest group.
pub const MAX_MESSAGE_BYTES: usize = 32 << 20;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// Until the answer starts. A stream may then go on for longer.
const CALL_TIMEOUT: Duration = Duration::from_secs(5);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);
const MAX_CALLS_PER_CONNECTION: u32 = 16_384;
const WINDOW_BYTES: u32 = 4 << 20;
/// How long calls under way get to finish when a server stops.
const DRAIN: Duration = Duration::from_secs(5);

/// Where a service listens: `host:port`, or an `http://` URL.
#[derive(Debug, Clone)]
pub struct Address {
    endpoint: Endpoint,
    tls: Option<Trust>,
}

impl FromStr for Address {
    type Err = tonic::transport::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Endpoint::from_shared(if text.contains("://") { text.to_owned() } else { format!("http://{text}") })
            .map(|endpoint| Self { endpoint, tls: None })
    }
}

impl Address {
    pub fn secured(self, tls: Option<Trust>) -> Self {
        Self { tls, ..self }
    }

    /// Another address, secured as this one is.
    pub fn sibling(&self, text: &str) -> Result<Self, tonic::transport::Error> {
        Ok(text.parse::<Self>()?.secured(self.tls.clone()))
    }

    /// Connects when it is first used, and again whenever a connection is lost. With a host name, each call
    /// goes to one of all the addresses that the name has at the time.
    pub fn channel(&self) -> Channel {
        let (channel, uri) = (Channel::new(self.connection()), self.endpoint.uri());
        if let Some(name) = uri.host().filter(|host| host.trim_matches(['[', ']']).parse::<IpAddr>().is_err())
        {
            let (name, port) = (name.to_owned(), uri.port_u16().unwrap_or(80));
            tokio::spawn(discovery::follow(self.clone(), name, port, Arc::downgrade(&channel.0)));
        }
        channel
    }

    fn connection(&self) -> channel::Connection {
        channel::connection(self.endpoint.clone(), self.tls.as_ref())
    }
}

/// Serves `routes` and the gRPC health service until `stop`, then lets calls under way finish.
pub async fn serve(listener: Listener, routes: Routes, stop: &CancellationToken) {
    let (_, health) = tonic_health::server::health_reporter();
    serve_routes(listener, routes.add_service(health), stop).await;
}

/// Like [`serve`], for routes that have a health service of their own.
pub async fn serve_routes(listener: Listener, routes: Routes, stop: &CancellationToken) {
    let server = Server::builder()
        .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
        .add_routes(routes)
        .serve_with_incoming_shutdown(listener.incoming(), stop.cancelled());
    let deadline = async {
        stop.cancelled().await;
        tokio::time::sleep(DRAIN).await;
    };
    tokio::select! {
        result = server => result.unwrap_or_else(|error| tracing::error!(%error, "the gRPC server failed")),
        () = deadline => {}
    }
}
