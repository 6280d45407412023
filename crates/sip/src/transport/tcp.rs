//! SIP over TCP: one task per connection, which holds no buffer while the connection is idle.

use std::{collections::VecDeque, io, net::SocketAddr, sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive, Type};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::{Notify, Semaphore},
    time::{Instant, sleep, timeout, timeout_at},
};
use tokio_util::sync::CancellationToken;

use super::{canonical, open, receive, reject};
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

pub(crate) fn bind_listener(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = open(address, Type::STREAM)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    TcpListener::from_std(socket.into())
}

pub(crate) async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    while let Some(accepted) = shared.stop.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((_, peer)) if shared.connections.read().len() >= shared.config.max_connections => {
                tracing::debug!(%peer, "refused a connection: the limit is reached");
            }
            Ok((stream, peer)) => {
                if let Err(error) = Connection::start(stream, true, &shared) {
                    tracing::debug!(%peer, %error, "a connection ended as it began");
                }
            }
            Err(error) => {
                // Most likely out of file descriptors, which an immediate retry does not cure.
                tracing::warn!(%error, "could not accept a SIP connection");
                sleep(Duration::from_millis(250)).await;
            }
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
}

impl Connection {
    pub(crate) fn start(stream: TcpStream, accepted: bool, shared: &Arc<Shared>) -> io::Result<Flow> {
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE)?;
        let connection = Arc::new(Self {
            advertised: shared.config.advertise.unwrap_or(canonical(stream.local_addr()?)),
            routes: Routes::default(),
            closed: shared.stop.child_token(),
            queue: Mutex::default(),
            queued: Notify::new(),
            unanswered: Arc::new(Semaphore::new(MAX_UNANSWERED)),
            accepted,
        });
        let (remote, number) = (canonical(stream.peer_addr()?), uuid::Uuid::new_v4().as_u64_pair().1);
        let id = FlowId { transport: Transport::Tcp, remote, connection: number };
        let flow = Flow { id, link: Link::Tcp(connection.clone()) };
        shared.connections.write().insert(id, flow.clone());
        shared.tasks.spawn(connection.run(stream, flow.clone(), shared.clone()));
        Ok(flow)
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

    async fn run(self: Arc<Self>, mut stream: TcpStream, flow: Flow, shared: Arc<Shared>) {
        let (mut reader, writer) = stream.split();
        let read = async {
            if let Some(Err(error)) =
                self.closed.run_until_cancelled(self.read(&reader, &flow, &shared)).await
            {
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

    async fn read(&self, reader: &ReadHalf<'_>, flow: &Flow, shared: &Shared) -> io::Result<()> {
        let mut framer = Framer::default();
        let mut message_deadline = None;
        loop {
            match message_deadline {
                Some(deadline) => timeout_at(deadline, reader.readable()).await??,
                None => reader.readable().await?,
            }
            framer.buffer.reserve(READ_BYTES);
            match reader.try_read_buf(&mut framer.buffer) {
                Ok(0) => return Ok(()),
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                _ => {}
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

    async fn write(&self, mut writer: WriteHalf<'_>) -> io::Result<()> {
        loop {
            let write = self.queue.lock().next_write();
            if !write.is_empty() {
                writer.write_all(&write).await?;
            } else if self.closed.is_cancelled() {
                return writer.shutdown().await;
            } else {
                self.closed.run_until_cancelled(self.queued.notified()).await;
            }
        }
    }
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
