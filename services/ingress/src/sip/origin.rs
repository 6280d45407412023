//! Whose a request is. It is a user's only when both its flow and its From match a binding.

use mcdata_platform::{keys, store::StoreError};
use mcdata_proto::{
    Timestamp,
    api::{Denial, Refusal},
    internal::{Binding, Caller, SipContact},
};
use mcdata_sip::{Flow, FlowId, Method, Request};
use mcdata_wire::Identity;

use crate::Ingress;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Origin {
    flow: FlowId,
    public_identity: Identity,
}

impl Origin {
    pub(super) fn of(request: &Request, flow: &Flow) -> Option<Self> {
        let address = if request.method == Method::Register { &request.to } else { &request.from };
        Some(Self { flow: flow.id(), public_identity: address.uri.parse().ok()? })
    }

    pub(super) fn contact(&self) -> SipContact {
        SipContact {
            public_identity: self.public_identity.to_string(),
            transport: self.flow.transport.to_string(),
            remote_address: self.flow.remote.to_string(),
            connection: self.flow.connection,
            ..SipContact::default()
        }
    }

    fn name(&self) -> String {
        format!("{} {:x} {}", self.flow.remote, self.flow.connection, self.public_identity)
    }
}

impl Ingress {
    /// `None` once the connection has gone.
    pub(super) fn flow_to(&self, contact: &SipContact) -> Option<Flow> {
        let (transport, remote) = (contact.transport.parse().ok()?, contact.remote_address.parse().ok()?);
        self.sip.endpoint.flow(FlowId { transport, remote, connection: contact.connection })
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
        let Some(caller) = self.store.get(&keys::ingress::origin(&origin.name())).await? else {
            return Ok(None);
        };
        let bindings = self.store.read(&keys::ingress::bindings(&caller.user)).await?;
        let Some(mut binding) = bindings.of_caller(&caller, Timestamp::now()).cloned() else {
            return Ok(None);
        };
        // A UDP flow has come to this process, after a restart or by a load balancer's choice.
        if binding.ingress != self.address {
            binding = self.edit_binding(&caller, |binding| binding.ingress.clone_from(&self.address)).await?;
        }
        self.sip.callers.insert(origin.clone(), caller.clone());
        Ok(Some((caller, binding)))
    }

    pub(super) async fn require_caller(&self, origin: Option<&Origin>) -> Result<(Caller, Binding), Denial> {
        Ok(self.find_caller(origin.ok_or(Refusal::NotLoggedOn)?).await?.ok_or(Refusal::NotLoggedOn)?)
    }
}
