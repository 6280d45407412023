//! SUBSCRIBE to a user's own affiliations or aliases (TS 24.282 8.3.2.4, 22.2.2.2.4, RFC 6665).
//! Subscriptions are in the store, CSeq included, so that they outlive this process and their connection.

use std::sync::Arc;

use mcdata_contracts::{OrUnavailable, keys};
use mcdata_platform::{
    Outage,
    store::{Change, StoreError},
};
use mcdata_proto::{
    Timestamp,
    api::Denial,
    internal::{SipDialog, Subscription, Subscriptions, Topic},
};
use mcdata_sip::{Dialog, Reply, Request, Status};
use mcdata_wire::{
    FOREVER, media_type,
    xml::{PresenceKind, filtered_client},
};

use super::{
    Exchange, Occasion,
    log_on::lifetime,
    publish::{check_is_own, kind_asked_for},
    read_body, xml_fault,
};
use crate::Ingress;

/// A client's oldest subscription makes room for a new one.
const MAX_PER_CLIENT: usize = 8;

impl Ingress {
    pub(super) async fn on_subscribe(self: &Arc<Self>, exchange: &mut Exchange) -> Result<Reply, Denial> {
        let (body, info) = read_body(&exchange.request)?;
        let only_client =
            body.first(media_type::FILTER).map(|xml| filtered_client(xml)).transpose().map_err(xml_fault)?;
        let (caller, binding) = self.require_caller(exchange.origin.as_ref()).await?;
        check_is_own(&info, &caller)?;
        if !accepts_pidf(&exchange.request) {
            return Ok(Reply::new(Status::NOT_ACCEPTABLE).header("Accept", media_type::PIDF));
        }
        exchange.until_answered.push(Box::new(self.pause_notifications(&caller.user)));
        let (request, expires) = (&exchange.request, exchange.request.expires().unwrap_or(FOREVER));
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
            dialog: Some(stored(Dialog::accept(request, &exchange.tag))),
        };
        if !self
            .change_subscriptions(&caller.user, |active| subscribe(active, &wanted, request.to.tag.is_some()))
            .await
            .or_unavailable()?
        {
            return Ok(Reply::new(Status::DOES_NOT_EXIST));
        }
        if expires > 0 && wanted.expires_at < binding.token_expires_at {
            self.user_timers.set(&caller.user, Timestamp(wanted.expires_at)).await.or_unavailable()?;
        }
        self.notify(&caller.user, Occasion::Subscribed { local_tag: exchange.tag.clone() });
        Ok(Reply::new(Status::OK)
            .header("Contact", format_args!("<{}>", exchange.flow.contact("mcdata")))
            .header("Expires", expires))
    }

    pub(super) async fn change_subscriptions<R>(
        &self,
        user: &str,
        change: impl Fn(&mut Vec<Subscription>) -> R,
    ) -> Result<R, StoreError> {
        let apply = |before: Subscriptions| {
            let mut after = before.clone();
            let result = change(&mut after.active);
            match after {
                _ if after == before => (Change::Keep, result),
                _ if after.active.is_empty() => (Change::Delete, result),
                _ => (Change::Put(after, None), result),
            }
        };
        self.store.update(&keys::ingress::subscriptions(user), apply).await
    }

    /// Drops the subscriptions of clients that have gone, has those that ran out told so by the process that
    /// can reach them, and returns when the next will run out.
    pub(crate) async fn sweep_subscriptions(&self, user: &str) -> Result<Option<Timestamp>, Outage> {
        let known = self.store.read(&keys::ingress::subscriptions(user)).await?.active;
        if known.is_empty() {
            return Ok(None);
        }
        // Read second, so that every subscription in `known` is older than these bindings.
        let bindings = self.store.read(&keys::ingress::bindings(user)).await?;
        let now = Timestamp::now();
        let (live, orphans): (Vec<_>, Vec<_>) =
            known.into_iter().partition(|known| bindings.of_log_on(known.log_on, now).is_some());
        self.change_subscriptions(user, |active| {
            active.retain(|one| orphans.iter().all(|orphan| orphan.log_on != one.log_on))
        })
        .await?;
        if live.iter().any(|subscription| subscription.expires_at <= now.0) {
            self.siblings.announce(&bindings, user, Topic::Unspecified, "");
        }
        Ok(live.iter().map(|subscription| Timestamp(subscription.expires_at)).filter(|end| *end > now).min())
    }
}

/// Adds `wanted`, or refreshes its like. False when there is nothing to refresh.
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

/// The server chose it at random, so it names the dialog by itself.
pub(super) fn local_tag(subscription: &Subscription) -> &str {
    subscription.dialog.as_ref().map_or("", |dialog| &dialog.local_tag)
}

fn accepts_pidf(request: &Request) -> bool {
    let accepted = request.list("Accept");
    accepted.is_empty()
        || accepted.iter().any(|range| {
            [media_type::PIDF, "application/*", "*/*"].iter().any(|covers| range.starts_with(covers))
        })
}

fn stored(
    Dialog { call_id, local_uri, local_tag, remote_uri, remote_tag, target, routes, cseq }: Dialog,
) -> SipDialog {
    SipDialog { call_id, local_uri, local_tag, remote_uri, remote_tag, target, routes, cseq }
}

pub(super) fn restored(
    SipDialog { call_id, local_uri, local_tag, remote_uri, remote_tag, target, routes, cseq }: SipDialog,
) -> Dialog {
    Dialog { call_id, local_uri, local_tag, remote_uri, remote_tag, target, routes, cseq }
}
