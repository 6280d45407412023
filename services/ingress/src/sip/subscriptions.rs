//! Subscriptions are in the store, CSeq included, so that they outlive this process and their connection.

use std::sync::Arc;

use mcdata_contracts::{IngressPool, keys};
use mcdata_model::{Binding, Timestamp, UserId};
use mcdata_platform::{
    Outage,
    store::{Change, Store, StoreError},
};
use mcdata_proto::internal::{DialogOwner, Subscription, Subscriptions, Topic};

use super::dialog_owners::{DialogId, DialogOwners};
use crate::registration::Registrar;

/// The only writer of users' subscriptions.
pub(crate) struct SubscriptionStore {
    store: Store,
    owners: DialogOwners,
    registrar: Arc<Registrar>,
    /// All ingress processes, this one included.
    processes: IngressPool,
}

impl SubscriptionStore {
    pub(crate) fn new(store: &Store, registrar: &Arc<Registrar>, processes: &IngressPool) -> Self {
        Self {
            store: store.clone(),
            owners: DialogOwners::new(store),
            registrar: registrar.clone(),
            processes: processes.clone(),
        }
    }

    pub(super) async fn active(&self, user: &UserId) -> Result<Vec<Subscription>, StoreError> {
        Ok(self.store.read(&keys::ingress::subscriptions(user.as_str())).await?.active)
    }

    pub(super) async fn change<R>(
        &self,
        user: &UserId,
        change: impl Fn(&mut Vec<Subscription>) -> R,
    ) -> Result<R, StoreError> {
        let apply = |before: Subscriptions| {
            let mut after = before.clone();
            let result = change(&mut after.active);
            let is_kept =
                |known: &&Subscription| after.active.iter().any(|kept| local_tag(kept) == local_tag(known));
            let ended: Vec<_> =
                before.active.iter().filter(|known| !is_kept(known)).filter_map(dialog_id).collect();
            let result = (result, ended);
            match after {
                _ if after == before => (Change::Keep, result),
                _ if after.active.is_empty() => (Change::Delete, result),
                _ => (Change::Put(after, None), result),
            }
        };
        let (result, ended) = self.store.update(&keys::ingress::subscriptions(user.as_str()), apply).await?;
        for id in &ended {
            self.owners.remove(id).await;
        }
        Ok(result)
    }

    /// Lets any process find a subscription by its dialog, until it or its client's token runs out.
    pub(super) async fn list(
        &self,
        user: &UserId,
        subscription: &Subscription,
        binding: &Binding,
    ) -> Result<(), StoreError> {
        let lifetime =
            Timestamp::now().until(Timestamp(subscription.expires_at.min(binding.token_expires_at)));
        let Some(id) = dialog_id(subscription).filter(|_| !lifetime.is_zero()) else { return Ok(()) };
        let owner = DialogOwner { user: user.into(), log_on: binding.log_on, ..DialogOwner::default() };
        self.owners.put(&id, owner, lifetime).await
    }

    /// Returns the client whose subscription has this dialog, if it is still logged on.
    pub(super) async fn subscriber_in(&self, id: &DialogId) -> Result<Option<(UserId, Binding)>, StoreError> {
        let Some(owner) = self.owners.find(id).await?.filter(|owner| owner.leg.is_none()) else {
            return Ok(None);
        };
        let user = UserId::new(owner.user);
        let binding =
            self.registrar.bindings(&user).await?.of_log_on(owner.log_on, Timestamp::now()).cloned();
        Ok(binding.map(|binding| (user, binding)))
    }

    /// Drops the subscriptions of clients that have gone, has those that ran out told so by the process that
    /// can reach them, and returns when the next will run out.
    pub(crate) async fn sweep(&self, user: &UserId) -> Result<Option<Timestamp>, Outage> {
        let known = self.active(user).await?;
        if known.is_empty() {
            return Ok(None);
        }
        // Read second, so that every subscription in `known` is older than these bindings.
        let bindings = self.registrar.bindings(user).await?;
        let now = Timestamp::now();
        let (live, orphans): (Vec<_>, Vec<_>) =
            known.into_iter().partition(|known| bindings.of_log_on(known.log_on, now).is_some());
        self.change(user, |active| {
            active.retain(|one| orphans.iter().all(|orphan| orphan.log_on != one.log_on))
        })
        .await?;
        // Each log-on is followed by a sweep, and may have brought a token that lasts longer.
        for subscription in &live {
            if let Some(binding) = bindings.of_log_on(subscription.log_on, now) {
                self.list(user, subscription, binding).await?;
            }
        }
        if live.iter().any(|subscription| subscription.expires_at <= now.0) {
            self.processes.announce(&bindings, user.as_str(), Topic::Unspecified, "");
        }
        Ok(live.iter().map(|subscription| Timestamp(subscription.expires_at)).filter(|end| *end > now).min())
    }
}

/// Returns our tag in the dialog. The server chose it at random, so it names the dialog by itself.
pub(super) fn local_tag(subscription: &Subscription) -> &str {
    subscription.dialog.as_ref().map_or("", |dialog| &dialog.local_tag)
}

pub(super) fn dialog_id(subscription: &Subscription) -> Option<DialogId> {
    subscription.dialog.as_ref().map(DialogId::of_stored)
}

/// Returns the subscription's own way to its client, unless the registrar has heard from the client since. A UDP address
/// can pass to another host, so a detour to one also ends with any change of the client's flows.
pub(super) fn detour<'a>(subscription: &'a Subscription, binding: &Binding) -> Option<&'a Binding> {
    subscription.detour.as_ref().filter(|detour| {
        let is_connection = detour.sip().is_some_and(|contact| contact.connection != 0);
        detour.seen_at == binding.seen_at && (is_connection || detour.attachment == binding.attachment)
    })
}
