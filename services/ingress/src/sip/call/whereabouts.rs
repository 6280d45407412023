//! Where the client of a call is.
//!
//! A call goes by the later of two signs: the flow of the client's last request within it, and the flow on which
//! the registrar has last heard from it.

use std::{sync::Arc, time::Duration};

use futures::future::BoxFuture;
use mcdata_model::{Binding, Timestamp, UserId};
use mcdata_platform::store::StoreError;
use mcdata_sip::Flow;
use tokio::time::{sleep, timeout};

use crate::{registration::Registrar, session::BINDING_CHECK_INTERVAL, sip::routing::Router};

/// Between looks at the binding while a request of the server's is unanswered.
const HURRIED_INTERVAL: Duration = Duration::from_millis(500);
/// A request waits no longer than this for the look that precedes it.
const LOOK_TIMEOUT: Duration = Duration::from_millis(200);

/// Finds clients by their log-on.
#[derive(Clone)]
pub(crate) struct Locator {
    registrar: Arc<Registrar>,
    router: Arc<Router>,
}

impl Locator {
    pub(crate) fn new(registrar: &Arc<Registrar>, router: &Arc<Router>) -> Self {
        Self { registrar: registrar.clone(), router: router.clone() }
    }

    pub(super) async fn binding(&self, user: &UserId, log_on: u64) -> Result<Option<Binding>, StoreError> {
        Ok(self.registrar.bindings(user).await?.of_log_on(log_on, Timestamp::now()).cloned())
    }

    /// Returns `None` if this process cannot reach the client.
    pub(super) async fn flow_to(&self, binding: &Binding) -> Option<Flow> {
        self.router.await_route(binding).await;
        self.router.flow_to(binding.sip()?)
    }

    /// Starts to watch a client that has this binding now.
    pub(super) fn follow(&self, user: &UserId, binding: &Binding) -> Whereabouts {
        Whereabouts {
            looking: self.look(user, binding.log_on, BINDING_CHECK_INTERVAL),
            locator: self.clone(),
            user: user.clone(),
            log_on: binding.log_on,
            seen: Some(Place::of(binding)),
            interval: BINDING_CHECK_INTERVAL,
        }
    }

    fn look(&self, user: &UserId, log_on: u64, delay: Duration) -> Look {
        let (locator, user) = (self.clone(), user.clone());
        Box::pin(async move {
            if !delay.is_zero() {
                sleep(delay).await;
            }
            locator.binding(&user, log_on).await
        })
    }

    fn leads_to(&self, binding: &Binding, flow: &Flow) -> bool {
        let bound = binding.sip().and_then(|contact| self.router.flow_to(contact));
        self.registrar.is_local(binding) && bound.is_some_and(|bound| bound.id() == flow.id())
    }
}

type Look = BoxFuture<'static, Result<Option<Binding>, StoreError>>;

/// The part of a binding that says where its client is.
#[derive(PartialEq, Eq)]
enum Place {
    /// The core follows its clients itself, and takes a call's requests from any process.
    Core,
    Direct {
        ingress: String,
        remote_address: String,
        connection: u64,
        seen_at: u64,
    },
    Api,
}

impl Place {
    fn of(binding: &Binding) -> Self {
        match binding.sip() {
            Some(contact) if contact.is_behind_core() => Self::Core,
            Some(contact) => Self::Direct {
                ingress: binding.ingress.clone(),
                remote_address: contact.remote_address.clone(),
                connection: contact.connection,
                seen_at: binding.seen_at,
            },
            None => Self::Api,
        }
    }

    /// Whether it is news to a call on `flow`. A binding also changes without a word from its client, when its flow
    /// fails. That says nothing about a call on another flow.
    fn outdates(&self, earlier: &Self, flow: &Flow) -> bool {
        let is_about_call = match (self, earlier) {
            (
                Self::Direct { seen_at, .. },
                Self::Direct { seen_at: before, remote_address, connection, .. },
            ) if seen_at == before => {
                *connection == flow.id().connection && *remote_address == flow.id().remote.to_string()
            }
            _ => true,
        };
        is_about_call && self != earlier
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Departure {
    Moved,
    LoggedOff,
}

/// The watch on one client's binding.
pub(super) struct Whereabouts {
    locator: Locator,
    user: UserId,
    pub(super) log_on: u64,
    /// What the binding said when the call came to its flow. `None` until that has been read.
    seen: Option<Place>,
    interval: Duration,
    looking: Look,
}

impl Whereabouts {
    /// Notes that the client has been heard on the call's new flow, which outdates whatever its binding says now.
    pub(super) fn heard(&mut self) {
        self.seen = None;
        self.look_in(Duration::ZERO);
    }

    /// Looks at once, and then often until [`Self::relax`]. It is for before a request that the client must get.
    pub(super) async fn hurry(&mut self, flow: &Flow) -> Option<Departure> {
        self.interval = HURRIED_INTERVAL;
        self.look_in(Duration::ZERO);
        timeout(LOOK_TIMEOUT, self.next_look(flow)).await.ok()?
    }

    pub(super) fn relax(&mut self) {
        self.interval = BINDING_CHECK_INTERVAL;
    }

    /// Resolves when the client is no longer on `flow`.
    pub(super) async fn departure(&mut self, flow: &Flow) -> Departure {
        loop {
            if let Some(departure) = self.next_look(flow).await {
                return departure;
            }
        }
    }

    /// An outage of the store ends no call.
    async fn next_look(&mut self, flow: &Flow) -> Option<Departure> {
        let found = (&mut self.looking).await;
        self.look_in(self.interval);
        let Some(binding) = found.ok()? else { return Some(Departure::LoggedOff) };
        let place = Place::of(&binding);
        if self.seen.as_ref().is_some_and(|seen| place.outdates(seen, flow))
            && !self.locator.leads_to(&binding, flow)
        {
            return Some(Departure::Moved);
        }
        self.seen = Some(place);
        None
    }

    fn look_in(&mut self, delay: Duration) {
        self.looking = self.locator.look(&self.user, self.log_on, delay);
    }
}
