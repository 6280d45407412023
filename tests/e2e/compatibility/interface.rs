//! The names that the release offered to its operators. A build may add to them, and may drop none.

use std::{collections::BTreeSet, fs, path::Path, process::Command};

use mcdata_proto::api::DescribeRequest;
use mcdata_wire::binary::{Disposition, ReportRequest};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::{fixture, repository};
use crate::lab::*;

/// Each line starts with a word that says what it names, such as `flag serve --kafka`.
type Names = BTreeSet<String>;

pub(super) fn output_of(binary: &str, args: &[&str]) -> String {
    let output = Command::new(binary).args(args).env_clear().output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Returns the commands below `path`, with their flags, variables and fixed values, as the help lists them.
pub(super) fn command_line(binary: &str, path: &[&str]) -> Names {
    let help = output_of(binary, &[path, &["-h"]].concat());
    let command = [&["mcdata"], path].concat().join(" ");
    let mut names = Names::from([format!("command {command}")]);
    // An entry starts with an indent of two or six, and the lines that continue it are indented further.
    let (mut entries, mut heading) = (Vec::<(&str, String)>::new(), "");
    for line in help.lines() {
        match (line.len() - line.trim_start().len(), entries.last_mut()) {
            (0, _) => heading = line,
            (7.., Some((_, entry))) => *entry += &format!(" {}", line.trim()),
            _ => entries.push((heading, line.trim().into())),
        }
    }
    for (heading, entry) in &entries {
        let mut words = entry.split([' ', ',']).filter(|word| !word.is_empty());
        let first = words.clone().next().unwrap();
        if *heading == "Commands:" && first != "help" {
            names.extend(command_line(binary, &[path, &[first]].concat()));
        }
        let flags = words.by_ref().take_while(|word| word.starts_with('-'));
        let flags: Vec<_> = flags.map(|flag| flag.trim_end_matches('.')).collect();
        names.extend(flags.iter().map(|flag| format!("flag {command} {flag}")));
        let argument = flags.last().unwrap_or(&first);
        let note = |label| Some(entry.split_once(label)?.1.split_once(']')?.0.trim_end_matches('='));
        names.extend(note("[env: ").map(|variable| format!("variable {command} {argument} {variable}")));
        let values = note("[possible values: ").into_iter().flat_map(|values| values.split(", "));
        names.extend(values.map(|value| format!("choice {command} {argument} {value}")));
    }
    names
}

/// Adds the path of each field of a JSON schema, and each value of its enumerations.
fn add_fields(schema: &Value, root: &Value, path: &str, names: &mut Names) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let path = format!("{path}.{name}");
        add_fields(field, root, &path, names);
        names.insert(path);
    }
    names.extend(schema["enum"].as_array().into_iter().flatten().map(|value| format!("{path} {value}")));
    let referred = schema["$ref"].as_str().map(|reference| root.pointer(&reference[1..]).unwrap());
    let alternatives =
        ["allOf", "anyOf", "oneOf"].into_iter().filter_map(|word| schema[word].as_array()).flatten();
    let members = ["items", "additionalProperties"].into_iter().filter_map(|word| schema.get(word));
    for part in alternatives.chain(members).chain(referred) {
        add_fields(part, root, path, names);
    }
}

pub(super) fn resource_fields(binary: &str) -> Names {
    let (definitions, mut names) = (output_of(binary, &["crds"]), Names::new());
    for definition in serde_saphyr::from_multiple::<Value>(&definitions).unwrap() {
        let spec = &definition["spec"];
        for version in spec["versions"].as_array().unwrap() {
            let [group, name, kind] =
                [&spec["group"], &version["name"], &spec["names"]["kind"]].map(|text| text.as_str().unwrap());
            let schema = &version["schema"]["openAPIV3Schema"];
            add_fields(schema, schema, &format!("resource {group}/{name} {kind}"), &mut names);
        }
    }
    names
}

/// The schema refuses any value that it does not list, so it has them all.
pub(super) fn helm_values(source: &Path) -> Names {
    let schema =
        serde_json::from_slice(&fs::read(source.join("helm/mcdata/values.schema.json")).unwrap()).unwrap();
    let mut names = Names::new();
    add_fields(&schema, &schema, "helm Values", &mut names);
    names
}

/// Starts a server and has it count something of every kind, because a metric with no series is not shown.
pub(super) async fn busy_server(setup: Setup) -> Lab {
    let absent = json!({"root": format!("http://{}:8080", setup.host(1)), "groups": [id("managed")]});
    let mut lab = setup.service(json!({"groupManagement": absent})).start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    alice.say(&to("bob", "counted").with_report(ReportRequest::Delivery)).await;
    bob.report(&bob.hears("counted").await, Disposition::Delivered, None).await.unwrap();
    bob.activate(&[id("driver")], false).await.unwrap();
    assert_eq!(outcome(alice.send(&to_group("managed", "refused")).await), "503/114");
    lab.api("carol", 1).users().describe(DescribeRequest::default()).await.unwrap();
    bob.disconnect().await;
    alice.say(&to("bob", "waiting")).await;
    lab.setup.resources.set("Group", "added", json!({"id": id("added")}));
    lab.save_resources();
    lab
}

/// Returns the name of each metric, and each of its labels.
pub(super) async fn metrics(lab: &Lab) -> Names {
    let (page, mut names) = (lab.processes[0].get("/metrics").await.unwrap().1, Names::new());
    for series in page.lines().filter(|line| !line.starts_with('#')) {
        let (name, after) = series.split_once(['{', ' ']).unwrap();
        names.insert(format!("metric {name}"));
        let labels = after.split(',').filter_map(|pair| pair.split_once('='));
        names.extend(labels.map(|(label, _)| format!("metric {name} {label}")));
    }
    names
}

/// Returns the released names of these kinds that `current` lacks.
fn missing(kinds: &[&str], current: &Names) -> Vec<String> {
    let released = fs::read_to_string(fixture("interface.txt")).unwrap();
    let of_kind = |kind: &&str| {
        let lines: Vec<_> = released.lines().filter(|line| line.split(' ').next() == Some(kind)).collect();
        assert!(!lines.is_empty(), "the list has no {kind}");
        lines
    };
    kinds.iter().flat_map(of_kind).filter(|line| !current.contains(*line)).map(str::to_owned).collect()
}

#[test]
fn commands_flags_and_variables_remain() {
    assert_eq!(missing(&["command", "flag", "variable", "choice"], &command_line(BINARY, &[])), [""; 0]);
}

#[test]
fn resource_fields_remain() {
    assert_eq!(missing(&["resource"], &resource_fields(BINARY)), [""; 0]);
}

#[test]
fn helm_values_remain() {
    assert_eq!(missing(&["helm"], &helm_values(&repository())), [""; 0]);
}

#[tokio::test]
async fn metrics_and_their_labels_remain() {
    let lab = busy_server(Setup::embedded()).await;
    // Some appear only after a while. The wait ends a little early, so that a failure names what is missing.
    let all_there =
        eventually("every metric", async || missing(&["metric"], &metrics(&lab).await).is_empty());
    let _ = timeout(PATIENCE * 9 / 10, all_there).await;
    assert_eq!(missing(&["metric"], &metrics(&lab).await), [""; 0]);
}
