//! Which client is logged on at each origin.

use std::sync::Arc;

use mcdata_contracts::{OrUnavailable, keys};
use mcdata_model::{Binding, Caller, Timestamp};
use mcdata_platform::store::{Store, StoreError};
use mcdata_proto::api::{Denial, Refusal};
use quick_cache::sync::Cache;

use super::origin::Origin;
use crate::registration::Registrar;

/// Callers beyond this are looked up in the store again.
const MAX_CACHED_CALLERS: usize = 200_000;

/// The index from origins to callers. It is in the store, with a cache in front.
pub(crate) struct Callers {
    cache: Cache<Origin, Caller>,
    store: Store,
    registrar: Arc<Registrar>,
}

impl Callers {
    pub(crate) fn new(store: &Store, registrar: &Arc<Registrar>) -> Self {
        Self { cache: Cache::new(MAX_CACHED_CALLERS), store: store.clone(), registrar: registrar.clone() }
    }

    /// Returns the last known caller. Policy checks the binding, so one that has gone since gets no further.
    pub(super) fn cached(&self, origin: &Origin) -> Option<Caller> {
        origin.remote_caller().or_else(|| self.cache.get(origin))
    }

    pub(super) async fn remember(
        &self,
        origin: &Origin,
        caller: &Caller,
        binding: &Binding,
    ) -> Result<(), StoreError> {
        let lifetime = Timestamp::now().until(Timestamp(binding.token_expires_at));
        self.store.put(&keys::ingress::origin(&origin.name()), &caller.into(), lifetime).await?;
        self.cache.insert(origin.clone(), caller.clone());
        Ok(())
    }

    /// Returns who is logged on at this origin now, by the store.
    pub(super) async fn find(&self, origin: &Origin) -> Result<Option<(Caller, Binding)>, Denial> {
        let Some(caller) = self.store.get(&keys::ingress::origin(&origin.name())).await.or_unavailable()?
        else {
            return Ok(None);
        };
        let caller = Caller::from(caller);
        let bindings = self.registrar.bindings(&caller.user).await.or_unavailable()?;
        let Some(mut binding) = caller.binding(&bindings, Timestamp::now()).cloned() else {
            return Ok(None);
        };
        // A UDP flow has come to this process, after a restart or by a load balancer's choice.
        if !self.registrar.is_local(&binding) && !origin.is_behind_core() {
            binding =
                self.registrar.edit_binding(&caller, |binding| self.registrar.make_local(binding)).await?;
        }
        self.cache.insert(origin.clone(), caller.clone());
        Ok(Some((caller, binding)))
    }

    pub(super) async fn require(&self, origin: Option<&Origin>) -> Result<(Caller, Binding), Denial> {
        Ok(self.find(origin.ok_or(Refusal::NotLoggedOn)?).await?.ok_or(Refusal::NotLoggedOn)?)
    }

    /// Drops an origin from the cache.
    pub(super) fn forget(&self, origin: &Origin) {
        self.cache.remove(origin);
    }
}
