//! The MCData service configuration (TS 24.484 10.4), which also has the functional aliases.

use roxmltree::Node;
use serde_json::{Value, json};

use super::{
    Draft,
    reader::{Reader, attribute, named},
    without_blanks,
};
use crate::{Problem, ResourceKind};

const PRIORITIES: [(&str, &str); 3] = [
    ("normal-resource-priority", "normal"),
    ("imminent-peril-resource-priority", "imminentPeril"),
    ("emergency-resource-priority", "emergency"),
];

pub(super) fn read(reader: &Reader, root: Node) -> Result<Vec<Draft>, Problem> {
    let parameters = named(root, "service-configuration-params").next().unwrap_or(root);
    let domain = attribute(reader.take(parameters), "domain");
    let domain =
        domain.ok_or_else(|| reader.problem(parameters, "has no domain attribute"))?.to_ascii_lowercase();
    let psi = format!("sip:mcdata@{domain}");
    reader.note(parameters, &format!("names no public service identity, so psi is {psi}"));
    // The off-network settings have some of the same names.
    let on_network = named(parameters, "on-network").next().unwrap_or(parameters);
    let spec = json!({
        "domain": domain,
        "psi": psi,
        "maxSdsBytes": reader.number(on_network, "max-data-size-sds-bytes")?,
        "maxSignallingPayloadBytes": reader.number(on_network, "max-payload-size-sds-cplane-bytes")?,
        "maxClientsPerUser": reader.number(on_network, "max-simultaneous-authorizations")?,
        "resourcePriority": priorities(reader, on_network)?,
    });
    let mut drafts =
        vec![Draft { kind: ResourceKind::ServiceConfig, id: "default".into(), spec: without_blanks(spec) }];
    for entry in named(on_network, "functional-alias-entry") {
        let id = named(entry, "functional-alias")
            .next()
            .ok_or_else(|| reader.problem(entry, "has no functional-alias"))?;
        let (id, users) =
            (reader.identity(id, "uri")?, reader.identities(entry, "mcdata-user-list", "entry")?);
        let spec = json!({
            "id": id,
            "users": users,
            "maxActivations": reader.number(entry, "max-simultaneous-activations")?,
            "allowTakeOver": reader.flag(entry, "allow-takeover")?.filter(|set| *set),
        });
        if users.is_empty() {
            reader.note(entry, "has no users, so it is not carried over");
        } else {
            drafts.push(Draft {
                kind: ResourceKind::FunctionalAlias,
                id: id.into(),
                spec: without_blanks(spec),
            });
        }
    }
    Ok(drafts)
}

fn priorities(reader: &Reader, scope: Node) -> Result<Value, Problem> {
    let mut values = Value::Null;
    for (node, field) in
        PRIORITIES.iter().filter_map(|(name, field)| Some((named(scope, name).next()?, field)))
    {
        if let Some(namespace) = reader.text(node, "resource-priority-namespace") {
            if values["namespace"].as_str().is_some_and(|other| other != namespace) {
                reader.note(
                    node,
                    "has another namespace than the priority before it; the last is used for all",
                );
            }
            values["namespace"] = namespace.into();
        }
        values[field] = reader.number(node, "resource-priority-priority")?.into();
    }
    Ok(without_blanks(values))
}
