//! What the API says of a user's clients, and the calls that change their groups and aliases.

use std::sync::Arc;

use futures::{future::try_join_all, try_join};
use mcdata_contracts::{OrUnavailable, keys};
use mcdata_model::{Binding, Timestamp, UserId};
use mcdata_platform::store::Store;
use mcdata_proto::{
    Names,
    api::{self, ActivateAliasesRequest, ActivateAliasesResponse, ClientStatus, Denial},
    internal::{ActivateRequest, AffiliateRequest, ClientEntries},
};

use super::{callers::ApiCallers, tokens::Principal};
use crate::{presence::PresenceClient, registration::Registrar, settings::Settings};

fn entries_of(clients: &[ClientEntries], binding: &Binding) -> ClientEntries {
    clients.iter().find(|entries| entries.client == binding.client).cloned().unwrap_or_default()
}

/// Reads and changes the groups and aliases of a user's clients.
pub(crate) struct ClientStatuses {
    callers: Arc<ApiCallers>,
    registrar: Arc<Registrar>,
    presence: Arc<PresenceClient>,
    store: Store,
    settings: Arc<Settings>,
}

impl ClientStatuses {
    pub(crate) fn new(
        callers: &Arc<ApiCallers>,
        registrar: &Arc<Registrar>,
        presence: &Arc<PresenceClient>,
        store: &Store,
        settings: &Arc<Settings>,
    ) -> Self {
        Self {
            callers: callers.clone(),
            registrar: registrar.clone(),
            presence: presence.clone(),
            store: store.clone(),
            settings: settings.clone(),
        }
    }

    pub(super) async fn clients_of(&self, user: &UserId) -> Result<Vec<ClientStatus>, Denial> {
        let bindings = self.registrar.bindings(user).await.or_unavailable()?;
        self.statuses_of(user, bindings.live(Timestamp::now()).cloned().collect()).await
    }

    pub(super) async fn statuses_of(
        &self,
        user: &UserId,
        bindings: Vec<Binding>,
    ) -> Result<Vec<ClientStatus>, Denial> {
        let (groups, aliases) =
            try_join!(self.presence.affiliations_of(user), self.presence.aliases_of(user))
                .or_unavailable()?;
        let mailboxes: Vec<_> =
            bindings.iter().map(|binding| keys::fanout::mailbox(user.as_str(), &binding.client)).collect();
        let waiting = try_join_all(mailboxes.iter().map(|mailbox| self.store.queue_length(mailbox)))
            .await
            .or_unavailable()?;
        let status = |(binding, waiting): (&Binding, usize)| ClientStatus {
            user: user.into(),
            client_id: binding.client.clone(),
            door: if binding.sip().is_some() { api::Door::Sip } else { api::Door::Grpc }.into(),
            expires_at: Some(Timestamp(binding.expires_at).into()),
            groups: entries_of(&groups, binding).entries,
            aliases: entries_of(&aliases, binding).entries,
            waiting: waiting as u32,
        };
        Ok(bindings.iter().zip(waiting).map(status).collect())
    }

    pub(super) async fn affiliate(
        &self,
        principal: &Principal,
        groups: &[String],
    ) -> Result<Vec<String>, Denial> {
        let groups = Names(&self.settings.require()?.domain).list("groups", groups)?;
        let (caller, binding) = self.callers.require(principal).await?;
        let request = AffiliateRequest {
            mode: Default::default(),
            caller: Some((&caller).into()),
            groups,
            publication: String::new(),
            traceparent: principal.trace().into(),
        };
        self.presence.affiliate(request).await.or_unavailable()?;
        Ok(entries_of(&self.presence.affiliations_of(principal.user()).await.or_unavailable()?, &binding)
            .entries)
    }

    pub(super) async fn activate(
        &self,
        principal: &Principal,
        request: ActivateAliasesRequest,
    ) -> Result<ActivateAliasesResponse, Denial> {
        let aliases = Names(&self.settings.require()?.domain).list("aliases", &request.aliases)?;
        let (caller, binding) = self.callers.require(principal).await?;
        let request = ActivateRequest {
            caller: Some((&caller).into()),
            aliases,
            take_over: request.take_over,
            publication: String::new(),
            traceparent: principal.trace().into(),
        };
        self.presence.activate(request).await.or_unavailable()?;
        let held = entries_of(&self.presence.aliases_of(principal.user()).await.or_unavailable()?, &binding);
        Ok(ActivateAliasesResponse { aliases: held.entries, take_over_possible: held.take_over_possible })
    }
}
