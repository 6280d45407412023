//! Which clients a user has, on either API: how many, for how long, and which gives way to a new one.

use std::time::Duration;

use mcdata_model::{Binding, Bindings, Timestamp};
use mcdata_proto::internal::{ApiContact, FlowHealth, binding::Door};

use super::{
    input::Moment,
    outcome::Fault,
    registration::{Registration, show_flow},
};

/// A gRPC client that has no receive stream cannot be probed. It is not displaced for this long after its log-on.
const STREAMLESS_GRACE: Duration = Duration::from_secs(60);

/// Gives a binding a new lifetime, which never outlasts its token.
pub(crate) fn extend(binding: &mut Binding, lifetime: Duration, now: Timestamp) {
    binding.expires_at = (now + lifetime).0.min(binding.token_expires_at);
}

/// Drops the bindings and Contacts that have run out. It comes before every step.
pub(crate) fn settle(bindings: &mut Bindings, moment: &Moment) {
    bindings.clients.retain(|binding| binding.expires_at > moment.now.0);
    for binding in &mut bindings.clients {
        let mut registration = Registration::of(binding);
        if let Some(contact) = binding.sip().filter(|_| registration.expire(moment.now)) {
            let identity = contact.public_identity.clone();
            registration.store_in(binding, &identity, moment.attachment ^ binding.log_on);
        }
    }
}

/// Returns when a binding or a Contact next runs out.
pub(crate) fn next_expiry(bindings: &Bindings) -> Option<Timestamp> {
    let registrations = bindings.clients.iter().filter_map(|binding| binding.sip()?.registration.as_ref());
    let contacts =
        registrations.flat_map(|registration| &registration.contacts).map(|contact| contact.expires_at);
    bindings.clients.iter().map(|binding| binding.expires_at).chain(contacts).min().map(Timestamp)
}

/// Adds a gRPC client, or renews it if it is logged on already. `offer` has all but the numbers.
pub(crate) fn bind_api(
    bindings: &mut Bindings,
    offer: &Binding,
    max_clients: u32,
    moment: &Moment,
) -> Result<Binding, Fault> {
    let mut offer = Binding {
        log_on: moment.log_on,
        attachment: moment.attachment,
        seen_at: moment.now.0,
        ..offer.clone()
    };
    if let Some(known) = bindings.clients.iter_mut().find(|known| known.client == offer.client) {
        // A call that only needs some log-on has raced with one that opened a stream.
        if offer.door == Some(Door::Api(ApiContact::default())) {
            return Ok(known.clone());
        }
        offer.log_on = known.log_on;
        if known.sip().is_none() {
            offer.attachment = known.attachment;
        }
        known.clone_from(&offer);
    } else if bindings.clients.len() < max_clients as usize {
        bindings.clients.push(offer.clone());
    } else {
        return Err(Fault::TooManyClients);
    }
    Ok(offer)
}

/// Ends any client but `spared` that has a flow under this identity, unless it has proved itself there after `since`.
/// Returns whether none is left there.
pub(crate) fn vacate(
    bindings: &mut Bindings,
    identity: &str,
    flow: &str,
    spared: Option<&str>,
    since: Timestamp,
) -> bool {
    let proved_at = |binding: &Binding| {
        binding
            .sip()
            .filter(|contact| contact.public_identity == identity && spared != Some(&binding.client))?;
        Registration::of(binding).flow(flow).map(|flow| Timestamp(flow.proved_at))
    };
    bindings.clients.retain(|binding| proved_at(binding).is_none_or(|at| at > since));
    bindings.clients.iter().all(|binding| proved_at(binding).is_none())
}

/// Returns the clients that give way to a new one if they cannot be reached, with the one seen longest ago first.
pub(crate) fn displaceable(bindings: &Bindings, now: Timestamp) -> Vec<&Binding> {
    let is_spared = |binding: &Binding| {
        binding.door == Some(Door::Api(ApiContact::default()))
            && Timestamp(binding.seen_at).until(now) < STREAMLESS_GRACE
    };
    let mut candidates: Vec<_> = bindings.live(now).filter(|binding| !is_spared(binding)).collect();
    candidates.sort_by_key(|binding| binding.seen_at);
    candidates
}

/// Returns each place where a client could be reached, as a binding that names it.
pub(crate) fn on_each_flow(binding: &Binding) -> Vec<Binding> {
    if binding.sip().is_none() {
        return vec![binding.clone()];
    }
    let registration = Registration::of(binding);
    let open = registration.flows.iter().filter(|flow| flow.health() != FlowHealth::Closed);
    open.map(|flow| {
        let mut on_flow = binding.route_hint();
        show_flow(&mut on_flow, flow.clone());
        on_flow
    })
    .collect()
}

/// Ends the clients that were found unreachable, but for any that has been seen since. Returns those that it ends.
pub(crate) fn displace(bindings: &mut Bindings, unreachable: &[&Binding]) -> Vec<Binding> {
    let is_unchanged = |known: &mut Binding| {
        unreachable.iter().any(|gone| (gone.log_on, gone.seen_at) == (known.log_on, known.seen_at))
    };
    bindings.clients.extract_if(.., is_unchanged).collect()
}
