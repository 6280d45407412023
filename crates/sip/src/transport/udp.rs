//! SIP over UDP. Responses go to the source of the request, as they must to cross a NAT.

mod addressing;

use std::{
    collections::{BTreeMap, HashMap},
    io,
    net::{IpAddr, SocketAddr},
    ops::Deref,
    sync::Arc,
};

use bytes::Bytes;
use parking_lot::Mutex;
use socket2::{SockRef, Type};
use tokio::{
    net::UdpSocket,
    time::{Instant, interval},
};

use super::{canonical, open, receive, stun};
use crate::{
    Flow, FlowId, Incoming, Transport,
    core::Core,
    endpoint::Shared,
    flow::Link,
    incoming::Slot,
    routes::Routes,
    transaction::{Arrival, Key, LIFETIME, ServerTransactions},
};

/// Room for the answers of a large group. The kernel grants no more than `net.core.rmem_max`.
const RECEIVE_BUFFER_BYTES: usize = 8 << 20;

/// Beyond this, a socket forgets which addresses are this host's, and finds out again.
const MAX_KNOWN_ADDRESSES: usize = 256;

/// A socket, and the one of its addresses that a peer talks to.
#[derive(Clone)]
pub(crate) struct DatagramLink {
    socket: Arc<DatagramSocket>,
    pub(crate) local: SocketAddr,
}

impl DatagramLink {
    /// The address for Via and Contact.
    pub(crate) fn advertised(&self) -> SocketAddr {
        self.advertise.unwrap_or(self.local)
    }

    /// A datagram that cannot be sent counts as lost, which retransmission makes good.
    pub(crate) fn send(&self, datagram: &[u8], mut peer: SocketAddr) {
        if let (IpAddr::V4(ip), true) = (peer.ip(), self.bound.is_ipv6()) {
            peer.set_ip(ip.to_ipv6_mapped().into());
        }
        let sent = match self.local == self.bound {
            true => SockRef::from(&self.socket.socket).send_to(datagram, &peer.into()),
            false => addressing::send_from(&self.socket.socket, datagram, self.local.ip(), peer),
        };
        if let Err(error) = sent {
            tracing::debug!(%peer, %error, "could not send a SIP datagram");
        }
    }
}

impl Deref for DatagramLink {
    type Target = DatagramSocket;

    fn deref(&self) -> &DatagramSocket {
        &self.socket
    }
}

pub(crate) struct DatagramSocket {
    socket: UdpSocket,
    bound: SocketAddr,
    core: Arc<Core>,
    advertise: Option<SocketAddr>,
    /// Whether each address is this host's.
    own_addresses: Mutex<HashMap<IpAddr, bool>>,
    pub(crate) routes: Routes,
    pub(crate) transactions: Mutex<ServerTransactions>,
    /// The requests that are being retransmitted, by peer and branch. Each transaction removes its own.
    pub(crate) overdue: Mutex<BTreeMap<(SocketAddr, String), Bytes>>,
}

impl DatagramSocket {
    /// With `only_peer`, the socket hears no one else.
    pub(crate) fn start(
        address: SocketAddr,
        only_peer: Option<SocketAddr>,
        shared: &Arc<Shared>,
    ) -> io::Result<Arc<Self>> {
        let socket = open(address, Type::DGRAM)?;
        socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
        socket.bind(&address.into())?;
        if let Some(peer) = only_peer {
            socket.connect(&peer.into())?;
        }
        let socket = UdpSocket::from_std(socket.into())?;
        let bound = socket.local_addr()?;
        if bound.ip().is_unspecified() {
            addressing::report_destinations(&socket)?;
        }
        let this = Arc::new(Self {
            socket,
            bound,
            core: shared.core.clone(),
            advertise: shared.config.advertise,
            own_addresses: Mutex::default(),
            routes: Routes::default(),
            transactions: Mutex::default(),
            overdue: Mutex::default(),
        });
        shared.tasks.spawn(this.clone().read(shared.clone()));
        Ok(this)
    }

    /// Returns the flow from the address that the peer talks to, if that is `wanted` and this socket has it. It has not if
    /// the peer talked to another host.
    pub(crate) fn flow(self: &Arc<Self>, remote: SocketAddr, wanted: Option<SocketAddr>) -> Flow {
        let wanted = wanted.map(|wanted| wanted.ip());
        self.flow_from(
            self.link(wanted.filter(|ip| self.bound.ip().is_unspecified() && self.is_own(*ip))),
            remote,
        )
    }

    fn is_own(&self, address: IpAddr) -> bool {
        let mut known = self.own_addresses.lock();
        if known.len() >= MAX_KNOWN_ADDRESSES {
            known.clear();
        }
        *known.entry(address).or_insert_with(|| std::net::UdpSocket::bind((address, 0)).is_ok())
    }

    fn link(self: &Arc<Self>, address: Option<IpAddr>) -> DatagramLink {
        let local = address.map_or(self.bound, |address| SocketAddr::new(address, self.bound.port()));
        DatagramLink { socket: self.clone(), local }
    }

    fn flow_from(&self, link: DatagramLink, remote: SocketAddr) -> Flow {
        Flow {
            id: FlowId { transport: Transport::Udp, remote, connection: 0 },
            link: Link::Udp(link),
            core: self.core.at(remote.ip()),
            trunk_member: None,
        }
    }

    /// How well this socket suits a peer that talks to `wanted`, or `None` if it cannot reach it. A process that
    /// stands in for another has the same ports on another address.
    pub(crate) fn affinity(&self, peer: SocketAddr, wanted: Option<SocketAddr>) -> Option<impl Ord + Copy> {
        let is_same_family = self.bound.is_ipv4() == peer.is_ipv4();
        (is_same_family || (self.bound.is_ipv6() && self.bound.ip().is_unspecified())).then(|| {
            (
                wanted == Some(self.bound),
                wanted.is_some_and(|wanted| wanted.port() == self.bound.port()),
                wanted.is_some() && self.bound.ip().is_unspecified(),
                is_same_family,
                self.bound.ip().is_loopback() == peer.ip().is_loopback(),
            )
        })
    }

    async fn read(self: Arc<Self>, shared: Arc<Shared>) {
        let mut buffer = vec![0; 65_536];
        let mut sweep = interval(LIFETIME);
        loop {
            tokio::select! {
                received = addressing::receive(&self.socket, &mut buffer) => match received {
                    Ok((length, source, destination)) => {
                        self.on_datagram(&buffer[..length], canonical(source), self.link(destination), &shared)
                    }
                    Err(error) => tracing::debug!(%error, "could not receive a SIP datagram"),
                },
                now = sweep.tick() => self.transactions.lock().expire(now),
                () = shared.stop.cancelled() => return,
            }
        }
    }

    fn on_datagram(&self, datagram: &[u8], source: SocketAddr, link: DatagramLink, shared: &Shared) {
        if let Some(answer) = stun::answer(datagram, source) {
            return link.send(&answer, source);
        }
        let datagram = datagram.trim_ascii_start();
        if datagram.is_empty() {
            return;
        }
        let flow = self.flow_from(link, source);
        let Some(request) = receive(Bytes::copy_from_slice(datagram), &flow) else { return };
        let key = Key::new(source, &request);
        let arrival = self.transactions.lock().on_request(&key, Instant::now());
        match arrival {
            Arrival::New => shared.dispatch(Incoming::new(*request, flow, Slot::Transaction(key))),
            Arrival::Repeated(Some(response)) => flow.send(response, true),
            Arrival::Repeated(None) => {}
        }
    }
}
