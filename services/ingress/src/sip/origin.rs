//! Where a request comes from, whom it says it is from, and what it shows to prove that. The registrar judges it.

use std::hash::{Hash, Hasher};

use mcdata_model::{Caller, UserId};
use mcdata_proto::internal::SipFlow;
use mcdata_sip::{Flow, FlowId, Method, Request};
use mcdata_wire::Identity;

use super::{core, service_route};
use crate::registration::Arrival;

/// Origins are equal when they have the same source and identity, so that their requests keep their order.
#[derive(Clone)]
pub(crate) struct Origin {
    source: Source,
    /// From a peer, the MCData ID.
    public_identity: Identity,
    /// The secret of a Service-Route that the request shows.
    route: Option<u128>,
    /// A peer's is not needed.
    flow: Option<Flow>,
}

/// Unlike an [`Origin`], it keeps no connection's memory in use.
pub(super) type OriginKey = (Source, Identity);

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Source {
    Direct(FlowId),
    /// It may use any of its flows, to any ingress process.
    Core,
    Peer(PeerRole),
}

impl Origin {
    pub(super) fn of(request: &Request, flow: &Flow) -> Option<Self> {
        let (source, public_identity, route) = if core::speaks_for_client(request, flow) {
            (Source::Core, core::served_identity(request)?, None)
        } else {
            let address = if request.method == Method::Register { &request.to } else { &request.from };
            (Source::Direct(flow.id()), address.uri.parse().ok()?, service_route::secret_in(request))
        };
        Some(Self { source, public_identity, route, flow: Some(flow.clone()) })
    }

    pub(super) fn of_peer(peer_role: PeerRole, user: Identity) -> Self {
        Self { source: Source::Peer(peer_role), public_identity: user, route: None, flow: None }
    }

    pub(super) fn key(&self) -> OriginKey {
        (self.source.clone(), self.public_identity.clone())
    }

    pub(super) fn route(&self) -> Option<u128> {
        self.route
    }

    pub(super) fn is_behind_core(&self) -> bool {
        self.source == Source::Core
    }

    /// Returns the flow, if it is a client's own.
    pub(super) fn own_flow(&self) -> Option<&Flow> {
        self.flow.as_ref().filter(|_| !self.is_behind_core())
    }

    pub(super) fn peer_role(&self) -> Option<&PeerRole> {
        if let Source::Peer(peer_role) = &self.source { Some(peer_role) } else { None }
    }

    pub(super) fn remote_caller(&self) -> Option<Caller> {
        self.peer_role().map(|_| Caller::remote(UserId::new(self.public_identity.as_str())))
    }

    /// Describes it to the registrar of the process at `ingress`. A `request` that may bind the client says which node
    /// of the core serves it. Returns `None` for a peer.
    pub(super) fn arrival(&self, ingress: &str, request: Option<&Request>) -> Option<Arrival> {
        let flow = self.flow.as_ref()?;
        let node = self.is_behind_core().then(|| match request {
            Some(request) => core::serving_node(request, flow),
            None => core::sending_node(flow),
        });
        Some(Arrival {
            identity: self.public_identity.to_string(),
            flow: SipFlow {
                ingress: ingress.into(),
                core: node.map(String::from).unwrap_or_default(),
                ..stored_flow(flow)
            },
            route: self.route.map(|route| format!("{route:032x}")),
        })
    }
}

pub(super) fn stored_flow(flow: &Flow) -> SipFlow {
    let FlowId { transport, remote, connection } = flow.id();
    SipFlow {
        transport: transport.to_string(),
        remote_address: remote.to_string(),
        connection,
        local_address: flow.datagram_address().map(|address| address.to_string()).unwrap_or_default(),
        ..SipFlow::default()
    }
}

impl PartialEq for Origin {
    fn eq(&self, other: &Self) -> bool {
        (&self.source, &self.public_identity) == (&other.source, &other.public_identity)
    }
}

impl Eq for Origin {}

impl Hash for Origin {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.source, &self.public_identity).hash(state);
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
