//! The listeners of one MSRP entity, and the sessions that connections can bind to.

use std::{collections::HashMap, io, net::SocketAddr, sync::Arc, time::Duration};

use mcdata_proxy::Balancers;
use mcdata_wire::msrp::Uri;
use parking_lot::Mutex;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Notify, Semaphore},
    time::{sleep, timeout},
};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{
    Channel, Tls,
    channel::Session,
    connection::{self, BIND_TIMEOUT},
    random_id,
};

const MAX_CONNECTIONS: usize = 50_000;

pub(crate) struct Shared {
    /// By session ID, which is unguessable. A session and its successors share one, and the newest is last.
    pub(crate) sessions: Mutex<HashMap<String, Vec<Arc<Session>>>>,
    /// Told whenever a session gets a successor.
    pub(crate) reopened: Notify,
    pub(crate) connection_permits: Arc<Semaphore>,
    balancers: Balancers,
    stop: CancellationToken,
}

/// Dropping it closes its listeners. Sessions go on.
pub struct Endpoint {
    shared: Arc<Shared>,
    _stop: DropGuard,
}

impl Default for Endpoint {
    fn default() -> Self {
        Self::behind(Balancers::default())
    }
}

impl Endpoint {
    /// Takes the PROXY header off each connection from one of `balancers`.
    pub fn behind(balancers: Balancers) -> Self {
        let stop = CancellationToken::new();
        let shared = Shared {
            sessions: Mutex::default(),
            reopened: Notify::new(),
            connection_permits: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
            balancers,
            stop: stop.clone(),
        };
        Self { shared: Arc::new(shared), _stop: stop.drop_guard() }
    }

    /// Returns the address that is bound.
    pub fn listen(&self, address: SocketAddr, tls: Option<Tls>) -> io::Result<SocketAddr> {
        let socket = if address.is_ipv4() {
            tokio::net::TcpSocket::new_v4()
        } else {
            tokio::net::TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let listener = socket.listen(4096)?;
        let bound = listener.local_addr()?;
        tokio::spawn(accept(listener, tls, self.shared.clone()));
        Ok(bound)
    }

    /// A session at `address`, whose messages may be up to `max_bytes` long.
    pub fn open(&self, address: SocketAddr, tls: bool, max_bytes: usize) -> Channel {
        Channel::new(self.shared.clone(), Uri::new(address, tls, random_id()), max_bytes)
    }

    /// A successor to the session at `uri`, for after a new offer (RFC 4975 5.4). The next connection that names the
    /// URI is the successor's, while one that the earlier session has goes on until that is dropped.
    pub fn reopen(&self, uri: Uri, max_bytes: usize) -> Channel {
        let channel = Channel::new(self.shared.clone(), uri, max_bytes);
        self.shared.reopened.notify_waiters();
        channel
    }

    pub fn connection_count(&self) -> usize {
        MAX_CONNECTIONS - self.shared.connection_permits.available_permits()
    }
}

async fn accept(listener: TcpListener, tls: Option<Tls>, shared: Arc<Shared>) {
    while let Some(accepted) = shared.stop.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((stream, _)) => drop(tokio::spawn(start_accepted(stream, tls.clone(), shared.clone()))),
            Err(error) => {
                // Most likely out of file descriptors, which an immediate retry does not cure.
                tracing::warn!(%error, "could not accept an MSRP connection");
                sleep(Duration::from_millis(250)).await;
            }
        }
    }
}

async fn start_accepted(mut stream: TcpStream, tls: Option<Tls>, shared: Arc<Shared>) -> io::Result<()> {
    let permit = shared.connection_permits.clone().try_acquire_owned().map_err(io::Error::other)?;
    stream.set_nodelay(true)?;
    shared.balancers.source_of(&mut stream).await?;
    match tls {
        Some(tls) => {
            connection::start(timeout(BIND_TIMEOUT, tls.accept(stream)).await??, true, shared, permit, None)
        }
        None => connection::start(stream, false, shared, permit, None),
    }
    Ok(())
}
