//! A flow: one TCP connection, or one pair of UDP addresses.

use std::{collections::HashMap, net::SocketAddr, sync::Arc};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep_until},
};

use crate::{
    Draft, Response, random_token,
    transaction::{Due, Schedule},
    transport::{Connection, DatagramSocket},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, strum::Display, strum::EnumString)]
#[strum(serialize_all = "UPPERCASE", ascii_case_insensitive)]
pub enum Transport {
    Udp,
    Tcp,
}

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
    Udp(Arc<DatagramSocket>),
    Tcp(Arc<Connection>),
}

#[derive(Clone)]
pub struct Flow {
    pub(crate) id: FlowId,
    pub(crate) link: Link,
}

impl Flow {
    pub fn id(&self) -> FlowId {
        self.id
    }

    /// The address that this end gives in Via and Contact.
    pub fn local_address(&self) -> SocketAddr {
        match &self.link {
            Link::Udp(socket) => socket.advertised,
            Link::Tcp(connection) => connection.advertised,
        }
    }

    /// A Contact URI that leads back to this end.
    pub fn contact(&self, user: &str) -> String {
        let transport = self.id.transport.to_string().to_ascii_lowercase();
        format!("sip:{user}@{};transport={transport}", self.local_address())
    }

    /// Sends `draft` before it returns, so requests leave in the order of the calls. Dropping the future
    /// ends the transaction.
    pub fn request(&self, draft: &Draft) -> impl Future<Output = Result<Response, RequestError>> + use<> {
        let mut transaction = ClientTransaction::start(self, draft, format!("z9hG4bK{}", random_token()));
        async move {
            loop {
                let response = transaction.next_response().await?;
                if response.status.is_final() {
                    return Ok(response);
                }
                transaction.schedule.on_provisional();
            }
        }
    }

    /// The keep-alive of RFC 5626 3.5.1, which also holds a NAT binding open on UDP.
    pub fn ping(&self) {
        self.send(Bytes::from_static(b"\r\n\r\n"), true);
    }

    /// Resolves when a connection has ended. A UDP flow never ends.
    pub async fn closed(&self) {
        match &self.link {
            Link::Udp(_) => std::future::pending().await,
            Link::Tcp(connection) => connection.closed.cancelled().await,
        }
    }

    pub(crate) fn send(&self, bytes: Bytes, urgent: bool) {
        match &self.link {
            Link::Udp(socket) => socket.send(&bytes, self.id.remote),
            Link::Tcp(connection) => connection.send(bytes, urgent),
        }
    }

    pub(crate) fn awaited(&self) -> &Awaited {
        match &self.link {
            Link::Udp(socket) => &socket.awaited,
            Link::Tcp(connection) => &connection.awaited,
        }
    }
}

/// The client transactions of a socket, by branch. Each removes itself when it is dropped.
#[derive(Default)]
pub(crate) struct Awaited(Mutex<HashMap<String, watch::Sender<Option<Response>>>>);

impl Awaited {
    pub(crate) fn on_response(&self, response: Response) {
        if let Some(waiter) = self.0.lock().get(&response.branch) {
            // The first final response stands, whatever is reordered behind it.
            let undecided = waiter.borrow().as_ref().is_none_or(|earlier| !earlier.status.is_final());
            if undecided {
                waiter.send_replace(Some(response));
            }
        }
    }
}

struct ClientTransaction {
    flow: Flow,
    branch: String,
    bytes: Bytes,
    schedule: Schedule,
    responses: watch::Receiver<Option<Response>>,
}

impl ClientTransaction {
    fn start(flow: &Flow, draft: &Draft, branch: String) -> Self {
        let bytes = draft.encode(flow.id.transport, flow.local_address(), &branch);
        let (waiter, responses) = watch::channel(None);
        flow.awaited().0.lock().insert(branch.clone(), waiter);
        flow.send(bytes.clone(), draft.urgent);
        let schedule = Schedule::new(Instant::now(), flow.id.transport != Transport::Udp);
        Self { flow: flow.clone(), branch, bytes, schedule, responses }
    }

    async fn next_response(&mut self) -> Result<Response, RequestError> {
        loop {
            tokio::select! {
                biased;
                Ok(()) = self.responses.changed() => {
                    if let Some(response) = self.responses.borrow_and_update().clone() {
                        return Ok(response);
                    }
                }
                () = self.flow.closed() => return Err(RequestError::Closed),
                () = sleep_until(self.schedule.deadline()) => match self.schedule.on_deadline(Instant::now()) {
                    Due::Retransmit => self.flow.send(self.bytes.clone(), false),
                    Due::Timeout => return Err(RequestError::Timeout),
                },
            }
        }
    }
}

impl Drop for ClientTransaction {
    fn drop(&mut self) {
        self.flow.awaited().0.lock().remove(&self.branch);
    }
}
