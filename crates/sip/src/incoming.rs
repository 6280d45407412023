//! A request that has arrived, and the means to answer it.

use std::net::SocketAddr;

use bytes::Bytes;
use sipx_sip::{Host, Via, headers::via::first_hop_end};
use tokio::{
    sync::OwnedSemaphorePermit,
    time::{Instant, sleep_until},
};
use tokio_util::sync::CancellationToken;

use crate::{
    Flow, Method, Reply, Request, Status, Transport,
    flow::Link,
    random_token,
    routes::{InviteEvents, InviteKey, invite_key},
    transaction::{Due, Key, Schedule},
};

pub struct Incoming {
    pub request: Request,
    pub flow: Flow,
    pub responder: Responder,
}

/// What a transport holds for a request until it is answered.
pub(crate) enum Slot {
    Transaction(Key),
    Connection(Option<OwnedSemaphorePermit>),
}

impl Incoming {
    pub(crate) fn new(request: Request, flow: Flow, slot: Slot) -> Self {
        let tag = request.to.tag.clone().unwrap_or_else(random_token);
        let copied_headers = copied_headers(&request, &tag, flow.id.remote);
        let invite =
            (request.method == Method::Invite).then(|| Box::new(OpenInvite::new(&flow, &request, &tag)));
        let answered = request.method == Method::Ack;
        let responder = Responder { flow: flow.clone(), tag, copied_headers, slot, invite, answered };
        Self { request, flow, responder }
    }
}

/// An INVITE that a CANCEL or an ACK may yet refer to.
struct OpenInvite {
    flow: Flow,
    key: InviteKey,
    events: InviteEvents,
}

impl OpenInvite {
    fn new(flow: &Flow, request: &Request, tag: &str) -> Self {
        let (key, events) =
            (invite_key(flow.party(), request), InviteEvents { tag: tag.into(), ..InviteEvents::default() });
        flow.calls().0.lock().invites.insert(key.clone(), events.clone());
        Self { flow: flow.clone(), key, events }
    }

    /// Returns whether the response was acknowledged. The wait outlasts the flow, as the ACK may come on another.
    async fn repeat(self, response: Bytes) -> bool {
        let mut schedule = Schedule::new(Instant::now(), false, false);
        loop {
            tokio::select! {
                biased;
                () = self.events.acknowledged.cancelled() => return true,
                () = sleep_until(schedule.deadline()) => match schedule.on_deadline(Instant::now()) {
                    Due::Retransmit if self.flow.is_closed() => {}
                    Due::Retransmit => self.flow.send(response.clone(), true),
                    Due::Timeout => return false,
                },
            }
        }
    }
}

impl Drop for OpenInvite {
    fn drop(&mut self) {
        self.flow.calls().0.lock().invites.remove(&self.key);
    }
}

/// Answers 500 if it is dropped unused, so that no request goes without a response.
pub struct Responder {
    flow: Flow,
    tag: String,
    copied_headers: Vec<u8>,
    slot: Slot,
    invite: Option<Box<OpenInvite>>,
    answered: bool,
}

impl Responder {
    /// The To tag of the response.
    pub fn tag(&self) -> &str {
        &self.tag
    }

    /// For an INVITE, what its CANCEL cancels.
    pub fn cancellation(&self) -> CancellationToken {
        self.invite.as_ref().map(|invite| invite.events.cancelled.clone()).unwrap_or_default()
    }

    /// Sends a provisional response. The request then no longer keeps its connection from being read.
    pub fn proceed(&mut self, status: Status) {
        self.transmit(&Reply::new(status));
        if let Slot::Connection(permit) = &mut self.slot {
            permit.take();
        }
    }

    /// Sends the final response. To accept an INVITE, use [`Call::answer`](crate::Call::answer).
    pub fn send(mut self, reply: &Reply) {
        self.finish(reply);
    }

    /// A success is repeated on any transport, since a later hop may be UDP (RFC 3261 13.3.1.4).
    pub(crate) fn send_until_acknowledged(mut self, reply: &Reply) -> impl Future<Output = bool> + use<> {
        self.answered = true;
        let (response, invite) = (self.transmit(reply), self.invite.take());
        async move { if let Some(invite) = invite { invite.repeat(response).await } else { true } }
    }

    pub(crate) fn retag(&mut self, request: &Request, tag: String) {
        self.copied_headers = copied_headers(request, &tag, self.flow.id.remote);
    }

    fn finish(&mut self, reply: &Reply) {
        if std::mem::replace(&mut self.answered, true) {
            return;
        }
        let response = self.transmit(reply);
        if let (Some(invite), Transport::Udp) = (self.invite.take(), self.flow.id.transport) {
            tokio::spawn(invite.repeat(response));
        }
    }

    fn transmit(&self, reply: &Reply) -> Bytes {
        let bytes = reply.encode(&self.copied_headers);
        if let (Link::Udp(socket), Slot::Transaction(key)) = (&self.flow.link, &self.slot) {
            socket.transactions.lock().on_response(key, bytes.clone());
        }
        // Ahead of waiting requests, so that a NOTIFY cannot overtake the 200 to its SUBSCRIBE.
        self.flow.send(bytes.clone(), true);
        bytes
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        self.finish(&Reply::new(Status::SERVER_ERROR));
    }
}

fn copied_headers(request: &Request, tag: &str, source: SocketAddr) -> Vec<u8> {
    let mut out = Vec::with_capacity(512);
    let mut vias = request.raw("Via");
    if let Some(top) = vias.next() {
        copy_header("Via", &with_source(&top, source), &mut out);
    }
    vias.for_each(|via| copy_header("Via", &via, &mut out));
    for name in ["Record-Route", "From", "Call-ID", "CSeq"] {
        request.raw(name).for_each(|value| copy_header(name, &value, &mut out));
    }
    for to in request.raw("To") {
        match request.to.tag {
            Some(_) => copy_header("To", &to, &mut out),
            None => copy_header("To", &[&to, &b";tag="[..], tag.as_bytes()].concat(), &mut out),
        }
    }
    out
}

fn copy_header(name: &str, value: &[u8], out: &mut Vec<u8>) {
    for piece in [name.as_bytes(), b": ", value, b"\r\n"] {
        out.extend_from_slice(piece);
    }
}

/// Tells the sender where its request came from (RFC 3261 18.2.1, RFC 3581).
fn with_source(via: &[u8], source: SocketAddr) -> Vec<u8> {
    let (top, later_hops) = via.split_at(first_hop_end(via));
    let Ok(parsed) = Via::parse_one(top) else { return via.to_vec() };
    let (address, wants_port) = (source.ip().to_canonical(), parsed.rport().is_some());
    if !wants_port && matches!(parsed.host, Host::Ip(stated) if stated == address) {
        return via.to_vec();
    }
    let is_replaced = |parameter: &&[u8]| {
        let name = parameter.split(|b| *b == b'=').next().unwrap_or_default().trim_ascii();
        name.eq_ignore_ascii_case(b"rport") || name.eq_ignore_ascii_case(b"received")
    };
    let kept: Vec<&[u8]> =
        top.trim_ascii_end().split(|b| *b == b';').filter(|piece| !is_replaced(piece)).collect();
    let port = if wants_port { format!(";rport={}", source.port()) } else { String::new() };
    [&kept.join(&b';'), format!(";received={address}{port}").as_bytes(), later_hops].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_top_via_learns_the_source() {
        for (via, expected) in [
            (
                "SIP/2.0/UDP h;rport;branch=1, SIP/2.0/UDP i",
                "SIP/2.0/UDP h;branch=1;received=::1;rport=9, SIP/2.0/UDP i",
            ),
            ("SIP/2.0/UDP h;received=192.0.2.1;branch=1", "SIP/2.0/UDP h;branch=1;received=::1"),
            ("SIP/2.0/TCP [::1]:7;branch=1", "SIP/2.0/TCP [::1]:7;branch=1"),
        ] {
            assert_eq!(
                String::from_utf8(with_source(via.as_bytes(), "[::1]:9".parse().unwrap())).unwrap(),
                expected
            );
        }
    }
}
