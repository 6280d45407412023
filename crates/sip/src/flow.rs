//! A flow: one connection, with or without TLS, or one pair of UDP addresses.

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
};

use bytes::Bytes;
use tokio::{
    sync::watch,
    time::{Instant, sleep_until},
};
use tokio_util::sync::CancellationToken;

use crate::{
    Draft, Hop, Method, Response, Transport,
    core::Core,
    random_token,
    routes::{Routes, TransactionKey},
    transaction::{Due, Schedule},
    transport::{Connection, DatagramLink},
    trunk::TrunkMember,
};

/// Names a flow. A UDP flow keeps its name across restarts; no two connections ever share one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct FlowId {
    pub transport: Transport,
    pub remote: SocketAddr,
    /// Random for a connection, and 0 for UDP.
    pub connection: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    #[error("no final response came in time")]
    Timeout,
    #[error("the connection is closed")]
    Closed,
}

#[derive(Clone)]
pub(crate) enum Link {
    Udp(DatagramLink),
    Tcp(Arc<Connection>),
}

#[derive(Clone)]
pub struct Flow {
    pub(crate) id: FlowId,
    pub(crate) link: Link,
    pub(crate) core: Option<Arc<Core>>,
    pub(crate) trunk_member: Option<Arc<TrunkMember>>,
}

impl Flow {
    pub fn id(&self) -> FlowId {
        self.id
    }

    /// Whether the other end is in one of the networks of the SIP core.
    pub fn is_core(&self) -> bool {
        self.core.is_some()
    }

    /// Where it leads, if it is part of a [`Trunk`](crate::Trunk).
    pub fn hop(&self) -> Option<&Hop> {
        self.trunk_member.as_ref().map(|member| &member.hop)
    }

    /// The DNS names of the certificate that the other end showed, which has been verified.
    pub fn certificate_names(&self) -> &[String] {
        match &self.link {
            Link::Udp(_) => &[],
            Link::Tcp(connection) => &connection.certificate_names,
        }
    }

    /// The address that this end gives in Via and Contact.
    pub fn local_address(&self) -> SocketAddr {
        match &self.link {
            Link::Udp(socket) => socket.advertised(),
            Link::Tcp(connection) => connection.advertised,
        }
    }

    /// For UDP, the address of this end that the peer talks to.
    pub fn datagram_address(&self) -> Option<SocketAddr> {
        if let Link::Udp(socket) = &self.link { Some(socket.local) } else { None }
    }

    /// A Contact URI that leads back to this end.
    pub fn contact(&self, user: &str) -> String {
        let transport = self.id.transport.to_string().to_ascii_lowercase();
        format!("sip:{user}@{};transport={transport}", self.local_address())
    }

    /// Sends `draft` before it returns, so requests leave in the order of the calls. Dropping the future
    /// ends the transaction.
    pub fn request(&self, draft: &Draft) -> impl Future<Output = Result<Response, RequestError>> + use<> {
        let mut transaction = ClientTransaction::start(self, draft, new_branch());
        async move { transaction.final_response().await }
    }

    /// Sends again now what the peer has left unanswered on UDP. It is for a peer that has just been heard after a
    /// silence, which would otherwise wait for as long as 4 s.
    pub fn retransmit(&self) {
        let Link::Udp(socket) = &self.link else { return };
        let overdue = socket.overdue.lock();
        overdue
            .range((self.id.remote, String::new())..)
            .take_while(|((peer, _), _)| *peer == self.id.remote)
            .for_each(|(_, request)| socket.send(request, self.id.remote));
    }

    /// The keep-alive of RFC 5626 3.5.1, which also holds a NAT binding open on UDP.
    pub fn ping(&self) {
        self.send(Bytes::from_static(b"\r\n\r\n"), true);
    }

    /// The peer has shown who it is, so [`Config::stranger_timeout`](crate::Config) no longer applies.
    pub fn vouch(&self) {
        if let Link::Tcp(connection) = &self.link {
            connection.vouch();
        }
    }

    /// A connection is read behind others, and less often if it floods, but only if none of its users can be urgent.
    pub fn carries_user(&self, may_be_urgent: bool) {
        if let Link::Tcp(connection) = &self.link {
            connection.carries_user(may_be_urgent);
        }
    }

    /// Resolves when a connection has ended. A UDP flow ends only when its trunk gives it up.
    pub async fn closed(&self) {
        match self.end() {
            Some(end) => end.cancelled().await,
            None => std::future::pending().await,
        }
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.end().is_some_and(CancellationToken::is_cancelled)
    }

    fn end(&self) -> Option<&CancellationToken> {
        match &self.link {
            Link::Udp(_) => self.trunk_member.as_ref().map(|member| &member.lost),
            Link::Tcp(connection) => Some(&connection.closed),
        }
    }

    /// Another flow of the same trunk to the core, on which a call can go on.
    pub(crate) async fn successor(&self) -> Option<Flow> {
        self.trunk_member.as_ref().filter(|_| self.is_core())?.trunk()?.flow().await
    }

    /// The tables with this flow's INVITEs and dialogs.
    pub(crate) fn calls(&self) -> &Routes {
        self.core.as_ref().map_or_else(|| self.routes(), |core| &core.calls)
    }

    /// Who the other end is in those tables. The whole core is one party.
    pub(crate) fn party(&self) -> SocketAddr {
        if self.is_core() { (Ipv4Addr::UNSPECIFIED, 0).into() } else { self.id.remote }
    }

    pub(crate) fn send(&self, bytes: Bytes, urgent: bool) {
        match &self.link {
            Link::Udp(socket) => socket.send(&bytes, self.id.remote),
            Link::Tcp(connection) => connection.send(bytes, urgent),
        }
    }

    pub(crate) fn routes(&self) -> &Routes {
        match &self.link {
            Link::Udp(socket) => &socket.routes,
            Link::Tcp(connection) => &connection.routes,
        }
    }
}

pub(crate) fn new_branch() -> String {
    format!("z9hG4bK{}", random_token())
}

pub(crate) struct ClientTransaction {
    flow: Flow,
    key: TransactionKey,
    bytes: Bytes,
    schedule: Schedule,
    is_overdue: bool,
    responses: watch::Receiver<Option<Response>>,
}

impl ClientTransaction {
    pub(crate) fn start(flow: &Flow, draft: &Draft, branch: String) -> Self {
        let bytes = draft.encode(flow.id.transport, flow.local_address(), &branch);
        let (key, (waiter, responses)) = ((branch, draft.method), watch::channel(None));
        flow.routes().0.lock().transactions.insert(key.clone(), waiter);
        // On a connection that is closing, the request could arrive and its answer not, and it would be repeated.
        if !flow.is_closed() {
            flow.send(bytes.clone(), draft.urgent);
        }
        let schedule = Schedule::new(
            Instant::now(),
            flow.id.transport != Transport::Udp,
            draft.method == Method::Invite,
        );
        Self { flow: flow.clone(), key, bytes, schedule, is_overdue: false, responses }
    }

    pub(crate) async fn final_response(&mut self) -> Result<Response, RequestError> {
        loop {
            let response = self.next_response().await?;
            if response.status.is_final() {
                return Ok(response);
            }
        }
    }

    pub(crate) async fn next_response(&mut self) -> Result<Response, RequestError> {
        loop {
            tokio::select! {
                biased;
                Ok(()) = self.responses.changed() => {
                    if let Some(response) = self.responses.borrow_and_update().clone() {
                        self.schedule.on_response(Instant::now());
                        return Ok(response);
                    }
                }
                () = self.flow.closed() => return Err(RequestError::Closed),
                () = sleep_until(self.schedule.deadline()) => match self.schedule.on_deadline(Instant::now()) {
                    Due::Retransmit => self.retransmit(),
                    Due::Timeout => return Err(RequestError::Timeout),
                },
            }
        }
    }

    fn retransmit(&mut self) {
        if let (Link::Udp(socket), false) = (&self.flow.link, std::mem::replace(&mut self.is_overdue, true)) {
            socket.overdue.lock().insert((self.flow.id.remote, self.key.0.clone()), self.bytes.clone());
        }
        self.flow.send(self.bytes.clone(), false);
    }
}

impl Drop for ClientTransaction {
    fn drop(&mut self) {
        self.flow.routes().0.lock().transactions.remove(&self.key);
        if let (Link::Udp(socket), true) = (&self.flow.link, self.is_overdue) {
            socket.overdue.lock().remove(&(self.flow.id.remote, std::mem::take(&mut self.key.0)));
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::UdpSocket;

    use crate::{Config, Dialog, Endpoint, Method, Transport};

    #[tokio::test]
    async fn an_overdue_request_is_sent_again_on_demand_until_its_transaction_ends() {
        let peer = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let (endpoint, _requests) = Endpoint::new(Config::default());
        let flow = endpoint.connect(Transport::Udp, peer.local_addr().unwrap()).await.unwrap();
        let transaction =
            tokio::spawn(flow.request(&Dialog::start("sip:a", "sip:b").request(Method::Options)));
        let next = async || {
            let mut buffer = [0; 2048];
            let length = peer.recv(&mut buffer).await.unwrap();
            buffer[..length].to_vec()
        };
        let request = next().await;
        assert_eq!(next().await, request);
        // Its timer alone sends it 11 times.
        for _ in 0..20 {
            flow.retransmit();
            assert_eq!(next().await, request);
        }
        transaction.abort();
        transaction.await.unwrap_err();
        let super::Link::Udp(socket) = &flow.link else { panic!("not UDP") };
        assert!(socket.overdue.lock().is_empty());
    }
}
