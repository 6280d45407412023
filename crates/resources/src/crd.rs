//! The kinds as Kubernetes CustomResourceDefinitions, made from their Rust types.

use schemars::{JsonSchema, generate::SchemaSettings};
use serde_json::{Map, Value, json};
use strum::VariantArray;

use crate::{
    API_GROUP, FunctionalAlias, Group, Peer, Policy, ResourceKind, ServiceConfig, Status, UserProfile,
    VERSION,
};

/// One for each kind.
pub fn custom_resource_definitions() -> Vec<Value> {
    ResourceKind::VARIANTS.iter().copied().map(definition).collect()
}

fn definition(kind: ResourceKind) -> Value {
    let (spec, own_columns): (_, &[_]) = match kind {
        ResourceKind::ServiceConfig => {
            (schema::<ServiceConfig>(), &[("Domain", "string", "domain"), ("PSI", "string", "psi")])
        }
        ResourceKind::UserProfile => (schema::<UserProfile>(), &[("Users", "string", "users")]),
        ResourceKind::Group => {
            (schema::<Group>(), &[("ID", "string", "id"), ("Disabled", "boolean", "disabled")])
        }
        ResourceKind::FunctionalAlias => {
            (schema::<FunctionalAlias>(), &[("ID", "string", "id"), ("Resolution", "string", "resolution")])
        }
        ResourceKind::Policy => (schema::<Policy>(), &[("First rule", "string", "rules[0].name")]),
        ResourceKind::Peer => (schema::<Peer>(), &[("PSI", "string", "psi")]),
    };
    let column =
        |name: &str, of_type: &str, path: &str| json!({"name": name, "type": of_type, "jsonPath": path});
    let condition = |name: &str, field: &str| format!(".status.conditions[?(@.type==\"{name}\")].{field}");
    let mut columns: Vec<_> = own_columns
        .iter()
        .map(|(name, of_type, field)| column(name, of_type, &format!(".spec.{field}")))
        .collect();
    columns.extend([
        column("Accepted", "string", &condition("Accepted", "status")),
        column("Resolved", "string", &condition("ResolvedRefs", "status")),
        column("Problem", "string", &condition("Accepted", "message")),
        column("Age", "date", ".metadata.creationTimestamp"),
    ]);
    json!({
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": format!("{}.{API_GROUP}", kind.plural())},
        "spec": {
            "group": API_GROUP,
            "scope": "Namespaced",
            "names": {
                "kind": kind.name(),
                "singular": kind.name().to_lowercase(),
                "plural": kind.plural(),
                "categories": ["mcdata"],
            },
            "versions": [{
                "name": VERSION,
                "served": true,
                "storage": true,
                "subresources": {"status": {}},
                "additionalPrinterColumns": columns,
                "schema": {"openAPIV3Schema": {
                    "type": "object",
                    "description": spec["description"],
                    "required": ["spec"],
                    "properties": {"spec": spec, "status": schema::<Status>()},
                }},
            }],
        },
    })
}

fn schema<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    structural(settings.into_generator().into_root_schema_for::<T>().into())
}

/// Rewrites JSON Schema as the subset that Kubernetes takes. Defaults are left to the server, which must
/// apply them to files as well, and nulls to Kubernetes, which drops them.
fn structural(schema: Value) -> Value {
    let Value::Object(source) = schema else { return schema };
    let mut result = Map::new();
    for (keyword, value) in source {
        match (keyword.as_str(), value) {
            ("$schema" | "title" | "default" | "format" | "additionalProperties", _) => {}
            ("type", Value::Array(types)) => {
                result.extend(types.into_iter().find(|name| name != "null").map(|name| (keyword, name)));
            }
            ("enum", Value::Array(values)) => {
                result.insert(keyword, values.into_iter().filter(|value| !value.is_null()).collect());
            }
            ("const", value) => drop(result.insert("enum".into(), json!([value]))),
            ("items", item) => drop(result.insert(keyword, structural(item))),
            ("properties", Value::Object(fields)) => {
                let fields = fields.into_iter().map(|(name, field)| (name, structural(field)));
                result.insert(keyword, fields.collect());
            }
            ("anyOf" | "oneOf", Value::Array(choices)) => {
                let choices = choices.into_iter().filter(|choice| choice["type"] != "null");
                if let Value::Object(merged) = merge(choices.map(structural).collect()) {
                    for (keyword, value) in merged {
                        result.entry(keyword).or_insert(value);
                    }
                }
            }
            (_, value) => drop(result.insert(keyword, value)),
        }
    }
    result.into()
}

/// The variants of an enum as one schema.
fn merge(mut choices: Vec<Value>) -> Value {
    if choices.len() == 1 {
        return choices.remove(0);
    }
    if choices.iter().all(|choice| choice["type"] == "string") {
        let names: Vec<_> = choices.iter().filter_map(|choice| choice["enum"].as_array()).flatten().collect();
        json!({"type": "string", "enum": names})
    } else if choices.iter().all(|choice| choice["type"] == "object") {
        let fields: Map<_, _> = choices
            .iter()
            .filter_map(|choice| choice["properties"].as_object())
            .flat_map(Map::clone)
            .collect();
        json!({"type": "object", "properties": fields, "minProperties": 1, "maxProperties": 1})
    } else {
        json!({"x-kubernetes-int-or-string": true})
    }
}
