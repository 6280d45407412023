//! Whose a request is. It is a user's when both its flow and its From match a binding, or when the SIP core
//! asserts a public identity that is bound through the core.

use mcdata_model::{Caller, UserId};
use mcdata_proto::internal::SipContact;
use mcdata_sip::{Flow, FlowId, Method, Request};
use mcdata_wire::Identity;

use super::core;

/// Where a request comes from, and whom it says it is from.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Origin {
    source: Source,
    /// From a peer, the MCData ID.
    public_identity: Identity,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Source {
    Direct(FlowId),
    /// It may use any of its flows, to any ingress process.
    Core,
    Peer(PeerRole),
}

impl Origin {
    pub(super) fn of(request: &Request, flow: &Flow) -> Option<Self> {
        if core::speaks_for_client(request, flow) {
            return Some(Self { source: Source::Core, public_identity: core::served_identity(request)? });
        }
        let address = if request.method == Method::Register { &request.to } else { &request.from };
        Some(Self { source: Source::Direct(flow.id()), public_identity: address.uri.parse().ok()? })
    }

    pub(super) fn of_peer(peer_role: PeerRole, user: Identity) -> Self {
        Self { source: Source::Peer(peer_role), public_identity: user }
    }

    pub(super) fn is_behind_core(&self) -> bool {
        self.source == Source::Core
    }

    pub(super) fn peer_role(&self) -> Option<&PeerRole> {
        if let Source::Peer(peer_role) = &self.source { Some(peer_role) } else { None }
    }

    pub(super) fn remote_caller(&self) -> Option<Caller> {
        self.peer_role().map(|_| Caller::remote(UserId::new(self.public_identity.as_str())))
    }

    pub(super) fn contact(&self, request: &Request, flow: &Flow) -> SipContact {
        let FlowId { transport, remote, connection } = flow.id();
        SipContact {
            public_identity: self.public_identity.to_string(),
            transport: transport.to_string(),
            remote_address: remote.to_string(),
            connection,
            core: if self.is_behind_core() {
                core::serving_node(request, flow).to_string()
            } else {
                String::new()
            },
            ..SipContact::default()
        }
    }

    /// Returns the name under which its caller is stored.
    pub(super) fn name(&self) -> String {
        match &self.source {
            Source::Direct(flow) => format!("{} {:x} {}", flow.remote, flow.connection, self.public_identity),
            Source::Core => format!("core {}", self.public_identity),
            Source::Peer(_) => format!("peer {}", self.public_identity),
        }
    }
}

/// The peer that a request is from, and in which role.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct PeerRole {
    /// Its PSI.
    pub(super) peer: Identity,
    /// The peer controls the group, and passes on what it has accepted in it.
    pub(crate) relays: bool,
}
