//! The kinds of resource. Each type here is the `spec` of its kind; `docs/resources.md` describes the fields.

mod alias;
mod group;
mod peer;
mod policy;
mod profile;
pub(crate) mod schema;
mod service;

use std::{fmt::Debug, ops::RangeInclusive};

pub use alias::{FunctionalAlias, Resolution};
pub use group::{Group, GroupService, Member};
pub use peer::{Network, Peer};
pub use policy::{Application, Kind, PartyMatch, Policy, RequestMatch, Rule, UnknownLocation, Urgency};
pub use profile::{Right, TunnelLimits, UserProfile};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;
pub use service::{GroupManagement, ResourcePriority, ServiceConfig};

pub const API_GROUP: &str = "mcdata.dev";
pub const VERSION: &str = "v1";
pub const API_VERSION: &str = "mcdata.dev/v1";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Deserialize, strum::IntoStaticStr, strum::VariantArray)]
pub enum ResourceKind {
    ServiceConfig,
    UserProfile,
    Group,
    FunctionalAlias,
    Policy,
    Peer,
}

impl ResourceKind {
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// As in the paths of the Kubernetes API.
    pub fn plural(self) -> &'static str {
        match self {
            Self::ServiceConfig => "serviceconfigs",
            Self::UserProfile => "userprofiles",
            Self::Group => "groups",
            Self::FunctionalAlias => "functionalaliases",
            Self::Policy => "policies",
            Self::Peer => "peers",
        }
    }

    pub(crate) fn read(self, spec: Value) -> Result<Spec, Faults> {
        Ok(match self {
            Self::ServiceConfig => Spec::ServiceConfig(typed(spec, "spec")?),
            Self::UserProfile => Spec::UserProfile(typed(spec, "spec")?),
            Self::Group => Spec::Group(typed(spec, "spec")?),
            Self::FunctionalAlias => Spec::FunctionalAlias(typed(spec, "spec")?),
            Self::Policy => Spec::Policy(typed(spec, "spec")?),
            Self::Peer => Spec::Peer(typed(spec, "spec")?),
        })
    }
}

#[derive(Debug, Clone, strum::IntoStaticStr)]
pub(crate) enum Spec {
    ServiceConfig(ServiceConfig),
    UserProfile(UserProfile),
    Group(Group),
    FunctionalAlias(FunctionalAlias),
    Policy(Policy),
    Peer(Peer),
}

impl Spec {
    pub(crate) fn as_service(&self) -> Option<&ServiceConfig> {
        if let Self::ServiceConfig(service) = self { Some(service) } else { None }
    }

    pub(crate) fn as_peer(&self) -> Option<&Peer> {
        if let Self::Peer(peer) = self { Some(peer) } else { None }
    }

    /// What can be told without looking at other resources.
    pub(crate) fn validate(&self, faults: &mut Faults) {
        match self {
            Self::ServiceConfig(spec) => spec.validate(faults),
            Self::UserProfile(spec) => spec.validate(faults),
            Self::Group(spec) => spec.validate(faults),
            Self::FunctionalAlias(spec) => spec.validate(faults),
            Self::Policy(spec) => spec.validate(faults),
            Self::Peer(spec) => spec.validate(faults),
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

pub(crate) fn typed<T: DeserializeOwned>(value: Value, parent: &str) -> Result<T, Faults> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let field = format!("{parent}.{}", error.path());
        Faults(vec![(field.trim_matches('.').into(), error.into_inner().to_string())])
    })
}

fn yes() -> bool {
    true
}
