//! What the server says about a resource in Kubernetes.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::kinds::Faults;

pub(crate) const ACCEPTED: &str = "Accepted";
pub(crate) const RESOLVED_REFS: &str = "ResolvedRefs";
const MAX_FAULTS_SHOWN: usize = 5;
const MAX_MESSAGE_CHARACTERS: usize = 2048;

/// Written by the policy service.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Status {
    /// Accepted: this generation is in force. ResolvedRefs: the groups and aliases that it names exist.
    pub conditions: Vec<Condition>,
    /// While the spec is not accepted, the earlier one that stays in force.
    pub last_good: Option<LastGood>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Condition {
    pub r#type: String,
    pub status: Truth,
    pub reason: String,
    pub message: String,
    pub observed_generation: i64,
    pub last_transition_time: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Truth {
    True,
    False,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct LastGood {
    pub generation: i64,
    /// As JSON.
    pub spec: String,
}

impl Status {
    pub fn is_sound(&self) -> bool {
        self.conditions.iter().all(|condition| condition.status == Truth::True)
    }

    pub(crate) fn accepts(&self, generation: i64) -> bool {
        self.condition(ACCEPTED).is_some_and(|accepted| {
            accepted.status == Truth::True && accepted.observed_generation == generation
        })
    }

    fn condition(&self, name: &str) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.r#type == name)
    }

    /// What follows this status's condition of that name. It holds unless there is a reason, with its faults.
    pub(crate) fn next_condition(
        &self,
        name: &str,
        objection: Option<(&str, &Faults)>,
        generation: i64,
        now: &str,
    ) -> Condition {
        let status = if objection.is_some() { Truth::False } else { Truth::True };
        let unchanged = self.condition(name).filter(|earlier| earlier.status == status);
        let faults = objection.iter().flat_map(|(_, faults)| &faults.0).take(MAX_FAULTS_SHOWN);
        let lines: Vec<_> = faults.map(|(field, message)| format!("{field}: {message}")).collect();
        Condition {
            r#type: name.into(),
            status,
            reason: objection.map_or(name, |(reason, _)| reason).into(),
            message: lines.join("; ").chars().take(MAX_MESSAGE_CHARACTERS).collect(),
            observed_generation: generation,
            last_transition_time: unchanged.map_or(now, |earlier| &earlier.last_transition_time).into(),
        }
    }
}
