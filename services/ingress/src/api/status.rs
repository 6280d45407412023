//! What the API says of a user's clients, and the calls that change their groups and aliases.

use futures::{future::try_join_all, try_join};
use mcdata_contracts::{OrUnavailable, keys};
use mcdata_platform::Outage;
use mcdata_proto::{
    Names, Timestamp,
    api::{self, ActivateAliasesRequest, ActivateAliasesResponse, ClientStatus, Denial},
    internal::{
        ActivateRequest, AffiliateRequest, Binding, ClientEntries, GetAffiliationsRequest, GetAliasesRequest,
    },
};

use super::access::Visitor;
use crate::Ingress;

fn entries_of(clients: &[ClientEntries], binding: &Binding) -> ClientEntries {
    clients.iter().find(|entries| entries.client == binding.client).cloned().unwrap_or_default()
}

impl Ingress {
    async fn affiliations_of(&self, user: &str) -> Result<Vec<ClientEntries>, Outage> {
        Ok(self
            .fanout
            .clone()
            .get_affiliations(GetAffiliationsRequest { user: user.into() })
            .await?
            .into_inner()
            .clients)
    }

    async fn aliases_of(&self, user: &str) -> Result<Vec<ClientEntries>, Outage> {
        Ok(self
            .alias
            .clone()
            .get_aliases(GetAliasesRequest { user: user.into() })
            .await?
            .into_inner()
            .clients)
    }

    pub(super) async fn clients_of(&self, user: &str) -> Result<Vec<ClientStatus>, Denial> {
        let bindings = self.store.read(&keys::ingress::bindings(user)).await.or_unavailable()?;
        self.statuses_of(user, bindings.live(Timestamp::now()).cloned().collect()).await
    }

    pub(super) async fn statuses_of(
        &self,
        user: &str,
        bindings: Vec<Binding>,
    ) -> Result<Vec<ClientStatus>, Denial> {
        let (groups, aliases) =
            try_join!(self.affiliations_of(user), self.aliases_of(user)).or_unavailable()?;
        let mailboxes: Vec<_> =
            bindings.iter().map(|binding| keys::fanout::mailbox(user, &binding.client)).collect();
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

    pub(super) async fn affiliate_by_api(
        &self,
        visitor: &Visitor,
        groups: &[String],
    ) -> Result<Vec<String>, Denial> {
        let groups = Names(&self.settings()?.domain).list("groups", groups)?;
        let (caller, binding) = self.caller(visitor).await?;
        let request = AffiliateRequest {
            mode: Default::default(),
            caller: Some(caller),
            groups,
            publication: String::new(),
            traceparent: visitor.trace().into(),
        };
        self.fanout.clone().affiliate(request).await.or_unavailable()?;
        Ok(entries_of(&self.affiliations_of(visitor.user()).await.or_unavailable()?, &binding).entries)
    }

    pub(super) async fn activate_by_api(
        &self,
        visitor: &Visitor,
        request: ActivateAliasesRequest,
    ) -> Result<ActivateAliasesResponse, Denial> {
        let aliases = Names(&self.settings()?.domain).list("aliases", &request.aliases)?;
        let (caller, binding) = self.caller(visitor).await?;
        let request = ActivateRequest {
            caller: Some(caller),
            aliases,
            take_over: request.take_over,
            publication: String::new(),
            traceparent: visitor.trace().into(),
        };
        self.alias.clone().activate(request).await.or_unavailable()?;
        let held = entries_of(&self.aliases_of(visitor.user()).await.or_unavailable()?, &binding);
        Ok(ActivateAliasesResponse { aliases: held.entries, take_over_possible: held.take_over_possible })
    }
}
