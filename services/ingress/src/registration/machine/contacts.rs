//! What a REGISTER does to a registration (RFC 3261 10.3 steps 6 and 7).
//!
//! Each Contact has its own expiry, and belongs to the flow that it was registered on. One for another service is kept
//! only to be listed: it never prolongs, moves or ends a log-on.

use std::time::Duration;

use mcdata_model::Timestamp;
use mcdata_proto::internal::{Capabilities, RegisterSequence, RegisteredContact, SipFlow, SipRegistration};
use mcdata_sip::is_same_uri;

use super::{
    flows::are_parallel,
    input::{AskedContact, Purpose, Register, Wish, digest},
    registration::Registration,
};

/// The oldest makes room for a new one, but one for MCData never for another service's.
pub(crate) const MAX_CONTACTS: usize = 8;
/// The oldest makes room for a new one, but one that is vouched for never for one that is not.
pub(super) const MAX_SEQUENCES: usize = 4;

/// Under what conditions a REGISTER is applied.
pub(super) struct Terms {
    pub(super) now: Timestamp,
    /// No Contact for MCData outlasts this.
    pub(super) limit: Timestamp,
    pub(super) has_token: bool,
    /// It is surely the client's own, so its Call-ID is too.
    pub(super) is_vouched: bool,
    /// The client has declared MCData feature tags before.
    pub(super) had_tags: bool,
}

/// What a REGISTER means for the log-on.
#[derive(Debug, PartialEq)]
pub(super) enum Effect {
    None,
    /// The client is reached on the REGISTER's flow until then.
    Prolonged(Timestamp, Option<Capabilities>),
    /// A Contact has gone, and the others last until then.
    Shortened(Timestamp),
    Ended,
}

/// Whether they are the same binding in the sense of RFC 3261, or of RFC 5626 6 if both have a reg-id.
fn is_same_place(known: &RegisteredContact, uri: &str, reg_id: u32) -> bool {
    if known.reg_id != 0 && reg_id != 0 { known.reg_id == reg_id } else { is_same_uri(&known.uri, uri) }
}

/// Returns all the services that these Contacts declare, if any does.
pub(super) fn declared<'a>(contacts: impl Iterator<Item = &'a RegisteredContact>) -> Option<Capabilities> {
    contacts.filter_map(|contact| contact.capabilities).reduce(|one, other| Capabilities {
        sds: one.sds || other.sds,
        ip_connectivity: one.ip_connectivity || other.ip_connectivity,
    })
}

impl Registration {
    pub(super) fn apply(&mut self, register: &Register, flow: &SipFlow, terms: &Terms) -> Effect {
        let effect = match &register.wish {
            Wish::Query => return Effect::None,
            Wish::Renew(lifetime) => self.renew(*lifetime, flow, terms),
            Wish::RemoveAll => {
                self.contacts.clear();
                Effect::Ended
            }
            Wish::Contacts(asked) => self.update(asked, register, flow, terms),
        };
        let known = self.sequence(&register.call).cloned().unwrap_or_default();
        let is_for_data = matches!(effect, Effect::Prolonged(..));
        self.note(RegisterSequence {
            call: register.call.clone(),
            cseq: register.cseq,
            at: terms.now.0,
            reg_id: self.flows.first().filter(|_| is_for_data).map_or(known.reg_id, |flow| flow.reg_id),
            is_vouched: (known.is_vouched || (terms.is_vouched && is_for_data)) && !flow.is_core(),
            shows_token: known.shows_token || terms.has_token,
        });
        effect
    }

    fn renew(&mut self, lifetime: Duration, flow: &SipFlow, terms: &Terms) -> Effect {
        let until = terms.limit.min(terms.now + lifetime);
        self.contacts
            .iter_mut()
            .filter(|known| !known.is_foreign)
            .for_each(|known| known.expires_at = until.0);
        self.attach_unregistered(flow.clone(), terms.now);
        Effect::Prolonged(until, None)
    }

    fn update(
        &mut self,
        asked: &[AskedContact],
        register: &Register,
        flow: &SipFlow,
        terms: &Terms,
    ) -> Effect {
        let (removals, additions): (Vec<_>, Vec<_>) = asked.iter().partition(|asked| asked.is_removal());
        let names_data = additions.iter().any(|asked| matches!(asked.purpose, Purpose::Data(_)));
        let added: Vec<_> = additions
            .iter()
            .map(|asked| {
                let is_foreign = self.is_foreign(asked, &register.call, names_data);
                let until = terms.now + asked.lifetime;
                RegisteredContact {
                    uri: asked.uri.clone(),
                    parameters: asked.parameters.clone(),
                    reg_id: asked.reg_id,
                    is_foreign,
                    capabilities: if let Purpose::Data(declared) = asked.purpose {
                        Some(declared)
                    } else {
                        None
                    },
                    expires_at: if is_foreign { until } else { until.min(terms.limit) }.0,
                    flow: flow.name(),
                    call: register.call.clone(),
                }
            })
            .collect();
        let own = added.iter().find(|contact| !contact.is_foreign).cloned();
        // The client has taken its MCData feature tags away (TS 24.282 7.2.1 note 1).
        if own.is_some() && !names_data && terms.had_tags && !terms.has_token {
            self.contacts.retain(|known| known.is_foreign);
            self.add(
                added.into_iter().map(|contact| RegisteredContact { is_foreign: true, ..contact }).collect(),
            );
            return Effect::Ended;
        }

        // A log-on that was made without a Contact ends with whichever is removed.
        let ends_unnamed = self.last_expiry().is_none()
            && removals.iter().any(|asked| !self.is_foreign(asked, &register.call, false));
        // So does that of a client which has moved without registering, and removes the Contact that it would give now.
        let is_registered = |asked: &AskedContact| {
            asked.reg_id != 0
                || self.contacts.iter().any(|known| is_same_uri(&known.uri, &asked.uri))
                || self.dropped_contacts.contains(&digest(&asked.uri))
        };
        let has_moved = self.flow(&flow.name()).is_none() && !flow.is_core();
        if has_moved && register.wish.only_removes_data() && !asked.iter().any(is_registered) {
            self.contacts.retain(|known| known.is_foreign);
            return Effect::Ended;
        }
        let mut bereft = Vec::new();
        for asked in removals {
            let is_foreign = self.is_foreign(asked, &register.call, false);
            bereft.extend(self.remove(|known| {
                known.is_foreign == is_foreign && is_same_place(known, &asked.uri, asked.reg_id)
            }));
        }
        // The very same Contact with the tags of other services alone takes the MCData tags away too.
        for contact in added.iter().filter(|_| own.is_none()) {
            let is_same = |known: &RegisteredContact| is_same_uri(&known.uri, &contact.uri);
            if !self.contacts.iter().any(|known| known.is_foreign && is_same(known)) {
                bereft.extend(self.remove(|known| {
                    known.capabilities.is_some() && known.call == contact.call && is_same(known)
                }));
            }
        }

        if let Some(own) = &own {
            if terms.has_token && self.sequence(&register.call).is_none() {
                self.restart(own, flow, terms.now);
            }
            let target = if flow.path.is_empty() { String::new() } else { own.uri.clone() };
            self.attach(SipFlow { reg_id: own.reg_id, target, ..flow.clone() }, terms.now);
        }
        self.add(added);
        let capabilities = declared(self.contacts.iter()).filter(|_| names_data);
        self.release(&bereft, terms.now);
        match (self.last_expiry(), own) {
            (Some(until), Some(_)) => Effect::Prolonged(until, capabilities),
            (Some(until), None) if !bereft.is_empty() => Effect::Shortened(until),
            (None, _) if ends_unnamed || !bereft.is_empty() => Effect::Ended,
            _ => Effect::None,
        }
    }

    /// A Contact without tags is for MCData, unless another in its REGISTER is, or it is known as another service's.
    /// If it is known as both, its Call-ID tells which is meant.
    fn is_foreign(&self, asked: &AskedContact, call: &str, is_beside_data: bool) -> bool {
        match asked.purpose {
            Purpose::Data(_) => false,
            Purpose::Foreign => true,
            Purpose::Unstated => {
                let known =
                    self.contacts.iter().filter(|known| is_same_place(known, &asked.uri, asked.reg_id));
                let meant = known.min_by_key(|known| (known.call != call, known.is_foreign));
                is_beside_data || meant.is_some_and(|known| known.is_foreign)
            }
        }
    }

    /// A token with a new Call-ID is from a client that has started afresh, and what it registered before is void. A
    /// flow of the other transport stays only if the client still gives the Contact that it registered there.
    fn restart(&mut self, own: &RegisteredContact, flow: &SipFlow, now: Timestamp) {
        let is_void = |reg_id| !are_parallel(reg_id, own.reg_id);
        let still_given =
            self.contacts.iter().filter(|known| !known.is_foreign && is_same_uri(&known.uri, &own.uri));
        let still_given: Vec<_> = still_given.map(|known| known.flow.clone()).collect();
        self.withdraw(now, |known| {
            let is_companion =
                known.is_datagram() != flow.is_datagram() && still_given.contains(&known.name());
            is_void(known.reg_id) && known.name() != flow.name() && !is_companion
        });
        self.contacts.retain(|known| known.is_foreign || !is_void(known.reg_id));
        self.sequences.retain(|known| !is_void(known.reg_id));
        if self.sequences.is_empty() {
            self.route.clear();
        }
    }

    /// Takes in what was registered before the token was shown. Unless that is `vouched` to be the same client's, its
    /// secrets and other flows are left out, since someone else may have sent it from the same address.
    pub(super) fn adopt(
        &mut self,
        earlier: &SipRegistration,
        arrival: &SipFlow,
        is_vouched: bool,
        now: Timestamp,
    ) {
        let mut contacts = earlier.contacts.clone();
        contacts.retain(|contact| contact.expires_at > now.0);
        let own = contacts.iter().find(|contact| !contact.is_foreign && is_vouched);
        if let Some((own, flow)) = own.zip(earlier.flows.first()) {
            self.restart(own, flow, now);
        }
        for flow in earlier.flows.iter().rev().filter(|flow| is_vouched || flow.name() == arrival.name()) {
            self.attach(flow.clone(), Timestamp(flow.proved_at));
        }
        for sequence in earlier.sequences.iter().rev() {
            if is_vouched || self.sequence(&sequence.call).is_none() {
                self.note(RegisterSequence {
                    is_vouched: sequence.is_vouched && is_vouched,
                    ..sequence.clone()
                });
            }
        }
        if is_vouched {
            self.route.clone_from(&earlier.route);
        }
        self.add(contacts);
    }

    /// Drops the Contacts that have run out, and returns whether there were any.
    pub(super) fn expire(&mut self, now: Timestamp) -> bool {
        let count = self.contacts.len();
        let bereft = self.remove(|known| known.expires_at <= now.0);
        self.release(&bereft, now);
        self.contacts.len() < count
    }

    /// Returns when the last Contact for MCData runs out.
    pub(super) fn last_expiry(&self) -> Option<Timestamp> {
        self.contacts.iter().filter(|known| !known.is_foreign).map(|known| Timestamp(known.expires_at)).max()
    }

    /// Puts Contacts in front, in place of those that they renew.
    pub(super) fn add(&mut self, added: Vec<RegisteredContact>) {
        let adds_for_data = added.iter().any(|contact| !contact.is_foreign);
        for contact in added.into_iter().rev() {
            self.contacts.retain(|known| {
                known.is_foreign != contact.is_foreign || !is_same_place(known, &contact.uri, contact.reg_id)
            });
            self.contacts.insert(0, contact);
        }
        // One whose flow has gone would keep the client logged on after it has removed the others.
        let flows: Vec<_> = self.flows.iter().map(SipFlow::name).collect();
        let is_left = |known: &mut RegisteredContact| {
            adds_for_data && !known.is_foreign && !flows.contains(&known.flow)
        };
        let dropped: Vec<_> = self.contacts.extract_if(.., is_left).collect();
        for contact in dropped {
            self.dropped_contacts.insert(0, digest(&contact.uri));
        }
        self.dropped_contacts.truncate(MAX_CONTACTS);
        while self.contacts.len() > MAX_CONTACTS {
            let oldest = self.contacts.iter().rposition(|known| known.is_foreign).unwrap_or(MAX_CONTACTS);
            self.contacts.remove(oldest);
        }
    }

    /// Returns the flow of each Contact for MCData among those that it removes.
    fn remove(&mut self, chosen: impl Fn(&RegisteredContact) -> bool) -> Vec<String> {
        let removed = self.contacts.extract_if(.., |known| chosen(known));
        removed.filter(|known| !known.is_foreign).map(|known| known.flow).collect()
    }

    /// Withdraws the flows that have lost their last Contact, unless no other is left. A Path leads on to a Contact that
    /// remains.
    fn release(&mut self, bereft: &[String], now: Timestamp) {
        for name in bereft {
            let remaining = self.contacts.iter().find(|known| !known.is_foreign && known.flow == *name);
            if let Some(uri) = remaining.map(|known| known.uri.clone()) {
                for flow in self.flows.iter_mut().filter(|flow| flow.name() == *name && !flow.path.is_empty())
                {
                    flow.target.clone_from(&uri);
                }
            } else if self.flows.len() > 1 {
                self.withdraw(now, |flow| flow.name() == *name);
            }
        }
    }

    fn note(&mut self, sequence: RegisterSequence) {
        self.sequences.retain(|known| known.call != sequence.call);
        self.sequences.insert(0, sequence);
        if self.sequences.len() > MAX_SEQUENCES {
            let oldest = self.sequences.iter().rposition(|known| !known.is_vouched).unwrap_or(MAX_SEQUENCES);
            self.sequences.remove(oldest);
        }
    }
}
