//! One-to-one messages, sessions and tunnels, to a user or to an alias (TS 24.282 9.2.2.3.1, 9.2.2.4.2 step 5, 9.2.2.3.2).

use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{Action, Addressing, Binding, Grant, Recipient, verdict::Outcome},
};
use mcdata_resources::{Pattern, Resolution, Right};

use super::Case;

impl<'a> Case<'a> {
    pub(super) fn one_to_one(&mut self) -> Result<Outcome, Denial> {
        self.check_may_start()?;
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
        Ok(self.conclude(Grant { recipients: vec![self.reach_user(target)?], called_alias, ..grant }))
    }

    /// In a session either end may speak, so only the service's limit is known to hold.
    fn conclude(&self, grant: Grant) -> Outcome {
        let own_limit =
            self.profile.max_one_to_one_bytes.filter(|_| self.request.action() == Action::OpenTransfer);
        self.with_session_terms(
            grant,
            self.resources.service.max_sds_bytes.min(own_limit.unwrap_or(u32::MAX)),
        )
    }

    fn check_may_start(&self) -> Result<(), Denial> {
        let may_transmit = self.profile.has(Right::Transmit);
        match self.request.action() {
            Action::OpenConversation => Refusal::MayNotOpenSession.unless(may_transmit),
            Action::OpenTunnel => {
                let is_capable = self
                    .state
                    .live_clients(&self.sender.user)
                    .any(|own| own.attachment == self.sender.attachment && own.takes_tunnels());
                Refusal::MayNotTransmit
                    .unless(may_transmit && is_capable && self.profile.has(Right::IpConnectivity))?;
                self.check_allowance(&self.sender.user)
            }
            _ => Refusal::MayNotTransmit.unless(may_transmit),
        }
    }

    /// The list is compared with what the request names, which may be an alias. Within a session, the lists
    /// have had their say.
    pub(super) fn check_allow_list(&self) -> Result<(), Denial> {
        let is_allowed = self.request.targets.iter().all(|target| allows(&self.profile.may_send_to, target));
        Refusal::TargetNotAllowed.unless(is_allowed || self.request.action() == Action::Speak)
    }

    pub(super) fn only_target(&self) -> Result<&'a str, Denial> {
        match (self.request.targets.as_slice(), self.request.action()) {
            ([target], _) => Ok(target),
            (_, Action::OpenTunnel) => Err(Refusal::TunnelTargetUnclear.into()),
            _ => Err(Refusal::TargetUnclear.into()),
        }
    }

    fn is_capable(&self, binding: &Binding) -> bool {
        if self.request.action() == Action::OpenTunnel {
            binding.takes_tunnels()
        } else {
            binding.takes_sds()
        }
    }

    pub(super) fn reach_user(&self, user: &str) -> Result<Recipient, Denial> {
        self.check_ends_here(self.resources.peers.of_user(user).is_some())?;
        let can_wait =
            !matches!(self.request.action(), Action::OpenConversation | Action::OpenTunnel | Action::Speak);
        let holds = can_wait
            && self.resources.peers.of_user(user).is_none()
            && self.resources.profile(user).is_some_and(|profile| profile.hold_messages);
        let capable = self.state.live_clients(user).filter(|binding| self.is_capable(binding));
        let clients: Vec<String> = capable.map(|binding| binding.client.clone()).collect();
        if clients.is_empty() && !holds {
            return Err(if self.state.live_clients(user).next().is_some() {
                incapable()
            } else {
                Refusal::TargetNotLoggedOn.into()
            });
        }
        self.check_may_receive(user)?;
        Ok(Recipient { user: user.into(), clients, holds, routes: Vec::new() })
    }

    fn check_may_receive(&self, user: &str) -> Result<(), Denial> {
        let profile = self.resources.profile(user).ok_or(Refusal::TargetNotLoggedOn)?;
        let action = self.request.action();
        Refusal::SenderNotAllowed
            .unless(action == Action::Speak || allows(&profile.may_receive_from, &self.sender.user))?;
        match action {
            // TS 24.282 11.1 step 9.
            Action::OpenConversation => Refusal::TargetNotAuthorised.unless(profile.has(Right::Transmit))?,
            Action::OpenTunnel => {
                Refusal::TargetNotAuthorised.unless(profile.has(Right::IpConnectivity))?;
                self.check_allowance(user)?;
            }
            _ => {}
        }
        self.check_recipient_rules(user)
    }

    fn resolve_alias(&mut self, alias: &str, grant: Grant) -> Result<Outcome, Denial> {
        let resolution = self.resources.alias(alias).ok_or(Refusal::CalledPartyUnknown)?.resolution;
        let (sender, mut recipients) = (self.sender, Vec::new());
        for holder in self.holders_of(alias).filter(|holder| holder.user != sender.user) {
            let eligible = match self.state.binding_of(holder) {
                Some(binding) if self.is_capable(binding) => self
                    .check_ends_here(binding.is_remote())
                    .and_then(|()| self.check_may_receive(&holder.user))
                    .map(|()| Recipient::one_client(&holder.user, &binding.client)),
                _ => Err(incapable()),
            };
            match eligible {
                // Several clients of a peer's user are one to us.
                Ok(recipient) if recipients.contains(&recipient) => {}
                Ok(recipient) => recipients.push(recipient),
                Err(denial) => self.removed.push((holder.user.clone(), denial)),
            }
        }
        let first = recipients.first().ok_or(Refusal::CalledPartyUnknown)?;
        Ok(match resolution {
            Resolution::Redirect => Outcome::Redirect(first.user.clone()),
            Resolution::Hunt => {
                self.conclude(Grant { recipients, hunt: true, called_alias: alias.into(), ..grant })
            }
        })
    }
}

/// An empty list allows anyone.
fn allows(list: &[Pattern], identity: &str) -> bool {
    list.is_empty() || Pattern::any_matches(list, identity)
}

fn incapable() -> Denial {
    Refusal::TargetNotLoggedOn.because("no client of the user supports this service")
}
