//! Other MCData servers: who they are, and the way to each.
//!
//! To the other services, a peer's user has one client, [`mcdata_proto::PEER`], which any ingress process can reach.

mod answers;
mod directory;

pub(crate) use answers::PeerAnswers;
pub(crate) use directory::{PeerDirectory, owner_of};
