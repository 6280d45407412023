//! A REGISTER that is from no client that is logged on.
//!
//! It gives no rights, but it is kept: the client may go on to show its token in a PUBLISH, and perhaps on another
//! flow, since a token is too large for UDP. Its Service-Route is what ties the two together.

use std::time::Duration;

use mcdata_proto::internal::RegistrationLead;

use super::{
    contacts::Terms,
    index::{Index, Write},
    input::{Arrival, Moment, Register, Wish},
    outcome::{Answer, Fault, Outcome},
    proof::{Circumstances, is_overtaken, is_private},
    registration::Registration,
};

/// The longest that a Contact is kept without a token. The core is not held to what it is granted, and commonly asks
/// for 600,000 s.
pub(super) const MAX_LIFETIME: Duration = Duration::from_secs(7 * 86_400);

pub(crate) fn unauthorised(
    index: &Index,
    arrival: &Arrival,
    register: &Register,
    moment: &Moment,
) -> Outcome {
    let lead = &index.by_call;
    // The core has granted the REGISTER already, and might end the client's other services on a refusal. So it is
    // refused only once, and only for a log-on by REGISTER that the client does not know to have ended.
    let is_core = arrival.flow.is_core();
    let may_refuse = |shows_token: bool| !is_core || (shows_token && !lead.is_ended);
    let Some(last) =
        lead.sequence.as_ref().filter(|last| register.wish.adds_for_data() && may_refuse(last.shows_token))
    else {
        return keep(index, arrival, register, moment);
    };
    let circumstances = Circumstances { is_trusted: true, is_on_new_flow: false, is_gone: false };
    if lead.is_ended && !is_private(&arrival.flow) && is_overtaken(register, last, circumstances, moment.now)
    {
        return Fault::Overtaken.into();
    }
    // A client that has removed its Contact, and adds another without its usual token, takes that for a move.
    let is_refresh = !lead.is_ended || (last.shows_token && register.wish.declares_data());
    // A client that is to log on by PUBLISH has to register first, so it is refused only once on a flow.
    let (refuses_once, flow) = (lead.is_ended || !last.shows_token || is_core, arrival.flow.name());
    if !is_refresh || (refuses_once && lead.refused_on == flow) {
        return keep(index, arrival, register, moment);
    }
    let told = RegistrationLead { refused_on: flow, ..lead.clone() };
    let write = refuses_once.then(|| Write::call(&arrival.identity, &register.call, told, moment.now));
    Outcome { answer: Err(Fault::MustLogOn), writes: write.into_iter().collect() }
}

/// Applies a REGISTER to what has been registered on its flow without a token.
pub(super) fn keep(index: &Index, arrival: &Arrival, register: &Register, moment: &Moment) -> Outcome {
    let (Arrival { identity, flow, .. }, now) = (arrival, moment.now);
    let mut registration = Registration::from(index.by_flow.unauthorised.clone().unwrap_or_default());
    registration.expire(now);
    let last = registration.sequence(&register.call);
    let circumstances = Circumstances { is_trusted: true, is_on_new_flow: flow.is_core(), is_gone: false };
    if last.is_some_and(|last| is_overtaken(register, last, circumstances, now)) {
        return Fault::Overtaken.into();
    }
    // A proxy may add no Path to the REGISTER of a client that does not ask for one.
    let is_shared = !flow.path.is_empty() || registration.flows.iter().any(|known| !known.path.is_empty());
    let knows_call = last.is_some_and(|last| last.is_vouched) && (register.is_call_secret || !is_shared);
    let mut is_owner = (is_private(flow) && !is_shared) || knows_call;
    if !is_owner && is_shared {
        registration = Registration::default();
    }
    // Whoever else can use this flow may have registered before. The two must not come to share a secret.
    if !is_owner && register.wish.adds_for_data() {
        registration.sequences.clear();
        registration.route.clear();
        is_owner = true;
    }
    let limit = now + MAX_LIFETIME;
    let terms = Terms { now, limit, has_token: false, is_vouched: is_owner, had_tags: false };
    registration.apply(register, flow, &terms);
    registration.contacts.iter_mut().for_each(|contact| contact.expires_at = contact.expires_at.min(limit.0));
    if registration.route.is_empty() && is_owner && !flow.is_core() && registration.last_expiry().is_some() {
        registration.route = moment.new_route();
    }
    let changes_nothing = matches!(register.wish, Wish::Query)
        || (registration.contacts.is_empty() && index.by_flow.unauthorised.is_none());
    let answer = Answer {
        contacts: registration.contacts.clone(),
        route: Some(registration.route.clone()).filter(|route| is_owner && !route.is_empty()),
        ..Answer::default()
    };
    let writes =
        if changes_nothing { Vec::new() } else { Write::unauthorised(identity, flow, &registration) };
    Outcome { answer: Ok(answer), writes }
}
