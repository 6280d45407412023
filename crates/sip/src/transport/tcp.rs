//! SIP over TCP and TLS: one task per connection, which holds no buffer of its own while the connection is idle.

use std::{
    collections::VecDeque,
    future::{pending, poll_fn},
    io,
    mem::MaybeUninit,
    net::SocketAddr,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Poll, ready},
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf},
    net::TcpStream,
    sync::{Notify, OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep, timeout, timeout_at},
};
use tokio_util::sync::CancellationToken;

use super::{canonical, receive, reject};
use crate::{
    Flow, FlowId, Incoming, Transport,
    endpoint::Shared,
    flow::Link,
    framer::{Frame, Framer},
    incoming::Slot,
    routes::Routes,
    transaction::LIFETIME,
};

/// A peer that leaves more than this unread is cut off.
const MAX_QUEUED_BYTES: usize = 8 << 20;
/// With this many requests unanswered, the connection is not read, which slows the peer down.
const MAX_UNANSWERED: usize = 256;
const READ_BYTES: usize = 16 * 1024;
/// Messages are joined into one write up to this size, which is all that an urgent one can wait behind.
const WRITE_BYTES: usize = 32 * 1024;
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

    /// The advertised port is that of UDP and TCP, so TLS keeps its own.
    fn advertised(&self, advertise: Option<SocketAddr>) -> SocketAddr {
        match advertise {
            Some(address) if self.transport == Transport::Tls => (address.ip(), self.local.port()).into(),
            Some(address) => address,
            None => self.local,
        }
    }
}

#[derive(Default)]
struct SendQueue {
    urgent: VecDeque<Bytes>,
    ordinary: VecDeque<Bytes>,
    bytes: usize,
}

impl SendQueue {
    fn push(&mut self, message: Bytes, urgent: bool) {
        self.bytes += message.len();
        if urgent { &mut self.urgent } else { &mut self.ordinary }.push_back(message);
    }

    fn next_write(&mut self) -> Vec<u8> {
        let mut write = Vec::with_capacity(self.bytes.min(WRITE_BYTES));
        while write.len() < WRITE_BYTES
            && let Some(message) = self.urgent.pop_front().or_else(|| self.ordinary.pop_front())
        {
            write.extend_from_slice(&message);
        }
        self.bytes -= write.len();
        write
    }
}

pub(crate) struct Connection {
    pub(crate) advertised: SocketAddr,
    pub(crate) routes: Routes,
    pub(crate) closed: CancellationToken,
    queue: Mutex<SendQueue>,
    queued: Notify,
    unanswered: Arc<Semaphore>,
    /// Only the accepting end answers pings, or two ends would answer each other's answers.
    accepted: bool,
    is_stranger: AtomicBool,
}

impl Connection {
    /// A connection that was accepted has a `place` among those that are allowed.
    pub(crate) fn start(
        stream: impl AsyncRead + AsyncWrite + Send + 'static,
        ends: Ends,
        place: Option<OwnedSemaphorePermit>,
        shared: &Arc<Shared>,
    ) -> Flow {
        let connection = Arc::new(Self {
            advertised: ends.advertised(shared.config.advertise),
            routes: Routes::default(),
            closed: shared.stop.child_token(),
            queue: Mutex::default(),
            queued: Notify::new(),
            unanswered: Arc::new(Semaphore::new(MAX_UNANSWERED)),
            accepted: place.is_some(),
            is_stranger: place.is_some().into(),
        });
        let number = uuid::Uuid::new_v4().as_u64_pair().1;
        let id = FlowId { transport: ends.transport, remote: ends.remote, connection: number };
        let flow = Flow { id, link: Link::Tcp(connection.clone()) };
        shared.connections.write().insert(id, flow.clone());
        shared.tasks.spawn(connection.run(tokio::io::split(stream), place, flow.clone(), shared.clone()));
        flow
    }

    pub(crate) fn vouch(&self) {
        self.is_stranger.store(false, Ordering::Relaxed);
    }

    /// Leaves it open while it has a call, or a request that awaits its answer in either direction.
    pub(crate) fn close_if_quiet(&self) -> bool {
        // Held throughout, so that no transaction starts in between.
        let tables = self.routes.0.lock();
        if tables.transactions.is_empty()
            && tables.invites.is_empty()
            && tables.dialogs.is_empty()
            && self.unanswered.available_permits() == MAX_UNANSWERED
        {
            self.closed.cancel();
        }
        self.closed.is_cancelled()
    }

    pub(crate) fn send(&self, message: Bytes, urgent: bool) {
        let mut queue = self.queue.lock();
        if queue.bytes > MAX_QUEUED_BYTES {
            self.closed.cancel();
        } else {
            queue.push(message, urgent);
            self.queued.notify_one();
        }
    }

    async fn run(
        self: Arc<Self>,
        (mut reader, writer): (impl AsyncRead + Unpin, impl AsyncWrite + Unpin),
        _place: Option<OwnedSemaphorePermit>,
        flow: Flow,
        shared: Arc<Shared>,
    ) {
        let read = async {
            let outcome = tokio::select! {
                biased;
                () = self.closed.cancelled() => Ok(()),
                () = self.outstays(shared.config.stranger_timeout) => Err(io::Error::other("no log-on in time")),
                outcome = self.read(&mut reader, &flow, &shared) => outcome,
            };
            if let Err(error) = outcome {
                tracing::debug!(peer = %flow.id.remote, %error, "closing a SIP connection");
            }
            shared.connections.write().remove(&flow.id);
            // A peer that has only stopped sending still gets the answers to what it sent.
            let _ = timeout(LINGER, self.unanswered.acquire_many(MAX_UNANSWERED as u32)).await;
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
        tokio::join!(read, write);
        // Closing with bytes unread would reset the connection, and the peer could lose the last response.
        let discard = async {
            let mut ignored = vec![0; READ_BYTES];
            while reader.read(&mut ignored).await.is_ok_and(|length| length > 0) {}
        };
        let _ = shared.stop.run_until_cancelled(timeout(LINGER, discard)).await;
    }

    /// Resolves only if the peer is still a stranger after `allowed`.
    async fn outstays(&self, allowed: Option<Duration>) {
        if let Some(allowed) = allowed {
            sleep(allowed).await;
            if self.is_stranger.load(Ordering::Relaxed) {
                return;
            }
        }
        pending().await
    }

    async fn read(
        &self,
        reader: &mut (impl AsyncRead + Unpin),
        flow: &Flow,
        shared: &Shared,
    ) -> io::Result<()> {
        let mut framer = Framer::default();
        let mut message_deadline = None;
        loop {
            let more = read_into(reader, &mut framer.buffer);
            let length = match message_deadline {
                Some(deadline) => timeout_at(deadline, more).await??,
                None => more.await?,
            };
            if length == 0 {
                return Ok(());
            }
            while let Some(frame) = framer.next() {
                message_deadline = None;
                self.on_frame(frame, flow, shared).await?;
            }
            message_deadline =
                framer.is_midway().then(|| message_deadline.unwrap_or_else(|| Instant::now() + LIFETIME));
            if framer.buffer.is_empty() {
                framer.buffer = BytesMut::new();
            }
            tokio::task::consume_budget().await;
        }
    }

    async fn on_frame(&self, frame: Frame, flow: &Flow, shared: &Shared) -> io::Result<()> {
        match frame {
            Frame::Ping if self.accepted => self.send(Bytes::from_static(b"\r\n"), true),
            Frame::Ping => {}
            Frame::Rejected { head, rejection, fatal } => {
                reject(&head, &rejection, flow);
                if fatal {
                    return Err(io::ErrorKind::InvalidData.into());
                }
            }
            Frame::Message(bytes) => {
                // Boxed, so that an idle connection's task has no room reserved for a request.
                if let Some(request) = receive(bytes, flow).map(Box::new) {
                    let permit = self.unanswered.clone().acquire_owned().await.map_err(io::Error::other)?;
                    shared.hand_over(Incoming::new(*request, flow.clone(), Slot::Connection(Some(permit))));
                }
            }
        }
        Ok(())
    }

    async fn write(&self, mut writer: impl AsyncWrite + Unpin) -> io::Result<()> {
        loop {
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

/// Reads by way of the stack, so that `buffer` grows only when there is something to put in it.
async fn read_into(reader: &mut (impl AsyncRead + Unpin), buffer: &mut BytesMut) -> io::Result<usize> {
    poll_fn(|context| {
        let mut space = [MaybeUninit::uninit(); READ_BYTES];
        let mut chunk = ReadBuf::uninit(&mut space);
        ready!(Pin::new(&mut *reader).poll_read(context, &mut chunk))?;
        buffer.extend_from_slice(chunk.filled());
        Poll::Ready(Ok(chunk.filled().len()))
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_urgent_message_overtakes_those_that_wait() {
        let mut queue = SendQueue::default();
        for (message, urgent) in [("a", false), ("b", false), ("X", true), ("Y", true)] {
            queue.push(message.into(), urgent);
        }
        assert_eq!((queue.next_write(), queue.bytes), (b"XYab".to_vec(), 0));
    }
}
