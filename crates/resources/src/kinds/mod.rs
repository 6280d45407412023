//! The kinds of resource. Each type here is the `spec` of its kind; `docs/resources.md` describes the fields.

mod alias;
mod group;
mod policy;
mod profile;
mod service;

use std::{fmt::Debug, ops::RangeInclusive};

pub use alias::{FunctionalAlias, Resolution};
pub use group::{Group, GroupService, Member};
pub use policy::{Application, Kind, PartyMatch, Policy, RequestMatch, Rule, UnknownLocation, Urgency};
pub use profile::{Right, TunnelLimits, UserProfile};
pub use service::{ResourcePriority, ServiceConfig};

pub const API_VERSION: &str = "mcdata.dev/v1";

#[derive(Debug, Clone, strum::IntoStaticStr)]
pub(crate) enum Spec {
    ServiceConfig(ServiceConfig),
    UserProfile(UserProfile),
    Group(Group),
    FunctionalAlias(FunctionalAlias),
    Policy(Policy),
}

impl Spec {
    /// What can be told without looking at other resources.
    pub(crate) fn validate(&self, faults: &mut Faults) {
        match self {
            Self::ServiceConfig(spec) => spec.validate(faults),
            Self::UserProfile(spec) => spec.validate(faults),
            Self::Group(spec) => spec.validate(faults),
            Self::FunctionalAlias(spec) => spec.validate(faults),
            Self::Policy(spec) => spec.validate(faults),
        }
    }
}

/// Fields of one resource, each with what is wrong with it.
#[derive(Debug, Default)]
pub(crate) struct Faults(pub(crate) Vec<(String, String)>);

impl Faults {
    pub(crate) fn require(&mut self, holds: bool, field: impl Into<String>, message: impl Into<String>) {
        if !holds {
            self.0.push((field.into(), message.into()));
        }
    }

    /// `subject` is empty, or a phrase that ends in a space.
    pub(crate) fn within<T: PartialOrd + Debug>(
        &mut self,
        value: T,
        range: RangeInclusive<T>,
        field: impl Into<String>,
        subject: &str,
    ) {
        let message = format!("{subject}must be from {:?} to {:?}", range.start(), range.end());
        self.require(range.contains(&value), field, message);
    }
}

fn yes() -> bool {
    true
}
