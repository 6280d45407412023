//! The public API's addressing, checked against the NOTEs of TS 23.282 7.4.2.1 and 7.14.2.1.

use mcdata_wire::{Identity, Point};

use crate::{
    api::{Addressing, Denial, Indicators, Location, Notice, Target},
    internal,
};

const MAX_NAMES: usize = 1000;

/// Reads identities, taking a bare name to be in one domain.
#[derive(Clone, Copy)]
pub struct Names<'a>(pub &'a str);

impl Names<'_> {
    pub fn required(self, field: &str, name: &str) -> Result<String, Denial> {
        if name.is_empty() {
            return Err(Denial::invalid(field, "is required"));
        }
        Identity::in_domain(name, self.0).map(Into::into).map_err(|error| Denial::invalid(field, error))
    }

    pub fn optional(self, field: &str, name: &str) -> Result<String, Denial> {
        if name.is_empty() { Ok(String::new()) } else { self.required(field, name) }
    }

    pub fn list(self, field: &str, names: &[String]) -> Result<Vec<String>, Denial> {
        if names.len() > MAX_NAMES {
            return Err(Denial::invalid(field, format!("must have at most {MAX_NAMES} entries")));
        }
        names
            .iter()
            .enumerate()
            .map(|(index, name)| self.required(&format!("{field}[{index}]"), name))
            .collect()
    }
}

impl Target {
    pub fn user(user: impl Into<String>) -> Self {
        Self { user: user.into(), ..Self::default() }
    }

    pub fn group(group: impl Into<String>) -> Self {
        Self { group: group.into(), ..Self::default() }
    }

    pub fn alias(alias: impl Into<String>) -> Self {
        Self { alias: alias.into(), ..Self::default() }
    }

    /// The identity that routes a request.
    pub fn id(&self) -> &str {
        [&self.group, &self.user].into_iter().find(|id| !id.is_empty()).unwrap_or(&self.alias)
    }

    /// With every identity in canonical form.
    pub fn checked(target: Option<&Self>, names: Names) -> Result<Self, Denial> {
        let target = target
            .filter(|target| !target.id().is_empty())
            .ok_or_else(|| Denial::invalid("target", "needs a user, an alias or a group"))?;
        let names_one = !target.user.is_empty() || !target.alias.is_empty();
        if names_one && !target.group.is_empty() {
            return Err(Denial::invalid("target.group", "cannot go with a user or an alias"));
        }
        if target.group.is_empty() && !target.chosen_members.is_empty() {
            return Err(Denial::invalid("target.chosen_members", "is only for a group"));
        }
        Ok(Self {
            user: names.optional("target.user", &target.user)?,
            alias: names.optional("target.alias", &target.alias)?,
            group: names.optional("target.group", &target.group)?,
            chosen_members: names.list("target.chosen_members", &target.chosen_members)?,
        })
    }
}

impl Location {
    pub fn point(self) -> Result<Point, Denial> {
        Some(Point { latitude: self.latitude, longitude: self.longitude })
            .filter(|point| point.is_valid())
            .ok_or_else(|| {
                Denial::invalid("location", "must be within 90 degrees of latitude and 180 of longitude")
            })
    }
}

impl From<Point> for Location {
    fn from(Point { latitude, longitude }: Point) -> Self {
        Self { latitude, longitude }
    }
}

impl Indicators {
    pub const EMERGENCY: Self = Self { emergency: true, imminent_peril: false, alert: false };
    pub const IMMINENT_PERIL: Self = Self { emergency: false, imminent_peril: true, alert: false };

    pub fn check(self, is_for_group: bool) -> Result<(), Denial> {
        let fault = match self {
            Self { emergency: true, imminent_peril: true, .. } => {
                ("imminent_peril", "cannot go with emergency")
            }
            Self { emergency: false, alert: true, .. } => ("alert", "may be set only with emergency"),
            Self { imminent_peril: true, .. } if !is_for_group => ("imminent_peril", "is only for a group"),
            Self { alert: true, .. } if !is_for_group => ("alert", "is only for a group"),
            _ => return Ok(()),
        };
        Err(Denial::invalid(fault.0, fault.1).within("indicators"))
    }

    /// For an upgrade or a cancellation, which must name what it is of.
    pub fn of_change(
        given: Option<Self>,
        cancel: bool,
        is_for_group: bool,
    ) -> Result<internal::Indicators, Denial> {
        let flags = given.unwrap_or_default();
        flags.check(is_for_group)?;
        if flags == Self::default() {
            return Err(Denial::invalid("indicators", "needs emergency or imminent_peril"));
        }
        Ok(if cancel { flags.with_value(false) } else { flags.raised() })
    }

    /// As the indicators of a message or a declaration.
    pub fn raised(self) -> internal::Indicators {
        internal::Indicators { alert: self.emergency.then_some(self.alert), ..self.with_value(true) }
    }

    fn with_value(self, value: bool) -> internal::Indicators {
        internal::Indicators {
            emergency: self.emergency.then_some(value),
            imminent_peril: self.imminent_peril.then_some(value),
            alert: self.alert.then_some(value),
        }
    }
}

impl From<internal::Indicators> for Indicators {
    fn from(flags: internal::Indicators) -> Self {
        Self { emergency: flags.emergency(), imminent_peril: flags.imminent_peril(), alert: flags.alert() }
    }
}

impl Addressing {
    pub fn to(target: Target) -> Self {
        Self { target: Some(target), ..Self::default() }
    }

    /// With every identity in canonical form.
    pub fn checked(&self, names: Names) -> Result<Self, Denial> {
        let target = Target::checked(self.target.as_ref(), names)?;
        self.indicators.unwrap_or_default().check(!target.group.is_empty())?;
        self.location.map(Location::point).transpose()?;
        if self.requested_priority.is_some_and(|level| level > u8::MAX.into()) {
            return Err(Denial::invalid("requested_priority", "must be at most 255"));
        }
        Ok(Self {
            target: Some(target),
            sender_alias: names.optional("sender_alias", &self.sender_alias)?,
            ..*self
        })
    }
}

impl From<internal::Indicators> for Notice {
    fn from(flags: internal::Indicators) -> Self {
        let cancelled = Indicators {
            emergency: flags.emergency == Some(false),
            imminent_peril: flags.imminent_peril == Some(false),
            alert: flags.cancels_alert(),
        };
        Self { raised: Some(flags.into()), cancelled: Some(cancelled), ..Self::default() }
    }
}
