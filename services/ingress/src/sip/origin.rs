//! Whose a request is. It is a user's when both its flow and its From match a binding, or when the SIP core
//! asserts a public identity that is bound through the core.

use mcdata_contracts::{OrUnavailable, keys};
use mcdata_platform::store::StoreError;
use mcdata_proto::{
    Timestamp,
    api::{Denial, Refusal},
    internal::{Binding, Caller, SipContact},
};
use mcdata_sip::{Flow, FlowId, Method, Request};
use mcdata_wire::Identity;

use super::{core, peer::Speaker};
use crate::Ingress;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Origin {
    way: Way,
    /// From a peer, the MCData ID.
    public_identity: Identity,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Way {
    Direct(FlowId),
    /// It may use any of its flows, to any ingress process.
    Core,
    Peer(Speaker),
}

impl Origin {
    pub(super) fn of(request: &Request, flow: &Flow) -> Option<Self> {
        if core::speaks_for_client(request, flow) {
            return Some(Self { way: Way::Core, public_identity: core::served_identity(request)? });
        }
        let address = if request.method == Method::Register { &request.to } else { &request.from };
        Some(Self { way: Way::Direct(flow.id()), public_identity: address.uri.parse().ok()? })
    }

    pub(super) fn of_peer(speaker: Speaker, user: Identity) -> Self {
        Self { way: Way::Peer(speaker), public_identity: user }
    }

    pub(super) fn is_behind_core(&self) -> bool {
        self.way == Way::Core
    }

    pub(super) fn speaker(&self) -> Option<&Speaker> {
        if let Way::Peer(speaker) = &self.way { Some(speaker) } else { None }
    }

    pub(super) fn remote_caller(&self) -> Option<Caller> {
        self.speaker().map(|_| Caller::remote(self.public_identity.to_string()))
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

    fn name(&self) -> String {
        match &self.way {
            Way::Direct(flow) => format!("{} {:x} {}", flow.remote, flow.connection, self.public_identity),
            Way::Core => format!("core {}", self.public_identity),
            Way::Peer(_) => format!("peer {}", self.public_identity),
        }
    }
}

impl Ingress {
    /// `None` once the connection has gone.
    pub(super) fn flow_to(&self, contact: &SipContact) -> Option<Flow> {
        if contact.is_behind_core() { self.flow_through_core(contact) } else { self.last_flow(contact) }
    }

    /// The one on which the client, or its node of the core, was last heard.
    pub(super) fn last_flow(&self, contact: &SipContact) -> Option<Flow> {
        let (transport, remote) = (contact.transport.parse().ok()?, contact.remote_address.parse().ok()?);
        self.sip.endpoint.flow(FlowId { transport, remote, connection: contact.connection })
    }

    /// Policy checks the binding, so a caller that has gone since gets no further.
    pub(super) fn cached_caller(&self, origin: &Origin) -> Option<Caller> {
        origin.remote_caller().or_else(|| self.sip.callers.get(origin))
    }

    pub(super) async fn remember(
        &self,
        origin: &Origin,
        caller: &Caller,
        binding: &Binding,
    ) -> Result<(), StoreError> {
        let lifetime = Timestamp::now().until(Timestamp(binding.token_expires_at));
        self.store.put(&keys::ingress::origin(&origin.name()), caller, lifetime).await?;
        self.sip.callers.insert(origin.clone(), caller.clone());
        Ok(())
    }

    /// Who is logged on at this origin now, by the store.
    pub(super) async fn find_caller(&self, origin: &Origin) -> Result<Option<(Caller, Binding)>, Denial> {
        let Some(caller) = self.store.get(&keys::ingress::origin(&origin.name())).await.or_unavailable()?
        else {
            return Ok(None);
        };
        let bindings = self.store.read(&keys::ingress::bindings(&caller.user)).await.or_unavailable()?;
        let Some(mut binding) = bindings.of_caller(&caller, Timestamp::now()).cloned() else {
            return Ok(None);
        };
        // A UDP flow has come to this process, after a restart or by a load balancer's choice.
        if binding.ingress != self.address && !origin.is_behind_core() {
            binding = self.edit_binding(&caller, |binding| binding.ingress.clone_from(&self.address)).await?;
        }
        self.sip.callers.insert(origin.clone(), caller.clone());
        Ok(Some((caller, binding)))
    }

    pub(super) async fn require_caller(&self, origin: Option<&Origin>) -> Result<(Caller, Binding), Denial> {
        Ok(self.find_caller(origin.ok_or(Refusal::NotLoggedOn)?).await?.ok_or(Refusal::NotLoggedOn)?)
    }
}
