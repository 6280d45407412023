//! The rules of `Policy` resources.

use mcdata_model::{Procedure, Request, Timestamp, UserId};
use mcdata_proto::api::{Denial, Refusal};
use mcdata_resources::{
    Area, PartyMatch, Pattern, RequestMatch, Resources, Right, Rule, UnknownLocation, Urgency,
};
use mcdata_wire::{Identity, Point};

use super::Case;

/// The rules that the request may fall under, each with its name. Those about content are among them for a
/// transfer whose content is yet to come.
pub(crate) fn applicable<'a>(
    request: &'a Request,
    resources: &'a Resources,
) -> impl Iterator<Item = &'a (String, Rule)> {
    resources.rules.iter().filter(|(_, rule)| {
        matches_request(&rule.deny, request)
            && (request.procedure == Procedure::OpenTransfer || matches_content(&rule.deny, request))
    })
}

/// Rules cover every request that uses a service.
fn matches_request(wanted: &RequestMatch, request: &Request) -> bool {
    let Some(mode) = request.mode() else { return false };
    let urgency = match request.claimed_urgency() {
        mcdata_model::Urgency::Ordinary => Urgency::Ordinary,
        mcdata_model::Urgency::ImminentPeril => Urgency::ImminentPeril,
        mcdata_model::Urgency::Emergency => Urgency::Emergency,
    };
    wanted.urgencies.contains(&urgency)
        && any_of(&wanted.kinds, |wanted| mode.rule_kinds.contains(wanted))
        && any_of(&wanted.groups, |pattern| {
            request.target.group().is_some_and(|id| pattern.matches(id.as_str()))
        })
}

/// A request that has no content meets no condition on content.
fn matches_content(wanted: &RequestMatch, request: &Request) -> bool {
    any_of(&wanted.content_types, |wanted| request.content.content_types.contains(&(*wanted as u32)))
        && any_of(&wanted.applications, |wanted| {
            request.content.applications.iter().any(|name| wanted.is(name))
        })
        && wanted.over_bytes.is_none_or(|limit| request.content.payload_bytes > limit)
}

/// A condition that is left out holds.
fn any_of<T>(list: &[T], holds: impl Fn(&T) -> bool) -> bool {
    list.is_empty() || list.iter().any(holds)
}

impl Case<'_> {
    pub(super) fn check_sender_rules(&self) -> Result<(), Denial> {
        self.deny_by_first(|rule| rule.to.is_none())
    }

    pub(super) fn check_recipient_rules(&self, user: &UserId) -> Result<(), Denial> {
        self.deny_by_first(|rule| rule.to.as_ref().is_some_and(|party| self.matches_party(party, user)))
    }

    /// Whether some content would keep this transfer from the user.
    pub(super) fn may_yet_be_denied(&self, user: &UserId) -> bool {
        self.rules_on_sender()
            .any(|(_, rule)| rule.to.as_ref().is_none_or(|party| self.matches_party(party, user)))
    }

    fn deny_by_first(&self, covers: impl Fn(&Rule) -> bool) -> Result<(), Denial> {
        let found = self
            .rules_on_sender()
            .find(|(_, rule)| matches_content(&rule.deny, self.request) && covers(rule));
        found.map_or(Ok(()), |(name, _)| Err(Refusal::PolicyRule.because(name)))
    }

    fn rules_on_sender(&self) -> impl Iterator<Item = &(String, Rule)> {
        let from_sender =
            |rule: &Rule| rule.from.as_ref().is_none_or(|party| self.matches_party(party, &self.sender.user));
        applicable(self.request, self.resources).filter(move |(_, rule)| from_sender(rule))
    }

    fn matches_party(&self, party: &PartyMatch, user: &UserId) -> bool {
        let has =
            |right: &Right| self.resources.profile(user.as_str()).is_some_and(|profile| profile.has(*right));
        let is_affiliated =
            |group: &Identity| !self.state.affiliated_clients(group.as_str(), user).is_empty();
        let holds = |alias: &Identity| self.holders_of(alias.as_str()).any(|holder| holder.user == *user);
        any_of(&party.users, |pattern| pattern.matches(user.as_str()))
            && !Pattern::any_matches(&party.except_users, user.as_str())
            && any_of(&party.with_rights, has)
            && !party.without_rights.iter().any(has)
            && any_of(&party.affiliated_to, is_affiliated)
            && !party.not_affiliated_to.iter().any(is_affiliated)
            && any_of(&party.holding, holds)
            && !party.not_holding.iter().any(holds)
            && (!party.uses_location() || self.matches_location(party, user))
    }

    fn matches_location(&self, party: &PartyMatch, user: &UserId) -> bool {
        let in_request = self.request.location.as_ref().filter(|_| *user == self.sender.user);
        let max_age = self.resources.service.location_max_age;
        let fresh = in_request
            .or(self.state.locations.get(user))
            .filter(|known| Timestamp(known.at) + max_age >= self.state.now);
        let Some(location) = fresh else { return party.unknown_location == Some(UnknownLocation::Deny) };
        let contains =
            |area: &Area| area.contains(Point { latitude: location.latitude, longitude: location.longitude });
        any_of(&party.inside, contains) && !party.outside.iter().any(contains)
    }
}
