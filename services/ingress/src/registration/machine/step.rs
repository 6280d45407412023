//! What a SIP request, or the failure of a flow, does to one user's bindings.

use std::time::Duration;

use mcdata_model::{Binding, Bindings, Caller, Timestamp, UserId};
use mcdata_proto::internal::{FlowHealth, RegisterSequence};

use super::{
    clients::{extend, vacate},
    contacts::{Effect, Terms, declared},
    flows::Failure,
    index::{Index, Write},
    input::{Arrival, Event, Input, Moment, Register, Token},
    outcome::{Answer, Fault, Outcome, Standing},
    proof::{Circumstances, Proof, identify, is_overtaken, is_private},
    registration::Registration,
    unauthorised::{MAX_LIFETIME, keep},
};

/// Returns `None` if the request is from no client of this user. The bindings change only if the answer is no fault.
pub(crate) fn step(
    user: &UserId,
    bindings: &mut Bindings,
    index: &Index,
    input: &Input,
    moment: &Moment,
) -> Option<Outcome> {
    let Input { arrival, event, token } = input;
    let mut changed = bindings.clone();
    let (binding, proof) = match token {
        None => {
            let (position, proof) = identify(&changed, arrival, event.register())?;
            let binding = &changed.clients[position];
            // Another client has come to this one's flow.
            if proof < Proof::Secret && index.secrets_lead_away_from(user, &binding.client) {
                return None;
            }
            (binding.clone(), proof)
        }
        Some(token) => {
            let known = changed.clients.iter().find(|known| known.client == token.client).cloned();
            let new =
                || Binding { client: token.client.clone(), log_on: moment.log_on, ..Binding::default() };
            (known.or_else(|| event.may_log_on().then(new))?, Proof::Secret)
        }
    };
    let is_same_identity = binding.sip().is_some_and(|contact| contact.public_identity == arrival.identity);
    let registration = if is_same_identity { Registration::of(&binding) } else { Registration::default() };
    let step = Step { user, bindings: &mut changed, index, arrival, moment, binding, registration, proof };
    let outcome = match (event, token) {
        (Event::Register(register), _) => step.register(register, token.as_ref()),
        (Event::LogOn { lifetime, settings_tag }, Some(token)) => step.log_on(token, *lifetime, settings_tag),
        (Event::LogOff, _) => step.withdraw_settings(),
        (Event::Request | Event::LogOn { .. }, _) => step.hear(),
    };
    if outcome.answer.is_ok() {
        *bindings = changed;
    }
    Some(outcome)
}

/// Has each client that uses a flow turn to another. Returns the leads to write, if any client has moved.
pub(crate) fn fail(
    user: &UserId,
    bindings: &mut Bindings,
    (flow, failure): (&str, Failure),
    moment: &Moment,
) -> Vec<Write> {
    let mut writes = Vec::new();
    for binding in &mut bindings.clients {
        let (mut registration, attachment) = (Registration::of(binding), binding.attachment);
        let Some(contact) = binding.sip().filter(|_| registration.flow(flow).is_some()) else { continue };
        let identity = contact.public_identity.clone();
        registration.fail(flow, failure);
        registration.store_in(binding, &identity, moment.attachment ^ binding.log_on);
        if binding.attachment != attachment {
            writes.extend(Write::origins(&Caller::of_binding(user.clone(), binding), binding));
        }
    }
    writes
}

/// One request from one client.
struct Step<'a> {
    user: &'a UserId,
    bindings: &'a mut Bindings,
    index: &'a Index,
    arrival: &'a Arrival,
    moment: &'a Moment,
    /// Copies of the client's, which replace them if the request succeeds.
    binding: Binding,
    registration: Registration,
    proof: Proof,
}

impl Step<'_> {
    fn register(mut self, register: &Register, token: Option<&Token>) -> Outcome {
        let (flow, now) = (&self.arrival.flow, self.moment.now);
        if self.is_late(register, token.is_some()) {
            return Fault::Overtaken.into();
        }
        let may_move = register.wish.adds_for_data()
            || (register.wish.adds_any() && self.registration.last_expiry().is_none());
        if token.is_none() && may_move && self.is_at_anothers_address() {
            return Fault::MustLogOn.into();
        }
        let terms = Terms {
            now,
            limit: token.map_or(Timestamp(self.binding.token_expires_at), |token| token.expires_at),
            has_token: token.is_some(),
            is_vouched: self.proof > Proof::Address,
            had_tags: self.binding.capabilities.is_some(),
        };
        let earlier = self.index.by_flow.unauthorised.as_ref().filter(|_| token.is_some());
        if let Some(earlier) = earlier.filter(|_| flow.path.is_empty()) {
            let foreign =
                earlier.contacts.iter().filter(|contact| contact.is_foreign && contact.expires_at > now.0);
            self.registration.add(foreign.cloned().collect());
        }
        let mut effect = self.registration.apply(register, flow, &terms);
        // A token beside the Contacts of other services alone logs on as a PUBLISH does. Their refreshes then move it.
        let has_shown_token =
            self.registration.sequence(&register.call).is_some_and(|known| known.shows_token);
        let has_no_contact = self.registration.last_expiry().is_none();
        if effect == Effect::None && has_shown_token && has_no_contact && register.wish.adds_any() {
            for known in self.registration.sequences.iter_mut().filter(|known| known.call == register.call) {
                known.is_vouched |= token.is_some() && !flow.is_core();
            }
            self.registration.attach_unregistered(flow.clone(), now);
            effect = Effect::Prolonged(terms.limit, None);
        }
        match effect {
            Effect::Ended => self.log_off(|sequence| sequence.call == register.call),
            // The token has named a client that is elsewhere, under another identity or on the API.
            Effect::None | Effect::Shortened(_) if self.registration.flows.is_empty() => {
                keep(self.index, self.arrival, register, self.moment)
            }
            Effect::None => self.store(false),
            Effect::Shortened(until) => {
                self.binding.expires_at = until.0;
                self.store(false)
            }
            Effect::Prolonged(until, capabilities) => {
                if let Err(fault) = self.admit(token) {
                    return fault.into();
                }
                self.binding.expires_at = until.min(terms.limit).0;
                self.binding.capabilities = capabilities.or(self.binding.capabilities);
                let (index, arrival, moment, proof) = (self.index, self.arrival, self.moment, self.proof);
                let mut outcome = self.store(true);
                outcome.writes.extend(earlier.map(|_| Write::forget_unauthorised(&arrival.identity, flow)));
                // It may be from a client that has restarted, and is about to show its token on another flow.
                if let (Proof::Address, Ok(answer)) = (proof, &mut outcome.answer) {
                    let kept = keep(index, arrival, register, moment);
                    answer.route = kept.answer.ok().and_then(|kept| kept.route);
                    outcome.writes.extend(kept.writes);
                }
                outcome
            }
        }
    }

    fn is_late(&self, register: &Register, has_token: bool) -> bool {
        let flow = &self.arrival.flow;
        let Some(last) = self.registration.sequence(&register.call).or(self.index.ended_sequence()) else {
            // A removal from before the client restarted is late too, though the restart has voided its Call-ID.
            let is_voided = self.index.by_call.caller.is_some() && !self.registration.sequences.is_empty();
            return is_voided && register.wish.only_removes_data() && !flow.is_core();
        };
        // The core may enclose the client's last REGISTER again, to prolong the registration or to end it.
        if flow.is_core() && register.cseq == last.cseq {
            return false;
        }
        let circumstances = Circumstances {
            is_trusted: has_token || flow.is_core(),
            is_on_new_flow: self.registration.flow(&flow.name()).is_none(),
            // Only on UDP can a REGISTER be overtaken by the log-off that follows it.
            is_gone: match &self.registration.flows[..] {
                [] => flow.connection != 0 && !flow.is_core(),
                flows => flows.iter().all(|known| known.health() == FlowHealth::Closed),
            },
        };
        is_overtaken(register, last, circumstances, self.moment.now)
    }

    fn log_on(mut self, token: &Token, lifetime: Duration, settings_tag: &str) -> Outcome {
        let (Arrival { identity, flow, route }, now) = (self.arrival, self.moment.now);
        let (by_route, by_flow) = (&self.index.by_route, &self.index.by_flow);
        let is_own_route = route.as_ref() == Some(&self.registration.route);
        let earlier =
            by_route.unauthorised.as_ref().or(by_flow.unauthorised.as_ref()).filter(|_| !is_own_route);
        if let Some(earlier) = earlier {
            let is_vouched = by_route.unauthorised.is_some()
                || (is_private(flow) && earlier.flows.iter().all(|known| known.path.is_empty()));
            self.registration.adopt(earlier, flow, is_vouched, now);
            self.binding.capabilities = declared(earlier.contacts.iter()).or(self.binding.capabilities);
        }
        // A client whose log-on has run out goes on using the Service-Route that it was given.
        let was_given = by_route
            .caller
            .as_ref()
            .is_some_and(|caller| caller.user == self.user.as_str() && caller.client == token.client);
        if let Some(route) = route.as_ref().filter(|_| was_given && self.registration.route.is_empty()) {
            self.registration.route.clone_from(route);
        }
        self.registration.attach_unregistered(flow.clone(), now);
        if let Err(fault) = self.admit(Some(token)) {
            return fault.into();
        }
        extend(&mut self.binding, lifetime, now);
        self.registration.clone().store_in(&mut self.binding, identity, self.moment.attachment);
        self.binding.sip_mut().into_iter().for_each(|contact| contact.settings_tag = settings_tag.into());
        let mut outcome = self.store(true);
        let adopted = earlier.into_iter().flat_map(|earlier| &earlier.flows);
        outcome.writes.extend(adopted.map(|flow| Write::forget_unauthorised(identity, flow)));
        outcome
    }

    /// Takes a token, if the user may have this client.
    fn admit(&mut self, token: Option<&Token>) -> Result<(), Fault> {
        let Some(token) = token else { return Ok(()) };
        vacate(
            self.bindings,
            &self.arrival.identity,
            &self.arrival.flow.name(),
            Some(&token.client),
            self.moment.now,
        );
        let is_known = self.bindings.clients.iter().any(|known| known.client == token.client);
        if !is_known && self.bindings.clients.len() >= token.max_clients as usize {
            return Err(Fault::TooManyClients);
        }
        self.binding.token_expires_at = token.expires_at.0;
        for contact in self.registration.contacts.iter_mut().filter(|contact| !contact.is_foreign) {
            contact.expires_at = contact.expires_at.min(token.expires_at.0);
        }
        Ok(())
    }

    /// The registration goes on, as one whose client logs on by PUBLISH.
    fn withdraw_settings(mut self) -> Outcome {
        self.registration.sequences.iter_mut().for_each(|sequence| sequence.shows_token = false);
        let is_sure = self.proof > Proof::Address;
        self.log_off(|_| is_sure)
    }

    /// `knows` picks the Call-IDs whose sender is sure to know of the log-off. A refresh with any other is refused. What
    /// the client still has registered is kept, for when it logs on again by PUBLISH.
    fn log_off(mut self, knows: impl Fn(&RegisterSequence) -> bool) -> Outcome {
        let (Arrival { identity, flow, .. }, now) = (self.arrival, self.moment.now);
        self.bindings.clients.retain(|known| known.client != self.binding.client);
        let caller = Caller::of_binding(self.user.clone(), &self.binding);
        let mut writes = Write::calls((&caller, &self.binding), identity, &self.registration, knows);
        let route = self.route_to_give().filter(|_| !self.registration.contacts.is_empty());
        if !self.registration.contacts.is_empty() && self.proof > Proof::Address {
            let contacts = self.registration.contacts.iter_mut();
            contacts.for_each(|contact| contact.expires_at = contact.expires_at.min((now + MAX_LIFETIME).0));
            writes.extend(Write::unauthorised(identity, flow, &self.registration));
        }
        let answer = Answer {
            standing: Standing::LoggedOff(caller, self.binding),
            contacts: self.registration.contacts.clone(),
            route,
            client_count: self.bindings.clients.len(),
        };
        Outcome { answer: Ok(answer), writes }
    }

    fn hear(mut self) -> Outcome {
        let before = self.registration.clone();
        if self.is_at_anothers_address() {
            return Outcome { answer: Ok(self.answer(false)), writes: Vec::new() };
        }
        if self.registration.hear(&self.arrival.flow, self.moment.now) {
            return self.store(true);
        }
        if *self.registration != *before {
            return self.store(false);
        }
        Outcome { answer: Ok(self.answer(false)), writes: Vec::new() }
    }

    /// Whether the request is from a UDP address at which another user has logged on under the same identity. The
    /// source may be forged, so a secret is not enough to take that address over.
    fn is_at_anothers_address(&self) -> bool {
        let flow = &self.arrival.flow;
        flow.is_datagram()
            && self.registration.flow(&flow.name()).is_none()
            && self.index.origin.as_ref().is_some_and(|other| other.user != *self.user)
    }

    /// `is_reached` says that the client has just made the request's flow the one on which it is reached.
    fn store(mut self, is_reached: bool) -> Outcome {
        let (Arrival { identity, flow, .. }, moment) = (self.arrival, self.moment);
        if is_reached {
            self.binding.seen_at = moment.now.0;
            if flow.is_core() {
                self.registration.route.clear();
            } else if self.registration.route.is_empty() && self.proof > Proof::Address {
                self.registration.route = moment.new_route();
            }
            // The answers to what another process has sent on this UDP flow no longer get back to it.
            self.registration.has_withdrawn_flow |=
                flow.is_datagram() && flow.ingress != self.binding.ingress;
        }
        self.registration.clone().store_in(&mut self.binding, identity, moment.attachment);
        match self.bindings.clients.iter_mut().find(|known| known.client == self.binding.client) {
            Some(known) => known.clone_from(&self.binding),
            None => self.bindings.clients.push(self.binding.clone()),
        }
        let caller = Caller::of_binding(self.user.clone(), &self.binding);
        let mut writes = Write::origins(&caller, &self.binding);
        writes.extend(Write::calls((&caller, &self.binding), identity, &self.registration, |_| false));
        writes.extend(Write::route(&caller, &self.binding, identity, &self.registration.route));
        Outcome { answer: Ok(self.answer(is_reached)), writes }
    }

    fn answer(self, is_reached: bool) -> Answer {
        let standing = match self.registration.flow(&self.arrival.flow.name()) {
            Some(_) if is_reached => Standing::Reached,
            Some(_) => Standing::OnOwnFlow,
            None => Standing::Elsewhere,
        };
        Answer {
            route: self.route_to_give(),
            contacts: self.registration.contacts.clone(),
            client_count: self.bindings.clients.len(),
            standing: standing(Caller::of_binding(self.user.clone(), &self.binding), self.binding),
        }
    }

    fn route_to_give(&self) -> Option<String> {
        Some(self.registration.route.clone()).filter(|route| self.proof > Proof::Address && !route.is_empty())
    }
}
