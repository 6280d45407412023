//! Alerts, and the ending of an emergency or imminent peril outside any session (TS 24.282 16.2, 6.2.7.5).
//! Policy rules do not apply to them.

use mcdata_model::{Grant, GroupId, Indicators, Recipient, Target, Verdict};
use mcdata_proto::api::{Denial, Refusal};
use mcdata_resources::Right;

use super::{Case, priority::is_consistent};

impl Case<'_> {
    pub(super) fn notice(&self) -> Result<Verdict, Denial> {
        let flags = self.request.indicators;
        if let Target::Group { group, .. } = &self.request.target
            && self.is_in_peers_group()
        {
            return self.notice_for_peers_group(group);
        }
        Refusal::InvalidIndicators.unless(is_consistent(flags))?;
        let recipients = match &self.request.target {
            Target::Group { group, .. } => self.members_to_notify(group)?,
            Target::User { user, .. } => {
                self.check_allow_list()?;
                self.check_notice_rights(flags)?;
                vec![self.reach_user(user)?]
            }
            Target::Unclear(_) => return self.check_allow_list().and(Err(Refusal::TargetUnclear.into())),
            Target::UnnamedGroup => return Err(Refusal::NoControllingFunction.into()),
            Target::Alias(_) | Target::Sender { .. } | Target::Relayed { .. } | Target::Unspecified => {
                return Err(Refusal::TargetUnclear.into());
            }
        };
        Ok(Verdict::Grant(Grant { recipients, ..self.grant(flags) }))
    }

    fn members_to_notify(&self, id: &GroupId) -> Result<Vec<Recipient>, Denial> {
        let flags = self.request.indicators;
        self.check_group_is_ours(id)?;
        let is_alert = flags.alert() || flags.cancels_alert();
        let group = self.open_group(if is_alert {
            Refusal::AlertGroupPreconfigured
        } else {
            Refusal::GroupPreconfigured
        })?;
        self.check_notice_rights(flags)?;
        // A member who raises an alert is affiliated by doing so.
        let if_outsider = if flags.alert() { Refusal::NotAffiliated } else { Refusal::NotAMember };
        if_outsider.unless(group.member(self.sender.user.as_str()).is_some())?;
        Ok(self.other_members(group).collect())
    }

    pub(super) fn check_notice_rights(&self, flags: Indicators) -> Result<(), Denial> {
        self.check_may_declare(flags)?;
        let may_cancel = self.profile.has(Right::CancelEmergency);
        Refusal::MayNotCancelEmergency.unless(may_cancel || flags.emergency != Some(false))?;
        Refusal::MayNotCancelImminentPeril.unless(may_cancel || flags.imminent_peril != Some(false))?;
        Refusal::MayNotAlert.unless(self.may_alert() || !flags.alert())?;
        let is_own_alert = self.request.originated_by.as_ref().is_none_or(|user| *user == self.sender.user);
        let may_cancel_alert = may_cancel || (is_own_alert && self.profile.has(Right::EmergencyAlert));
        Refusal::MayNotCancelAlert.unless(may_cancel_alert || !flags.cancels_alert())
    }
}
