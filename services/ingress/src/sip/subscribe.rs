//! SUBSCRIBE to a user's own affiliations or aliases (TS 24.282 8.3.2.4, 22.2.2.2.4, RFC 6665).

use std::sync::Arc;

use mcdata_contracts::OrUnavailable;
use mcdata_model::Timestamp;
use mcdata_proto::{
    api::Denial,
    internal::{Subscription, Topic},
};
use mcdata_sip::{Dialog, Reply, Request, Status};
use mcdata_wire::{
    FOREVER, media_type,
    xml::{PresenceKind, filtered_client},
};

use super::{
    body::{check_is_own, kind_asked_for, lifetime, read_body},
    callers::Callers,
    dialog_owners::stored,
    notify::{Notifier, NotifyTrigger},
    refusal::xml_fault,
    subscriptions::{SubscriptionStore, local_tag},
    transaction::Transaction,
};
use crate::registration::Registrar;

/// A client's oldest subscription makes room for a new one.
const MAX_PER_CLIENT: usize = 8;

/// Starts, refreshes and ends subscriptions.
pub(crate) struct SubscribeHandler {
    callers: Arc<Callers>,
    registrar: Arc<Registrar>,
    subscriptions: Arc<SubscriptionStore>,
    notifier: Arc<Notifier>,
}

impl SubscribeHandler {
    pub(crate) fn new(
        callers: &Arc<Callers>,
        registrar: &Arc<Registrar>,
        subscriptions: &Arc<SubscriptionStore>,
        notifier: &Arc<Notifier>,
    ) -> Self {
        Self {
            callers: callers.clone(),
            registrar: registrar.clone(),
            subscriptions: subscriptions.clone(),
            notifier: notifier.clone(),
        }
    }

    pub(super) async fn handle(&self, transaction: &mut Transaction) -> Result<Reply, Denial> {
        let (body, info) = read_body(&transaction.request)?;
        let only_client =
            body.first(media_type::FILTER).map(|xml| filtered_client(xml)).transpose().map_err(xml_fault)?;
        let (caller, binding) = self.callers.require(transaction.origin.as_ref()).await?;
        check_is_own(&info, &caller)?;
        if !accepts_pidf(&transaction.request) {
            return Ok(Reply::new(Status::NOT_ACCEPTABLE).header("Accept", media_type::PIDF));
        }
        transaction.until_answered.push(Box::new(self.notifier.pause(&caller.user)));
        let (request, expires) = (&transaction.request, transaction.request.expires().unwrap_or(FOREVER));
        let wanted = Subscription {
            log_on: binding.log_on,
            topic: if kind_asked_for(&info) == PresenceKind::Alias {
                Topic::Alias
            } else {
                Topic::Affiliation
            }
            .into(),
            only_client: only_client.flatten().map(Into::into).unwrap_or_default(),
            expires_at: (Timestamp::now() + lifetime(expires)).0,
            event: request.header("Event").unwrap_or_default().into(),
            remote_cseq: request.cseq,
            dialog: Some(stored(Dialog::accept(request, &transaction.tag))),
        };
        if !self
            .subscriptions
            .change(&caller.user, |active| subscribe(active, &wanted, request.to.tag.is_some()))
            .await
            .or_unavailable()?
        {
            return Ok(Reply::new(Status::DOES_NOT_EXIST));
        }
        if expires > 0 && wanted.expires_at < binding.token_expires_at {
            self.registrar.review_at(&caller.user, Timestamp(wanted.expires_at)).await.or_unavailable()?;
        }
        self.notifier.notify(&caller.user, NotifyTrigger::Subscribed { local_tag: transaction.tag.clone() });
        Ok(Reply::new(Status::OK)
            .header("Contact", format_args!("<{}>", transaction.flow.contact("mcdata")))
            .header("Expires", expires))
    }
}

/// Adds `wanted`, or refreshes the subscription in its dialog. Returns false when there is nothing to refresh.
fn subscribe(active: &mut Vec<Subscription>, wanted: &Subscription, in_dialog: bool) -> bool {
    let of_this_client = |known: &Subscription| known.log_on == wanted.log_on;
    if in_dialog {
        let known =
            active.iter_mut().find(|known| of_this_client(known) && local_tag(known) == local_tag(wanted));
        return known.map(|known| known.expires_at = wanted.expires_at).is_some();
    }
    if let Some(oldest) = active.iter().position(of_this_client)
        && active.iter().filter(|known| of_this_client(known)).count() >= MAX_PER_CLIENT
    {
        active.remove(oldest);
    }
    active.push(wanted.clone());
    true
}

fn accepts_pidf(request: &Request) -> bool {
    let accepted = request.list("Accept");
    accepted.is_empty()
        || accepted.iter().any(|range| {
            [media_type::PIDF, "application/*", "*/*"].iter().any(|covers| range.starts_with(covers))
        })
}
