//! The bindings of gRPC clients, which are logged on by their first call.

use std::sync::Arc;

use mcdata_contracts::OrUnavailable;
use mcdata_model::{Binding, Caller, Timestamp};
use mcdata_proto::{
    api::Denial,
    internal::{ApiContact, Capabilities, binding::Door},
};

use super::tokens::Principal;
use crate::registration::Registrar;

/// Finds or makes the binding of the client that is calling.
pub(crate) struct ApiCallers {
    registrar: Arc<Registrar>,
}

impl ApiCallers {
    pub(crate) fn new(registrar: &Arc<Registrar>) -> Self {
        Self { registrar: registrar.clone() }
    }

    /// Returns the caller, and logs it on if it is not. It is offered no messages until it opens a receive stream.
    pub(super) async fn require(&self, principal: &Principal) -> Result<(Caller, Binding), Denial> {
        let bindings = self.registrar.bindings(principal.user()).await.or_unavailable()?;
        let Some(known) = bindings.of_client(principal.client.as_str(), Timestamp::now()) else {
            return self.bind(principal, ApiContact::default(), Capabilities::default()).await;
        };
        let caller = Caller {
            user: principal.user().clone(),
            client: principal.client.clone(),
            attachment: known.attachment,
        };
        let expires_at = principal.authorisation.expires_at.0;
        if known.sip().is_some() || known.expires_at >= expires_at {
            return Ok((caller, known.clone()));
        }
        let extend =
            |binding: &mut Binding| (binding.expires_at, binding.token_expires_at) = (expires_at, expires_at);
        let binding = self.registrar.edit_binding(&caller, extend).await?;
        Ok((caller, binding))
    }

    pub(super) async fn bind(
        &self,
        principal: &Principal,
        contact: ApiContact,
        capabilities: Capabilities,
    ) -> Result<(Caller, Binding), Denial> {
        let offer = Binding {
            client: (&principal.client).into(),
            capabilities: Some(capabilities),
            door: Some(Door::Api(contact)),
            ..Binding::default()
        };
        let logged_on = self.registrar.log_on(&principal.authorisation, offer).await?;
        self.registrar.announce_change(principal.user(), principal.trace()).await;
        Ok(logged_on)
    }

    pub(super) async fn unbind(&self, principal: &Principal) -> Result<(), Denial> {
        self.registrar
            .log_off(
                principal.user(),
                |binding| binding.client == principal.client.as_str(),
                principal.trace(),
            )
            .await
            .map(drop)
    }

    /// Records that a client is capable of IP connectivity.
    pub(super) async fn allow_tunnels(&self, caller: &Caller) -> Result<(), Denial> {
        let allow = |binding: &mut Binding| {
            binding.capabilities.iter_mut().for_each(|declared| declared.ip_connectivity = true)
        };
        self.registrar.edit_binding(caller, allow).await.map(drop)
    }
}
