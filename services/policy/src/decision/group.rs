//! Group messages and sessions (TS 24.282 9.2.2.4.2 step 6).

use std::collections::HashSet;

use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{Action, Grant, Recipient, verdict::Outcome},
};
use mcdata_resources::{GroupService, IndexedGroup, Right};
use mcdata_wire::Identity;

use super::Case;

impl<'a> Case<'a> {
    pub(super) fn in_group(&mut self) -> Result<Outcome, Denial> {
        self.check_group_is_ours()?;
        self.check_plane_and_parts()?;
        let group = self.open_group(Refusal::GroupPreconfigured)?;
        let member = group.member(&self.sender.user).ok_or(Refusal::NotAMember)?;
        Refusal::GroupSdsNotAllowed.unless(group.spec.allow_sds)?;
        Refusal::GroupSdsNotSupported.unless(group.spec.services.contains(&GroupService::Sds))?;
        Refusal::GroupRegrouped.unless(!group.spec.regrouped)?;
        let action = self.request.action();
        self.refusal_if_mute().unless(!member.receive_only && self.profile.has(Right::Transmit))?;
        self.fits(member.max_bytes, Refusal::OverMemberLimit)?;
        let limit = group.spec.max_sds_bytes.unwrap_or(self.default_group_limit());
        self.fits(limit, Refusal::OverGroupLimit)?;
        self.check_affiliated()?;
        let grant = self.grant(self.message_indicators()?);
        self.check_sender_rules()?;
        let grant = Grant { recipients: self.choose_members(group)?, ..grant };
        let own_limit = member.max_bytes.filter(|_| action == Action::OpenTransfer);
        Ok(self.with_session_terms(grant, limit.min(own_limit.unwrap_or(u32::MAX))))
    }

    pub(super) fn refusal_if_mute(&self) -> Refusal {
        match self.request.action() {
            Action::OpenConversation => Refusal::MayNotOpenGroupSession,
            _ => Refusal::MayNotTransmitInGroup,
        }
    }

    pub(super) fn default_group_limit(&self) -> u32 {
        self.resources.service.max_sds_bytes.max(self.resources.service.max_signalling_payload_bytes)
    }

    /// An unknown group in our own domain is refused later, as one that does not exist.
    pub(super) fn check_group_is_ours(&self) -> Result<(), Denial> {
        let id = &self.request.group;
        let in_our_domain =
            || id.parse::<Identity>().is_ok_and(|id| id.domain() == Some(&self.resources.service.domain));
        Refusal::NoControllingFunction
            .unless(self.group().is_some() || self.resources.is_managed(id) || in_our_domain())
    }

    pub(super) fn open_group(&self, if_preconfigured: Refusal) -> Result<&'a IndexedGroup, Denial> {
        let group = self.group().ok_or(Refusal::GroupUnknown)?;
        if_preconfigured.unless(!group.spec.preconfigured_only)?;
        Refusal::GroupDisabled.unless(!group.spec.disabled)?;
        Ok(group)
    }

    /// The sender's own clients are left out.
    pub(super) fn other_members(&self, group: &'a IndexedGroup) -> impl Iterator<Item = Recipient> + use<'a> {
        let sender = &self.sender.user;
        self.state.audience(group).filter(move |member| member.user != *sender)
    }

    pub(super) fn check_affiliated(&self) -> Result<(), Denial> {
        let (client, claimed) = (&self.sender.client, &self.request.claimed_client);
        let affiliated =
            self.state.affiliated_clients(&self.request.group, &self.sender.user).contains(client);
        Refusal::NotAffiliated.unless(affiliated && (claimed.is_empty() || claimed == client))
    }

    fn choose_members(&mut self, group: &'a IndexedGroup) -> Result<Vec<Recipient>, Denial> {
        let chosen: HashSet<&String> = self.request.chosen_members.iter().collect();
        if let Some(stranger) = self.request.chosen_members.iter().find(|user| group.member(user).is_none()) {
            return Err(Refusal::NotAMember.because(format!("{stranger} was chosen")));
        }
        let mut recipients = Vec::new();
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
