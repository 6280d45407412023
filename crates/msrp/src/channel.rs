//! One session, from its URI to its connection.

use std::{
    collections::hash_map::Entry,
    io,
    net::SocketAddr,
    sync::{Arc, atomic::AtomicBool},
};

use bytes::Bytes;
use mcdata_wire::msrp::Uri;
use parking_lot::Mutex;
use tokio::{
    net::TcpStream,
    sync::{SetOnce, mpsc},
    time::timeout,
};

use crate::{
    Event, Receiver, SendError, Sender, TIMEOUT, Tls,
    connection::{self, BIND_TIMEOUT, Connection},
    endpoint::Shared,
};

/// With this many events unread, the connection is not read either.
const MAX_UNREAD: usize = 8;

#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error("cannot connect for MSRP: {0}")]
    Io(#[from] io::Error),
    #[error("the MSRP connection was not set up in time")]
    Timeout,
    #[error("the peer did not take the MSRP connection: {0}")]
    Binding(#[from] SendError),
}

/// Where to connect. The caller finds the address, so that it can decide whether that is allowed.
pub struct Dial {
    pub address: SocketAddr,
    /// What to trust, and the fingerprint that the peer gave in SDP.
    pub tls: Option<(Tls, Option<String>)>,
}

pub(crate) struct Session {
    pub(crate) local: Uri,
    pub(crate) max_bytes: usize,
    pub(crate) shows_progress: AtomicBool,
    pub(crate) peer: SetOnce<Vec<Uri>>,
    pub(crate) connection: SetOnce<Arc<Connection>>,
    /// The connection that binds the session takes this, so no second one can.
    pub(crate) events: Mutex<Option<mpsc::Sender<Event>>>,
}

impl Session {
    /// Whether the peer has this session ID. Hosts are not compared, as a NAT changes them.
    pub(crate) fn is_with(&self, id: &str) -> bool {
        self.peer.get().and_then(|path| path.last()).is_some_and(|end| end.session == id)
    }
}

/// Ends the session when the last handle on it has gone.
pub(crate) struct Lease {
    pub(crate) session: Arc<Session>,
    shared: Arc<Shared>,
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Entry::Occupied(mut all) =
            self.shared.sessions.lock().entry(self.session.local.session.clone())
        {
            all.get_mut().retain(|session| !Arc::ptr_eq(session, &self.session));
            if all.get().is_empty() {
                all.remove();
            }
        }
        if let Some(connection) = self.session.connection.get() {
            connection.on_session_ended.notify_one();
        }
    }
}

pub struct Channel {
    lease: Lease,
    events: mpsc::Receiver<Event>,
}

impl Channel {
    pub(crate) fn new(shared: Arc<Shared>, local: Uri, max_bytes: usize) -> Self {
        let (sender, events) = mpsc::channel(MAX_UNREAD);
        let session = Arc::new(Session {
            local,
            max_bytes,
            shows_progress: true.into(),
            peer: SetOnce::new(),
            connection: SetOnce::new(),
            events: Some(sender).into(),
        });
        shared.sessions.lock().entry(session.local.session.clone()).or_default().push(session.clone());
        Self { lease: Lease { session, shared }, events }
    }

    pub fn uri(&self) -> &Uri {
        &self.lease.session.local
    }

    /// Connects if there is a `dial`, and otherwise waits for the peer to.
    pub async fn start(self, peer: Vec<Uri>, dial: Option<Dial>) -> Result<(Sender, Receiver), ConnectError> {
        let (lease, is_active) = (Arc::new(self.lease), dial.is_some());
        let (host, to_path) =
            (peer.first().map(|hop| hop.host.clone()).unwrap_or_default(), Uri::join(&peer));
        let _ = lease.session.peer.set(peer);
        if let Some(dial) = dial {
            timeout(BIND_TIMEOUT, connect(dial, &host, &lease))
                .await
                .map_err(|_| ConnectError::Timeout)??;
        }
        let connection = timeout(TIMEOUT, lease.session.connection.wait())
            .await
            .map_err(|_| ConnectError::Timeout)?
            .clone();
        let sender = Sender::new(lease.clone(), connection, to_path);
        if is_active {
            // An empty SEND tells the peer which session the connection is for.
            sender.send("", Bytes::new(), Vec::new()).await?;
        }
        Ok((sender, Receiver::new(self.events, lease)))
    }
}

async fn connect(Dial { address, tls }: Dial, host: &str, lease: &Lease) -> io::Result<()> {
    let permit = lease.shared.connection_permits.clone().try_acquire_owned().map_err(io::Error::other)?;
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let (shared, session) = (lease.shared.clone(), Some(lease.session.clone()));
    match tls {
        Some((tls, fingerprint)) => {
            connection::start(tls.connect(stream, host, fingerprint).await?, true, shared, permit, session)
        }
        None => connection::start(stream, false, shared, permit, session),
    }
    Ok(())
}
