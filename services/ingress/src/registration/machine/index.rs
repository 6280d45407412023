//! The leads from what a request shows to the user whose it may be. They prove nothing, so one that is stale or lost
//! costs a client no more than a new log-on.

use std::time::Duration;

use mcdata_model::{Binding, Caller, Timestamp, UserId};
use mcdata_proto::internal::{self, RegisterSequence, RegistrationLead, SipFlow, SipRegistration};

use super::{
    input::{Arrival, Event, digest},
    registration::Registration,
};

/// A client that comes back this long after its token has expired is still told to log on again.
const MEMORY: Duration = Duration::from_secs(86_400);

/// The names under which the leads for one request are.
pub(crate) struct Names {
    /// Of the [`Index::origin`].
    pub(crate) origin: String,
    pub(crate) by_call: Option<String>,
    pub(crate) by_route: Option<String>,
    pub(crate) by_flow: Option<String>,
}

impl Names {
    pub(crate) fn of(Arrival { identity, flow, route }: &Arrival, event: &Event) -> Self {
        let origin = flow_name(identity, flow);
        Self {
            by_call: event.register().map(|register| call_name(identity, &register.call)),
            by_route: route.as_ref().map(|route| route_name(identity, route)),
            by_flow: matches!(event, Event::Register(_) | Event::LogOn { .. }).then(|| origin.clone()),
            origin,
        }
    }
}

fn flow_name(identity: &str, flow: &SipFlow) -> String {
    format!("{} {identity}", flow.name())
}

fn call_name(identity: &str, call: &str) -> String {
    format!("call {call} {identity}")
}

fn route_name(identity: &str, route: &str) -> String {
    format!("route {} {identity}", digest(route))
}

/// What is under those names. A lead that is absent is empty.
#[derive(Default)]
pub(crate) struct Index {
    /// Who last proved itself on this flow with this public identity.
    pub(crate) origin: Option<Caller>,
    pub(crate) by_call: RegistrationLead,
    pub(crate) by_route: RegistrationLead,
    pub(crate) by_flow: RegistrationLead,
}

impl Index {
    /// The users whose the request may be. A secret counts for more than a flow.
    pub(crate) fn users(&self) -> Vec<UserId> {
        let by_secret = self.by_secret().map(|caller| UserId::new(&caller.user));
        let mut users = Vec::new();
        for user in by_secret.chain(self.origin.iter().map(|caller| caller.user.clone())) {
            if !users.contains(&user) {
                users.push(user);
            }
        }
        users
    }

    /// Whether the Call-ID or the Service-Route of the request is known as another client's.
    pub(super) fn secrets_lead_away_from(&self, user: &UserId, client: &str) -> bool {
        self.by_secret().any(|caller| caller.user != user.as_str() || caller.client != client)
    }

    fn by_secret(&self) -> impl Iterator<Item = &internal::Caller> {
        [&self.by_call, &self.by_route]
            .into_iter()
            .filter(|lead| !lead.is_ended)
            .flat_map(|lead| &lead.caller)
    }

    /// The last REGISTER with this Call-ID before its client logged off.
    pub(super) fn ended_sequence(&self) -> Option<&RegisterSequence> {
        self.by_call.sequence.as_ref().filter(|_| self.by_call.is_ended)
    }
}

pub(crate) enum Write {
    /// One flow and public identity is one client. So this ends any other client that is there, unless that has proved
    /// itself on the flow since.
    Origin {
        name: String,
        caller: Caller,
        identity: String,
        flow: SipFlow,
        until: Timestamp,
    },
    Lead {
        name: String,
        lead: RegistrationLead,
        until: Timestamp,
    },
    Forget {
        name: String,
    },
}

/// Whether a lead must not replace the one that is there. A Call-ID that is not vouched for may be another user's.
pub(crate) fn yields_to(new: &RegistrationLead, old: &RegistrationLead) -> bool {
    let user = |lead: &RegistrationLead| lead.caller.as_ref().map(|caller| caller.user.clone());
    is_unvouched(new) && !is_unvouched(old) && user(old).is_some_and(|old| Some(old) != user(new))
}

/// Whether [`yields_to`] could hold of a lead.
pub(crate) fn is_unvouched(lead: &RegistrationLead) -> bool {
    lead.sequence.as_ref().is_some_and(|sequence| !sequence.is_vouched)
}

impl Write {
    /// Returns the leads from each flow of a client that is logged on.
    pub(super) fn origins(caller: &Caller, binding: &Binding) -> Vec<Self> {
        let identity = binding.sip().map_or("", |contact| &contact.public_identity);
        // The first release would have the binding name its own process if it heard a UDP flow that is not the first.
        // Without the attachment it refuses that flow instead. This build does not look at it.
        let attachment =
            |position, flow: &SipFlow| if position > 0 && flow.is_datagram() { 0 } else { caller.attachment };
        let origin = |(position, flow): (usize, &SipFlow)| Self::Origin {
            name: flow_name(identity, flow),
            caller: Caller { attachment: attachment(position, flow), ..caller.clone() },
            identity: identity.into(),
            flow: flow.clone(),
            until: Timestamp(binding.token_expires_at),
        };
        Registration::of(binding).flows.iter().enumerate().map(origin).collect()
    }

    /// Returns the leads from a client's Call-IDs.
    pub(super) fn calls(
        (caller, binding): (&Caller, &Binding),
        identity: &str,
        registration: &SipRegistration,
        is_ended: impl Fn(&RegisterSequence) -> bool,
    ) -> Vec<Self> {
        let write = |sequence: &RegisterSequence| {
            let lead = RegistrationLead {
                caller: Some(caller.into()),
                sequence: Some(sequence.clone()),
                is_ended: is_ended(sequence),
                ..RegistrationLead::default()
            };
            Self::call(identity, &sequence.call, lead, Timestamp(binding.token_expires_at))
        };
        registration.sequences.iter().map(write).collect()
    }

    pub(super) fn call(identity: &str, call: &str, lead: RegistrationLead, from: Timestamp) -> Self {
        Self::Lead { name: call_name(identity, call), lead, until: from + MEMORY }
    }

    /// Returns the lead from a client's Service-Route, if it has one.
    pub(super) fn route(caller: &Caller, binding: &Binding, identity: &str, route: &str) -> Option<Self> {
        (!route.is_empty()).then(|| Self::Lead {
            name: route_name(identity, route),
            lead: RegistrationLead { caller: Some(caller.into()), ..RegistrationLead::default() },
            until: Timestamp(binding.token_expires_at) + MEMORY,
        })
    }

    /// Keeps a registration for which no token has been shown, until its last Contact expires.
    pub(super) fn unauthorised(identity: &str, flow: &SipFlow, registration: &SipRegistration) -> Vec<Self> {
        let by_route = (!registration.route.is_empty()).then(|| route_name(identity, &registration.route));
        let last = registration.contacts.iter().map(|contact| Timestamp(contact.expires_at)).max();
        let write = |name| match last {
            Some(until) => {
                let lead =
                    RegistrationLead { unauthorised: Some(registration.clone()), ..Default::default() };
                Self::Lead { name, lead, until }
            }
            None => Self::Forget { name },
        };
        by_route.into_iter().chain([flow_name(identity, flow)]).map(write).collect()
    }

    pub(super) fn forget_unauthorised(identity: &str, flow: &SipFlow) -> Self {
        Self::Forget { name: flow_name(identity, flow) }
    }
}
