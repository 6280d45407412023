//! Groups that a peer controls. This server is only the participating function for them (TS 24.282 9.2.2.3).

use mcdata_proto::{
    PEER,
    api::{Denial, Refusal},
    internal::{Action, Grant, Recipient, verdict::Outcome},
};
use mcdata_resources::Right;

use super::{Case, priority::is_consistent};

impl Case<'_> {
    pub(super) fn is_in_peers_group(&self) -> bool {
        self.resources.peers.of_group(&self.request.group).is_some()
    }

    /// What a peer sends is for this server's users and groups. Passing it on to another could go on for ever.
    pub(super) fn check_ends_here(&self, goes_on: bool) -> Result<(), Denial> {
        Refusal::Loop.unless(!goes_on || !self.sender.is_remote())
    }

    /// From one of our users. What depends on the group's document is for its owner to judge.
    pub(super) fn for_peers_group(&self) -> Result<Outcome, Denial> {
        self.check_ends_here(true)?;
        let flags = if self.request.action() == Action::Notice {
            let flags = self.request.indicators.unwrap_or_default();
            Refusal::InvalidIndicators.unless(is_consistent(flags))?;
            self.check_notice_rights(flags)?;
            flags
        } else {
            self.check_plane_and_parts()?;
            self.refusal_if_mute().unless(self.profile.has(Right::Transmit))?;
            self.fits(self.default_group_limit(), Refusal::OverGroupLimit)?;
            // The owner knows only that the user is affiliated, and not by which client.
            self.check_affiliated()?;
            self.check_sender_rules()?;
            self.message_indicators()?
        };
        let recipients = vec![Recipient::one_client(&self.request.group, PEER)];
        Ok(self.with_session_terms(Grant { recipients, ..self.grant(flags) }, self.default_group_limit()))
    }

    /// From the group's owner, which has judged it, to one of our users.
    pub(super) fn relayed(&self) -> Result<Outcome, Denial> {
        let flags = self.request.indicators.unwrap_or_default();
        let grant = Grant { sender_alias: self.request.sender_alias.clone(), ..self.grant(flags) };
        if self.request.action() == Action::Change {
            return Ok(Outcome::Grant(grant));
        }
        let user = self.only_target()?;
        self.check_ends_here(self.resources.peers.of_user(user).is_some())?;
        let clients: Vec<_> = if self.request.action() == Action::Report {
            let clients: Vec<_> =
                self.state.live_clients(user).map(|binding| binding.client.clone()).collect();
            // The owner then keeps the report, and tries again.
            Refusal::Unavailable.unless(!clients.is_empty())?;
            clients
        } else {
            Refusal::BodiesMissing.unless(!self.request.parts_missing)?;
            self.fits(self.default_group_limit(), Refusal::OverGroupLimit)?;
            self.check_recipient_rules(user)?;
            self.state.affiliated_clients(&self.request.group, user).to_vec()
        };
        Refusal::NotAffiliated.unless(!clients.is_empty())?;
        let recipients = vec![Recipient { user: user.into(), clients, ..Recipient::default() }];
        Ok(self.with_session_terms(Grant { recipients, ..grant }, self.default_group_limit()))
    }
}
