//! Sends a letter to a client as a MESSAGE.

use std::sync::Arc;

use mcdata_model::DeliveryResult;
use mcdata_proto::internal::SipContact;
use mcdata_sip::{Method, Status};

use super::{core, render, routing::Router};
use crate::{
    delivery::{Completion, Offer},
    settings::Settings,
};

/// The transport for SIP clients on the signalling plane.
pub(crate) struct MessageSender {
    router: Arc<Router>,
    settings: Arc<Settings>,
}

impl MessageSender {
    pub(crate) fn new(router: &Arc<Router>, settings: &Arc<Settings>) -> Self {
        Self { router: router.clone(), settings: settings.clone() }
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

    fn request(&self, offer: &Offer) -> impl Future<Output = DeliveryResult> + use<> {
        let binding = offer.binding();
        let is_behind_core = binding.sip().is_some_and(SipContact::is_behind_core);
        let start = || {
            let (settings, contact) = (self.settings.get()?, binding.sip()?);
            let flow = self.router.flow_to(contact)?;
            let template = offer.template(|letter| render::template(letter, &settings.psi));
            let draft = core::dialog_with(contact, &settings.psi, &flow).request(Method::Message);
            Some(flow.request(&render::complete(template, draft, offer.user(), offer.letter())))
        };
        let transaction = start();
        async move {
            let Some(transaction) = transaction else { return DeliveryResult::Unreachable };
            match transaction.await {
                // A core that has restarted does not know the client until it registers again.
                Ok(response) if is_behind_core && response.status == Status::NOT_FOUND => {
                    DeliveryResult::Unreachable
                }
                Ok(response) => DeliveryResult::of_status(response.status.0.into()),
                Err(_) => DeliveryResult::Unreachable,
            }
        }
    }
}
