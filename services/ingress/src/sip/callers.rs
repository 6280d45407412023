//! Which client is logged on at each origin.

use std::{collections::HashSet, sync::Arc};

use mcdata_model::{Binding, Caller, UserId};
use mcdata_proto::api::{Denial, Refusal};
use mcdata_sip::{Flow, FlowId, Transport};
use parking_lot::Mutex;
use quick_cache::sync::Cache;

use super::origin::{Origin, OriginKey, stored_flow};
use crate::registration::{Event, Failure, Moment, Registrar, SipRegistrar, Standing};

/// Callers beyond this are looked up in the store again.
const MAX_CACHED_CALLERS: usize = 200_000;

/// Asks the registrar whose a request is, with a cache in front. It also tells it when a client's connection ends.
pub(crate) struct Callers {
    /// Each with its Service-Route. A request that shows another may be from another client.
    cache: Cache<OriginKey, (Caller, Option<u128>)>,
    /// Each open connection, with each user who has proved itself on it.
    watched: Arc<Mutex<HashSet<(FlowId, UserId)>>>,
    registrar: Arc<Registrar>,
    sip_registrar: Arc<SipRegistrar>,
}

impl Callers {
    pub(crate) fn new(registrar: &Arc<Registrar>, sip_registrar: &Arc<SipRegistrar>) -> Self {
        Self {
            cache: Cache::new(MAX_CACHED_CALLERS),
            watched: Arc::default(),
            registrar: registrar.clone(),
            sip_registrar: sip_registrar.clone(),
        }
    }

    /// Returns the last known caller. Policy checks the binding, so one that has gone since gets no further.
    pub(super) fn cached(&self, origin: &Origin) -> Option<Caller> {
        origin.remote_caller().or_else(|| {
            let (caller, route) = self.cache.get(&origin.key())?;
            origin.route().is_none_or(|shown| route == Some(shown)).then_some(caller)
        })
    }

    /// Returns who is logged on at this origin now, by the store. A request that shows its client's Service-Route
    /// makes its flow one of that client's.
    pub(super) async fn find(&self, origin: &Origin) -> Result<Option<(Caller, Binding)>, Denial> {
        let Some(arrival) = origin.arrival(self.sip_registrar.address(), None) else { return Ok(None) };
        let moment = Moment::now();
        let lookup = self.sip_registrar.look_up(&arrival, &Event::Request, &moment).await?;
        let standing = lookup.without_token().await?.and_then(Result::ok).unwrap_or_default().standing;
        self.note(origin, &standing);
        if let Standing::Reached(caller, _) = &standing {
            // The request may be an emergency, so it does not wait for this.
            let (registrar, user) = (self.registrar.clone(), caller.user.clone());
            tokio::spawn(async move { registrar.announce_change(&user, "").await });
        }
        Ok(standing.logged_on().map(|(caller, binding)| (caller.clone(), binding.clone())))
    }

    pub(super) async fn require(&self, origin: Option<&Origin>) -> Result<(Caller, Binding), Denial> {
        Ok(self.find(origin.ok_or(Refusal::NotLoggedOn)?).await?.ok_or(Refusal::NotLoggedOn)?)
    }

    /// Remembers what the registrar has made of a request from an origin.
    pub(super) fn note(&self, origin: &Origin, standing: &Standing) {
        let (Standing::Reached(caller, binding) | Standing::OnOwnFlow(caller, binding)) = standing else {
            return self.forget(origin);
        };
        let own_route = || u128::from_str_radix(&binding.sip()?.registration.as_ref()?.route, 16).ok();
        self.cache.insert(origin.key(), (caller.clone(), origin.route().or_else(own_route)));
        if let Some(flow) = origin.own_flow().filter(|flow| flow.id().transport != Transport::Udp) {
            flow.vouch();
            self.watch(flow, &caller.user);
        }
    }

    /// Drops an origin from the cache.
    pub(super) fn forget(&self, origin: &Origin) {
        self.cache.remove(&origin.key());
    }

    fn watch(&self, flow: &Flow, user: &UserId) {
        let key = (flow.id(), user.clone());
        if !self.watched.lock().insert(key.clone()) {
            return;
        }
        // The task must not keep the registrar, and with it the store, from being dropped.
        let (flow, watched, registrar) =
            (flow.clone(), self.watched.clone(), Arc::downgrade(&self.sip_registrar));
        tokio::spawn(async move {
            flow.closed().await;
            watched.lock().remove(&key);
            let Some(registrar) = registrar.upgrade() else { return };
            // This is boxed, so that an idle connection has no space reserved for it. If it fails, the first letter
            // that finds the connection gone reports it again.
            let _ = Box::pin(registrar.fail(&key.1, &stored_flow(&flow), Failure::Closed)).await;
        });
    }
}
