//! SUBSCRIBE to a user's own affiliations or aliases (TS 24.282 8.3.2.4, 22.2.2.2.4, RFC 6665).

use std::sync::Arc;

use mcdata_contracts::OrUnavailable;
use mcdata_model::{Binding, Caller, Timestamp};
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{SipContact, Subscription, Topic, binding::Door},
};
use mcdata_sip::{Dialog, Flow, Reply, Request, Status};
use mcdata_wire::{
    FOREVER, media_type,
    xml::{PresenceKind, filtered_client},
};

use super::{
    body::{check_is_own, kind_asked_for, lifetime, read_body},
    callers::Callers,
    dialog_owners::{DialogId, restored, stored},
    notify::{Notifier, NotifyTrigger},
    refusal::xml_fault,
    subscriptions::{SubscriptionStore, dialog_id},
    transaction::Transaction,
};
use crate::registration::Registrar;

/// A client's oldest subscription makes room for a new one.
const MAX_PER_CLIENT: usize = 8;

/// Starts, refreshes and ends subscriptions.
pub(crate) struct SubscribeHandler {
    callers: Arc<Callers>,
    registrar: Arc<Registrar>,
    subscriptions: Arc<SubscriptionStore>,
    notifier: Arc<Notifier>,
}

impl SubscribeHandler {
    pub(crate) fn new(
        callers: &Arc<Callers>,
        registrar: &Arc<Registrar>,
        subscriptions: &Arc<SubscriptionStore>,
        notifier: &Arc<Notifier>,
    ) -> Self {
        Self {
            callers: callers.clone(),
            registrar: registrar.clone(),
            subscriptions: subscriptions.clone(),
            notifier: notifier.clone(),
        }
    }

    pub(super) async fn handle(&self, transaction: &mut Transaction) -> Result<Reply, Denial> {
        let (body, info) = read_body(&transaction.request)?;
        let only_client =
            body.first(media_type::FILTER).map(|xml| filtered_client(xml)).transpose().map_err(xml_fault)?;
        let (caller, binding, detour) = self.identify(transaction).await?;
        check_is_own(&info, &caller)?;
        if !accepts_pidf(&transaction.request) {
            return Ok(Reply::new(Status::NOT_ACCEPTABLE).header("Accept", media_type::PIDF));
        }
        transaction.until_answered.push(Box::new(self.notifier.pause(&caller.user)));
        let (request, expires) = (&transaction.request, transaction.request.expires().unwrap_or(FOREVER));
        let wanted = Subscription {
            log_on: binding.log_on,
            topic: if kind_asked_for(&info) == PresenceKind::Alias {
                Topic::Alias
            } else {
                Topic::Affiliation
            }
            .into(),
            only_client: only_client.flatten().map(Into::into).unwrap_or_default(),
            expires_at: (Timestamp::now() + lifetime(expires)).0,
            event: request.header("Event").unwrap_or_default().into(),
            remote_cseq: request.cseq,
            detour,
            dialog: Some(stored(Dialog::accept(request, &transaction.tag))),
        };
        let apply = |active: &mut Vec<Subscription>| match request.to.tag {
            Some(_) => refresh(active, &wanted, request),
            None => {
                add(active, wanted.clone());
                Ok(())
            }
        };
        if let Err(status) = self.subscriptions.change(&caller.user, apply).await.or_unavailable()? {
            return Ok(Reply::new(status));
        }
        self.subscriptions.list(&caller.user, &wanted, &binding).await.or_unavailable()?;
        if expires > 0 && wanted.expires_at < binding.token_expires_at {
            self.registrar.review_at(&caller.user, Timestamp(wanted.expires_at)).await.or_unavailable()?;
        }
        let flow = Some(transaction.flow.clone()).filter(|_| !is_behind_core(&binding));
        self.notifier
            .notify(&caller.user, NotifyTrigger::Subscribed { local_tag: transaction.tag.clone(), flow });
        Ok(Reply::new(Status::OK)
            .header("Contact", format_args!("<{}>", transaction.flow.contact("mcdata")))
            .header("Expires", expires))
    }

    /// Returns whose a SUBSCRIBE is, and the detour to its flow if it is a refresh that does not come by the binding.
    ///
    /// The tags move that one subscription and not the binding, since whoever could make a subscription in a client's name
    /// has them.
    async fn identify(
        &self,
        transaction: &Transaction,
    ) -> Result<(Caller, Binding, Option<Binding>), Denial> {
        let Transaction { request, flow, origin, .. } = transaction;
        if let Some(origin) = origin
            && let Some((caller, binding)) = self.callers.find(origin).await?
        {
            let is_detour =
                request.to.tag.is_some() && !is_behind_core(&binding) && !leads_to(&binding, flow);
            let detour = is_detour.then(|| self.detour_to(flow, &binding));
            return Ok((caller, binding, detour));
        }
        let id = DialogId::of_request(request).ok_or(Refusal::NotLoggedOn)?;
        let found = self.subscriptions.subscriber_in(&id).await.or_unavailable()?;
        // A client behind the core must not go round it.
        let (user, binding) = found
            .filter(|(_, binding)| !is_behind_core(binding) || flow.is_core())
            .ok_or(Refusal::NotLoggedOn)?;
        flow.vouch();
        let detour = (!is_behind_core(&binding)).then(|| self.detour_to(flow, &binding));
        Ok((Caller::of_binding(user, &binding), binding, detour))
    }

    fn detour_to(&self, flow: &Flow, binding: &Binding) -> Binding {
        let id = flow.id();
        let contact = SipContact {
            transport: id.transport.to_string(),
            remote_address: id.remote.to_string(),
            connection: id.connection,
            local_address: flow.datagram_address().map(|address| address.to_string()).unwrap_or_default(),
            ..SipContact::default()
        };
        Binding {
            attachment: binding.attachment,
            seen_at: binding.seen_at,
            ingress: self.registrar.address().into(),
            door: Some(Door::Sip(contact)),
            ..Binding::default()
        }
    }
}

fn is_behind_core(binding: &Binding) -> bool {
    binding.sip().is_some_and(SipContact::is_behind_core)
}

fn leads_to(binding: &Binding, flow: &Flow) -> bool {
    let id = flow.id();
    binding.sip().is_some_and(|contact| {
        contact.connection == id.connection && contact.remote_address == id.remote.to_string()
    })
}

fn add(active: &mut Vec<Subscription>, wanted: Subscription) {
    let of_this_client = |known: &Subscription| known.log_on == wanted.log_on;
    if let Some(oldest) = active.iter().position(of_this_client)
        && active.iter().filter(|known| of_this_client(known)).count() >= MAX_PER_CLIENT
    {
        active.remove(oldest);
    }
    active.push(wanted);
}

/// Gives the subscription in the request's dialog a new lifetime and a new target (RFC 6665 3.1, RFC 3261 12.2.2).
fn refresh(active: &mut [Subscription], wanted: &Subscription, request: &Request) -> Result<(), Status> {
    let is_meant =
        |known: &&mut Subscription| known.log_on == wanted.log_on && dialog_id(known) == dialog_id(wanted);
    let known = active.iter_mut().find(is_meant).ok_or(Status::DOES_NOT_EXIST)?;
    if wanted.remote_cseq < known.remote_cseq {
        return Err(Status::SERVER_ERROR);
    }
    let mut dialog = restored(known.dialog.take().unwrap_or_default());
    dialog.refresh_target(request);
    known.dialog = Some(stored(dialog));
    (known.expires_at, known.remote_cseq) = (wanted.expires_at, wanted.remote_cseq);
    known.detour.clone_from(&wanted.detour);
    Ok(())
}

fn accepts_pidf(request: &Request) -> bool {
    let accepted = request.list("Accept");
    accepted.is_empty()
        || accepted.iter().any(|range| {
            [media_type::PIDF, "application/*", "*/*"].iter().any(|covers| range.starts_with(covers))
        })
}
