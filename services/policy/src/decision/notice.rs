//! Alerts, and the ending of an emergency or imminent peril outside any session (TS 24.282 16.2, 6.2.7.5).
//! Policy rules do not apply to them.

use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{Addressing, Grant, Indicators, verdict::Outcome},
};
use mcdata_resources::Right;

use super::{Case, priority::is_consistent};

impl Case<'_> {
    pub(super) fn notice(&self) -> Result<Outcome, Denial> {
        let flags = self.request.indicators.unwrap_or_default();
        Refusal::InvalidIndicators.unless(is_consistent(flags))?;
        let recipients = match self.request.addressing() {
            Addressing::Group => {
                self.check_group_is_ours()?;
                let is_alert = flags.alert() || flags.cancels_alert();
                let group = self.open_group(if is_alert {
                    Refusal::AlertGroupPreconfigured
                } else {
                    Refusal::GroupPreconfigured
                })?;
                self.check_notice_rights(flags)?;
                // A member who raises an alert is affiliated by doing so.
                let if_outsider = if flags.alert() { Refusal::NotAffiliated } else { Refusal::NotAMember };
                if_outsider.unless(group.member(&self.sender.user).is_some())?;
                self.other_members(group).collect()
            }
            Addressing::User => {
                self.check_allow_list()?;
                let target = self.only_target()?;
                self.check_notice_rights(flags)?;
                vec![self.reach_user(target)?]
            }
            Addressing::Alias | Addressing::Unspecified => return Err(Refusal::TargetUnclear.into()),
        };
        Ok(Outcome::Grant(Grant { recipients, ..self.grant(flags) }))
    }

    pub(super) fn check_notice_rights(&self, flags: Indicators) -> Result<(), Denial> {
        self.check_may_declare(flags)?;
        let may_cancel = self.profile.has(Right::CancelEmergency);
        Refusal::MayNotCancelEmergency.unless(may_cancel || flags.emergency != Some(false))?;
        Refusal::MayNotCancelImminentPeril.unless(may_cancel || flags.imminent_peril != Some(false))?;
        Refusal::MayNotAlert.unless(self.may_alert() || !flags.alert())?;
        let is_own_alert = ["", &self.sender.user].contains(&self.request.originated_by.as_str());
        let may_cancel_alert = may_cancel || (is_own_alert && self.profile.has(Right::EmergencyAlert));
        Refusal::MayNotCancelAlert.unless(may_cancel_alert || !flags.cancels_alert())
    }
}
