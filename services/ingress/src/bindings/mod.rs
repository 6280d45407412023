//! Logging on and off (TS 24.282 7.3), for either door.
//!
//! Other services keep state that lasts as long as a binding. They are told of each change at once, and again
//! by a timer that is set beforehand, so that neither their outage nor this process's death leaves any behind.

mod rules;

use std::{sync::Arc, time::Duration};

use futures::join;
use mcdata_contracts::{OrUnavailable, keys};
use mcdata_platform::{
    Outage,
    store::{Change, StoreError},
    telemetry::may_log_outage,
};
use mcdata_proto::{
    Timestamp,
    api::{Denial, Refusal},
    internal::{
        Authorisation, AuthoriseRequest, Binding, Bindings, Caller, FollowBindingsRequest,
        ReleaseEndedRequest, authorise_response,
    },
};
pub(crate) use rules::extend;
use tokio::time::timeout;

use crate::Ingress;

const FOLLOW_UP_DELAY: Duration = Duration::from_secs(5);
/// How long a client waits for the other services to be told, before it is left to the timer.
const TELLING_WAIT: Duration = Duration::from_secs(2);

pub(crate) struct LoggedOn {
    pub(crate) caller: Caller,
    pub(crate) binding: Binding,
    pub(crate) client_count: usize,
    /// The client was logged on already, on another flow.
    pub(crate) has_moved: bool,
}

impl Ingress {
    pub(crate) async fn authorise(&self, token: &str, trace: &str) -> Result<Authorisation, Denial> {
        self.verify(AuthoriseRequest { token: token.into(), traceparent: trace.into(), operator: false })
            .await
    }

    pub(crate) async fn verify(&self, request: AuthoriseRequest) -> Result<Authorisation, Denial> {
        let is_operator = request.operator;
        match self.policy.client().authorise(request).await.or_unavailable()?.into_inner().outcome {
            Some(authorise_response::Outcome::Authorisation(authorisation)) => {
                if !is_operator {
                    self.admission.set_urgent_right(&authorisation.user, authorisation.may_be_urgent);
                }
                Ok(authorisation)
            }
            Some(authorise_response::Outcome::Denial(denial)) => Err(denial),
            None => Err(Refusal::Unavailable.into()),
        }
    }

    /// `offer` has the client, its door, and the numbers to use if the log-on or the attachment is new.
    pub(crate) async fn log_on(
        &self,
        authorisation: &Authorisation,
        offer: Binding,
        lifetime: Duration,
    ) -> Result<LoggedOn, Denial> {
        let (user, now) = (&authorisation.user, Timestamp::now());
        let mut offer =
            Binding { ingress: self.address.clone(), token_expires_at: authorisation.expires_at, ..offer };
        extend(&mut offer, lifetime, now);
        self.user_timers
            .set(user, Timestamp(offer.expires_at).min(now + FOLLOW_UP_DELAY))
            .await
            .or_unavailable()?;
        let bind = |bindings: &mut Bindings| {
            Some((rules::bind(bindings, offer.clone(), authorisation.max_clients)?, bindings.clients.len()))
        };
        let (binding, client_count) =
            self.change_bindings(user, bind).await.or_unavailable()?.ok_or(Refusal::TooManyClients)?;
        let caller =
            Caller { user: user.clone(), client: binding.client.clone(), attachment: binding.attachment };
        let has_moved = binding.log_on != offer.log_on && binding.attachment == offer.attachment;
        Ok(LoggedOn { caller, binding, client_count, has_moved })
    }

    /// Ends the binding that `chosen` picks, if there is one, and returns it.
    pub(crate) async fn log_off(
        &self,
        user: &str,
        chosen: impl Fn(&Binding) -> bool,
        trace: &str,
    ) -> Result<Option<Binding>, Denial> {
        self.user_timers.set(user, Timestamp::now() + FOLLOW_UP_DELAY).await.or_unavailable()?;
        let ended = self
            .change_bindings(user, |bindings| {
                bindings.clients.extract_if(.., |binding| chosen(binding)).next()
            })
            .await
            .or_unavailable()?;
        self.tell_services_briefly(user, trace).await;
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
        self.user_timers.set(&caller.user, Timestamp(binding.expires_at)).await.or_unavailable()?;
        Ok(binding)
    }

    /// `change` sees only bindings that have not run out.
    async fn change_bindings<R>(
        &self,
        user: &str,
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
        self.store.update(&keys::ingress::bindings(user), apply).await
    }

    pub(crate) async fn tell_services_briefly(&self, user: &str, trace: &str) {
        if !matches!(timeout(TELLING_WAIT, self.tell_services(user, trace)).await, Ok(Ok(())))
            && may_log_outage()
        {
            tracing::warn!(user, "could not tell fanout and alias of a log-on or log-off; a timer will");
        }
    }

    async fn tell_services(&self, user: &str, trace: &str) -> Result<(), Outage> {
        let (mut fanout, mut alias) = (self.fanout.clone(), self.alias.clone());
        let (followed, released) = join!(
            fanout.follow_bindings(FollowBindingsRequest { user: user.into(), traceparent: trace.into() }),
            alias.release_ended(ReleaseEndedRequest { user: user.into(), traceparent: trace.into() }),
        );
        followed?;
        released?;
        Ok(())
    }

    pub(crate) async fn on_user_timer(self: Arc<Self>, user: String) -> Result<Option<Timestamp>, Outage> {
        let bindings = self.change_bindings(&user, |bindings| bindings.clone()).await?;
        let next_subscription_end = self.sweep_subscriptions(&user).await?;
        self.tell_services(&user, "").await?;
        Ok(bindings
            .clients
            .iter()
            .map(|binding| Timestamp(binding.expires_at))
            .chain(next_subscription_end)
            .min())
    }
}
