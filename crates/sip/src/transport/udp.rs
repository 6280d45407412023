//! SIP over UDP. Responses go to the source of the request, as they must to cross a NAT.

use std::{
    io,
    net::{IpAddr, SocketAddr},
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

pub(crate) struct DatagramSocket {
    socket: UdpSocket,
    local: SocketAddr,
    core: Arc<Core>,
    pub(crate) advertised: SocketAddr,
    pub(crate) routes: Routes,
    pub(crate) transactions: Mutex<ServerTransactions>,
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
        let local = socket.local_addr()?;
        let advertised = shared.config.advertise.unwrap_or(local);
        let this = Arc::new(Self {
            socket,
            local,
            core: shared.core.clone(),
            advertised,
            routes: Routes::default(),
            transactions: Mutex::default(),
        });
        shared.tasks.spawn(this.clone().read(shared.clone()));
        Ok(this)
    }

    pub(crate) fn flow(self: &Arc<Self>, remote: SocketAddr) -> Flow {
        Flow {
            id: FlowId { transport: Transport::Udp, remote, connection: 0 },
            link: Link::Udp(self.clone()),
            core: self.core.at(remote.ip()),
            trunk_member: None,
        }
    }

    /// How well this socket suits a peer, or `None` if it cannot reach it.
    pub(crate) fn affinity(&self, peer: SocketAddr) -> Option<u8> {
        if self.local.is_ipv4() == peer.is_ipv4() {
            return Some(1 + u8::from(self.local.ip().is_loopback() == peer.ip().is_loopback()));
        }
        (self.local.is_ipv6() && self.local.ip().is_unspecified()).then_some(0)
    }

    /// A datagram that cannot be sent counts as lost, which retransmission makes good.
    pub(crate) fn send(&self, datagram: &[u8], mut peer: SocketAddr) {
        if let (IpAddr::V4(ip), true) = (peer.ip(), self.local.is_ipv6()) {
            peer.set_ip(ip.to_ipv6_mapped().into());
        }
        if let Err(error) = SockRef::from(&self.socket).send_to(datagram, &peer.into()) {
            tracing::debug!(%peer, %error, "could not send a SIP datagram");
        }
    }

    async fn read(self: Arc<Self>, shared: Arc<Shared>) {
        let mut buffer = vec![0; 65_536];
        let mut sweep = interval(LIFETIME);
        loop {
            tokio::select! {
                received = self.socket.recv_from(&mut buffer) => match received {
                    Ok((length, source)) => self.on_datagram(&buffer[..length], canonical(source), &shared),
                    Err(error) => tracing::debug!(%error, "could not receive a SIP datagram"),
                },
                now = sweep.tick() => self.transactions.lock().expire(now),
                () = shared.stop.cancelled() => return,
            }
        }
    }

    fn on_datagram(self: &Arc<Self>, datagram: &[u8], source: SocketAddr, shared: &Shared) {
        if let Some(answer) = stun::answer(datagram, source) {
            return self.send(&answer, source);
        }
        let datagram = datagram.trim_ascii_start();
        if datagram.is_empty() {
            return;
        }
        let flow = self.flow(source);
        let Some(request) = receive(Bytes::copy_from_slice(datagram), &flow) else { return };
        let key = Key::new(source, &request);
        let arrival = self.transactions.lock().on_request(&key, Instant::now());
        match arrival {
            Arrival::New => shared.dispatch(Incoming::new(*request, flow, Slot::Transaction(key))),
            Arrival::Repeated(Some(response)) => self.send(&response, source),
            Arrival::Repeated(None) => {}
        }
    }
}
