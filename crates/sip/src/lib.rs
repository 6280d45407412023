//! SIP (RFC 3261) for a user agent. It talks to a client on the flow that the client opened, and to another
//! server over a [`Trunk`].
//!
//! `message`, `draft`, `dialog`, `framer` and `transaction` do no IO and take the time as an argument.
//! [`Endpoint`], `transport` and [`Call`] drive them over UDP, TCP and TLS.

mod call;
mod coding;
mod contact;
mod core;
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
pub mod raw;
mod rejection;
mod routes;
pub mod sdp;
mod sent_invites;
mod transaction;
mod transport;
mod trunk;

pub use call::{
    Call, CallConfig, CallError, CallEvent, CallState, Content, Reason, SessionTimer, TimerConfig,
};
pub use coding::{ACCEPTED_CODINGS, is_encoded};
pub use contact::{Contact, Contacts, MalformedContact, is_same_uri};
pub use dialog::Dialog;
pub use draft::{Draft, Headers, Reply, Status};
pub use endpoint::{Config, Deferrer, Endpoint, Gate};
pub use flow::{Flow, FlowId, RequestError};
pub use incoming::{Incoming, Responder};
pub use mcdata_wire::{Hop, Transport};
pub use message::{Address, Fields, Method, Request, Response};
pub use rejection::StockReply;
pub use trunk::Trunk;

/// With the headers that the server adds, a body of this size still fits one UDP datagram.
pub const MAX_BODY_BYTES: usize = 60 * 1024;
pub const MAX_HEAD_BYTES: usize = 16 * 1024;

/// Whether [`random_token`] could have made it.
pub fn is_random_token(word: &str) -> bool {
    word.len() == uuid::fmt::Simple::LENGTH && word.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// An unguessable word for a tag, Call-ID, branch or multipart boundary.
pub fn random_token() -> String {
    uuid::Uuid::new_v4().simple().encode_lower(&mut uuid::Uuid::encode_buffer()).to_owned()
}
