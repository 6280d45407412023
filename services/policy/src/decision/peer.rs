//! Groups that a peer controls. This server is only the participating function for them (TS 24.282 9.2.2.3).

use mcdata_model::{ClientId, Grant, GroupId, Indicators, Procedure, Recipient, UserId, Verdict};
use mcdata_proto::api::{Denial, Refusal};

use super::{Case, priority::is_consistent};

impl Case<'_> {
    pub(super) fn is_in_peers_group(&self) -> bool {
        self.request
            .target
            .group()
            .is_some_and(|group| self.resources.peers.of_group(group.as_str()).is_some())
    }

    /// What a peer sends is for this server's users and groups. Passing it on to another could go on for ever.
    pub(super) fn check_ends_here(&self, goes_on: bool) -> Result<(), Denial> {
        Refusal::Loop.unless(!goes_on || !self.sender.is_remote())
    }

    /// Content from one of our users. What depends on the group's document is for its owner to judge.
    pub(super) fn for_peers_group(&self, group: &GroupId) -> Result<Verdict, Denial> {
        self.check_ends_here(true)?;
        self.check_plane_and_parts()?;
        self.check_may_transmit_in_group(false)?;
        let limit = self.default_group_limit()?;
        self.fits(limit, Refusal::OverGroupLimit)?;
        // The owner knows only that the user is affiliated, and not by which client.
        self.check_affiliated(group)?;
        self.check_sender_rules()?;
        Ok(self.with_session_terms(self.grant_for_owner(group, self.message_indicators()?), limit, None))
    }

    /// A notice from one of our users.
    pub(super) fn notice_for_peers_group(&self, group: &GroupId) -> Result<Verdict, Denial> {
        let flags = self.request.indicators;
        self.check_ends_here(true)?;
        Refusal::InvalidIndicators.unless(is_consistent(flags))?;
        self.check_notice_rights(flags)?;
        Ok(Verdict::Grant(self.grant_for_owner(group, flags)))
    }

    fn grant_for_owner(&self, group: &GroupId, flags: Indicators) -> Grant {
        Grant {
            recipients: vec![Recipient::new(group.as_user(), vec![ClientId::peer()])],
            ..self.grant(flags)
        }
    }

    /// From the group's owner, which has judged it, to one of our users.
    pub(super) fn relayed(&self, group: &GroupId, member: Option<&UserId>) -> Result<Verdict, Denial> {
        let grant =
            Grant { sender_alias: self.request.sender_alias.clone(), ..self.grant(self.request.indicators) };
        if self.request.procedure == Procedure::Change {
            return Ok(Verdict::Grant(grant));
        }
        let (user, limit) = (member.ok_or(self.service.target_unclear)?, self.default_group_limit()?);
        self.check_ends_here(self.resources.peers.of_user(user.as_str()).is_some())?;
        let clients = if self.request.procedure == Procedure::Report {
            let clients: Vec<_> =
                self.state.live_clients(user).map(|binding| ClientId::new(&binding.client)).collect();
            // The owner then keeps the report, and tries again.
            Refusal::Unavailable.unless(!clients.is_empty())?;
            clients
        } else {
            Refusal::BodiesMissing.unless(!self.request.content.parts_missing)?;
            self.fits(limit, Refusal::OverGroupLimit)?;
            self.check_recipient_rules(user)?;
            self.state.affiliated_clients(group.as_str(), user).to_vec()
        };
        Refusal::NotAffiliated.unless(!clients.is_empty())?;
        let recipients = vec![Recipient::new(user.clone(), clients)];
        Ok(self.with_session_terms(Grant { recipients, ..grant }, limit, None))
    }
}
