//! Makes resources of the documents of TS 24.481 and TS 24.484, and of lists of members.

mod group;
mod members;
mod profile;
mod reader;
mod service;

use std::{collections::BTreeMap, path::PathBuf};

use mcdata_wire::Identity;
use reader::Reader;
use serde_json::{Value, json};

use crate::{
    API_VERSION, Group, Problem, Problems, ResourceKind, from_yaml,
    kinds::{Faults, Spec},
    text,
};

const MAX_NAME_BYTES: usize = 200;

pub struct Imported {
    pub yaml: String,
    /// What was left out or changed, and what the result still lacks.
    pub notes: Vec<Problem>,
}

/// A resource before it has a name.
struct Draft {
    kind: ResourceKind,
    /// Tells it from the others of its kind.
    id: String,
    spec: Value,
}

impl Draft {
    fn check(&self, file: &str) -> Result<Spec, Problem> {
        let mut faults = Faults::default();
        let spec = self.kind.read(self.spec.clone()).map_err(|found| faults = found);
        spec.iter().for_each(|spec| spec.validate(&mut faults));
        match (spec, faults.0.into_iter().next()) {
            (Ok(spec), None) => Ok(spec),
            (_, fault) => {
                let (field, message) = fault.unwrap_or_default();
                Err(Problem {
                    field,
                    ..Problem::in_file(file, format!("{message}, in {} {}", self.kind.name(), self.id))
                })
            }
        }
    }
}

/// The group `id` from its document, as a group management server gives it.
pub fn read_group_document(id: &str, bytes: &[u8]) -> Result<Group, Problem> {
    let text = text::decode(id, bytes)?;
    let (drafts, _) = read_xml(id, &text)?;
    match drafts.iter().find(|draft| draft.id == id).map(|draft| draft.check(id)).transpose()? {
        Some(Spec::Group(group)) => Ok(group),
        _ => Err(Problem::in_file(id, "is not the document of this group")),
    }
}

fn read_xml(file: &str, text: &str) -> Result<(Vec<Draft>, Vec<Problem>), Problem> {
    let document = reader::parse(file, text)?;
    let (reader, root) = (Reader::new(file, text), document.root_element());
    let drafts = match root.tag_name().name().to_ascii_lowercase().as_str() {
        "group" => group::read(&reader, root)?,
        "mcdata-user-profile" => vec![profile::read(&reader, root)?],
        "service-configuration-info" => service::read(&reader, root)?,
        other => {
            let expected = "group, mcdata-user-profile or service-configuration-info";
            return Err(reader.problem(root, format!("the root element is {other}; expected {expected}")));
        }
    };
    Ok((drafts, reader.finish(root)))
}

/// Each file is XML or CSV, whatever its name. `domain` completes bare names in a CSV, and is by default that of
/// the service configuration.
pub fn import(files: &[PathBuf], domain: Option<&str>) -> Result<Imported, Problems> {
    let (mut drafts, mut notes, mut problems) = (BTreeMap::new(), Vec::new(), Vec::new());
    let mut lists = Vec::new();
    for file in files {
        let name = file.display().to_string();
        let mut take = || {
            let text = text::read(file)?;
            if !text.trim_start().starts_with('<') {
                lists.push((name.clone(), text));
                return Ok(());
            }
            let (found, left_out) = read_xml(&name, &text)?;
            notes.extend(left_out);
            for draft in found {
                draft.check(&name)?;
                if let Some(other) = drafts.insert((draft.kind.name(), draft.id.clone()), draft) {
                    return Err(Problem::in_file(
                        &name,
                        format!("gives {} {} a second time", other.kind.name(), other.id),
                    ));
                }
            }
            Ok(())
        };
        problems.extend(take().err());
    }
    let service = drafts.values().find(|draft| draft.kind == ResourceKind::ServiceConfig);
    let domain = domain.or(service.and_then(|service| service.spec["domain"].as_str())).map(str::to_owned);
    for (file, text) in lists {
        match members::read(&file, &text, domain.as_deref()) {
            Ok(rows) => problems.extend(members::add(&file, rows, &mut drafts, &mut notes)),
            Err(found) => problems.extend(found),
        }
    }
    if !problems.is_empty() {
        return Err(Problems(problems));
    }
    let yaml =
        write(drafts.into_values()).map_err(|error| Problems(vec![Problem::in_file(RESULT, error)]))?;
    notes.extend(from_yaml(RESULT, &yaml).err().into_iter().flat_map(|lacking| lacking.0));
    Ok(Imported { yaml, notes })
}

const RESULT: &str = "(the result)";

fn write(drafts: impl Iterator<Item = Draft>) -> Result<String, impl ToString> {
    let mut taken = BTreeMap::new();
    let document = |Draft { kind, id, spec }| {
        let name = name_for(&id);
        let count = taken.entry((kind.name(), name.clone())).and_modify(|count| *count += 1).or_insert(1);
        // No other name has a dot.
        let name = if *count == 1 { name } else { format!("{name}.{count}") };
        let manifest =
            json!({"apiVersion": API_VERSION, "kind": kind.name(), "metadata": {"name": name}, "spec": spec});
        serde_saphyr::to_string(&manifest).map(|text| format!("---\n{text}"))
    };
    drafts.map(document).collect()
}

/// What Kubernetes allows, from the user part of an identity.
fn name_for(id: &str) -> String {
    let short = id.parse::<Identity>().map_or_else(|_| id.to_owned(), |id| id.short_name().into());
    let words = short.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let name: String =
        words.collect::<Vec<_>>().join("-").to_ascii_lowercase().chars().take(MAX_NAME_BYTES).collect();
    if name.is_empty() { "unnamed".into() } else { name.trim_end_matches('-').into() }
}

/// Leaves out what is null or an empty list, so that the defaults apply.
fn without_blanks(mut spec: Value) -> Value {
    if let Some(fields) = spec.as_object_mut() {
        fields.retain(|_, value| !value.is_null() && value.as_array().is_none_or(|list| !list.is_empty()));
    }
    spec
}

/// As XML and spreadsheets spell them.
fn truth(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "1" | "yes" | "y" | "x" => Some(true),
        "false" | "0" | "no" | "n" => Some(false),
        _ => None,
    }
}
