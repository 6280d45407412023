//! The GRE-in-UDP relay. A port serves many tunnels, told apart by the address that packets come from.

use std::{
    collections::{HashMap, HashSet},
    io,
    net::{IpAddr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use mcdata_platform::{
    BatchPacer,
    telemetry::{Counter, Metrics},
};
use mcdata_proto::internal::{MediaEnd, TunnelEnd, media_end};
use mcdata_wire::gre;
use parking_lot::{Mutex, RwLock};
use socket2::SockRef;
use tokio::{
    net::UdpSocket,
    task::{JoinSet, yield_now},
    time::Instant,
};

use super::meter::Meter;
use crate::{AddressRule, Config};

const PORTS_WHEN_UNSET: usize = 4;
/// Under a steady load a port is read this often, since waking costs more than a packet does.
const READ_INTERVAL: Duration = Duration::from_millis(1);
/// After this many packets at once, it is read again without a pause.
const FULL_ROUND: usize = 64;
const BUFFER_BYTES: usize = 4 << 20;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum RelayError {
    #[error("there is no IP connectivity stream, or its address is not allowed")]
    Address,
    #[error("another tunnel on this relay port already comes from that address and port")]
    SourceInUse,
}

struct Counters {
    bytes: Counter,
    packets: Counter,
    unknown_source: Counter,
    malformed: Counter,
    over_rate: Counter,
    over_allowance: Counter,
    unsent: Counter,
}

struct Port {
    socket: UdpSocket,
    advertised: SocketAddr,
    /// By source address.
    routes: RwLock<HashMap<SocketAddr, Arc<Direction>>>,
    /// How many tunnels each client has here.
    clients: Mutex<HashMap<String, usize>>,
}

/// Where packets from one end go.
pub(super) struct Direction {
    out: Arc<Port>,
    destination: Mutex<SocketAddr>,
    pub(super) meter: Mutex<Meter>,
    volume: Arc<Volume>,
}

/// The bytes that a tunnel has carried, both ways, and the most that it may.
pub(super) struct Volume {
    pub(super) carried: AtomicU64,
    pub(super) limit: AtomicU64,
}

pub(crate) struct Relay {
    ports: Vec<Arc<Port>>,
    own_addresses: HashSet<SocketAddr>,
    allowed: AddressRule,
    _readers: JoinSet<()>,
}

/// One client's use of a port.
pub(super) struct Allocation {
    port: Arc<Port>,
    client: String,
    source: Option<SocketAddr>,
}

impl Relay {
    pub(crate) fn open(config: &Config, metrics: &Metrics) -> io::Result<Self> {
        let drops = metrics.counters("relay_drops", "Packets that the relay did not pass on, by reason");
        let dropped = |reason| drops.get_or_create_owned(&[("reason", reason)]);
        let counters = Arc::new(Counters {
            bytes: metrics.register(
                "relay_bytes",
                "Bytes of IP packets that were relayed",
                Counter::default(),
            ),
            packets: metrics.register("relay_packets", "IP packets that were relayed", Counter::default()),
            unknown_source: dropped("unknown_source"),
            malformed: dropped("malformed"),
            over_rate: dropped("over_rate"),
            over_allowance: dropped("over_allowance"),
            unsent: dropped("unsent"),
        });
        let (mut ports, mut readers) = (Vec::new(), JoinSet::new());
        for number in config.tunnel_ports.clone().map_or(vec![0; PORTS_WHEN_UNSET], Iterator::collect) {
            let address = SocketAddr::new(config.msrp.ip(), number);
            let port = Port::bind(address, config.media_address).map_err(|error| {
                io::Error::new(error.kind(), format!("cannot listen for tunnels on {address}: {error}"))
            })?;
            readers.spawn(port.clone().read(counters.clone()));
            ports.push(port);
        }
        let own_addresses = ports
            .iter()
            .flat_map(|port| [Ok(port.advertised), port.socket.local_addr()])
            .collect::<io::Result<_>>()?;
        Ok(Self { ports, own_addresses, allowed: config.allowed.clone(), _readers: readers })
    }

    /// The port where the client has the fewest tunnels, since it may send all of them from one address.
    pub(super) fn allocate(&self, client: String) -> Option<Allocation> {
        let load = |port: &&Arc<Port>| {
            let clients = port.clients.lock();
            (clients.get(&client).copied(), clients.len())
        };
        let port = self.ports.iter().min_by_key(load)?.clone();
        *port.clients.lock().entry(client.clone()).or_default() += 1;
        Some(Allocation { port, client, source: None })
    }

    /// Where the end receives, and where it sends from.
    pub(super) fn check(&self, end: Option<&MediaEnd>) -> Result<(SocketAddr, SocketAddr), RelayError> {
        let TunnelEnd { address, source_port } = end.and_then(MediaEnd::tunnel).ok_or(RelayError::Address)?;
        let address: SocketAddr = address.parse().map_err(|_| RelayError::Address)?;
        let (ip, source_port) =
            (address.ip().to_canonical(), u16::try_from(*source_port).map_err(|_| RelayError::Address)?);
        let destination = SocketAddr::new(ip, address.port());
        // Sending to the relay itself would make a loop.
        let is_usable = self.allowed.permits(destination)
            && !self.own_addresses.contains(&destination)
            && self.ports.iter().all(|port| port.reaches(ip));
        if is_usable { Ok((destination, SocketAddr::new(ip, source_port))) } else { Err(RelayError::Address) }
    }
}

impl Allocation {
    pub(super) fn end(&self) -> MediaEnd {
        let end = TunnelEnd {
            address: self.port.advertised.to_string(),
            source_port: self.port.advertised.port().into(),
        };
        MediaEnd { kind: Some(media_end::Kind::Tunnel(end)) }
    }

    /// From now on, what comes here from `source` leaves by the other allocation for `destination`.
    pub(super) fn route(
        &mut self,
        source: SocketAddr,
        other: &Self,
        destination: SocketAddr,
        volume: &Arc<Volume>,
    ) -> Result<Arc<Direction>, RelayError> {
        let direction = Direction {
            out: other.port.clone(),
            destination: destination.into(),
            meter: Meter::new(Instant::now()).into(),
            volume: volume.clone(),
        };
        let mut routes = self.port.routes.write();
        if routes.contains_key(&source) {
            return Err(RelayError::SourceInUse);
        }
        self.source = Some(source);
        Ok(routes.entry(source).or_insert(direction.into()).clone())
    }

    /// Follows a client to its new addresses. `inward` is the direction that leads to it.
    pub(super) fn reroute(
        &mut self,
        (destination, source): (SocketAddr, SocketAddr),
        inward: &Direction,
    ) -> Result<(), RelayError> {
        let mut routes = self.port.routes.write();
        if self.source != Some(source) && routes.contains_key(&source) {
            return Err(RelayError::SourceInUse);
        }
        let outward = self.source.replace(source).and_then(|old| routes.remove(&old));
        routes.extend(outward.map(|direction| (source, direction)));
        *inward.destination.lock() = destination;
        Ok(())
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        self.source.iter().for_each(|source| drop(self.port.routes.write().remove(source)));
        let mut clients = self.port.clients.lock();
        match clients.get_mut(&self.client) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(clients.remove(&self.client)),
        }
    }
}

impl Port {
    fn bind(address: SocketAddr, advertised: IpAddr) -> io::Result<Arc<Self>> {
        let socket = std::net::UdpSocket::bind(address)?;
        socket.set_nonblocking(true)?;
        SockRef::from(&socket).set_recv_buffer_size(BUFFER_BYTES)?;
        SockRef::from(&socket).set_send_buffer_size(BUFFER_BYTES)?;
        let advertised = SocketAddr::new(advertised, socket.local_addr()?.port());
        Ok(Arc::new(Self {
            socket: UdpSocket::from_std(socket)?,
            advertised,
            routes: RwLock::default(),
            clients: Mutex::default(),
        }))
    }

    /// A client sends to the advertised address, so its own must be of that family.
    fn reaches(&self, ip: IpAddr) -> bool {
        self.advertised.is_ipv4() == ip.is_ipv4()
    }

    async fn read(self: Arc<Self>, counters: Arc<Counters>) {
        let (mut buffer, mut pace) = (vec![0; 65_536], BatchPacer::new(READ_INTERVAL));
        while self.socket.readable().await.is_ok() {
            let mut count = 0;
            while count < FULL_ROUND
                && let Ok((length, source)) = self.socket.try_recv_from(&mut buffer)
            {
                let source = SocketAddr::new(source.ip().to_canonical(), source.port());
                match self.pass_on(&buffer[..length], source, &counters) {
                    Ok(bytes) => _ = (counters.packets.inc(), counters.bytes.inc_by(bytes)),
                    Err(reason) => _ = reason.inc(),
                }
                count += 1;
            }
            if count < FULL_ROUND { pace.wait(|| count).await } else { yield_now().await }
        }
    }

    /// The bytes relayed, or the counter of the reason why none were.
    fn pass_on<'a>(
        &self,
        datagram: &[u8],
        source: SocketAddr,
        counters: &'a Counters,
    ) -> Result<u64, &'a Counter> {
        let routes = self.routes.read();
        let direction = routes.get(&source).ok_or(&counters.unknown_source)?;
        let bytes = gre::packet_in(datagram).ok_or(&counters.malformed)?.len();
        if direction.volume.carried.load(Relaxed) >= direction.volume.limit.load(Relaxed) {
            return Err(&counters.over_allowance);
        }
        if !direction.meter.lock().admit(bytes, Instant::now()) {
            return Err(&counters.over_rate);
        }
        let destination = *direction.destination.lock();
        SockRef::from(&direction.out.socket)
            .send_to(datagram, &destination.into())
            .map_err(|_| &counters.unsent)?;
        direction.volume.carried.fetch_add(bytes as u64, Relaxed);
        Ok(bytes as u64)
    }
}
