//! SIP over TCP and TLS: one task per connection, which holds no buffer of its own while the connection is idle.

mod deferral;
mod reading;

use std::{
    future::pending,
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU8, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use mcdata_tls::{TlsStream, certificate_names};
use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    sync::{Notify, OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep, timeout, timeout_at},
};
use tokio_util::sync::CancellationToken;

use super::{canonical, send_queue::SendQueue};
use crate::{Flow, FlowId, Transport, endpoint::Shared, flow::Link, routes::Routes};

/// A peer that leaves more than this unread is cut off.
const MAX_QUEUED_BYTES: usize = 8 << 20;
/// With this many requests unanswered, the connection is not read, which slows the peer down.
const MAX_UNANSWERED: usize = 256;
/// A connection of the core carries many users, whom the application limits one by one.
const CORE_FACTOR: usize = 32;
const READ_BYTES: usize = 16 * 1024;
const LINGER: Duration = Duration::from_secs(1);
/// Finds a peer that vanished without a word.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(15));

/// What is known of a connection before any handshake.
#[derive(Clone, Copy)]
pub(crate) struct Ends {
    transport: Transport,
    local: SocketAddr,
    pub(super) remote: SocketAddr,
}

impl Ends {
    /// Also sets the socket's options.
    pub(crate) fn prepare(stream: &TcpStream, transport: Transport) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        SockRef::from(stream).set_tcp_keepalive(&KEEPALIVE)?;
        Ok(Self { transport, local: canonical(stream.local_addr()?), remote: canonical(stream.peer_addr()?) })
    }

    /// Has Via and Contact name a port where connections are taken, rather than the one this came from.
    pub(crate) fn listens_on(&mut self, bound: SocketAddr) {
        self.local = if bound.ip().is_unspecified() { (self.local.ip(), bound.port()).into() } else { bound };
    }

    /// The advertised port is that of UDP and TCP, so TLS keeps its own.
    fn advertised(&self, advertise: Option<SocketAddr>) -> SocketAddr {
        match advertise {
            Some(address) if self.transport == Transport::Tls => (address.ip(), self.local.port()).into(),
            Some(address) => address,
            None => self.local,
        }
    }
}

/// Whether the reading of a connection may be put off. It only ever moves down this list.
enum ReadPriority {
    Unknown,
    Deferrable,
    Immediate,
}

pub(crate) struct Connection {
    pub(crate) advertised: SocketAddr,
    pub(crate) routes: Routes,
    pub(crate) closed: CancellationToken,
    queue: Mutex<SendQueue>,
    queued: Notify,
    unanswered: Arc<Semaphore>,
    /// Only the accepting end answers pings, or two ends would answer each other's answers.
    pub(crate) accepted: bool,
    /// By how much its limits are raised.
    scale: usize,
    pub(crate) certificate_names: Vec<String>,
    is_unauthenticated: AtomicBool,
    read_priority: AtomicU8,
    /// From an urgent request of ours until nothing is outstanding.
    owes_urgent_answer: AtomicBool,
    /// Ends a pause in reading.
    on_request_sent: Notify,
}

impl Connection {
    /// A connection that was accepted holds a `permit`, which counts it against the limit.
    pub(crate) fn start(
        stream: impl AsyncRead + AsyncWrite + Send + 'static,
        ends: Ends,
        permit: Option<OwnedSemaphorePermit>,
        shared: &Arc<Shared>,
    ) -> Flow {
        Self::start_as(Vec::new(), stream, ends, permit, shared)
    }

    pub(crate) fn start_tls(
        stream: TlsStream<TcpStream>,
        ends: Ends,
        permit: Option<OwnedSemaphorePermit>,
        shared: &Arc<Shared>,
    ) -> Flow {
        Self::start_as(certificate_names(&stream), stream, ends, permit, shared)
    }

    fn start_as(
        certificate_names: Vec<String>,
        stream: impl AsyncRead + AsyncWrite + Send + 'static,
        ends: Ends,
        permit: Option<OwnedSemaphorePermit>,
        shared: &Arc<Shared>,
    ) -> Flow {
        let core = shared.core.at(ends.remote.ip());
        let scale = if core.is_some() { CORE_FACTOR } else { 1 };
        let connection = Arc::new(Self {
            advertised: ends.advertised(shared.config.advertise),
            routes: Routes::default(),
            closed: shared.stop.child_token(),
            queue: Mutex::default(),
            queued: Notify::new(),
            unanswered: Arc::new(Semaphore::new(MAX_UNANSWERED * scale)),
            scale,
            certificate_names,
            accepted: permit.is_some(),
            is_unauthenticated: (permit.is_some() && core.is_none()).into(),
            read_priority: (if core.is_some() { ReadPriority::Immediate } else { ReadPriority::Unknown }
                as u8)
                .into(),
            owes_urgent_answer: false.into(),
            on_request_sent: Notify::new(),
        });
        let number = uuid::Uuid::new_v4().as_u64_pair().1;
        let id = FlowId { transport: ends.transport, remote: ends.remote, connection: number };
        let flow = Flow { id, link: Link::Tcp(connection.clone()), core, trunk_member: None };
        shared.connections.write().insert(id, flow.clone());
        shared.tasks.spawn(connection.run(tokio::io::split(stream), permit, flow.clone(), shared.clone()));
        flow
    }

    pub(crate) fn vouch(&self) {
        self.is_unauthenticated.store(false, Ordering::Relaxed);
    }

    pub(crate) fn carries_user(&self, may_be_urgent: bool) {
        self.read_priority.fetch_max(
            if may_be_urgent { ReadPriority::Immediate } else { ReadPriority::Deferrable } as u8,
            Ordering::Relaxed,
        );
    }

    fn can_wait(&self) -> bool {
        self.read_priority.load(Ordering::Relaxed) == ReadPriority::Deferrable as u8
            && !self.owes_urgent_answer.load(Ordering::Relaxed)
    }

    fn note_answers(&self) {
        if self.owes_urgent_answer.load(Ordering::Relaxed) {
            // CloseOnDrop throughout, so that no transaction starts in between.
            let tables = self.routes.0.lock();
            self.owes_urgent_answer.fetch_and(!tables.expects_nothing(), Ordering::Relaxed);
        }
    }

    /// Leaves it open while it has a call, or a request that awaits its answer in either direction.
    pub(crate) fn close_if_quiet(&self) -> bool {
        // CloseOnDrop throughout, so that no transaction starts in between.
        let tables = self.routes.0.lock();
        if tables.transactions.is_empty()
            && tables.has_no_call()
            && self.unanswered.available_permits() == MAX_UNANSWERED * self.scale
        {
            self.closed.cancel();
        }
        self.closed.is_cancelled()
    }

    pub(crate) fn send(&self, message: Bytes, urgent: bool) {
        if !message.starts_with(b"SIP/") {
            self.owes_urgent_answer.fetch_or(urgent, Ordering::Relaxed);
            self.on_request_sent.notify_waiters();
        }
        self.enqueue(|queue| queue.push(message, urgent));
    }

    /// `push` says whether the writer has to be woken.
    fn enqueue(&self, push: impl FnOnce(&mut SendQueue) -> bool) {
        let mut queue = self.queue.lock();
        if queue.bytes() > MAX_QUEUED_BYTES * self.scale {
            self.closed.cancel();
        } else if push(&mut queue) {
            self.queued.notify_one();
        }
    }

    async fn run(
        self: Arc<Self>,
        (mut reader, writer): (impl AsyncRead + Unpin, impl AsyncWrite + Unpin),
        _permit: Option<OwnedSemaphorePermit>,
        flow: Flow,
        shared: Arc<Shared>,
    ) {
        let read = async {
            let outcome = tokio::select! {
                biased;
                () = self.closed.cancelled() => Ok(()),
                () = self.authentication_expiry(shared.config.stranger_timeout) => Err(io::Error::other("no log-on in time")),
                outcome = self.read(&mut reader, &flow, &shared) => outcome,
            };
            if let Err(error) = outcome {
                tracing::debug!(peer = %flow.id.remote, %error, "closing a SIP connection");
            }
            shared.connections.write().remove(&flow.id);
            // A peer that has only stopped sending still gets the answers to what it sent.
            let _ = timeout(LINGER, self.unanswered.acquire_many((MAX_UNANSWERED * self.scale) as u32)).await;
            self.closed.cancel();
        };
        let write = async {
            let deadline = async {
                self.closed.cancelled().await;
                sleep(LINGER).await;
            };
            tokio::select! {
                _ = self.write(writer) => self.closed.cancel(),
                () = deadline => {}
            }
        };
        // In this order, what is refused after a pause shares a write with what was refused before it.
        tokio::join!(biased; read, write);
        // Closing with bytes unread would reset the connection, and the peer could lose the last response.
        let discard = async {
            let mut ignored = vec![0; READ_BYTES];
            while reader.read(&mut ignored).await.is_ok_and(|length| length > 0) {}
        };
        let _ = shared.stop.run_until_cancelled(timeout(LINGER, discard)).await;
    }

    /// Resolves only if the peer is still not authenticated after `allowed`.
    async fn authentication_expiry(&self, allowed: Option<Duration>) {
        if let Some(allowed) = allowed {
            sleep(allowed).await;
            if self.is_unauthenticated.load(Ordering::Relaxed) {
                return;
            }
        }
        pending().await
    }

    async fn write(&self, mut writer: impl AsyncWrite + Unpin) -> io::Result<()> {
        loop {
            let hold = self.queue.lock().hold(Instant::now);
            if let Some(until) = hold.filter(|_| !self.closed.is_cancelled()) {
                let _ = Box::pin(timeout_at(until, self.queued.notified())).await;
                continue;
            }
            let write = self.queue.lock().next_write();
            if !write.is_empty() {
                writer.write_all(&write).await?;
                writer.flush().await?;
            } else if self.closed.is_cancelled() {
                return writer.shutdown().await;
            } else {
                self.closed.run_until_cancelled(self.queued.notified()).await;
            }
        }
    }
}

#[cfg(test)]
mod tests;
