//! The data path of a tunnel: IP packets in GRE in UDP (TS 24.582 13.4), however the tunnel was set up.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::OnceLock,
};

use bytes::Bytes;
use mcdata_wire::gre;
use tokio::{net::UdpSocket, sync::Mutex};

const MAX_DATAGRAM_BYTES: usize = 65_536;

/// One end of a tunnel. It receives on the port that it sends from.
pub struct Packets {
    socket: UdpSocket,
    local: SocketAddr,
    /// Where the relay receives, and where it sends from.
    relay: OnceLock<(SocketAddr, SocketAddr)>,
    buffer: Mutex<Vec<u8>>,
}

impl Packets {
    pub async fn bind(local_ip: IpAddr) -> io::Result<Self> {
        let socket = UdpSocket::bind((local_ip, 0)).await?;
        let local = socket.local_addr()?;
        Ok(Self { socket, local, relay: OnceLock::new(), buffer: vec![0; MAX_DATAGRAM_BYTES].into() })
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// Only the first call counts, as a tunnel cannot be moved.
    pub fn connect(&self, relay: SocketAddr, source_port: u16) {
        let _ = self.relay.set((relay, SocketAddr::new(relay.ip(), source_port)));
    }

    pub fn relay_addr(&self) -> Option<SocketAddr> {
        self.relay.get().map(|(address, _)| *address)
    }

    /// Fails with `InvalidInput` for anything but an IPv4 or IPv6 packet.
    pub async fn send(&self, packet: &[u8]) -> io::Result<()> {
        let relay = self.relay_addr().ok_or(io::ErrorKind::NotConnected)?;
        let header = gre::header_for(packet).ok_or(io::ErrorKind::InvalidInput)?;
        self.socket.send_to(&[&header, packet].concat(), relay).await.map(drop)
    }

    /// The next IP packet from the relay. Any other datagram is skipped. Safe to cancel.
    pub async fn receive(&self) -> io::Result<Bytes> {
        let mut buffer = self.buffer.lock().await;
        loop {
            let (length, source) = self.socket.recv_from(&mut buffer).await?;
            if self.relay.get().is_some_and(|(_, expected)| *expected == source)
                && let Some(packet) = gre::packet_in(&buffer[..length])
            {
                return Ok(Bytes::copy_from_slice(packet));
            }
        }
    }
}
