use std::collections::HashSet;

use mcdata_wire::{Identity, binary::ContentType};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Faults, Right, schema};
use crate::{Area, Pattern};

/// Rules that limit who may send what to whom (step 3 of the procedures in TS 23.282 7.4.2).
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Policy {
    pub rules: Vec<Rule>,
}

/// Denies when all its conditions hold, so the order of rules makes no difference. A condition that is left
/// out holds, and a list holds when any of its items does.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Rule {
    #[schemars(length(min = 1))]
    pub name: String,
    #[serde(default)]
    pub deny: RequestMatch,
    pub from: Option<PartyMatch>,
    /// With this, the rule removes the recipients that it matches. Without it, the request is refused.
    pub to: Option<PartyMatch>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Kind {
    /// Short data to a user or alias, on either plane and within a session.
    OneToOne,
    /// The same, to a group.
    Group,
    /// An SDS session, and the short data within it.
    Session,
    IpConnectivity,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Urgency {
    Ordinary,
    ImminentPeril,
    Emergency,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct RequestMatch {
    pub kinds: Vec<Kind>,
    /// Only `Ordinary` when left out, so that no rule stops an emergency by oversight.
    #[schemars(length(min = 1))]
    pub urgencies: Vec<Urgency>,
    pub groups: Vec<Pattern>,
    #[schemars(with = "Vec<schema::ContentType>")]
    pub content_types: Vec<ContentType>,
    /// Application IDs in decimal, or extended application IDs.
    pub applications: Vec<Application>,
    pub over_bytes: Option<u64>,
}

impl Default for RequestMatch {
    fn default() -> Self {
        Self {
            kinds: Vec::new(),
            urgencies: vec![Urgency::Ordinary],
            groups: Vec::new(),
            content_types: Vec::new(),
            applications: Vec::new(),
            over_bytes: None,
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected a number from 0 to 255, or text")]
pub enum Application {
    Id(u8),
    Extended(String),
}

impl Application {
    pub fn is(&self, name: &str) -> bool {
        match self {
            Self::Id(id) => name.parse() == Ok(*id),
            Self::Extended(extended) => extended == name,
        }
    }
}

/// Whether a condition on location holds for a user whose location is unknown or too old.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum UnknownLocation {
    Deny,
    Allow,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct PartyMatch {
    pub users: Vec<Pattern>,
    pub except_users: Vec<Pattern>,
    pub with_rights: Vec<Right>,
    pub without_rights: Vec<Right>,
    #[schemars(with = "Vec<schema::Identity>")]
    pub affiliated_to: Vec<Identity>,
    #[schemars(with = "Vec<schema::Identity>")]
    pub not_affiliated_to: Vec<Identity>,
    #[schemars(with = "Vec<schema::Identity>")]
    pub holding: Vec<Identity>,
    #[schemars(with = "Vec<schema::Identity>")]
    pub not_holding: Vec<Identity>,
    pub inside: Vec<Area>,
    pub outside: Vec<Area>,
    pub unknown_location: Option<UnknownLocation>,
}

impl PartyMatch {
    pub fn uses_location(&self) -> bool {
        !self.inside.is_empty() || !self.outside.is_empty()
    }

    /// The groups that this names, by field.
    pub fn groups(&self) -> [(&'static str, &[Identity]); 2] {
        [("affiliatedTo", &self.affiliated_to), ("notAffiliatedTo", &self.not_affiliated_to)]
    }

    /// The aliases that this names, by field.
    pub fn aliases(&self) -> [(&'static str, &[Identity]); 2] {
        [("holding", &self.holding), ("notHolding", &self.not_holding)]
    }

    fn validate(&self, field: &str, faults: &mut Faults) {
        for (name, areas) in [("inside", &self.inside), ("outside", &self.outside)] {
            for (index, area) in areas.iter().enumerate() {
                area.validate(&format!("{field}.{name}[{index}]"), faults);
            }
        }
        faults.require(
            self.uses_location() == self.unknown_location.is_some(),
            format!("{field}.unknownLocation"),
            "give Deny or Allow when, and only when, there is an inside or outside",
        );
    }
}

impl Policy {
    /// Each rule's conditions on senders and recipients, with their fields.
    pub(crate) fn parties(&self) -> impl Iterator<Item = (String, &PartyMatch)> {
        self.rules.iter().enumerate().flat_map(|(index, rule)| {
            let sides = [("from", &rule.from), ("to", &rule.to)].into_iter();
            sides.filter_map(move |(side, party)| {
                Some((format!("spec.rules[{index}].{side}"), party.as_ref()?))
            })
        })
    }

    pub(super) fn validate(&self, faults: &mut Faults) {
        let mut names = HashSet::new();
        for (index, rule) in self.rules.iter().enumerate() {
            let is_new = !rule.name.is_empty() && names.insert(&rule.name);
            faults.require(is_new, format!("spec.rules[{index}].name"), "each rule needs a name of its own");
            let field = format!("spec.rules[{index}].deny.urgencies");
            faults.require(!rule.deny.urgencies.is_empty(), field, "name at least one, or leave this out");
        }
        self.parties().for_each(|(field, party)| party.validate(&field, faults));
    }
}
