//! One-to-one messages, to a user or to an alias (TS 24.282 9.2.2.3.1, 9.2.2.4.2 step 5, 9.2.2.3.2).

use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{Addressing, Grant, Recipient, verdict::Outcome},
};
use mcdata_resources::{Pattern, Resolution, Right};

use super::Case;

impl<'a> Case<'a> {
    pub(super) fn one_to_one_message(&mut self) -> Result<Outcome, Denial> {
        Refusal::MayNotTransmit.unless(self.profile.has(Right::Transmit))?;
        self.fits(self.profile.max_one_to_one_bytes, Refusal::OverUserLimit)?;
        self.check_allow_list()?;
        self.check_plane_and_parts()?;
        self.fits(self.resources.service.max_sds_bytes, Refusal::OverSdsLimit)?;
        let target = self.only_target()?;
        let grant = self.grant(self.message_indicators()?);
        self.check_sender_rules()?;
        if self.request.addressing() == Addressing::Alias {
            return self.resolve_alias(target, grant);
        }
        let called_alias = self.alias_if_held(&self.request.called_alias, target);
        Ok(Outcome::Grant(Grant { recipients: vec![self.reach_user(target)?], called_alias, ..grant }))
    }

    /// The list is compared with what the request names, which may be an alias.
    pub(super) fn check_allow_list(&self) -> Result<(), Denial> {
        Refusal::TargetNotAllowed
            .unless(self.request.targets.iter().all(|target| allows(&self.profile.may_send_to, target)))
    }

    pub(super) fn only_target(&self) -> Result<&'a str, Denial> {
        match self.request.targets.as_slice() {
            [target] => Ok(target),
            _ => Err(Refusal::TargetUnclear.into()),
        }
    }

    pub(super) fn reach_user(&self, user: &str) -> Result<Recipient, Denial> {
        let holds = self.resources.profile(user).is_some_and(|profile| profile.hold_messages);
        let capable = self.state.live_clients(user).filter(|binding| binding.takes_sds());
        let clients: Vec<String> = capable.map(|binding| binding.client.clone()).collect();
        Refusal::TargetNotLoggedOn.unless(holds || !clients.is_empty())?;
        self.check_may_receive(user)?;
        Ok(Recipient { user: user.into(), clients, holds })
    }

    fn check_may_receive(&self, user: &str) -> Result<(), Denial> {
        let profile = self.resources.profile(user).ok_or(Refusal::TargetNotLoggedOn)?;
        Refusal::SenderNotAllowed.unless(allows(&profile.may_receive_from, &self.sender.user))?;
        self.check_recipient_rules(user)
    }

    fn resolve_alias(&mut self, alias: &str, grant: Grant) -> Result<Outcome, Denial> {
        let resolution = self.resources.alias(alias).ok_or(Refusal::CalledPartyUnknown)?.resolution;
        let mut recipients = Vec::new();
        for holder in self.state.holders_of(alias).iter().filter(|holder| holder.user != self.sender.user) {
            let eligible = match self.state.binding_of(holder) {
                Some(binding) if binding.takes_sds() => self.check_may_receive(&holder.user),
                _ => Err(Refusal::TargetNotLoggedOn.because("its client does not take short data")),
            };
            match eligible {
                Ok(()) => recipients.push(Recipient::one_client(&holder.user, &holder.client)),
                Err(denial) => self.removed.push((holder.user.clone(), denial)),
            }
        }
        let first = recipients.first().ok_or(Refusal::CalledPartyUnknown)?;
        Ok(match resolution {
            Resolution::Redirect => Outcome::Redirect(first.user.clone()),
            Resolution::Hunt => {
                Outcome::Grant(Grant { recipients, hunt: true, called_alias: alias.into(), ..grant })
            }
        })
    }
}

/// An empty list allows anyone.
fn allows(list: &[Pattern], identity: &str) -> bool {
    list.is_empty() || Pattern::any_matches(list, identity)
}
