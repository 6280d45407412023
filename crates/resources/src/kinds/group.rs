use std::collections::HashSet;

use mcdata_wire::Identity;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Faults, schema, service::MAX_SDS_BYTES, yes};

/// The recipients of a message travel in one Kafka record, which this keeps within bounds.
const MAX_MEMBERS: usize = 20_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum GroupService {
    Sds,
}

/// A group document (TS 24.481 7.2.4).
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Group {
    #[schemars(with = "schema::Identity")]
    pub id: Identity,
    #[serde(default)]
    #[schemars(length(max = MAX_MEMBERS))]
    pub members: Vec<Member>,
    #[serde(default)]
    pub aggregate_dispositions: bool,
    #[serde(default)]
    pub disabled: bool,
    /// The group is only a template for regrouping.
    #[serde(default)]
    pub preconfigured_only: bool,
    #[serde(default)]
    pub regrouped: bool,
    #[serde(default = "yes")]
    pub allow_sds: bool,
    #[serde(default = "yes")]
    pub allow_alerts: bool,
    #[serde(default = "all_services")]
    pub services: Vec<GroupService>,
    #[schemars(range(min = 1, max = MAX_SDS_BYTES))]
    pub max_sds_bytes: Option<u32>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Member {
    #[schemars(with = "schema::Identity")]
    pub id: Identity,
    #[serde(default)]
    pub receive_only: bool,
    pub max_bytes: Option<u32>,
}

impl Group {
    pub(super) fn validate(&self, faults: &mut Faults) {
        faults.within(self.members.len(), 0..=MAX_MEMBERS, "spec.members", "the number of members ");
        faults.within(self.max_sds_bytes.unwrap_or(1), 1..=MAX_SDS_BYTES, "spec.maxSdsBytes", "");
        let mut seen = HashSet::new();
        for (index, member) in self.members.iter().enumerate() {
            if !seen.insert(&member.id) {
                faults.require(
                    false,
                    format!("spec.members[{index}].id"),
                    format!("{} is listed twice", member.id),
                );
            }
        }
    }
}

fn all_services() -> Vec<GroupService> {
    vec![GroupService::Sds]
}
