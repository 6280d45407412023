//! The SIP that is spoken with peer servers.

mod alias_client;
mod alias_server;
mod inbound;
mod outbound;
mod read;

pub(crate) use alias_client::AliasClient;
pub(crate) use alias_server::AliasServer;
pub(crate) use inbound::PeerHandler;
pub(crate) use outbound::PeerClient;
pub(crate) use read::{adapt, peer_origin, read_from_peer};
