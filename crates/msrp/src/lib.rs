//! MSRP sessions (RFC 4975, RFC 6135) over TCP and TLS, for the media service and for clients.
//!
//! An [`Endpoint`] opens a [`Channel`], whose URI goes into SDP. Once the peer's path is known, the channel
//! connects or waits, and becomes a [`Sender`] and a [`Receiver`]. Several sessions may share a connection.

mod assembly;
mod channel;
mod connection;
mod endpoint;
mod inbound;
mod reports;
mod sender;
mod tls;

use std::time::Duration;

pub use channel::{Channel, ConnectError, Dial};
pub use endpoint::Endpoint;
pub use inbound::{Event, Message, Receiver, Responder};
pub use mcdata_tls::TlsError;
pub use sender::{Outgoing, SendError, Sender};
pub use tls::Tls;

/// How long a response, a connection or room to write is waited for (RFC 4975 7.1.1).
const TIMEOUT: Duration = Duration::from_secs(30);

fn random_id() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}
