//! A peer's requests other than MESSAGE and INVITE, which are handled as a client's are.

use std::sync::Arc;

use mcdata_contracts::OrUnavailable;
use mcdata_model::Caller;
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{AffiliateRequest, affiliate_request::Mode},
};
use mcdata_sip::{Method, Reply, Status, random_token};
use mcdata_wire::{FOREVER, xml::HoldersPresence};

use super::{alias_client::AliasClient, alias_server::AliasServer};
use crate::{
    presence::PresenceClient,
    sip::{
        body::{read_body, read_pidf},
        origin::PeerRole,
        refusal::malformed,
        transaction::Transaction,
    },
};

const ALLOW: &str = "PUBLISH, SUBSCRIBE, NOTIFY, MESSAGE, INVITE, ACK, CANCEL, BYE, UPDATE, INFO, OPTIONS";

/// Handles a peer's publications, subscriptions and notifications.
pub(crate) struct PeerHandler {
    presence: Arc<PresenceClient>,
    alias_server: Arc<AliasServer>,
    alias_client: Arc<AliasClient>,
}

impl PeerHandler {
    pub(crate) fn new(
        presence: &Arc<PresenceClient>,
        alias_client: &Arc<AliasClient>,
        alias_server: AliasServer,
    ) -> Self {
        Self {
            presence: presence.clone(),
            alias_server: Arc::new(alias_server),
            alias_client: alias_client.clone(),
        }
    }

    pub(crate) async fn handle(
        &self,
        transaction: &mut Transaction,
        peer_role: &PeerRole,
        caller: Caller,
    ) -> Result<Reply, Denial> {
        match (transaction.request.method, transaction.request.token("Event").as_deref()) {
            (Method::Publish, Some("presence")) => self.on_publish(transaction, caller).await,
            (Method::Subscribe, Some("presence")) => {
                self.alias_server.on_subscribe(transaction, peer_role).await
            }
            (Method::Notify, Some("presence")) => {
                self.alias_client.on_notify(&transaction.request, peer_role)
            }
            (Method::Register, _) => Ok(Reply::new(Status::METHOD_NOT_ALLOWED).header("Allow", ALLOW)),
            _ => Ok(Reply::new(Status::BAD_EVENT).header("Allow-Events", "presence")),
        }
    }

    /// One user joins or leaves one group (TS 24.282 8.3.3.3) or alias (22.2.2.3.3).
    async fn on_publish(&self, transaction: &Transaction, caller: Caller) -> Result<Reply, Denial> {
        let (body, info) = read_body(&transaction.request)?;
        let Some(expires @ (0 | FOREVER)) = transaction.request.expires() else {
            return Ok(Reply::new(Status::INTERVAL_TOO_BRIEF).header("Min-Expires", FOREVER));
        };
        let id = info.request_uri.ok_or_else(|| malformed("a server must give mcdata-request-uri"))?;
        match read_pidf(&body, HoldersPresence::parse)?.filter(HoldersPresence::is_about_alias) {
            Some(presence) => {
                self.alias_server.hold(id, &caller.user, presence, expires > 0, transaction.trace()).await?
            }
            None => {
                let mode = if expires > 0 { Mode::Add } else { Mode::Drop };
                let request = AffiliateRequest {
                    caller: Some((&caller).into()),
                    groups: vec![id.into()],
                    mode: mode.into(),
                    traceparent: transaction.trace().into(),
                    ..AffiliateRequest::default()
                };
                let answer = self.presence.affiliate(request).await.or_unavailable()?;
                Refusal::NotAMember.unless(!answer.refused)?;
            }
        }
        Ok(Reply::new(Status::OK).header("SIP-ETag", random_token()).header("Expires", expires))
    }
}
