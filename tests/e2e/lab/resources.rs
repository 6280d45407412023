use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::id;

/// Specs, by kind and name.
#[derive(Default)]
pub(crate) struct Resources(BTreeMap<(String, String), Value>);

impl Resources {
    /// alice has every right, dave may only listen in the yard, and erin is in no group.
    pub(super) fn railway() -> Self {
        let mut resources = Self(BTreeMap::new());
        let all_rights = [
            "Transmit",
            "IpConnectivity",
            "Emergency",
            "ImminentPeril",
            "EmergencyAlert",
            "CancelEmergency",
            "ReadHistory",
            "TakeOverAlias",
        ];
        let members = json!([{"id": id("alice")}, {"id": id("bob")}, {"id": id("carol")}, {"id": id("dave"), "receiveOnly": true}]);
        let anyone = ["sip:*@rail.example"];
        resources.set("ServiceConfig", "default", json!({"domain": "rail.example", "psi": id("mcdata")}));
        resources.set(
            "UserProfile",
            "staff",
            json!({"users": anyone, "rights": ["Transmit", "IpConnectivity"]}),
        );
        resources.set("UserProfile", "alice", json!({"users": [id("alice")], "rights": all_rights}));
        resources.set("Group", "yard", json!({"id": id("yard"), "members": members}));
        resources.set("FunctionalAlias", "driver", json!({"id": id("driver"), "users": anyone}));
        resources.set(
            "FunctionalAlias",
            "signaller",
            json!({"id": id("signaller"), "users": anyone, "maxActivations": 5, "resolution": "Hunt"}),
        );
        resources
    }

    pub(crate) fn set(&mut self, kind: &str, name: &str, spec: Value) {
        let known = self.0.entry((kind.into(), name.into())).or_insert(json!({}));
        known.as_object_mut().unwrap().extend(spec.as_object().unwrap().clone());
    }

    pub(super) fn to_yaml(&self) -> String {
        let document = |((kind, name), spec): (&(String, String), &Value)| {
            format!(
                "---\napiVersion: mcdata.dev/v1\nkind: {kind}\nmetadata: {{name: {name}}}\nspec: {spec}\n"
            )
        };
        self.0.iter().map(document).collect()
    }
}
