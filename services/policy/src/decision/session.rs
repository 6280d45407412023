//! What is decided only for sessions and tunnels (TS 24.282 9.2.3, 9.2.4 and clause 20).

use std::time::Duration;

use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{Action, Grant, Indicators, SessionTerms, TunnelLimits, Urgency, verdict::Outcome},
};
use mcdata_resources::Right;

use super::{Case, priority::is_consistent};

impl Case<'_> {
    /// Adds the session's terms to the grant for a request that opens one.
    pub(super) fn with_session_terms(&self, grant: Grant, max_payload_bytes: u32) -> Outcome {
        let users = || grant.recipients.iter().map(|recipient| &recipient.user);
        let mut terms = SessionTerms {
            invite_timeout_ms: self.resources.service.invite_timeout.as_millis() as u64,
            max_payload_bytes: max_payload_bytes.into(),
            ordinary_priority: Some(self.priority(Urgency::Unspecified)),
            ..SessionTerms::default()
        };
        match self.request.action() {
            Action::OpenTransfer => {
                terms.undecided = users().filter(|user| self.may_yet_be_denied(user)).cloned().collect()
            }
            Action::OpenTunnel => {
                terms.tunnel_limits = users()
                    .chain([&self.sender.user])
                    .map(|user| (user.clone(), self.tunnel_limits(user)))
                    .collect()
            }
            Action::OpenConversation => {}
            _ => return Outcome::Grant(grant),
        }
        Outcome::Grant(Grant { session: Some(terms), ..grant })
    }

    fn tunnel_limits(&self, user: &str) -> TunnelLimits {
        let limits =
            self.resources.profile(user).map(|profile| profile.ip_connectivity.clone()).unwrap_or_default();
        TunnelLimits {
            max_seconds: limits.max_time.map_or(0, |time| time.as_secs() as u32),
            send_bytes_per_second: limits.send_bytes_per_second.unwrap_or(0).into(),
            receive_bytes_per_second: limits.receive_bytes_per_second.unwrap_or(0).into(),
            daily_time_ms: limits.daily_time.as_ref().map_or(0, Duration::as_millis) as u64,
            daily_bytes: limits.daily_bytes.unwrap_or(0),
        }
    }

    pub(super) fn check_allowance(&self, user: &str) -> Result<(), Denial> {
        match self.state.tunnel_usage.get(user) {
            Some(usage) if self.tunnel_limits(user).is_spent_by(usage) => {
                Err(Refusal::AllowanceSpent.because(user))
            }
            _ => Ok(()),
        }
    }

    /// An upgrade or its cancellation (9.2.4.4.5, 9.2.4.4.6). An alert that may not be raised or cancelled
    /// is left out, and the rest goes ahead.
    pub(super) fn change(&self) -> Result<Outcome, Denial> {
        let asked = self.request.indicators.unwrap_or_default();
        Refusal::InvalidIndicators
            .unless(is_consistent(asked) && (asked.emergency.is_some() || asked.imminent_peril.is_some()))?;
        self.check_notice_rights(Indicators { alert: None, ..asked })?;
        let alert = match asked.emergency {
            Some(true) => Some(asked.alert() && self.may_alert()),
            _ => asked.alert.filter(|_| asked.cancels_alert() && self.profile.has(Right::CancelEmergency)),
        };
        Ok(Outcome::Grant(self.grant(Indicators { alert, ..asked })))
    }

    /// Everyone who belongs in a group's session now, its initiator included.
    pub(super) fn roster(&self) -> Result<Outcome, Denial> {
        let group = self.open_group(Refusal::GroupPreconfigured)?;
        let chosen = &self.request.chosen_members;
        let belongs = |user: &String| {
            *user == self.sender.user
                || ((chosen.is_empty() || chosen.contains(user)) && self.check_recipient_rules(user).is_ok())
        };
        Ok(Outcome::Grant(Grant {
            recipients: self.state.audience(group).filter(|member| belongs(&member.user)).collect(),
            ..Grant::default()
        }))
    }
}
