//! The sockets of one SIP entity.

use std::{
    collections::{HashMap, VecDeque},
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::{Arc, OnceLock},
    task::Waker,
    time::Duration,
};

use ipnet::IpNet;
use mcdata_limits::{Pacer, Rate};
use mcdata_proxy::Balancers;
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
    Flow, FlowId, Hop, Incoming, Reply, Status, StockReply, Transport, Trunk,
    core::Core,
    flow::Link,
    transport::{self, Connection, DatagramSocket, Ends},
};

/// Requests that wait for the application to take them. Beyond this they get 503.
const MAX_WAITING_REQUESTS: usize = 16_384;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const DRAIN_STEP: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct Config {
    /// The address for Via and Contact, when peers cannot reach the one that is bound.
    pub advertise: Option<SocketAddr>,
    /// Counts those that are accepted, from before any handshake.
    pub max_connections: usize,
    /// An accepted connection is closed after this, unless [`Flow::vouch`] has been called.
    pub stranger_timeout: Option<Duration>,
    /// Whom to expect when connecting over TLS.
    pub trust: Option<Trust>,
    /// For a [`Trunk`] over TLS: the certificate to show, and the authorities that vouch for its hosts.
    pub credentials: Option<Credentials>,
    /// The networks of the SIP core; see [`Flow::is_core`].
    pub core: Vec<IpNet>,
    /// A connection from one of these is taken to be from the address that its PROXY header gives.
    pub balancers: Balancers,
    /// Without one, every connection is read as soon as it can be.
    pub deferrer: Option<Deferrer>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            advertise: None,
            max_connections: 100_000,
            stranger_timeout: None,
            trust: None,
            credentials: None,
            core: Vec::new(),
            balancers: Balancers::default(),
            deferrer: None,
        }
    }
}

/// Is shown each MESSAGE on a connection before it is parsed, and may give a refusal to answer it with.
pub type Gate = Box<dyn Fn(&[u8]) -> Option<Arc<StockReply>> + Send + Sync>;

/// Wakes a task when its turn comes. The task reads a connection that can bring nothing urgent.
pub type Deferrer = Arc<dyn Fn(Waker) + Send + Sync>;

pub(crate) struct Shared {
    pub(crate) gate: OnceLock<Gate>,
    pub(crate) config: Config,
    pub(crate) core: Arc<Core>,
    pub(crate) connections: RwLock<HashMap<FlowId, Flow>>,
    pub(crate) connection_permits: Arc<Semaphore>,
    pub(crate) stop_accepting: CancellationToken,
    pub(crate) stop: CancellationToken,
    pub(crate) tasks: TaskTracker,
    sockets: RwLock<Vec<Arc<DatagramSocket>>>,
    /// Where connections are accepted.
    listeners: RwLock<Vec<(Transport, SocketAddr)>>,
    requests: mpsc::Sender<Incoming>,
}

impl Shared {
    pub(crate) fn dispatch(&self, incoming: Incoming) {
        let Some(incoming) = incoming.flow.clone().calls().on_request(incoming) else { return };
        if let Err(refused) = self.requests.try_send(incoming) {
            refused
                .into_inner()
                .responder
                .send(&Reply::new(Status::SERVICE_UNAVAILABLE).header("Retry-After", 1));
        }
    }

    fn datagram_flow(&self, remote: SocketAddr, local: Option<SocketAddr>) -> Option<Flow> {
        let sockets = self.sockets.read();
        let best = sockets.iter().filter_map(|socket| Some((socket.affinity(remote, local)?, socket)));
        best.max_by_key(|(affinity, _)| *affinity).map(|(_, socket)| socket.flow(remote, local))
    }

    /// A flow whose Via and Contact name a port that this end listens on, if it has one for that transport.
    pub(crate) async fn dial(
        self: &Arc<Self>,
        transport: Transport,
        remote: SocketAddr,
        trust: Option<&Trust>,
    ) -> io::Result<Flow> {
        if transport == Transport::Udp {
            let flow = self.datagram_flow(remote, None);
            return flow.ok_or_else(|| io::Error::other("no UDP port is open that can reach it"));
        }
        let stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(remote)).await??;
        let mut ends = Ends::prepare(&stream, transport)?;
        let suits = |(kind, bound): &&(Transport, SocketAddr)| {
            *kind == transport && (bound.is_ipv4() == remote.is_ipv4() || bound.ip().is_unspecified())
        };
        self.listeners.read().iter().find(suits).into_iter().for_each(|(_, bound)| ends.listens_on(*bound));
        if transport == Transport::Tcp {
            return Ok(Connection::start(stream, ends, None, self));
        }
        let trust = trust.ok_or_else(|| io::Error::other("TLS needs an authority to trust"))?;
        Ok(Connection::start_tls(trust.connect(stream, Protocol::Text).await?, ends, None, self))
    }
}

/// Closes its sockets when it is dropped.
pub struct Endpoint {
    pub(crate) shared: Arc<Shared>,
    _stop: DropGuard,
}

impl Endpoint {
    /// The receiver yields the requests of each flow in the order they arrived, without retransmissions,
    /// CANCELs, the ACKs that are expected on that flow, and the requests within a [`Call`](crate::Call) on it.
    pub fn new(config: Config) -> (Self, mpsc::Receiver<Incoming>) {
        let (requests, receiver) = mpsc::channel(MAX_WAITING_REQUESTS);
        let stop = CancellationToken::new();
        let shared = Shared {
            connection_permits: Semaphore::new(config.max_connections.min(Semaphore::MAX_PERMITS)).into(),
            gate: OnceLock::new(),
            core: Core::new(config.core.clone()),
            config,
            stop_accepting: stop.child_token(),
            connections: RwLock::default(),
            stop: stop.clone(),
            tasks: TaskTracker::new(),
            sockets: RwLock::default(),
            listeners: RwLock::default(),
            requests,
        };
        (Self { shared: Arc::new(shared), _stop: stop.drop_guard() }, receiver)
    }

    /// Only the first call counts.
    pub fn set_gate(&self, gate: Gate) {
        let _ = self.shared.gate.set(gate);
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
            self.shared.listeners.write().push((Transport::Tcp, bound));
            self.shared.tasks.spawn(transport::accept(listener, None, self.shared.clone()));
            return Ok(bound);
        }
    }

    /// Listens on TLS, and returns the address. If `credentials` have authorities, callers are asked for a
    /// certificate, but need not show one.
    pub fn listen_tls(&self, address: SocketAddr, credentials: Credentials) -> io::Result<SocketAddr> {
        let listener = transport::bind_listener(address)?;
        let bound = listener.local_addr()?;
        self.shared.listeners.write().push((Transport::Tls, bound));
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
                Ok(DatagramSocket::start((any, 0).into(), Some(remote), &self.shared)?.flow(remote, None))
            }
            _ => self.shared.dial(transport, remote, self.shared.config.trust.as_ref()).await,
        }
    }

    /// `hops` are in order of preference.
    pub fn trunk(&self, hops: Vec<Hop>) -> Trunk {
        Trunk::start(hops, false, &self.shared)
    }

    /// Like [`Self::trunk`], but it never leaves the networks of the core.
    pub fn trunk_to_core(&self, hops: Vec<Hop>) -> Trunk {
        Trunk::start(hops, true, &self.shared)
    }

    /// A connection that is still open, or a UDP flow from a listening socket that can reach the peer. That is the
    /// socket most like `local`, the [address that the peer talks to](Flow::datagram_address), since its NAT lets no
    /// other through.
    pub fn flow(&self, id: FlowId, local: Option<SocketAddr>) -> Option<Flow> {
        match id.transport {
            Transport::Tcp | Transport::Tls => self.shared.connections.read().get(&id).cloned(),
            Transport::Udp => self.shared.datagram_flow(id.remote, local),
        }
    }

    pub fn connection_count(&self) -> usize {
        self.shared.connections.read().len()
    }

    /// Takes no more connections, and closes `per_second` of those it has taken, or as many more as it takes to
    /// end `within` the time, so that their peers do not all come back at once. One that is in use is passed over.
    pub async fn drain(&self, per_second: u32, within: Duration) {
        self.shared.stop_accepting.cancel();
        let mut open: VecDeque<Flow> = self.shared.connections.read().values().cloned().collect();
        open.retain(|flow| matches!(&flow.link, Link::Tcp(connection) if connection.accepted));
        let rate = Rate::to_finish(open.len(), within.max(DRAIN_STEP), per_second);
        let (mut pacer, start) = (Pacer::default(), Instant::now().into_std());
        let elapsed = || Instant::now().into_std() - start;
        while !open.is_empty() && elapsed() < within {
            // All are counted from the start, so the time that a busy connection left unused is made up later.
            let step_end = elapsed() + DRAIN_STEP;
            for _ in 0..open.len() {
                let Some(flow) = open.pop_front_if(|_| pacer.debt(start) < step_end) else { break };
                match &flow.link {
                    // Left open for the BYEs that end the calls.
                    _ if flow.is_core() && !flow.calls().0.lock().dialogs.is_empty() => open.push_back(flow),
                    Link::Tcp(connection) if !connection.close_if_quiet() => open.push_back(flow),
                    _ => pacer.spend(rate.interval, start),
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
