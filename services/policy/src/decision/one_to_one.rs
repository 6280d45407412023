//! One-to-one messages, sessions and tunnels, to a user or to an alias (TS 24.282 9.2.2.3.1, 9.2.2.4.2 step 5, 9.2.2.3.2).

use mcdata_model::{AliasId, Binding, ClientId, Form, Grant, Procedure, Recipient, Target, UserId, Verdict};
use mcdata_proto::api::{Denial, Refusal};
use mcdata_resources::{Pattern, Resolution, Right};

use super::Case;

impl Case<'_> {
    pub(super) fn one_to_one(&mut self) -> Result<Verdict, Denial> {
        self.check_may_start()?;
        self.fits(self.profile.max_one_to_one_bytes, Refusal::OverUserLimit)?;
        self.check_allow_list()?;
        self.check_plane_and_parts()?;
        self.fits(self.service_limit(), self.service.too_large)?;
        match &self.request.target {
            Target::User { user, alias } => {
                let grant = self.grant_to_sender()?;
                let called_alias = alias.clone().filter(|alias| self.has_active(user, alias));
                Ok(self.conclude(Grant { recipients: vec![self.reach_user(user)?], called_alias, ..grant }))
            }
            Target::Alias(alias) => self.resolve_alias(alias, self.grant_to_sender()?),
            Target::Unclear(_)
            | Target::Group { .. }
            | Target::Sender { .. }
            | Target::Relayed { .. }
            | Target::UnnamedGroup
            | Target::Unspecified => Err(self.service.target_unclear.into()),
        }
    }

    /// The last checks that do not depend on the recipient.
    fn grant_to_sender(&self) -> Result<Grant, Denial> {
        let grant = self.grant(self.message_indicators()?);
        self.check_sender_rules()?;
        Ok(grant)
    }

    fn service_limit(&self) -> Option<u32> {
        (self.service.max_bytes)(&self.resources.service)
    }

    fn conclude(&self, grant: Grant) -> Verdict {
        self.with_session_terms(grant, self.service_limit().unwrap_or(0), self.profile.max_one_to_one_bytes)
    }

    fn opens_session(&self) -> bool {
        self.request.procedure == Procedure::OpenSession
    }

    fn check_may_start(&self) -> Result<(), Denial> {
        let mut own_clients = self.state.live_clients(&self.sender.user);
        let is_capable = !self.service.caller_must_support
            || own_clients.any(|own| own.attachment == self.sender.attachment && self.is_capable(own));
        let refusal = if self.opens_session() { self.service.may_not_open } else { Refusal::MayNotTransmit };
        refusal.unless(
            is_capable && self.profile.has(Right::Transmit) && self.profile.has(self.service.right),
        )?;
        self.check_allowance(&self.sender.user)
    }

    /// The list is compared with what the request names, which may be an alias. Within a session it is not consulted
    /// again.
    pub(super) fn check_allow_list(&self) -> Result<(), Denial> {
        let is_allowed = self.request.target.names().all(|name| allows(&self.profile.may_send_to, name));
        Refusal::TargetNotAllowed.unless(is_allowed || self.request.procedure == Procedure::SessionMessage)
    }

    fn is_capable(&self, binding: &Binding) -> bool {
        (self.service.is_supported_by)(binding)
    }

    pub(super) fn reach_user(&self, user: &UserId) -> Result<Recipient, Denial> {
        let is_remote = self.resources.peers.of_user(user.as_str()).is_some();
        self.check_ends_here(is_remote)?;
        let holds = self.request.procedure.form() != Some(Form::Session)
            && !is_remote
            && self.resources.profile(user.as_str()).is_some_and(|profile| profile.hold_messages);
        let recipient =
            self.recipient(user, self.state.live_clients(user).filter(|binding| self.is_capable(binding)));
        if recipient.clients.is_empty() && !holds {
            let is_logged_on = self.state.live_clients(user).next().is_some();
            return Err(if is_logged_on { incapable() } else { Refusal::TargetNotLoggedOn.into() });
        }
        self.check_may_receive(user)?;
        Ok(Recipient { holds, ..recipient })
    }

    /// The user at these clients. A letter for fanout takes the bindings along, which saves looking them up again.
    fn recipient<'b>(&self, user: &UserId, bindings: impl IntoIterator<Item = &'b Binding>) -> Recipient {
        use Procedure::*;
        let takes_routes = match self.request.procedure {
            Message | Transfer | Notice => true,
            OpenTransfer | OpenSession | SessionMessage | Change | Roster | Report | Location | ShowAlias => {
                false
            }
        };
        let mut recipient = Recipient::new(user.clone(), Vec::new());
        for binding in bindings {
            recipient.clients.push(ClientId::new(&binding.client));
            recipient.routes.extend(takes_routes.then(|| binding.route_hint()));
        }
        recipient
    }

    fn check_may_receive(&self, user: &UserId) -> Result<(), Denial> {
        let profile = self.resources.profile(user.as_str()).ok_or(Refusal::TargetNotLoggedOn)?;
        let is_allowed = allows(&profile.may_receive_from, self.sender.user.as_str());
        Refusal::SenderNotAllowed
            .unless(is_allowed || self.request.procedure == Procedure::SessionMessage)?;
        Refusal::TargetNotAuthorised.unless(!self.opens_session() || profile.has(self.service.right))?;
        self.check_allowance(user)?;
        self.check_recipient_rules(user)
    }

    fn resolve_alias(&mut self, alias: &AliasId, grant: Grant) -> Result<Verdict, Denial> {
        let resolution = self.resources.alias(alias.as_str()).ok_or(Refusal::CalledPartyUnknown)?.resolution;
        let (sender, mut recipients) = (self.sender, Vec::new());
        for holder in self.holders_of(alias.as_str()).filter(|holder| holder.user != sender.user) {
            let binding = self.state.binding_of(holder).filter(|binding| self.is_capable(binding));
            let eligible = binding.ok_or_else(incapable).and_then(|binding| {
                self.check_ends_here(binding.is_remote())?;
                self.check_may_receive(&holder.user)?;
                Ok(self.recipient(&holder.user, [binding]))
            });
            match eligible {
                // Several clients of a peer's user are one to us.
                Ok(recipient) if recipients.contains(&recipient) => {}
                Ok(recipient) => recipients.push(recipient),
                Err(denial) => self.removed.push((holder.user.clone(), denial)),
            }
        }
        let first = recipients.first().ok_or(Refusal::CalledPartyUnknown)?;
        Ok(match resolution {
            Resolution::Redirect => Verdict::Redirect(first.user.clone()),
            Resolution::Hunt => {
                self.conclude(Grant { recipients, hunt: true, called_alias: Some(alias.clone()), ..grant })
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
