//! What is decided only for sessions and tunnels (TS 24.282 9.2.3, 9.2.4 and clause 20).

use std::time::Duration;

use mcdata_model::{Grant, Indicators, Procedure, SessionTerms, TunnelLimits, Urgency, UserId, Verdict};
use mcdata_proto::api::{Denial, Refusal};
use mcdata_resources::Right;

use super::{Case, priority::is_consistent};

impl Case<'_> {
    /// Adds the session's terms to the grant for a request that opens one. In a session every member may send, so the
    /// sender's `own_limit` bounds only a transfer.
    pub(super) fn with_session_terms(&self, grant: Grant, limit: u32, own_limit: Option<u32>) -> Verdict {
        use Procedure::*;
        let users = || grant.recipients.iter().map(|recipient| &recipient.user);
        let (limit, undecided) = match self.request.procedure {
            OpenTransfer => (
                limit.min(own_limit.unwrap_or(u32::MAX)),
                users().filter(|user| self.may_yet_be_denied(user)).cloned().collect(),
            ),
            OpenSession => (limit, Vec::new()),
            Message | Transfer | SessionMessage | Change | Roster | Report | Notice | Location
            | ShowAlias => {
                return Verdict::Grant(grant);
            }
        };
        let metered = users().chain([&self.sender.user]).filter(|_| self.service.is_metered);
        let terms = SessionTerms {
            invite_timeout: self.resources.service.invite_timeout,
            max_payload_bytes: limit.into(),
            undecided,
            tunnel_limits: metered.map(|user| (user.clone(), self.tunnel_limits(user))).collect(),
            ordinary_priority: self.priority(Urgency::Ordinary),
        };
        Verdict::Grant(Grant { session: Some(Box::new(terms)), ..grant })
    }

    fn tunnel_limits(&self, user: &UserId) -> TunnelLimits {
        let limits = self
            .resources
            .profile(user.as_str())
            .map(|profile| profile.ip_connectivity.clone())
            .unwrap_or_default();
        TunnelLimits {
            max_seconds: limits.max_time.map_or(0, |time| time.as_secs() as u32),
            send_bytes_per_second: limits.send_bytes_per_second.unwrap_or(0).into(),
            receive_bytes_per_second: limits.receive_bytes_per_second.unwrap_or(0).into(),
            daily_time_ms: limits.daily_time.as_ref().map_or(0, Duration::as_millis) as u64,
            daily_bytes: limits.daily_bytes.unwrap_or(0),
        }
    }

    pub(super) fn check_allowance(&self, user: &UserId) -> Result<(), Denial> {
        match self.state.tunnel_usage.get(user) {
            Some(usage) if self.service.is_metered && self.tunnel_limits(user).is_spent_by(usage) => {
                Err(Refusal::AllowanceSpent.because(user))
            }
            _ => Ok(()),
        }
    }

    /// An upgrade or its cancellation (9.2.4.4.5, 9.2.4.4.6). An alert that may not be raised or cancelled
    /// is left out, and the rest goes ahead.
    pub(super) fn change(&self) -> Result<Verdict, Denial> {
        let asked = self.request.indicators;
        Refusal::InvalidIndicators
            .unless(is_consistent(asked) && (asked.emergency.is_some() || asked.imminent_peril.is_some()))?;
        self.check_notice_rights(Indicators { alert: None, ..asked })?;
        let alert = match asked.emergency {
            Some(true) => Some(asked.alert() && self.may_alert()),
            _ => asked.alert.filter(|_| asked.cancels_alert() && self.profile.has(Right::CancelEmergency)),
        };
        Ok(Verdict::Grant(self.grant(Indicators { alert, ..asked })))
    }

    /// Everyone who belongs in a group's session now, its initiator included.
    pub(super) fn roster(&self) -> Result<Verdict, Denial> {
        let group = self.open_group(Refusal::GroupPreconfigured)?;
        let chosen = self.request.target.chosen_members();
        let belongs = |user: &UserId| {
            *user == self.sender.user
                || ((chosen.is_empty() || chosen.contains(user)) && self.check_recipient_rules(user).is_ok())
        };
        Ok(Verdict::Grant(Grant {
            recipients: self.state.audience(group).filter(|member| belongs(&member.user)).collect(),
            ..Grant::default()
        }))
    }
}
