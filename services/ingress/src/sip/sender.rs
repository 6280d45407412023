//! Sends a letter to a client as a MESSAGE, and notices when the flow that it is sent on has failed or been left.

use std::{pin::pin, sync::Arc, time::Duration};

use mcdata_model::DeliveryResult;
use mcdata_proto::internal::{SipContact, SipFlow};
use mcdata_sip::{Method, RequestError, Response, Status};
use quick_cache::sync::Cache;
use tokio::time::{Instant, timeout};

use super::{core, render, routing::Router};
use crate::{
    delivery::{Completion, Offer},
    registration::{Failure, SipRegistrar},
    settings::Settings,
};

/// An answer may still be on its way for this long on a flow that the client has left.
const LATE_ANSWER: Duration = Duration::from_millis(500);
/// After that, a letter looks this often whether its client has left.
const MOVE_CHECK_INTERVAL: Duration = Duration::from_millis(200);
/// After this long without an answer, a client's other flow is tried. A probe waits as long.
const SILENCE: Duration = Duration::from_secs(2);
/// A letter at an attachment that has been forgotten follows its client only when fanout's patience ends.
const MAX_REMEMBERED_MOVES: usize = 65_536;

/// The transport for SIP clients on the signalling plane.
pub(crate) struct MessageSender {
    router: Arc<Router>,
    registrar: Arc<SipRegistrar>,
    settings: Arc<Settings>,
    /// The attachments that clients have left.
    left: Cache<u64, ()>,
}

impl MessageSender {
    pub(crate) fn new(router: &Arc<Router>, registrar: &Arc<SipRegistrar>, settings: &Arc<Settings>) -> Self {
        Self {
            router: router.clone(),
            registrar: registrar.clone(),
            settings: settings.clone(),
            left: Cache::new(MAX_REMEMBERED_MOVES),
        }
    }

    /// Gives up the letters for an attachment, so that fanout offers them where the client is now.
    pub(crate) fn leave(&self, attachment: u64) {
        self.left.insert(attachment, ());
    }

    /// Whether a client answers OPTIONS. One behind a core that cannot be asked is given the benefit of the doubt.
    pub(crate) async fn probe(&self, contact: &SipContact) -> bool {
        let Some(settings) = self.settings.get() else { return true };
        let Some(flow) = self.router.flow_to(contact) else { return contact.is_behind_core() };
        let draft = core::dialog_with(contact, &settings.psi, &flow).request(Method::Options);
        let Ok(Ok(response)) = timeout(SILENCE, flow.request(&draft)).await else { return false };
        // Only a proxy answers for a client that is away.
        let is_direct = !contact.is_behind_core() && contact.path.is_empty();
        is_direct || result_of(&response, contact) != DeliveryResult::Unreachable
    }

    /// Sends before it returns, unless a connection to the core has first to be made.
    pub(crate) fn send(self: &Arc<Self>, offer: &Offer, completion: Completion) {
        if !self.router.lacks_route(offer.binding()) {
            return completion.spawn(self.request(offer));
        }
        let (sender, offer) = (self.clone(), offer.clone());
        completion.spawn(async move {
            sender.router.await_route(offer.binding()).await;
            sender.request(&offer).await
        });
    }

    fn request(self: &Arc<Self>, offer: &Offer) -> impl Future<Output = DeliveryResult> + use<> {
        let start = || {
            let (settings, contact) = (self.settings.get()?, offer.binding().sip()?);
            let flow = self.router.flow_to(contact)?;
            let template = offer.template(|letter| render::template(letter, &settings.psi));
            let draft = core::dialog_with(contact, &settings.psi, &flow).request(Method::Message);
            Some(flow.request(&render::complete(template, draft, offer.user(), offer.letter())))
        };
        let transaction = (!self.has_left(offer)).then(start);
        let (sender, offer) = (self.clone(), offer.clone());
        async move {
            let Some(contact) = offer.binding().sip() else { return DeliveryResult::Unreachable };
            let answer = match transaction {
                None => None,
                Some(None) => Some(Err(RequestError::Closed)),
                Some(Some(transaction)) => sender.await_answer(&offer, transaction, Some(SILENCE)).await,
            };
            let failure = match answer {
                None => return DeliveryResult::Unanswered,
                // The proxy's own flow to the client has failed (RFC 5626 5.3).
                Some(Ok(response)) if response.status.0 == 430 => Failure::Silent,
                Some(Ok(response)) => return result_of(&response, contact),
                Some(Err(RequestError::Closed)) if contact.connection != 0 => Failure::Closed,
                Some(Err(_)) => Failure::TimedOut,
            };
            // The rare path is boxed, so that the task of a letter has no space reserved for it.
            Box::pin(sender.report(&offer, failure)).await;
            DeliveryResult::Unreachable
        }
    }

    /// Returns `None` if the client leaves first. With no answer after `silence`, its flow counts as silent.
    async fn await_answer<T>(
        &self,
        offer: &Offer,
        transaction: impl Future<Output = T>,
        silence: Option<Duration>,
    ) -> Option<T> {
        let (mut transaction, mut wait) = (pin!(transaction), LATE_ANSWER);
        let mut silent_at = silence.map(|silence| Instant::now() + silence);
        loop {
            if let Ok(answer) = timeout(wait, &mut transaction).await {
                return Some(answer);
            }
            if self.has_left(offer) {
                return None;
            }
            if silent_at.take_if(|at| *at <= Instant::now()).is_some() {
                Box::pin(self.report(offer, Failure::Silent)).await;
            }
            wait = MOVE_CHECK_INTERVAL;
        }
    }

    fn has_left(&self, offer: &Offer) -> bool {
        self.left.peek(&offer.binding().attachment).is_some()
    }

    /// Waits for a transfer on the media plane, unless its client leaves. If it fails, the client's next flow is tried.
    pub(crate) async fn await_transfer(
        &self,
        offer: &Offer,
        transfer: impl Future<Output = DeliveryResult>,
    ) -> DeliveryResult {
        let result = self.await_answer(offer, transfer, None).await.unwrap_or(DeliveryResult::Unanswered);
        if let (DeliveryResult::Unreachable, Some(contact)) = (result, offer.binding().sip()) {
            let is_closed = contact.connection != 0 && self.router.flow_to(contact).is_none();
            self.report(offer, if is_closed { Failure::Closed } else { Failure::Silent }).await;
        }
        result
    }

    /// Has the registrar turn to another of the client's flows, if it has one.
    async fn report(&self, offer: &Offer, failure: Failure) {
        let Some(contact) = offer.binding().sip().filter(|contact| contact.has_other_flows) else { return };
        let (remote_address, connection) = (contact.remote_address.clone(), contact.connection);
        let flow = SipFlow { remote_address, connection, ..SipFlow::default() };
        // If the store is away, the next attempt at the letter reports it again.
        let _ = self.registrar.fail(offer.user(), &flow, failure).await;
    }
}

fn result_of(response: &Response, contact: &SipContact) -> DeliveryResult {
    // A core or proxy that has restarted does not know the client until it registers again.
    if response.status == Status::NOT_FOUND && (contact.is_behind_core() || !contact.path.is_empty()) {
        return DeliveryResult::Unreachable;
    }
    DeliveryResult::of_status(response.status.0.into())
}
