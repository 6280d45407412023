//! gRPC between the services.

mod batch;
mod channel;
mod discovery;
mod listener;
mod server;

use std::{net::IpAddr, str::FromStr, sync::Arc, time::Duration};

pub use batch::{Answers, Batched, Batcher, answer_each};
pub use channel::{Channel, withdrawn};
pub use listener::{Listener, Peer, Security};
use mcdata_tls::Trust;
pub use server::{PublicConnections, serve};
use tonic::transport::Endpoint;

/// The largest gRPC message: a full batch, or the largest single item.
pub const MAX_MESSAGE_BYTES: usize = 32 << 20;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// Until the answer starts. A stream may then go on for longer.
const CALL_TIMEOUT: Duration = Duration::from_secs(5);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);
const WINDOW_BYTES: u32 = 4 << 20;

/// Where a service listens: `host:port`, or an `http://` URL.
#[derive(Debug, Clone)]
pub struct Address {
    endpoint: Endpoint,
    tls: Option<Trust>,
}

impl FromStr for Address {
    type Err = tonic::transport::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Endpoint::from_shared(if text.contains("://") { text.to_owned() } else { format!("http://{text}") })
            .map(|endpoint| Self { endpoint, tls: None })
    }
}

impl Address {
    pub fn secured(self, tls: Option<Trust>) -> Self {
        Self { tls, ..self }
    }

    /// Another address, secured as this one is.
    pub fn sibling(&self, text: &str) -> Result<Self, tonic::transport::Error> {
        Ok(text.parse::<Self>()?.secured(self.tls.clone()))
    }

    /// Connects when it is first used, and again whenever a connection is lost. With a host name, each call
    /// goes to one of all the addresses that the name has at the time.
    pub fn channel(&self) -> Channel {
        let (channel, uri) = (Channel::new(self.connection()), self.endpoint.uri());
        if let Some(name) = uri.host().filter(|host| host.trim_matches(['[', ']']).parse::<IpAddr>().is_err())
        {
            let host = (name.to_owned(), uri.port_u16().unwrap_or(80));
            let resolve = move || tokio::net::lookup_host(host.clone());
            tokio::spawn(discovery::follow(self.clone(), resolve, Arc::downgrade(&channel.0)));
        }
        channel
    }

    fn connection(&self) -> channel::Connection {
        channel::connection(self.endpoint.clone(), self.tls.as_ref())
    }
}
