//! Whom a request is from.

use mcdata_proto::PEER_LOG_ON;

use crate::{Binding, Bindings, Client, ClientId, Timestamp, UserId};

/// One logged-on client, as the API that heard it knows it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Caller {
    pub user: UserId,
    pub client: ClientId,
    /// The `attachment` of its binding, which is new whenever the client moves to another flow.
    pub attachment: u64,
}

impl Caller {
    /// A user for whom a peer speaks.
    pub fn remote(user: UserId) -> Self {
        Self { user, client: ClientId::peer(), attachment: PEER_LOG_ON }
    }

    pub fn of_binding(user: UserId, binding: &Binding) -> Self {
        Self { user, client: ClientId::new(&binding.client), attachment: binding.attachment }
    }

    /// Whether a peer speaks for it.
    pub fn is_remote(&self) -> bool {
        self.client.is_peer()
    }

    pub fn to_client(&self) -> Client {
        Client { user: self.user.clone(), id: self.client.clone() }
    }

    /// Its binding among its user's. `None` when the client has logged off, run out, or moved to another flow.
    pub fn binding<'a>(&self, bindings: &'a Bindings, now: Timestamp) -> Option<&'a Binding> {
        bindings.of_client(self.client.as_str(), now).filter(|binding| binding.attachment == self.attachment)
    }
}
