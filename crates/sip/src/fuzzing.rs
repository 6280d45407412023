//! The private parsers, driven as the transports drive them, for the targets in `fuzz/`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use bytes::Bytes;

use crate::{
    Dialog,
    framer::{Frame, Framer},
    message::Message,
    transport::stun,
};

const PEER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 5060);

pub fn datagram(bytes: &[u8]) {
    stun::answer(bytes, PEER);
    match Message::parse(Bytes::copy_from_slice(bytes)) {
        Ok(Message::Request(request)) => {
            drop((
                request.addresses("Contact"),
                request.list("Require"),
                request.expires(),
                request.last_hop(),
            ));
            Dialog::accept(&request, "tag");
        }
        Ok(Message::Response(response)) => drop(response.warnings()),
        Err(rejection) => drop(rejection.answer(bytes, PEER)),
    }
}

pub fn stream<'a>(segments: impl Iterator<Item = &'a [u8]>) {
    let mut framer = Framer::default();
    for segment in segments {
        framer.buffer.extend_from_slice(segment);
        while let Some(frame) = framer.next() {
            match frame {
                Frame::Message(bytes) => datagram(&bytes),
                Frame::Ping => {}
                Frame::Rejected { fatal: true, .. } => return,
                Frame::Rejected { head, rejection, .. } => drop(rejection.answer(&head, PEER)),
            }
        }
    }
}
