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
use mcdata_tls::{TlsStream, certificate_names};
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
    rejection::copied_headers,
    routes::Routes,
    transaction::LIFETIME,
};

/// A peer that leaves more than this unread is cut off.
const MAX_QUEUED_BYTES: usize = 8 << 20;
/// With this many requests unanswered, the connection is not read, which slows the peer down.
const MAX_UNANSWERED: usize = 256;
/// A connection of the core carries many users, whom the application limits one by one.
const CORE_FACTOR: usize = 32;
const READ_BYTES: usize = 16 * 1024;
/// Messages are joined into one write up to this size, which is all that an urgent one can wait behind.
const WRITE_BYTES: usize = 32 * 1024;
/// A write of its own would double the cost of refusing a request in an overload.
const REFUSAL_DELAY: Duration = Duration::from_millis(200);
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

#[derive(Default)]
struct SendQueue {
    urgent: VecDeque<Bytes>,
    ordinary: VecDeque<Bytes>,
    bytes: usize,
    /// Whether anything but a refusal from the gate is in it.
    is_awaited: bool,
    /// When those go by themselves.
    held_until: Option<Instant>,
}

impl SendQueue {
    fn push(&mut self, message: Bytes, urgent: bool) {
        self.bytes += message.len();
        if urgent { &mut self.urgent } else { &mut self.ordinary }.push_back(message);
    }

    /// Until when the writer is to wait for more.
    fn hold(&self) -> Option<Instant> {
        self.held_until
            .filter(|until| !self.is_awaited && self.bytes < WRITE_BYTES && Instant::now() < *until)
    }

    fn next_write(&mut self) -> Vec<u8> {
        let mut write = Vec::with_capacity(self.bytes.min(WRITE_BYTES));
        while write.len() < WRITE_BYTES
            && let Some(message) = self.urgent.pop_front().or_else(|| self.ordinary.pop_front())
        {
            write.extend_from_slice(&message);
        }
        self.bytes -= write.len();
        if self.bytes == 0 {
            (self.is_awaited, self.held_until) = (false, None);
        }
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
    pub(crate) accepted: bool,
    /// By how much its limits are raised.
    scale: usize,
    pub(crate) certificate_names: Vec<String>,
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
        Self::start_as(Vec::new(), stream, ends, place, shared)
    }

    pub(crate) fn start_tls(
        stream: TlsStream<TcpStream>,
        ends: Ends,
        place: Option<OwnedSemaphorePermit>,
        shared: &Arc<Shared>,
    ) -> Flow {
        Self::start_as(certificate_names(&stream), stream, ends, place, shared)
    }

    fn start_as(
        certificate_names: Vec<String>,
        stream: impl AsyncRead + AsyncWrite + Send + 'static,
        ends: Ends,
        place: Option<OwnedSemaphorePermit>,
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
            accepted: place.is_some(),
            is_stranger: (place.is_some() && core.is_none()).into(),
        });
        let number = uuid::Uuid::new_v4().as_u64_pair().1;
        let id = FlowId { transport: ends.transport, remote: ends.remote, connection: number };
        let flow = Flow { id, link: Link::Tcp(connection.clone()), core, strand: None };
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
            && self.unanswered.available_permits() == MAX_UNANSWERED * self.scale
        {
            self.closed.cancel();
        }
        self.closed.is_cancelled()
    }

    pub(crate) fn send(&self, message: Bytes, urgent: bool) {
        let mut queue = self.queue.lock();
        if queue.bytes > MAX_QUEUED_BYTES * self.scale {
            self.closed.cancel();
        } else {
            queue.push(message, urgent);
            queue.is_awaited = true;
            self.queued.notify_one();
        }
    }

    /// It goes with whatever is written next, or after [`REFUSAL_DELAY`].
    fn send_later(&self, message: Bytes) {
        let mut queue = self.queue.lock();
        if queue.bytes > MAX_QUEUED_BYTES * self.scale {
            self.closed.cancel();
        } else {
            queue.push(message, false);
            // Only the first wakes the writer.
            if queue.held_until.is_none() {
                queue.held_until = Some(Instant::now() + REFUSAL_DELAY);
                self.queued.notify_one();
            }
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
                let gate = shared.gate.get().filter(|_| bytes.starts_with(b"MESSAGE "));
                if let Some(refusal) = gate.and_then(|gate| gate(&bytes)) {
                    copied_headers(&bytes)
                        .into_iter()
                        .for_each(|copied| self.send_later(refusal.encode(&copied)));
                    return Ok(());
                }
                if let Some(request) = receive(bytes, flow) {
                    let permit = self.unanswered.clone().acquire_owned().await.map_err(io::Error::other)?;
                    shared.hand_over(Incoming::new(*request, flow.clone(), Slot::Connection(Some(permit))));
                }
            }
        }
        Ok(())
    }

    async fn write(&self, mut writer: impl AsyncWrite + Unpin) -> io::Result<()> {
        loop {
            let hold = self.queue.lock().hold();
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
    use tokio::io::{AsyncBufReadExt, BufReader};

    use super::*;
    use crate::{Config, Endpoint, Reply, Status};

    #[test]
    fn an_urgent_message_overtakes_those_that_wait() {
        let mut queue = SendQueue::default();
        for (message, urgent) in [("a", false), ("b", false), ("X", true), ("Y", true)] {
            queue.push(message.into(), urgent);
        }
        assert_eq!((queue.next_write(), queue.bytes), (b"XYab".to_vec(), 0));
    }

    #[tokio::test]
    async fn the_gate_refuses_a_message_unparsed_and_lets_the_rest_through() {
        let (endpoint, mut requests) = Endpoint::new(Config::default());
        let refusal = Arc::new(Reply::new(Status(503)).header("Retry-After", 1));
        endpoint.set_gate(Box::new(move |bytes| bytes.ends_with(b"shed").then(|| refusal.clone())));
        let address = endpoint.listen(([127, 0, 0, 1], 0).into()).unwrap();
        let mut client = BufReader::new(TcpStream::connect(address).await.unwrap());
        let mut ask = async |method: &str, body: &str| {
            let request = format!(
                "{method} sip:a@b SIP/2.0\r\nv: SIP/2.0/TCP h;branch=z9hG4bK{method}{body}\r\nf: <sip:c@b>;tag=1\r\n\
                 t: <sip:a@b>\r\ni: {body}\r\nCSeq: 1 {method}\r\nMax-Forwards: 70\r\nc: a/b\r\nl: 4\r\n\r\n{body}"
            );
            client.write_all(request.as_bytes()).await.unwrap();
            let mut response = String::new();
            while !response.ends_with("\r\n\r\n") {
                timeout(LIFETIME, client.read_line(&mut response)).await.unwrap().unwrap();
            }
            response
        };
        tokio::spawn(async move {
            while let Some(incoming) = requests.recv().await {
                incoming.responder.send(&Reply::new(Status(200)));
            }
        });

        let refused = ask("MESSAGE", "shed").await;
        for part in ["SIP/2.0 503 ", "Call-ID: shed\r\n", "To: <sip:a@b>;tag=", "Retry-After: 1\r\n"] {
            assert!(refused.contains(part), "{refused}");
        }
        assert!(ask("MESSAGE", "keep").await.starts_with("SIP/2.0 200 "));
        assert!(ask("PUBLISH", "shed").await.starts_with("SIP/2.0 200 "));
    }
}
