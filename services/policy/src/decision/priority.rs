//! Emergency, imminent peril and requested priority.

use mcdata_model::{Indicators, Priority, Procedure, Urgency};
use mcdata_proto::api::{Denial, Refusal};
use mcdata_resources::Right;

use super::Case;

/// Imminent peril goes with neither an emergency indicator nor an alert (TS 24.282 6.3.7.1.9).
pub(super) fn is_consistent(flags: Indicators) -> bool {
    flags.imminent_peril.is_none() || (flags.emergency.is_none() && !flags.alert())
}

impl Case<'_> {
    /// The indicators that a message is delivered with. On a message, `false` cancels nothing and is dropped.
    pub(super) fn message_indicators(&self) -> Result<Indicators, Denial> {
        let flags = self.request.indicators;
        // What is said in a session is as urgent as the session, whoever made it so.
        if self.request.procedure == Procedure::SessionMessage {
            return Ok(flags);
        }
        Refusal::InvalidIndicators
            .unless(is_consistent(flags) && (flags.emergency.is_some() || !flags.alert()))?;
        self.check_may_declare(flags)?;
        Ok(Indicators {
            emergency: flags.emergency().then_some(true),
            imminent_peril: flags.imminent_peril().then_some(true),
            // An emergency goes through even when its alert may not.
            alert: flags.emergency().then(|| flags.alert() && self.may_alert()),
        })
    }

    pub(super) fn check_may_declare(&self, flags: Indicators) -> Result<(), Denial> {
        Refusal::MayNotDeclareEmergency.unless(!flags.emergency() || self.profile.has(Right::Emergency))?;
        Refusal::MayNotDeclareImminentPeril
            .unless(!flags.imminent_peril() || self.profile.has(Right::ImminentPeril))
    }

    pub(super) fn may_alert(&self) -> bool {
        let group = self.group();
        self.profile.has(Right::EmergencyAlert) && group.is_none_or(|group| group.spec.allow_alerts)
    }

    pub(super) fn priority(&self, urgency: Urgency) -> Priority {
        let ceiling = self.profile.max_priority.unwrap_or(self.profile.priority);
        let requested = self.request.requested_priority.and_then(|level| u8::try_from(level).ok());
        let level = requested.filter(|level| *level <= ceiling).unwrap_or(self.profile.priority);
        let values = &self.resources.service.resource_priority;
        let value = match urgency {
            Urgency::Emergency => values.emergency,
            Urgency::ImminentPeril => values.imminent_peril,
            Urgency::Ordinary => {
                values.normal.saturating_add(level).min(values.imminent_peril.saturating_sub(1))
            }
        };
        Priority { urgency, level, resource_priority: format!("{}.{value}", values.namespace) }
    }
}
