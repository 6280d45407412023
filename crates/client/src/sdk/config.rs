use std::{collections::HashMap, net::IpAddr, sync::Arc};

use mcdata_wire::ClientId;

use super::Application;
use crate::HandsetConfig;

/// Gives the current access token. It is asked again for each call, so it should be quick.
pub type Token = Arc<dyn Fn() -> String + Send + Sync>;

#[derive(Clone)]
pub enum Connection {
    Grpc {
        /// Such as `http://127.0.0.1:50051`, or `https://` for TLS.
        url: String,
        /// Tells one user's clients apart. Keep it across restarts, to get the messages that waited.
        client_id: Option<ClientId>,
        /// Where a tunnel's packets are received [default: the address that leads to the server].
        media_address: Option<IpAddr>,
    },
    Sip {
        handset: Box<HandsetConfig>,
        /// The server's `maxSignallingPayloadBytes`, which SIP has no way to ask for.
        max_signalling_payload_bytes: usize,
    },
}

#[derive(Clone)]
pub struct Config {
    pub connection: Connection,
    pub token: Token,
    /// By application ID. A payload for any other application is refused.
    pub applications: HashMap<String, Application>,
    /// Whether others can ask this client for IP connectivity. Over SIP, the handset's services say that.
    pub takes_tunnels: bool,
    /// The authorities that vouch for an `https://` server [default: those of the operating system].
    pub authorities: Option<mcdata_tls::Credentials>,
}

impl Config {
    pub fn grpc(url: impl Into<String>, token: impl Into<String>) -> Self {
        Self::new(Connection::Grpc { url: url.into(), client_id: None, media_address: None }, token.into())
    }

    pub fn sip(handset: HandsetConfig, token: impl Into<String>) -> Self {
        Self::new(
            Connection::Sip { handset: handset.into(), max_signalling_payload_bytes: 1000 },
            token.into(),
        )
    }

    fn new(connection: Connection, token: String) -> Self {
        Self {
            connection,
            token: Arc::new(move || token.clone()),
            applications: HashMap::new(),
            takes_tunnels: false,
            authorities: None,
        }
    }

    pub fn with_application(mut self, id: &str, application: Application) -> Self {
        self.applications.insert(id.into(), application);
        self
    }
}
