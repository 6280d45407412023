//! All ingress processes and their store, as far as the machine can tell, and short ways to write its inputs.

use std::{collections::BTreeMap, time::Duration};

use mcdata_model::{Binding, Bindings, Caller, Timestamp, UserId};
use mcdata_proto::internal::{Capabilities, RegistrationLead, SipFlow};

use crate::registration::machine::*;

pub(super) const DATA: Purpose = Purpose::Data(Capabilities { sds: true, ip_connectivity: false });

pub(super) fn udp(address: &str) -> SipFlow {
    SipFlow {
        ingress: "one".into(),
        transport: "UDP".into(),
        remote_address: address.into(),
        ..SipFlow::default()
    }
}

pub(super) fn tcp(address: &str, connection: u64) -> SipFlow {
    SipFlow { transport: "TCP".into(), connection, ..udp(address) }
}

pub(super) fn contact(uri: &str, purpose: Purpose, seconds: u64) -> AskedContact {
    let lifetime = Duration::from_secs(seconds);
    AskedContact { uri: uri.into(), parameters: String::new(), reg_id: 0, purpose, lifetime }
}

/// One request, with the user and the token that policy would find in it.
#[derive(Clone)]
pub(super) struct Request {
    pub(super) arrival: Arrival,
    pub(super) event: Event,
    pub(super) token: Option<(UserId, Token)>,
}

pub(super) struct Server {
    pub(super) now: Timestamp,
    pub(super) users: BTreeMap<UserId, Bindings>,
    pub(super) leads: BTreeMap<String, (RegistrationLead, Timestamp)>,
    pub(super) origins: BTreeMap<String, (Caller, Timestamp)>,
    steps: u64,
}

impl Default for Server {
    fn default() -> Self {
        let now = Timestamp(1_000_000);
        Self { now, users: BTreeMap::new(), leads: BTreeMap::new(), origins: BTreeMap::new(), steps: 0 }
    }
}

impl Server {
    fn moment(&mut self) -> Moment {
        self.steps += 1;
        Moment { now: self.now, log_on: self.steps << 32, attachment: self.steps, route: self.steps.into() }
    }

    pub(super) fn wait(&mut self, time: Duration) {
        self.now = self.now + time;
        let (moment, now) = (self.moment(), self.now);
        self.users.values_mut().for_each(|bindings| settle(bindings, &moment));
        self.leads.retain(|_, (_, until)| *until > now);
        self.origins.retain(|_, (_, until)| *until > now);
    }

    pub(super) fn binding(&self, user: &UserId, client: &str) -> Option<&Binding> {
        self.users.get(user)?.of_client(client, self.now)
    }

    pub(super) fn handle(&mut self, Request { arrival, event, token }: &Request) -> Result<Answer, Fault> {
        let (names, moment) = (Names::of(arrival, event), self.moment());
        let lead =
            |name: Option<String>| name.and_then(|name| self.leads.get(&name)).cloned().unwrap_or_default().0;
        let index = Index {
            origin: self.origins.get(&names.origin).map(|(caller, _)| caller.clone()),
            by_call: lead(names.by_call),
            by_route: lead(names.by_route),
            by_flow: lead(names.by_flow),
        };
        let without_token = if token.is_none() || !event.may_log_on() { index.users() } else { Vec::new() };
        let with_token = token.clone().map(|(user, token)| (user, Some(token)));
        let outcome =
            without_token.into_iter().map(|user| (user, None)).chain(with_token).find_map(|(user, token)| {
                let bindings = self.users.entry(user.clone()).or_default();
                step(&user, bindings, &index, &Input { arrival, event, token }, &moment)
            });
        let Outcome { answer, writes } = match (outcome, event) {
            (Some(outcome), _) => outcome,
            (None, Event::Register(register)) => unauthorised(&index, arrival, register, &moment),
            (None, _) => return Ok(Answer::default()),
        };
        self.write(writes);
        answer
    }

    pub(super) fn fail(&mut self, user: &UserId, flow: &SipFlow, failure: Failure) {
        let moment = self.moment();
        let writes =
            fail(user, self.users.entry(user.clone()).or_default(), (&flow.name(), failure), &moment);
        self.write(writes);
    }

    fn write(&mut self, writes: Vec<Write>) {
        for write in writes {
            match write {
                Write::Origin { name, caller, identity, flow, until } => {
                    let is_free = self.origins.get(&name).is_none_or(|(earlier, _)| {
                        let spared = (earlier.user == caller.user).then_some(caller.client.as_str());
                        let bindings = self.users.entry(earlier.user.clone()).or_default();
                        vacate(bindings, &identity, &flow.name(), spared, Timestamp(flow.proved_at))
                    });
                    if is_free {
                        self.origins.insert(name, (caller, until));
                    }
                }
                Write::Lead { name, lead, .. }
                    if self.leads.get(&name).is_some_and(|(old, _)| yields_to(&lead, old)) => {}
                Write::Lead { name, lead, until } => drop(self.leads.insert(name, (lead, until))),
                Write::Forget { name } => drop(self.leads.remove(&name)),
            }
        }
    }

    /// Leaves of a user's bindings what the first release does when it writes them.
    pub(super) fn rewrite_as_released(&mut self, user: &UserId) {
        for binding in &mut self.users.entry(user.clone()).or_default().clients {
            *binding = Binding { seen_at: 0, ..binding.route_hint() };
            binding.sip_mut().into_iter().for_each(|contact| contact.has_other_flows = false);
        }
    }
}
