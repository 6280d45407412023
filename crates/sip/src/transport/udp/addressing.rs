//! The local address of each datagram, on a socket that is bound to all of them.
//!
//! Left to itself, the kernel sends from whichever address suits the route. A NAT drops that, unless it is the address
//! that the client sent to (RFC 3581 4).

use std::{
    io::{self, IoSlice, IoSliceMut},
    net::{IpAddr, Ipv4Addr, SocketAddr},
    os::fd::AsRawFd,
};

use nix::{
    cmsg_space,
    libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo},
    sys::socket::{
        ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
    },
};
use tokio::{io::Interest, net::UdpSocket};

/// Has the kernel tell the destination of each datagram. An IPv6 socket tells that of IPv4 ones too.
pub(super) fn report_destinations(socket: &UdpSocket) -> io::Result<()> {
    Ok(match socket.local_addr()? {
        SocketAddr::V4(_) => setsockopt(socket, sockopt::Ipv4PacketInfo, &true),
        SocketAddr::V6(_) => setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true),
    }?)
}

/// Returns the length of the next datagram, its source, and its destination if that is reported.
pub(super) async fn receive(
    socket: &UdpSocket,
    buffer: &mut [u8],
) -> io::Result<(usize, SocketAddr, Option<IpAddr>)> {
    let receive_now = || {
        let (mut pieces, mut control) = ([IoSliceMut::new(buffer)], cmsg_space!(in6_pktinfo));
        let received = recvmsg::<SockaddrStorage>(
            socket.as_raw_fd(),
            &mut pieces,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let source = received.address.and_then(|address| {
            let v4 = address.as_sockaddr_in().map(|v4| SocketAddr::from(*v4));
            v4.or(address.as_sockaddr_in6().map(|v6| SocketAddr::from(*v6)))
        });
        let destination = received.cmsgs()?.find_map(|message| match message {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                Some(Ipv4Addr::from(info.ipi_addr.s_addr.to_ne_bytes()).into())
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                Some(IpAddr::from(info.ipi6_addr.s6_addr).to_canonical())
            }
            _ => None,
        });
        Ok((received.bytes, source.ok_or(io::ErrorKind::InvalidData)?, destination))
    };
    socket.async_io(Interest::READABLE | Interest::ERROR, receive_now).await
}

/// Sends without waiting. `peer` is in the socket's own family.
pub(super) fn send_from(
    socket: &UdpSocket,
    datagram: &[u8],
    source: IpAddr,
    peer: SocketAddr,
) -> io::Result<usize> {
    let send = |control: ControlMessage| {
        let peer = SockaddrStorage::from(peer);
        Ok(sendmsg(
            socket.as_raw_fd(),
            &[IoSlice::new(datagram)],
            &[control],
            MsgFlags::empty(),
            Some(&peer),
        )?)
    };
    let s6_addr = match source {
        IpAddr::V4(source) if peer.is_ipv4() => {
            let ipi_spec_dst = in_addr { s_addr: u32::from_ne_bytes(source.octets()) };
            let info = in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr: in_addr { s_addr: 0 } };
            return send(ControlMessage::Ipv4PacketInfo(&info));
        }
        IpAddr::V4(source) => source.to_ipv6_mapped().octets(),
        IpAddr::V6(source) => source.octets(),
    };
    send(ControlMessage::Ipv6PacketInfo(&in6_pktinfo { ipi6_addr: in6_addr { s6_addr }, ipi6_ifindex: 0 }))
}
