//! Subscriptions are in the store, CSeq included, so that they outlive this process and their connection.

use std::sync::Arc;

use mcdata_contracts::{IngressPool, keys};
use mcdata_model::{Timestamp, UserId};
use mcdata_platform::{
    Outage,
    store::{Change, Store, StoreError},
};
use mcdata_proto::internal::{Subscription, Subscriptions, Topic};

use crate::registration::Registrar;

/// The only writer of users' subscriptions.
pub(crate) struct SubscriptionStore {
    store: Store,
    registrar: Arc<Registrar>,
    /// All ingress processes, this one included.
    processes: IngressPool,
}

impl SubscriptionStore {
    pub(crate) fn new(store: &Store, registrar: &Arc<Registrar>, processes: &IngressPool) -> Self {
        Self { store: store.clone(), registrar: registrar.clone(), processes: processes.clone() }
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
            match after {
                _ if after == before => (Change::Keep, result),
                _ if after.active.is_empty() => (Change::Delete, result),
                _ => (Change::Put(after, None), result),
            }
        };
        self.store.update(&keys::ingress::subscriptions(user.as_str()), apply).await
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
