//! PUBLISH of a client's affiliations or aliases (TS 24.282 8.3.2.3, 22.2.2.2.3, RFC 3903).

use std::sync::Arc;

use mcdata_contracts::OrUnavailable;
use mcdata_model::{Binding, Caller};
use mcdata_platform::Outage;
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{ActivateRequest, AffiliateRequest, SipContact},
};
use mcdata_sip::{Reply, Status, random_token};
use mcdata_wire::{
    FOREVER, media_type,
    xml::{Presence, PresenceKind},
};

use super::{
    body::{check_is_own, kind_asked_for, read_body, read_pidf},
    callers::Callers,
    mc_service,
    notify::Notifier,
    refusal::malformed,
    transaction::Transaction,
};
use crate::{presence::PresenceClient, registration::Registrar};

const MAX_PUBLICATION_ID_BYTES: usize = 256;

/// A client's whole wanted set.
#[derive(Default)]
struct Wanted {
    entries: Vec<String>,
    publication: String,
    take_over: bool,
}

impl Wanted {
    fn of(presence: Presence, caller: &Caller) -> Result<Self, Denial> {
        let is_own = presence.user.as_str() == caller.user.as_str()
            && presence.tuples.iter().all(|tuple| tuple.client.as_str() == caller.client.as_str());
        Refusal::OtherUser.unless(is_own)?;
        let publication = presence.publication.unwrap_or_default();
        if publication.len() > MAX_PUBLICATION_ID_BYTES {
            return Err(malformed(format!("the p-id is longer than {MAX_PUBLICATION_ID_BYTES} bytes")));
        }
        let entries = presence.tuples.into_iter().flat_map(|tuple| tuple.entries).map(Into::into).collect();
        Ok(Self { entries, publication, take_over: presence.take_over })
    }
}

fn tag_of(contact: &mut SipContact, kind: PresenceKind) -> &mut String {
    match kind {
        PresenceKind::Affiliation => &mut contact.affiliation_tag,
        PresenceKind::Alias => &mut contact.alias_tag,
    }
}

/// Replaces a client's set of groups or aliases with the one that it publishes.
pub(crate) struct PublishHandler {
    callers: Arc<Callers>,
    registrar: Arc<Registrar>,
    presence: Arc<PresenceClient>,
    notifier: Arc<Notifier>,
}

impl PublishHandler {
    pub(crate) fn new(
        callers: &Arc<Callers>,
        registrar: &Arc<Registrar>,
        presence: &Arc<PresenceClient>,
        notifier: &Arc<Notifier>,
    ) -> Self {
        Self {
            callers: callers.clone(),
            registrar: registrar.clone(),
            presence: presence.clone(),
            notifier: notifier.clone(),
        }
    }

    pub(super) async fn handle(&self, transaction: &mut Transaction) -> Result<Reply, Denial> {
        let (body, info) = read_body(&transaction.request)?;
        let presence = read_pidf(&body, Presence::parse)?;
        let (caller, binding) = self.callers.require(transaction.origin.as_ref()).await?;
        let Some(expires @ (0 | FOREVER)) = transaction.request.expires() else {
            return Ok(Reply::new(Status::INTERVAL_TOO_BRIEF).header("Min-Expires", FOREVER));
        };
        check_is_own(&info, &caller)?;

        let mut contact = binding.sip().cloned().unwrap_or_default();
        let matched = transaction.request.header("SIP-If-Match").map(|tag| {
            [PresenceKind::Affiliation, PresenceKind::Alias]
                .into_iter()
                .find(|kind| !tag.is_empty() && *tag_of(&mut contact, *kind) == tag)
        });
        let kind = match (matched, &presence) {
            (Some(None), _) => return Ok(Reply::new(Status::CONDITION_FAILED)),
            (_, Some(presence)) => presence.kind,
            (Some(Some(kind)), None) => kind,
            (None, None) if expires == 0 => {
                // With no tag and no document, only these two tell it from another service's withdrawal.
                let is_named = mc_service::named_by(&transaction.request).is_some();
                Refusal::ServiceNotNamed.unless(is_named || body.first(media_type::INFO).is_some())?;
                kind_asked_for(&info)
            }
            (None, None) => return Err(malformed("a PUBLISH needs a PIDF body or SIP-If-Match")),
        };
        let wanted = presence.map(|presence| Wanted::of(presence, &caller)).transpose()?;
        let wanted = if expires == 0 {
            Some(Wanted { entries: Vec::new(), ..wanted.unwrap_or_default() })
        } else {
            wanted
        };
        if let Some(wanted) = wanted {
            transaction.until_answered.push(Box::new(self.notifier.pause(&caller.user)));
            self.replace_entries(kind, &caller, wanted, transaction.trace()).await.or_unavailable()?;
        }
        let tag = random_token();
        let stored = if expires == 0 { "" } else { &tag };
        let set_tag = |binding: &mut Binding| {
            binding.sip_mut().into_iter().for_each(|contact| *tag_of(contact, kind) = stored.into())
        };
        self.registrar.edit_binding(&caller, set_tag).await?;
        Ok(Reply::new(Status::OK).header("SIP-ETag", tag).header("Expires", expires))
    }

    async fn replace_entries(
        &self,
        kind: PresenceKind,
        caller: &Caller,
        wanted: Wanted,
        trace: &str,
    ) -> Result<(), Outage> {
        let (Wanted { entries, publication, take_over }, caller, traceparent) =
            (wanted, Some(caller.into()), trace.into());
        match kind {
            PresenceKind::Affiliation => {
                self.presence
                    .affiliate(AffiliateRequest {
                        caller,
                        groups: entries,
                        publication,
                        traceparent,
                        ..AffiliateRequest::default()
                    })
                    .await?;
            }
            PresenceKind::Alias => {
                self.presence
                    .activate(ActivateRequest {
                        caller,
                        aliases: entries,
                        take_over,
                        publication,
                        traceparent,
                    })
                    .await?;
            }
        }
        Ok(())
    }
}
