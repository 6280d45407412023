//! Affiliations and functional aliases, which fanout and the alias service keep for each client.

use futures::join;
use mcdata_model::UserId;
use mcdata_platform::{
    Outage,
    rpc::{Address, Channel},
};
use mcdata_proto::internal::{
    ActivateRequest, AffiliateRequest, AffiliateResponse, ClientEntries, FollowBindingsRequest,
    GetAffiliationsRequest, GetAliasesRequest, HoldForPeerRequest, HoldForPeerResponse, ReleaseEndedRequest,
    alias_service_client::AliasServiceClient, fanout_service_client::FanoutServiceClient,
};

/// The calls by which either API reads and changes a client's groups and aliases.
pub(crate) struct PresenceClient {
    fanout: FanoutServiceClient<Channel>,
    alias: AliasServiceClient<Channel>,
}

impl PresenceClient {
    pub(crate) fn new(fanout: &Address, alias: &Address) -> Self {
        Self {
            fanout: FanoutServiceClient::new(fanout.channel()),
            alias: AliasServiceClient::new(alias.channel()),
        }
    }

    pub(crate) async fn affiliations_of(&self, user: &UserId) -> Result<Vec<ClientEntries>, Outage> {
        Ok(self
            .fanout
            .clone()
            .get_affiliations(GetAffiliationsRequest { user: user.into() })
            .await?
            .into_inner()
            .clients)
    }

    pub(crate) async fn aliases_of(&self, user: &UserId) -> Result<Vec<ClientEntries>, Outage> {
        Ok(self
            .alias
            .clone()
            .get_aliases(GetAliasesRequest { user: user.into() })
            .await?
            .into_inner()
            .clients)
    }

    pub(crate) async fn affiliate(&self, request: AffiliateRequest) -> Result<AffiliateResponse, Outage> {
        Ok(self.fanout.clone().affiliate(request).await?.into_inner())
    }

    pub(crate) async fn activate(&self, request: ActivateRequest) -> Result<(), Outage> {
        self.alias.clone().activate(request).await?;
        Ok(())
    }

    pub(crate) async fn hold_for_peer(
        &self,
        request: HoldForPeerRequest,
    ) -> Result<HoldForPeerResponse, Outage> {
        Ok(self.alias.clone().hold_for_peer(request).await?.into_inner())
    }

    /// Has both services look at the user's bindings again.
    pub(crate) async fn bindings_changed(&self, user: &UserId, trace: &str) -> Result<(), Outage> {
        let (mut fanout, mut alias) = (self.fanout.clone(), self.alias.clone());
        let (followed, released) = join!(
            fanout.follow_bindings(FollowBindingsRequest { user: user.into(), traceparent: trace.into() }),
            alias.release_ended(ReleaseEndedRequest { user: user.into(), traceparent: trace.into() }),
        );
        followed?;
        released?;
        Ok(())
    }
}
