//! The registrar: the only writer of users' bindings.
//!
//! Other services keep state that lasts as long as a binding. They are told of each change at once, and again
//! by a timer that is set beforehand, so that neither their outage nor this process's death leaves any behind.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, future::join_all, stream::FuturesOrdered};
use mcdata_contracts::{IngressPool, OrUnavailable, keys};
use mcdata_model::{Binding, Bindings, Caller, Timestamp, UserId};
use mcdata_platform::{
    Outage, Platform,
    store::{Change, Store, StoreError},
    telemetry::{Counter, Gauge, may_log_outage},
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
    machine::{self, Moment},
};
use crate::{presence::PresenceClient, shutdown::Shutdown};

const FOLLOW_UP_DELAY: Duration = Duration::from_secs(5);
/// How long a client waits for the other services to be told, before it is left to the timer.
const NOTIFY_TIMEOUT: Duration = Duration::from_secs(2);

const COUNT_INTERVAL: Duration = Duration::from_secs(5);

/// Keeps the bindings in the store, and ends them when they run out.
pub(crate) struct Registrar {
    /// Where other services reach this process.
    address: String,
    store: Store,
    /// Each user who is logged on has one.
    timers: Timers,
    presence: Arc<PresenceClient>,
    /// All ingress processes, this one included.
    processes: IngressPool,
    users: Gauge,
    displaced: Counter,
}

impl Registrar {
    pub(crate) fn new(
        address: String,
        presence: &Arc<PresenceClient>,
        processes: &IngressPool,
        platform: &Platform,
    ) -> Self {
        Self {
            address,
            store: platform.store.clone(),
            timers: Timers::new(&platform.store, keys::ingress::USER_TIMERS),
            presence: presence.clone(),
            processes: processes.clone(),
            displaced: platform.metrics.register(
                "clients_displaced",
                "Clients that could not be reached, and were logged off to make room for another of their user's",
                Counter::default(),
            ),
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

    /// Where other services reach this process.
    pub(crate) fn address(&self) -> &str {
        &self.address
    }

    /// Whether the binding names this process.
    pub(crate) fn is_local(&self, binding: &Binding) -> bool {
        binding.ingress == self.address
    }

    /// Adds or renews the binding of a gRPC client, for as long as its token lasts. `offer` has the client, its
    /// capabilities and its stream.
    pub(crate) async fn log_on(
        &self,
        authorisation: &Authorisation,
        offer: Binding,
    ) -> Result<(Caller, Binding), Denial> {
        let Authorisation { user, expires_at: Timestamp(expires_at), max_clients, .. } = authorisation;
        let offer = Binding {
            ingress: self.address.clone(),
            expires_at: *expires_at,
            token_expires_at: *expires_at,
            ..offer
        };
        let (bind, moment) = (
            |bindings: &mut _, moment: &_| machine::bind_api(bindings, &offer, *max_clients, moment),
            Moment::now(),
        );
        let mut bound = self.change_log_ons(user, &moment, bind).await.or_unavailable()?;
        if bound.is_err() {
            self.make_room(user, *max_clients).await.or_unavailable()?;
            bound = self.change_log_ons(user, &moment, bind).await.or_unavailable()?;
        }
        let binding = bound.map_err(|_| Refusal::TooManyClients)?;
        Ok((Caller::of_binding(user.clone(), &binding), binding))
    }

    /// Makes room for one more client of a user, if enough of the others cannot be reached. A handset that takes a new
    /// client ID at each start would otherwise be locked out by its own earlier ones.
    ///
    /// The letters for a displaced client stay in its mailbox, as after any log-off. It gets them if it comes back, and
    /// otherwise they are recorded as expired.
    pub(super) async fn make_room(&self, user: &UserId, max_clients: u32) -> Result<(), StoreError> {
        let (bindings, now) = (self.bindings(user).await?, Timestamp::now());
        let needed = (bindings.live(now).count() + 1).saturating_sub(max_clients as usize);
        let mut probes: FuturesOrdered<_> = machine::displaceable(&bindings, now)
            .into_iter()
            .map(|binding| self.unless_reachable(user, binding))
            .collect();
        let mut unreachable = Vec::new();
        while unreachable.len() < needed {
            let Some(probed) = probes.next().await else { return Ok(()) };
            unreachable.extend(probed);
        }
        let displace = |bindings: &mut _, _: &_| machine::displace(bindings, &unreachable);
        for binding in self.change_log_ons(user, &Moment::now(), displace).await? {
            self.displaced.inc();
            tracing::info!(
                user = user.as_str(),
                client = binding.client,
                "displaced a client that cannot be reached"
            );
        }
        Ok(())
    }

    async fn unless_reachable<'a>(&self, user: &UserId, binding: &'a Binding) -> Option<&'a Binding> {
        let probes = machine::on_each_flow(binding)
            .into_iter()
            .map(|on_flow| self.processes.can_reach(user.as_str(), on_flow));
        (!join_all(probes).await.contains(&true)).then_some(binding)
    }

    /// Ends the binding that `chosen` picks, if there is one, and returns it.
    pub(crate) async fn log_off(
        &self,
        user: &UserId,
        chosen: impl Fn(&Binding) -> bool,
        trace: &str,
    ) -> Result<Option<Binding>, Denial> {
        let end = |bindings: &mut Bindings, _: &_| {
            bindings.clients.extract_if(.., |binding| chosen(binding)).next()
        };
        let ended = self.change_log_ons(user, &Moment::now(), end).await.or_unavailable()?;
        self.announce_change(user, trace).await;
        Ok(ended)
    }

    pub(crate) async fn edit_binding(
        &self,
        caller: &Caller,
        edit: impl Fn(&mut Binding),
    ) -> Result<Binding, Denial> {
        let apply = |bindings: &mut Bindings, _: &_| {
            let binding =
                bindings.clients.iter_mut().find(|binding| binding.attachment == caller.attachment)?;
            edit(binding);
            Some(binding.clone())
        };
        let binding = self
            .change_bindings(&caller.user, &Moment::now(), apply)
            .await
            .or_unavailable()?
            .ok_or(Refusal::NotLoggedOn)?;
        self.timers.set(caller.user.as_str(), Timestamp(binding.expires_at)).await.or_unavailable()?;
        Ok(binding)
    }

    /// Makes a change that may start or end a log-on, or shorten one, and sets the user's timer for it.
    pub(super) async fn change_log_ons<R>(
        &self,
        user: &UserId,
        moment: &Moment,
        change: impl Fn(&mut Bindings, &Moment) -> R,
    ) -> Result<R, StoreError> {
        let review = self.review_soon(user).await?;
        let change =
            |bindings: &mut _, moment: &_| (change(bindings, moment), machine::next_expiry(bindings));
        let (result, next_expiry) = self.change_bindings(user, moment, change).await?;
        if let Some(at) = next_expiry.filter(|at| *at < review) {
            self.review_at(user, at).await?;
        }
        Ok(result)
    }

    /// Changes the stored bindings, and tells the processes concerned of each SIP client that has moved. `change` sees
    /// only what has not run out.
    pub(super) async fn change_bindings<R>(
        &self,
        user: &UserId,
        moment: &Moment,
        change: impl Fn(&mut Bindings, &Moment) -> R,
    ) -> Result<R, StoreError> {
        let apply = |before: Bindings| {
            let (mut bindings, moment) = (before.clone(), moment.again());
            machine::settle(&mut bindings, &moment);
            let result = change(&mut bindings, &moment);
            let moved = |old: &Binding| {
                let new = bindings.of_log_on(old.log_on, moment.time())?;
                // A process that gets a new receive stream ends the old one itself, if it has that.
                let has_left_stream = new.flow() != old.flow() && new.ingress != old.ingress;
                (new.attachment != old.attachment || has_left_stream)
                    .then(|| (old.route_hint(), new.route_hint()))
            };
            let moves: Vec<_> = before.clients.iter().filter_map(moved).collect();
            let change = match bindings.clients.iter().map(|binding| binding.expires_at).max() {
                _ if bindings == before => Change::Keep,
                Some(last) => Change::Put(bindings, Some(moment.time().until(Timestamp(last)))),
                None => Change::Delete,
            };
            (change, (result, moves))
        };
        let (result, moves) = self.store.update(&keys::ingress::bindings(user.as_str()), apply).await?;
        moves.iter().for_each(|(before, after)| self.processes.follow_move(user.as_str(), before, after));
        Ok(result)
    }

    /// Has the other services told soon of a change that is about to be made. Returns when.
    pub(super) async fn review_soon(&self, user: &UserId) -> Result<Timestamp, StoreError> {
        let at = Timestamp::now() + FOLLOW_UP_DELAY;
        self.review_at(user, at).await.map(|()| at)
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
            let _ = registrar
                .edit_binding(&caller, |binding| binding.ingress.clone_from(&registrar.address))
                .await;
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
                let next_expiry = |bindings: &mut Bindings, _: &_| machine::next_expiry(bindings);
                let next_expiry = registrar.change_bindings(&user, &Moment::now(), next_expiry).await?;
                let next_sweep = swept.await?;
                registrar.presence.bindings_changed(&user, "").await?;
                Ok(next_expiry.into_iter().chain(next_sweep).min())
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
    use mcdata_proto::internal::{ApiContact, binding::Door};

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
        let presence = PresenceClient::new(&unused, &unused).into();
        let registrar = Registrar::new("here".into(), &presence, &IngressPool::new(&unused), &platform);
        let (user, expires_at) = (UserId::new("sip:ann@x"), Timestamp::now() + Duration::from_secs(600));
        let token = Authorisation {
            user: user.clone(),
            expires_at,
            max_clients: 1,
            may_be_urgent: false,
            may_read_history: false,
        };
        let log_on = |client: &str| {
            let door = Some(Door::Api(ApiContact::default()));
            registrar.log_on(&token, Binding { client: client.into(), door, ..Binding::default() })
        };

        let (caller, binding) = log_on("a").await.unwrap();
        assert_eq!((registrar.is_local(&binding), binding.expires_at), (true, expires_at.0));
        assert_eq!(registrar.users(9).await.unwrap(), [user.as_str()]);
        assert_eq!(log_on("b").await.err(), Some(Refusal::TooManyClients.into()));
        let on_another_flow = Caller { attachment: !caller.attachment, ..caller };
        let edited = registrar.edit_binding(&on_another_flow, |binding| binding.ingress.clear()).await;
        assert_eq!(edited, Err(Refusal::NotLoggedOn.into()));
        assert_eq!(registrar.bindings(&user).await.unwrap().clients, [binding]);
    }
}
