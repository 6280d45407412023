//! Reserves the ports that flags name, until their services have opened them.
//!
//! The kernel picks a port for each listener on port 0 and for each outgoing connection. Without a reservation it
//! could pick a named port whose service has yet to start, and that service would then fail.

use std::{
    io,
    net::{SocketAddr, UdpSocket},
};

use tokio::net::{TcpSocket, lookup_host};

use super::{Common, Service};

/// Dropping it ends every reservation. A port that cannot be reserved is left for its service to report.
pub(super) struct ReservedPorts {
    /// These are bound with `SO_REUSEADDR` and never listen, so a service can open the same port beside them.
    _tcp: Vec<TcpSocket>,
    /// A UDP port cannot be shared in that way, so it is released just before its service starts.
    udp: Vec<(Service, UdpSocket)>,
}

impl ReservedPorts {
    /// Reserves all that `mcdata dev` listens on.
    pub(super) async fn of(args: &Common, admin: SocketAddr) -> Self {
        let sip = if args.sips_only { &[][..] } else { &args.sip };
        let mut tcp = [sip, &args.sips, &[args.api, admin]].concat();
        tcp.extend(args.media_plane.tcp_addresses());
        for service in <Service as clap::ValueEnum>::value_variants() {
            if let Some(address) = args.address_of(*service) {
                tcp.extend(lookup_host(address).await.into_iter().flatten());
            }
        }
        let sip = sip.iter().map(|address| (Service::Ingress, *address));
        let udp = sip.chain(args.media_plane.udp_addresses().map(|address| (Service::Media, address)));
        let is_named = |address: &SocketAddr| address.port() != 0;
        Self {
            _tcp: tcp.into_iter().filter(is_named).filter_map(|address| reserve_tcp(address).ok()).collect(),
            udp: udp
                .filter(|(_, address)| is_named(address))
                .filter_map(|(service, address)| Some((service, UdpSocket::bind(address).ok()?)))
                .collect(),
        }
    }

    /// Releases the UDP ports of a service that is about to start.
    pub(super) fn release_for(&mut self, service: Service) {
        self.udp.retain(|(owner, _)| *owner != service);
    }
}

fn reserve_tcp(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket)
}
