//! The decision on one request. The checks run in the order of TS 24.282, and the first to fail is the answer.

mod group;
mod notice;
mod one_to_one;
mod peer;
mod priority;
pub(crate) mod rules;
mod session;

use std::time::Duration;

use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{Action, Addressing, Caller, Grant, Holder, Indicators, Submission, Terms, verdict::Outcome},
};
use mcdata_resources::{IndexedGroup, Pattern, Resources, UserProfile};

use crate::State;

#[derive(Debug, PartialEq)]
pub struct Decision {
    pub outcome: Outcome,
    /// Users who would have been recipients, each with why they are not.
    pub removed: Vec<(String, Denial)>,
}

pub fn decide(request: &Submission, resources: &Resources, state: &State) -> Decision {
    let Some(mut case) = Case::open(request, resources, state) else {
        return Decision { outcome: Outcome::Denial(Refusal::NotLoggedOn.into()), removed: Vec::new() };
    };
    let outcome = match (request.action(), request.addressing()) {
        (Action::Unspecified, _) => Err(Refusal::Malformed.because("unknown action")),
        (Action::Location | Action::ShowAlias, _) => {
            Ok(Outcome::Grant(Grant { sender_alias: case.sender_alias(), ..Grant::default() }))
        }
        (Action::OpenTunnel, Addressing::Group) => Err(Refusal::TunnelTargetUnclear.into()),
        _ if request.relayed => case.relayed(),
        (Action::Report, _) => case.report(),
        (Action::Change, _) => case.change(),
        (Action::Roster, _) => case.roster(),
        (_, Addressing::Group) if case.is_in_peers_group() => case.for_peers_group(),
        (Action::Notice, _) => case.notice(),
        (_, Addressing::User | Addressing::Alias) => case.one_to_one(),
        (_, Addressing::Group) => case.in_group(),
        (_, Addressing::Unspecified) if request.parts_missing => Err(Refusal::BodiesMissing.into()),
        (_, Addressing::Unspecified) => Err(Refusal::NoControllingFunction.because("unknown request-type")),
    };
    Decision { outcome: outcome.unwrap_or_else(Outcome::Denial), removed: case.removed }
}

/// A request whose sender is known.
struct Case<'a> {
    request: &'a Submission,
    resources: &'a Resources,
    state: &'a State,
    sender: &'a Caller,
    profile: &'a UserProfile,
    removed: Vec<(String, Denial)>,
}

impl<'a> Case<'a> {
    fn open(request: &'a Submission, resources: &'a Resources, state: &'a State) -> Option<Self> {
        let sender = request.caller.as_ref()?;
        let profile = if request.relayed {
            resources.profile_of(resources.peers.of_group(&request.group).filter(|_| sender.is_remote())?)?
        } else {
            if request.action() != Action::Roster {
                let bindings = state.bindings.get(&sender.user)?;
                bindings.live(state.now).find(|binding| binding.attachment == sender.attachment)?;
            }
            resources.profile(&sender.user)?
        };
        Some(Self { request, resources, state, sender, profile, removed: Vec::new() })
    }

    /// The group that the request names, if this server controls it.
    fn group(&self) -> Option<&'a IndexedGroup> {
        self.state.group(&self.request.group, self.resources)
    }

    /// TS 24.282 12.2.3. Correlation is for the disposition service.
    fn report(&self) -> Result<Outcome, Denial> {
        Refusal::CalledPartyUnknown.unless(self.request.targets.len() == 1)?;
        let member = self.group().and_then(|group| group.member(&self.sender.user));
        let outside_group = !self.request.group.is_empty() && member.is_none() && !self.is_in_peers_group();
        Ok(Outcome::Grant(Grant { outside_group, sender_alias: self.sender_alias(), ..Grant::default() }))
    }

    /// Every limit is exceeded only by a size that is strictly greater (11.1).
    fn fits(&self, limit: impl Into<Option<u32>>, refusal: Refusal) -> Result<(), Denial> {
        refusal.unless(limit.into().is_none_or(|limit| self.request.payload_bytes <= limit.into()))
    }

    /// The last check of the participating function, and the first of the controlling function.
    fn check_plane_and_parts(&self) -> Result<(), Denial> {
        let limit = Some(self.resources.service.max_signalling_payload_bytes);
        self.fits(limit.filter(|_| self.request.action() == Action::Message), Refusal::OverSignallingLimit)?;
        Refusal::BodiesMissing.unless(!self.request.parts_missing)
    }

    /// Those who have the alias and may still have it, as the resources may have changed since.
    fn holders_of(&self, alias: &str) -> impl Iterator<Item = &'a Holder> + use<'a> {
        let allowed = self.resources.alias(alias).map_or(&[][..], |alias| &alias.users);
        self.state.holders_of(alias).iter().filter(|holder| Pattern::any_matches(allowed, &holder.user))
    }

    /// `alias` if `user` has it active, and otherwise nothing.
    fn alias_if_held(&self, alias: &str, user: &str) -> String {
        let mut holders = self.holders_of(alias);
        let is_held = holders.any(|holder| holder.user == user && self.state.binding_of(holder).is_some());
        if is_held { alias.into() } else { String::new() }
    }

    fn sender_alias(&self) -> String {
        let (alias, peers) = (&self.request.sender_alias, &self.resources.peers);
        let owners =
            self.sender.is_remote().then(|| peers.of_alias(alias).zip(peers.of_user(&self.sender.user)));
        // A peer knows before we do who holds its own aliases.
        if owners.flatten().is_some_and(|(one, other)| one.psi == other.psi) {
            return alias.clone();
        }
        self.alias_if_held(alias, &self.sender.user)
    }

    /// What every grant has, without its recipients.
    fn grant(&self, indicators: Indicators) -> Grant {
        let service = &self.resources.service;
        let aggregates = self.group().is_some_and(|group| group.spec.aggregate_dispositions);
        let millis = |duration: Duration| duration.as_millis() as u64;
        let terms = Terms {
            lifetime_ms: millis(service.message_lifetime),
            duplicate_window_ms: millis(service.duplicate_window),
            mailbox_capacity: service.mailbox_capacity,
            history_retention_ms: millis(service.history_retention),
            aggregation_delay_ms: if aggregates { millis(service.aggregation_delay) } else { 0 },
            redelivery_delay_ms: millis(service.redelivery_delay),
            redelivery_attempts: service.redelivery_attempts,
            hunt_timeout_ms: millis(service.hunt_timeout),
            mailbox_bytes: service.mailbox_bytes,
            sender_bytes: service.sender_bytes,
            store_bytes: service.store_bytes,
        };
        Grant {
            sender_alias: self.sender_alias(),
            priority: Some(self.priority(self.request.claimed_urgency())),
            indicators: Some(indicators),
            terms: Some(terms),
            peers_group: self.is_in_peers_group(),
            organisation: self
                .profile
                .organisation
                .clone()
                .filter(|_| indicators.alert())
                .unwrap_or_default(),
            ..Grant::default()
        }
    }
}

#[cfg(test)]
mod tests;
