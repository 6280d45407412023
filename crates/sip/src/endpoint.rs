//! The sockets of one SIP entity.

use std::{
    collections::{HashMap, VecDeque},
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use mcdata_tls::{Credentials, Protocol, Trust};
use parking_lot::RwLock;
use tokio::{
    net::TcpStream,
    sync::{Semaphore, mpsc},
    time::{Instant, sleep, timeout},
};
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::TaskTracker,
};

use crate::{
    Flow, FlowId, Incoming, Reply, Status, Transport,
    flow::Link,
    transport::{self, Connection, DatagramSocket, Ends},
};

/// Requests that wait for the application to take them. Beyond this they get 503.
const MAX_WAITING_REQUESTS: usize = 16_384;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const DRAIN_STEP: Duration = Duration::from_millis(50);

#[derive(Debug, Clone)]
pub struct Config {
    /// The address for Via and Contact, when peers cannot reach the one that is bound.
    pub advertise: Option<SocketAddr>,
    /// Counts those that are accepted, from before any handshake.
    pub max_connections: usize,
    /// An accepted connection is closed after this, unless [`Flow::vouch`] has been called.
    pub stranger_timeout: Option<Duration>,
    /// Whom to expect when connecting over TLS.
    pub trust: Option<Trust>,
}

impl Default for Config {
    fn default() -> Self {
        Self { advertise: None, max_connections: 100_000, stranger_timeout: None, trust: None }
    }
}

pub(crate) struct Shared {
    pub(crate) config: Config,
    pub(crate) connections: RwLock<HashMap<FlowId, Flow>>,
    pub(crate) room: Arc<Semaphore>,
    pub(crate) stop_accepting: CancellationToken,
    pub(crate) stop: CancellationToken,
    pub(crate) tasks: TaskTracker,
    sockets: RwLock<Vec<Arc<DatagramSocket>>>,
    requests: mpsc::Sender<Incoming>,
}

impl Shared {
    pub(crate) fn hand_over(&self, incoming: Incoming) {
        let Some(incoming) = incoming.flow.clone().routes().on_request(incoming) else { return };
        if let Err(refused) = self.requests.try_send(incoming) {
            refused
                .into_inner()
                .responder
                .send(&Reply::new(Status::SERVICE_UNAVAILABLE).header("Retry-After", 1));
        }
    }
}

/// Closes its sockets when it is dropped.
pub struct Endpoint {
    shared: Arc<Shared>,
    _stop: DropGuard,
}

impl Endpoint {
    /// The receiver yields the requests of each flow in the order they arrived, without retransmissions,
    /// ACKs, CANCELs and those within a [`Call`](crate::Call).
    pub fn new(config: Config) -> (Self, mpsc::Receiver<Incoming>) {
        let (requests, receiver) = mpsc::channel(MAX_WAITING_REQUESTS);
        let stop = CancellationToken::new();
        let shared = Shared {
            room: Semaphore::new(config.max_connections.min(Semaphore::MAX_PERMITS)).into(),
            config,
            stop_accepting: stop.child_token(),
            connections: RwLock::default(),
            stop: stop.clone(),
            tasks: TaskTracker::new(),
            sockets: RwLock::default(),
            requests,
        };
        (Self { shared: Arc::new(shared), _stop: stop.drop_guard() }, receiver)
    }

    /// Listens on UDP and TCP, and returns the address. Port 0 picks one that is free on both.
    pub fn listen(&self, address: SocketAddr) -> io::Result<SocketAddr> {
        let mut attempts_left = if address.port() == 0 { 16 } else { 1 };
        loop {
            let listener = transport::bind_listener(address)?;
            let bound = listener.local_addr()?;
            attempts_left -= 1;
            match DatagramSocket::start(bound, None, &self.shared) {
                Ok(socket) => self.shared.sockets.write().push(socket),
                Err(_) if attempts_left > 0 => continue,
                Err(error) => return Err(error),
            }
            self.shared.tasks.spawn(transport::accept(listener, None, self.shared.clone()));
            return Ok(bound);
        }
    }

    /// Listens on TLS, and returns the address.
    pub fn listen_tls(&self, address: SocketAddr, credentials: Credentials) -> io::Result<SocketAddr> {
        let listener = transport::bind_listener(address)?;
        let bound = listener.local_addr()?;
        self.shared.tasks.spawn(transport::accept(listener, Some(credentials), self.shared.clone()));
        Ok(bound)
    }

    /// Opens a flow from a port of its own.
    pub async fn connect(&self, transport: Transport, remote: SocketAddr) -> io::Result<Flow> {
        match transport {
            Transport::Udp => {
                let any = if remote.is_ipv4() {
                    IpAddr::from(Ipv4Addr::UNSPECIFIED)
                } else {
                    Ipv6Addr::UNSPECIFIED.into()
                };
                Ok(DatagramSocket::start((any, 0).into(), Some(remote), &self.shared)?.flow(remote))
            }
            Transport::Tcp => {
                let stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(remote)).await??;
                let ends = Ends::prepare(&stream, transport)?;
                Ok(Connection::start(stream, ends, None, &self.shared))
            }
            Transport::Tls => {
                let trust = self.shared.config.trust.as_ref();
                let trust = trust.ok_or_else(|| io::Error::other("TLS needs an authority to trust"))?;
                let stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(remote)).await??;
                let ends = Ends::prepare(&stream, transport)?;
                Ok(Connection::start(trust.connect(stream, Protocol::Text).await?, ends, None, &self.shared))
            }
        }
    }

    /// A connection that is still open, or a UDP flow from a listening socket that can reach the peer.
    pub fn flow(&self, id: FlowId) -> Option<Flow> {
        match id.transport {
            Transport::Tcp | Transport::Tls => self.shared.connections.read().get(&id).cloned(),
            Transport::Udp => {
                let sockets = self.shared.sockets.read();
                let best = sockets.iter().filter_map(|socket| Some((socket.affinity(id.remote)?, socket)));
                best.max_by_key(|(affinity, _)| *affinity).map(|(_, socket)| socket.flow(id.remote))
            }
        }
    }

    pub fn connection_count(&self) -> usize {
        self.shared.connections.read().len()
    }

    /// Takes no more connections, and closes `per_second` of those that are open, or as many more as it takes to
    /// end `within` the time, so that their peers do not all come back at once. One that is in use is passed over.
    pub async fn drain(&self, per_second: u32, within: Duration) {
        self.shared.stop_accepting.cancel();
        let mut open: VecDeque<Flow> = self.shared.connections.read().values().cloned().collect();
        let pace = f64::from(per_second).max(open.len() as f64 / within.max(DRAIN_STEP).as_secs_f64());
        let (start, mut closed) = (Instant::now(), 0);
        while !open.is_empty() && start.elapsed() < within {
            let due = (pace * (start.elapsed() + DRAIN_STEP).as_secs_f64()).ceil() as usize;
            for _ in 0..open.len() {
                let Some(flow) = open.pop_front_if(|_| closed < due) else { break };
                match &flow.link {
                    Link::Tcp(connection) if !connection.close_if_quiet() => open.push_back(flow),
                    _ => closed += 1,
                }
            }
            sleep(DRAIN_STEP).await;
        }
    }

    /// Closes every socket, after up to a second for what is still to be written.
    pub async fn close(&self) {
        self.shared.stop.cancel();
        self.shared.tasks.close();
        self.shared.tasks.wait().await;
    }
}
