//! The tasks that read and write sockets.

mod listener;
mod read_backoff;
mod send_queue;
pub(crate) mod stun;
mod tcp;
mod udp;

use std::{io, net::SocketAddr};

use bytes::Bytes;
pub(crate) use listener::{accept, bind_listener};
use socket2::{Domain, Socket, Type};
pub(crate) use tcp::{Connection, Ends};
pub(crate) use udp::{DatagramLink, DatagramSocket};

use crate::{Flow, Request, message::Message, rejection::Rejection};

/// Deals with a response or a malformed message, and returns a request for the caller to deal with.
fn receive(frame: Bytes, flow: &Flow) -> Option<Box<Request>> {
    match Message::parse(frame.clone()) {
        Ok(Message::Request(request)) => return Some(request),
        Ok(Message::Response(response)) => flow.on_response(response),
        Err(rejection) => reject(&frame, &rejection, flow),
    }
    None
}

fn reject(frame: &[u8], rejection: &Rejection, flow: &Flow) {
    tracing::debug!(peer = %flow.id.remote, ?rejection, "malformed SIP message");
    if let Some(answer) = rejection.answer(frame, flow.local_address()) {
        flow.send(answer, true);
    }
}

/// A socket for `address`. The IPv6 wildcard takes IPv4 too, whatever the system's default.
fn open(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// An IPv4 peer has the same address whether or not an IPv6 socket heard it.
fn canonical(address: SocketAddr) -> SocketAddr {
    match address.ip().to_canonical() {
        ip if ip.is_ipv4() => SocketAddr::new(ip, address.port()),
        _ => address,
    }
}
