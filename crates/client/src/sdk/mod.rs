//! A client with the behaviour that TS 23.282 7.4.2 asks for, the same over gRPC and over SIP. It speaks in the
//! types of the public API, which are in [`api`].

mod applications;
mod client;
mod config;
mod error;
mod grpc;
mod inbox;
mod session;
mod sip;
mod transport;

pub use applications::Application;
pub use client::{Client, Conversation, Progress};
pub use config::{Config, Connection, Token};
pub use error::Error;
pub use grpc::{Api, Credentials};
pub use inbox::{Event, Inbox, Message};
pub use mcdata_proto::api;
pub use session::{Invitation, Session, SessionEvent};

type Result<T> = std::result::Result<T, Error>;
