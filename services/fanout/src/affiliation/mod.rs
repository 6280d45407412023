//! Affiliation (TS 24.282 clause 8). A user's record is the truth, and each group has an index of it.
//!
//! The two cannot be written at once, so the record lists what the indexes still lack, and a timer that is
//! set beforehand finishes the work if this process does not.

mod plan;
mod remote;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures::future::try_join_all;
use mcdata_contracts::{
    IngressPool, Policy,
    keys::{self, client_name},
};
use mcdata_model::{Client, ClientId, GroupId, UserId};
use mcdata_platform::{
    Outage,
    store::{Change, Contention, Store, StoreError},
    timers::Timers,
};
use mcdata_proto::{
    PEER, Timestamp,
    internal::{AdmitAffiliationsRequest, Affiliations, Bindings, ClientEntries, Membership, Topic},
};
use plan::{Plan, memberships};
pub(crate) use plan::{Wish, has};
use tokio_util::sync::CancellationToken;

use crate::handle::EngineHandle;

const REPAIR_DELAY: Duration = Duration::from_secs(5);
const CHANGE_MARK_LIFETIME: Duration = Duration::from_secs(86_400);

/// Changes affiliations, and keeps the groups' indexes and their owners in step with them.
pub(crate) struct Affiliator {
    store: Store,
    policy: Policy,
    ingress: IngressPool,
    timers: Timers,
    /// The engine for urgent letters, which tells a client that has affiliated its group's state.
    engine: EngineHandle,
}

impl Affiliator {
    pub(crate) fn new(store: &Store, policy: Policy, ingress: IngressPool, engine: EngineHandle) -> Self {
        let timers = Timers::new(store, keys::fanout::AFFILIATION_TIMERS);
        Self { store: store.clone(), policy, ingress, timers, engine }
    }

    pub(crate) async fn record(&self, user: &str) -> Result<Affiliations, StoreError> {
        self.store.read(&keys::fanout::affiliations(user)).await
    }

    /// Each of the user's clients with each of its groups.
    pub(crate) async fn of_user(&self, user: &UserId) -> Result<Vec<(ClientId, GroupId)>, StoreError> {
        let clients = self.record(user.as_str()).await?.clients;
        let groups = |client: &ClientEntries| {
            client
                .entries
                .iter()
                .map(|group| (ClientId::new(&client.client), GroupId::new(group)))
                .collect::<Vec<_>>()
        };
        Ok(clients.iter().flat_map(groups).collect())
    }

    /// Finishes changes that were left half done, and refreshes those at peers, until `stop`.
    pub(crate) async fn repair_on_timers(self: &Arc<Self>, stop: &CancellationToken) {
        self.timers.run(stop, |user| self.clone().repair(user)).await
    }

    /// Applies `wish`, and brings the user's affiliations in line with its bindings, which it returns.
    pub(crate) async fn reaffiliate(
        &self,
        user: &str,
        wish: Wish<'_>,
        traceparent: &str,
    ) -> Result<Bindings, Outage> {
        let key = keys::fanout::affiliations(user);
        let mut contention = Contention::default();
        let (bindings, changed) = loop {
            // Read after the record, the bindings are at least as new as any that shaped it.
            let (version, record) = self.store.get_versioned(&key).await?.unzip();
            let record = record.unwrap_or_default();
            let is_remote = matches!(wish, Wish::Add { client: PEER, .. })
                || record.clients.iter().any(|known| known.client == PEER);
            let mut bindings = self.store.read(&keys::ingress::bindings(user)).await?;
            if is_remote && bindings.clients.is_empty() {
                bindings = Bindings::remote();
            }
            let plan = Plan::new(&record, &bindings, wish, Timestamp::now());
            let request = AdmitAffiliationsRequest {
                user: user.into(),
                wishes: plan.wishes(),
                traceparent: traceparent.into(),
            };
            let admitted = self.policy.client().admit_affiliations(request).await?.into_inner().admitted;
            let next = plan.into_record(admitted, &record);
            let changed = !next.unindexed.is_empty();
            if changed {
                self.timers.set(user, Timestamp::now() + REPAIR_DELAY).await?;
            }
            if self.store.swap(&key, version, if next == record { Change::Keep } else { save(next) }).await? {
                break (bindings, changed);
            }
            contention.back_off(&key).await?;
        };
        if changed {
            let refused = self.update_indexes(user).await?;
            if !refused.is_empty() {
                Box::pin(self.reaffiliate(user, Wish::Drop(&refused), traceparent)).await?;
            }
        }
        if changed || matches!(wish, Wish::Replace { .. }) {
            let publication = if let Wish::Replace { publication, .. } = wish { publication } else { "" };
            self.ingress.announce(&bindings, user, Topic::Affiliation, publication);
        }
        Ok(bindings)
    }

    async fn repair(self: Arc<Self>, user: String) -> Result<Option<Timestamp>, Outage> {
        let record = self.record(&user).await?;
        if !record.unindexed.is_empty() {
            self.reaffiliate(&user, Wish::None, "").await?;
            return Ok(Some(Timestamp::now() + REPAIR_DELAY));
        }
        let held = record.clients.iter().flat_map(|client| &client.entries).collect();
        let answers = self.tell_owners(&user, &record, held).await?;
        if !answers.refused.is_empty() {
            self.reaffiliate(&user, Wish::Drop(&answers.refused), "").await?;
        }
        let wait = if answers.unheard.is_empty() { remote::REFRESH_INTERVAL } else { REPAIR_DELAY };
        Ok(answers.needs_refresh.then(|| Timestamp::now() + wait))
    }

    /// Returns the groups that their owners have refused. What an owner has not heard stays to be done.
    async fn update_indexes(&self, user: &str) -> Result<Vec<String>, Outage> {
        let key = keys::fanout::affiliations(user);
        let mut contention = Contention::default();
        // If the record changes meanwhile, what was written from the older one is written again.
        let mut touched = BTreeSet::new();
        loop {
            let (version, record) = self.store.get_versioned(&key).await?.unzip();
            let mut record = record.unwrap_or_default();
            touched.extend(memberships(&record.unindexed));
            let writes = touched
                .iter()
                .map(|(group, client)| self.index(group, user, client, has(&record, group, client)));
            try_join_all(writes.collect::<Vec<_>>()).await?;
            let groups = touched.iter().map(|(group, _)| group).collect();
            let answers = self.tell_owners(user, &record, groups).await?;
            let unheard = touched.iter().filter(|(group, _)| answers.unheard.contains(group)).cloned();
            record.unindexed = unheard.map(|(group, client)| Membership { group, client }).collect();
            if self.store.swap(&key, version, save(record)).await? {
                return Ok(answers.refused);
            }
            contention.back_off(&key).await?;
        }
    }

    async fn index(&self, group: &str, user: &str, client: &str, affiliated: bool) -> Result<(), Outage> {
        let (index, name) = (keys::fanout::affiliated(group), client_name(user, client));
        if affiliated {
            self.store.map_put(&index, vec![(name, ())], None).await?;
            let client = Client { user: UserId::new(user), id: ClientId::new(client) };
            self.engine.affiliated(client, GroupId::new(group)).await?;
        } else {
            self.store.map_remove(&index, &[name]).await?;
        }
        Ok(self.store.put(&keys::fanout::affiliation_change(group), &(), CHANGE_MARK_LIFETIME).await?)
    }
}

fn save(record: Affiliations) -> Change<Affiliations> {
    if record == Affiliations::default() { Change::Delete } else { Change::Put(record, None) }
}
