//! The registrar: the only writer of users' bindings.
//!
//! Other services keep state that lasts as long as a binding. They are told of each change at once, and again
//! by a timer that is set beforehand, so that neither their outage nor this process's death leaves any behind.

use std::{sync::Arc, time::Duration};

use mcdata_contracts::{OrUnavailable, keys};
use mcdata_model::{Binding, Bindings, Caller, Timestamp, UserId};
use mcdata_platform::{
    Outage, Platform,
    store::{Change, Store, StoreError},
    telemetry::{Gauge, may_log_outage},
    timers::Timers,
};
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::SipContact,
};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{
    authoriser::Authorisation,
    rules::{self, extend},
};
use crate::{presence::PresenceClient, shutdown::Shutdown};

const FOLLOW_UP_DELAY: Duration = Duration::from_secs(5);
/// How long a client waits for the other services to be told, before it is left to the timer.
const NOTIFY_TIMEOUT: Duration = Duration::from_secs(2);

const COUNT_INTERVAL: Duration = Duration::from_secs(5);

/// The result of a log-on.
pub(crate) struct LoggedOn {
    pub(crate) caller: Caller,
    pub(crate) binding: Binding,
    pub(crate) client_count: usize,
    /// The client was logged on already, on another flow.
    pub(crate) has_moved: bool,
}

/// Keeps the bindings in the store, and ends them when they run out.
pub(crate) struct Registrar {
    /// Where other services reach this process.
    address: String,
    store: Store,
    /// Each user who is logged on has one.
    timers: Timers,
    presence: Arc<PresenceClient>,
    users: Gauge,
}

impl Registrar {
    pub(crate) fn new(address: String, presence: &Arc<PresenceClient>, platform: &Platform) -> Self {
        Self {
            address,
            store: platform.store.clone(),
            timers: Timers::new(&platform.store, keys::ingress::USER_TIMERS),
            presence: presence.clone(),
            users: platform.metrics.gauge("clients", "Users who are logged on, in the whole system"),
        }
    }

    /// Returns the user's bindings, of which some may have run out.
    pub(crate) async fn bindings(&self, user: &UserId) -> Result<Bindings, StoreError> {
        self.store.read(&keys::ingress::bindings(user.as_str())).await
    }

    /// Returns up to `max` of the users who are logged on.
    pub(crate) async fn users(&self, max: usize) -> Result<Vec<String>, StoreError> {
        self.store.timer_names(&keys::ingress::USER_TIMERS, max).await
    }

    /// Whether the binding names this process.
    pub(crate) fn is_local(&self, binding: &Binding) -> bool {
        binding.ingress == self.address
    }

    /// Makes a binding name this process. It is for use within [`Self::edit_binding`].
    pub(crate) fn make_local(&self, binding: &mut Binding) {
        binding.ingress.clone_from(&self.address);
    }

    /// Adds or renews a binding. `offer` has the client, its contact, and the numbers to use if the log-on or the
    /// flow is new.
    pub(crate) async fn log_on(
        &self,
        authorisation: &Authorisation,
        offer: Binding,
        lifetime: Duration,
    ) -> Result<LoggedOn, Denial> {
        let (user, now) = (&authorisation.user, Timestamp::now());
        let mut offer =
            Binding { ingress: self.address.clone(), token_expires_at: authorisation.expires_at.0, ..offer };
        extend(&mut offer, lifetime, now);
        self.timers
            .set(user.as_str(), Timestamp(offer.expires_at).min(now + FOLLOW_UP_DELAY))
            .await
            .or_unavailable()?;
        let bind = |bindings: &mut Bindings| {
            Some((rules::bind(bindings, offer.clone(), authorisation.max_clients)?, bindings.clients.len()))
        };
        let (binding, client_count) =
            self.change_bindings(user, bind).await.or_unavailable()?.ok_or(Refusal::TooManyClients)?;
        let caller = Caller::of_binding(user.clone(), &binding);
        let has_moved = binding.log_on != offer.log_on && binding.attachment == offer.attachment;
        Ok(LoggedOn { caller, binding, client_count, has_moved })
    }

    /// Ends the binding that `chosen` picks, if there is one, and returns it.
    pub(crate) async fn log_off(
        &self,
        user: &UserId,
        chosen: impl Fn(&Binding) -> bool,
        trace: &str,
    ) -> Result<Option<Binding>, Denial> {
        self.timers.set(user.as_str(), Timestamp::now() + FOLLOW_UP_DELAY).await.or_unavailable()?;
        let ended = self
            .change_bindings(user, |bindings| {
                bindings.clients.extract_if(.., |binding| chosen(binding)).next()
            })
            .await
            .or_unavailable()?;
        self.announce_change(user, trace).await;
        Ok(ended)
    }

    pub(crate) async fn edit_binding(
        &self,
        caller: &Caller,
        edit: impl Fn(&mut Binding),
    ) -> Result<Binding, Denial> {
        let apply = |bindings: &mut Bindings| {
            let binding =
                bindings.clients.iter_mut().find(|binding| binding.attachment == caller.attachment)?;
            edit(binding);
            Some(binding.clone())
        };
        let binding =
            self.change_bindings(&caller.user, apply).await.or_unavailable()?.ok_or(Refusal::NotLoggedOn)?;
        self.timers.set(caller.user.as_str(), Timestamp(binding.expires_at)).await.or_unavailable()?;
        Ok(binding)
    }

    /// Changes the stored bindings. `change` sees only bindings that have not run out.
    async fn change_bindings<R>(
        &self,
        user: &UserId,
        change: impl Fn(&mut Bindings) -> R,
    ) -> Result<R, StoreError> {
        let apply = |before: Bindings| {
            let now = Timestamp::now();
            let mut bindings = Bindings { clients: before.live(now).cloned().collect() };
            let result = change(&mut bindings);
            let change = match bindings.clients.iter().map(|binding| binding.expires_at).max() {
                _ if bindings == before => Change::Keep,
                Some(last) => Change::Put(bindings, Some(now.until(Timestamp(last)))),
                None => Change::Delete,
            };
            (change, result)
        };
        self.store.update(&keys::ingress::bindings(user.as_str()), apply).await
    }

    /// Tells the other services of a log-on or log-off. If they are slow, it leaves that to the timer.
    pub(crate) async fn announce_change(&self, user: &UserId, trace: &str) {
        if !matches!(timeout(NOTIFY_TIMEOUT, self.presence.bindings_changed(user, trace)).await, Ok(Ok(())))
            && may_log_outage()
        {
            tracing::warn!(
                user = user.as_str(),
                "could not tell fanout and alias of a log-on or log-off; a timer will"
            );
        }
    }

    /// Takes over a client behind the core, whose letter has come here because its own process is gone. That spares
    /// later letters the attempt to reach that process.
    pub(crate) fn adopt(self: &Arc<Self>, user: &UserId, binding: &Binding, shutdown: &Shutdown) {
        if self.is_local(binding) || !binding.sip().is_some_and(SipContact::is_behind_core) {
            return;
        }
        let caller = Caller::of_binding(user.clone(), binding);
        let registrar = self.clone();
        shutdown.spawn(async move {
            // If it fails, the next letter tries again.
            let _ = registrar.edit_binding(&caller, |binding| registrar.make_local(binding)).await;
        });
    }

    /// Has the user's timer fire at `at`, unless it is set for earlier.
    pub(crate) async fn review_at(&self, user: &UserId, at: Timestamp) -> Result<(), StoreError> {
        self.timers.set(user.as_str(), at).await
    }

    /// Serves the users' timers until `stop`. `sweep` expires whatever else rests on a user's bindings, and returns
    /// when it is next due.
    pub(crate) async fn expire<F>(self: &Arc<Self>, stop: &CancellationToken, sweep: impl Fn(UserId) -> F)
    where
        F: Future<Output = Result<Option<Timestamp>, Outage>> + Send + 'static,
    {
        let review = |user: String| {
            let user = UserId::new(user);
            let (registrar, swept) = (self.clone(), sweep(user.clone()));
            async move {
                let bindings = registrar.change_bindings(&user, |bindings| bindings.clone()).await?;
                let next_sweep = swept.await?;
                registrar.presence.bindings_changed(&user, "").await?;
                Ok(bindings
                    .clients
                    .iter()
                    .map(|binding| Timestamp(binding.expires_at))
                    .chain(next_sweep)
                    .min())
            }
        };
        self.timers.run(stop, review).await;
    }

    /// Keeps the gauge of users up to date. It never returns.
    pub(crate) async fn count_users(&self) {
        loop {
            if let Ok(users) = self.store.timer_count(&keys::ingress::USER_TIMERS).await {
                self.users.set(users as i64);
            }
            sleep(COUNT_INTERVAL).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use mcdata_platform::{bus::Bus, health::Health, telemetry::Metrics};

    use super::*;

    #[tokio::test]
    async fn a_binding_is_stored_with_its_timer_and_only_its_own_flow_can_change_it() {
        let metrics = Metrics::default();
        let platform = Platform {
            bus: Bus::in_memory(),
            store: Store::in_memory(),
            health: Health::new(&metrics),
            metrics,
        };
        // Nothing here calls another service.
        let unused = "127.0.0.1:0".parse().unwrap();
        let registrar =
            Registrar::new("here".into(), &PresenceClient::new(&unused, &unused).into(), &platform);
        let (user, expires_at) = (UserId::new("sip:ann@x"), Timestamp::now() + Duration::from_secs(600));
        let token = Authorisation {
            user: user.clone(),
            expires_at,
            max_clients: 1,
            may_be_urgent: false,
            may_read_history: false,
        };
        let log_on = |client: &str| {
            registrar.log_on(
                &token,
                Binding { client: client.into(), attachment: 7, ..Binding::default() },
                Duration::MAX,
            )
        };

        let LoggedOn { caller, binding, .. } = log_on("a").await.unwrap();
        assert_eq!((registrar.is_local(&binding), binding.expires_at), (true, expires_at.0));
        assert_eq!(registrar.users(9).await.unwrap(), [user.as_str()]);
        assert_eq!(log_on("b").await.err(), Some(Refusal::TooManyClients.into()));
        let on_another_flow = Caller { attachment: 8, ..caller };
        let edited = registrar.edit_binding(&on_another_flow, |binding| binding.ingress.clear()).await;
        assert_eq!(edited, Err(Refusal::NotLoggedOn.into()));
        assert_eq!(registrar.bindings(&user).await.unwrap().clients, [binding]);
    }
}
