//! gRPC servers, and how they stop.

use std::{collections::HashMap, pin::pin, time::Duration};

use futures::{Stream, StreamExt, stream};
use mcdata_limits::{Pacer, Rate};
use tokio::{
    task::{self, JoinSet},
    time::{Instant, sleep, sleep_until, timeout},
};
use tokio_util::sync::CancellationToken;
use tonic::{
    service::Routes,
    transport::{Server, server::Connected},
};

use super::{KEEPALIVE_INTERVAL, Listener, Peer, WINDOW_BYTES, listener::Accepted};

const MAX_CALLS_PER_CONNECTION: u32 = 16_384;
/// How long calls under way get to finish when a server stops.
const DRAIN: Duration = Duration::from_secs(5);

/// Serves `routes` and the gRPC health service until `stop`, then lets calls under way finish.
pub async fn serve(listener: Listener, routes: Routes, stop: &CancellationToken) {
    let (_, health) = tonic_health::server::health_reporter();
    let deadline = async {
        stop.cancelled().await;
        sleep(DRAIN).await;
    };
    tokio::select! {
        () = serve_until(listener.incoming(), routes.add_service(health), stop.clone()) => {}
        () = deadline => {}
    }
}

/// At `stop` it sends GOAWAY on each connection, and then waits for them to close.
async fn serve_until(
    connections: impl Stream<Item = std::io::Result<Accepted>>,
    routes: Routes,
    stop: CancellationToken,
) {
    Server::builder()
        .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
        .add_routes(routes)
        .serve_with_incoming_shutdown(connections, stop.cancelled_owned())
        .await
        .unwrap_or_else(|error| tracing::error!(%error, "the gRPC server failed"));
}

/// The connections of a public API. Tonic stops all of a server's together, so here each has a server of its own.
#[derive(Default)]
pub struct PublicConnections {
    servers: JoinSet<()>,
    peers: HashMap<task::Id, Peer>,
}

impl PublicConnections {
    /// Takes connections until `leave`, and closes the port. They are served for as long as the result is kept.
    pub async fn accept(listener: Listener, routes: Routes, leave: &CancellationToken) -> Self {
        let (mut connections, mut incoming) = (Self::default(), pin!(listener.incoming()));
        loop {
            tokio::select! {
                () = leave.cancelled() => return connections,
                Some(Ok(connection)) = incoming.next() => {
                    let peer = connection.connect_info();
                    let alone = stream::iter([Ok(connection)]).chain(stream::pending());
                    let server = connections.servers.spawn(serve_until(alone, routes.clone(), peer.dismissal.clone()));
                    connections.peers.insert(server.id(), peer);
                }
                Some(ended) = connections.servers.join_next_with_id() => {
                    connections.peers.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
                }
            }
        }
    }

    /// Sends away `per_second` of them, or as many more as it takes to end `within` the time.
    pub async fn dismiss(&self, per_second: u32, within: Duration) {
        let rate = Rate::to_finish(self.peers.len(), within, per_second);
        let (mut pacer, start) = (Pacer::default(), Instant::now());
        for peer in self.peers.values().filter(|peer| !peer.is_dismissed()) {
            sleep_until(start + pacer.reserve(rate, start.into_std())).await;
            peer.dismissal.cancel();
        }
    }

    /// Lets calls under way finish.
    pub async fn finish(self) {
        let _ = timeout(DRAIN, self.servers.join_all()).await;
    }
}
