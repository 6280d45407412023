//! The decision on one request. The checks run in the order of TS 24.282, and the first to fail is the answer.
//!
//! Matches on procedures and targets name every variant, so that a new one cannot pass a check unseen.

mod group;
mod notice;
mod one_to_one;
mod peer;
mod priority;
pub(crate) mod rules;
mod session;

use std::time::Duration;

use mcdata_model::{
    AliasId, Caller, Grant, Indicators, Procedure, Request, ServiceRow, Target, Terms, UserId, Verdict,
};
use mcdata_proto::api::{Denial, Refusal};
use mcdata_resources::{IndexedGroup, Pattern, Resources, UserProfile};

use crate::{Holder, State};

/// The answer to a request, with what `mcdata explain` shows beside it.
#[derive(Debug, PartialEq)]
pub struct Decision {
    pub verdict: Result<Verdict, Denial>,
    /// Users who would have been recipients, each with why they are not.
    pub removed: Vec<(UserId, Denial)>,
}

pub fn decide(sender: &Caller, request: &Request, resources: &Resources, state: &State) -> Decision {
    match Case::open(sender, request, resources, state) {
        Some(mut case) => Decision { verdict: case.decide(), removed: case.removed },
        None => Decision { verdict: Err(Refusal::NotLoggedOn.into()), removed: Vec::new() },
    }
}

/// A request whose sender is known.
struct Case<'a> {
    request: &'a Request,
    service: &'static ServiceRow,
    resources: &'a Resources,
    state: &'a State,
    sender: &'a Caller,
    profile: &'a UserProfile,
    removed: Vec<(UserId, Denial)>,
}

impl<'a> Case<'a> {
    fn open(
        sender: &'a Caller,
        request: &'a Request,
        resources: &'a Resources,
        state: &'a State,
    ) -> Option<Self> {
        let profile = if let Target::Relayed { group, .. } = &request.target {
            resources.profile_of(resources.peers.of_group(group.as_str()).filter(|_| sender.is_remote())?)?
        } else {
            if request.procedure != Procedure::Roster {
                state.live_clients(&sender.user).find(|binding| binding.attachment == sender.attachment)?;
            }
            resources.profile(sender.user.as_str())?
        };
        Some(Self {
            request,
            service: request.service.row(),
            resources,
            state,
            sender,
            profile,
            removed: Vec::new(),
        })
    }

    fn decide(&mut self) -> Result<Verdict, Denial> {
        use Procedure::*;
        let request = self.request;
        self.service.target_unclear.unless(request.procedure.form().is_none() || request.mode().is_some())?;
        match (request.procedure, &request.target) {
            (Location | ShowAlias, _) => {
                Ok(Verdict::Grant(Grant { sender_alias: self.sender_alias(), ..Grant::default() }))
            }
            (
                Message | OpenTransfer | Transfer | OpenSession | SessionMessage | Change | Roster | Report
                | Notice,
                Target::Relayed { group, member },
            ) => self.relayed(group, member.as_ref()),
            (Report, _) => self.report(),
            (Change, _) => self.change(),
            (Roster, _) => self.roster(),
            (Notice, _) => self.notice(),
            (Message | OpenTransfer | Transfer | OpenSession | SessionMessage, _) => self.with_content(),
        }
    }

    /// A request that carries a user's content, or makes way for it.
    fn with_content(&mut self) -> Result<Verdict, Denial> {
        match &self.request.target {
            Target::Group { group, .. } if self.is_in_peers_group() => self.for_peers_group(group),
            Target::Group { group, .. } => self.in_group(group),
            Target::User { .. } | Target::Alias(_) | Target::Unclear(_) => self.one_to_one(),
            Target::UnnamedGroup => Err(Refusal::NoControllingFunction.into()),
            Target::Unspecified if self.request.content.parts_missing => Err(Refusal::BodiesMissing.into()),
            Target::Unspecified => Err(Refusal::NoControllingFunction.because("unknown request-type")),
            Target::Sender { .. } | Target::Relayed { .. } => Err(self.service.target_unclear.into()),
        }
    }

    /// The group that the request names, if this server controls it.
    fn group(&self) -> Option<&'a IndexedGroup> {
        self.state.group(self.request.target.group()?, self.resources)
    }

    /// TS 24.282 12.2.3. Correlation is for the disposition service.
    fn report(&self) -> Result<Verdict, Denial> {
        let Target::Sender { group, .. } = &self.request.target else {
            return Err(Refusal::CalledPartyUnknown.into());
        };
        let member = self.group().and_then(|group| group.member(self.sender.user.as_str()));
        let outside_group = group.is_some() && member.is_none() && !self.is_in_peers_group();
        Ok(Verdict::Grant(Grant { outside_group, sender_alias: self.sender_alias(), ..Grant::default() }))
    }

    /// Every limit is exceeded only by a size that is strictly greater (11.1).
    fn fits(&self, limit: impl Into<Option<u32>>, refusal: Refusal) -> Result<(), Denial> {
        refusal.unless(limit.into().is_none_or(|limit| self.request.content.payload_bytes <= limit.into()))
    }

    /// The last check of the participating function, and the first of the controlling function.
    fn check_plane_and_parts(&self) -> Result<(), Denial> {
        use Procedure::*;
        let limit = match self.request.procedure {
            Message => Some(self.resources.service.max_signalling_payload_bytes),
            OpenTransfer | Transfer | OpenSession | SessionMessage | Change | Roster | Report | Notice
            | Location | ShowAlias => None,
        };
        self.fits(limit, Refusal::OverSignallingLimit)?;
        Refusal::BodiesMissing.unless(!self.request.content.parts_missing)
    }

    /// Those who have the alias and may still have it, as the resources may have changed since.
    fn holders_of(&self, alias: &str) -> impl Iterator<Item = &'a Holder> + use<'a> {
        let allowed = self.resources.alias(alias).map_or(&[][..], |alias| &alias.users);
        self.state
            .holders_of(alias)
            .iter()
            .filter(|holder| Pattern::any_matches(allowed, holder.user.as_str()))
    }

    fn has_active(&self, user: &UserId, alias: &AliasId) -> bool {
        self.holders_of(alias.as_str())
            .any(|holder| holder.user == *user && self.state.binding_of(holder).is_some())
    }

    /// The alias that the sender gave, if it may be shown.
    fn sender_alias(&self) -> Option<AliasId> {
        let (alias, peers) = (self.request.sender_alias.as_ref()?, &self.resources.peers);
        let owners = || peers.of_alias(alias.as_str()).zip(peers.of_user(self.sender.user.as_str()));
        // A peer knows before we do who holds its own aliases.
        let is_peers_own =
            self.sender.is_remote() && owners().is_some_and(|(one, other)| one.psi == other.psi);
        (is_peers_own || self.has_active(&self.sender.user, alias)).then(|| alias.clone())
    }

    /// What every grant has, without its recipients.
    fn grant(&self, indicators: Indicators) -> Grant {
        let service = &self.resources.service;
        let aggregates = self.group().is_some_and(|group| group.spec.aggregate_dispositions);
        let terms = Terms {
            lifetime: service.message_lifetime,
            duplicate_window: service.duplicate_window,
            history_retention: service.history_retention,
            aggregation_delay: if aggregates { service.aggregation_delay } else { Duration::ZERO },
            redelivery_delay: service.redelivery_delay,
            redelivery_attempts: service.redelivery_attempts,
            hunt_timeout: service.hunt_timeout,
            mailbox_capacity: service.mailbox_capacity,
            mailbox_bytes: service.mailbox_bytes,
            sender_bytes: service.sender_bytes,
            store_bytes: service.store_bytes,
        };
        Grant {
            sender_alias: self.sender_alias(),
            priority: self.priority(self.request.claimed_urgency()),
            indicators,
            terms,
            peers_group: self.is_in_peers_group(),
            not_before: self
                .state
                .group_changed_at
                .map(|at| at + Duration::from_millis(1))
                .unwrap_or_default(),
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
