//! SIP (RFC 3261) for a user agent that talks to each peer on the flow that the peer opened.
//!
//! `message`, `draft`, `dialog`, `framer` and `transaction` do no IO and take the time as an argument.
//! [`Endpoint`], `transport` and [`Call`] drive them over UDP, TCP and TLS.

mod call;
mod dialog;
mod draft;
mod endpoint;
mod flow;
mod framer;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod incoming;
mod invite;
mod message;
mod rejection;
mod routes;
pub mod sdp;
mod transaction;
mod transport;

pub use call::{Call, CallConfig, CallError, CallEvent, Content, Reason, TimerConfig};
pub use dialog::Dialog;
pub use draft::{Draft, Headers, Reply, Status};
pub use endpoint::{Config, Endpoint};
pub use flow::{Flow, FlowId, RequestError, Transport};
pub use incoming::{Incoming, Responder};
pub use message::{Address, Fields, Method, Request, Response};

/// With the headers that the server adds, a body of this size still fits one UDP datagram.
pub const MAX_BODY_BYTES: usize = 60 * 1024;
pub const MAX_HEAD_BYTES: usize = 16 * 1024;

/// An unguessable word for a tag, Call-ID, branch or multipart boundary.
pub fn random_token() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}
