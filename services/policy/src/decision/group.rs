//! Group messages and sessions (TS 24.282 9.2.2.4.2 step 6).

use std::collections::HashSet;

use mcdata_model::{Grant, GroupId, GroupRow, Procedure, Recipient, UserId, Verdict};
use mcdata_proto::api::{Denial, Refusal};
use mcdata_resources::{IndexedGroup, Right};
use mcdata_wire::Identity;

use super::Case;

impl<'a> Case<'a> {
    pub(super) fn in_group(&mut self, id: &GroupId) -> Result<Verdict, Denial> {
        let service = self.service_in_groups()?;
        self.check_group_is_ours(id)?;
        self.check_plane_and_parts()?;
        let group = self.open_group(Refusal::GroupPreconfigured)?;
        let member = group.member(self.sender.user.as_str()).ok_or(Refusal::NotAMember)?;
        service.not_allowed.unless((service.is_allowed)(&group.spec))?;
        service.not_listed.unless(group.spec.services.contains(&service.listed_as))?;
        Refusal::GroupRegrouped.unless(!group.spec.regrouped)?;
        self.check_may_transmit_in_group(member.receive_only)?;
        self.fits(member.max_bytes, Refusal::OverMemberLimit)?;
        let limit = (service.max_bytes)(&group.spec).unwrap_or(self.default_group_limit()?);
        self.fits(limit, Refusal::OverGroupLimit)?;
        self.check_affiliated(id)?;
        let grant = self.grant(self.message_indicators()?);
        self.check_sender_rules()?;
        let grant = Grant { recipients: self.choose_members(group)?, ..grant };
        Ok(self.with_session_terms(grant, limit, member.max_bytes))
    }

    fn service_in_groups(&self) -> Result<&'static GroupRow, Denial> {
        self.service.in_group.as_ref().ok_or_else(|| self.service.target_unclear.into())
    }

    pub(super) fn check_may_transmit_in_group(&self, is_receive_only: bool) -> Result<(), Denial> {
        let refusal = if self.request.procedure == Procedure::OpenSession {
            Refusal::MayNotOpenGroupSession
        } else {
            Refusal::MayNotTransmitInGroup
        };
        refusal.unless(
            !is_receive_only && self.profile.has(Right::Transmit) && self.profile.has(self.service.right),
        )
    }

    pub(super) fn default_group_limit(&self) -> Result<u32, Denial> {
        Ok((self.service_in_groups()?.default_max_bytes)(&self.resources.service))
    }

    /// An unknown group in our own domain is refused later, as one that does not exist.
    pub(super) fn check_group_is_ours(&self, id: &GroupId) -> Result<(), Denial> {
        let id = id.as_str();
        let in_our_domain =
            || id.parse::<Identity>().is_ok_and(|id| id.domain() == Some(&self.resources.service.domain));
        Refusal::NoControllingFunction
            .unless(self.group().is_some() || self.resources.is_managed(id) || in_our_domain())
    }

    /// The request's group, if it exists and is in use.
    pub(super) fn open_group(&self, if_preconfigured: Refusal) -> Result<&'a IndexedGroup, Denial> {
        let group = self.group().ok_or(Refusal::GroupUnknown)?;
        if_preconfigured.unless(!group.spec.preconfigured_only)?;
        Refusal::GroupDisabled.unless(!group.spec.disabled)?;
        Ok(group)
    }

    /// The affiliated members, without the sender's own clients.
    pub(super) fn other_members(&self, group: &'a IndexedGroup) -> impl Iterator<Item = Recipient> + use<'a> {
        let sender = &self.sender.user;
        self.state.audience(group).filter(move |member| member.user != *sender)
    }

    pub(super) fn check_affiliated(&self, group: &GroupId) -> Result<(), Denial> {
        let (client, claimed) = (&self.sender.client, self.request.claimed_client.as_ref());
        let affiliated = self.state.affiliated_clients(group.as_str(), &self.sender.user).contains(client);
        Refusal::NotAffiliated.unless(affiliated && claimed.is_none_or(|claimed| claimed == client))
    }

    fn choose_members(&mut self, group: &'a IndexedGroup) -> Result<Vec<Recipient>, Denial> {
        let chosen = self.request.target.chosen_members();
        if let Some(stranger) = chosen.iter().find(|user| group.member(user.as_str()).is_none()) {
            return Err(Refusal::NotAMember.because(format!("{stranger} was chosen")));
        }
        let (chosen, mut recipients): (HashSet<&UserId>, _) = (chosen.iter().collect(), Vec::new());
        for member in
            self.other_members(group).filter(|member| chosen.is_empty() || chosen.contains(&member.user))
        {
            match self.check_recipient_rules(&member.user) {
                Ok(()) => recipients.push(member),
                Err(denial) => self.removed.push((member.user, denial)),
            }
        }
        match (recipients.is_empty(), self.removed.first()) {
            (false, _) => Ok(recipients),
            (true, Some((_, by_rule))) => Err(by_rule.clone()),
            (true, None) => Err(Refusal::NoOneAffiliated.into()),
        }
    }
}
