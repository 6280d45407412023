//! `mcdata import`, on the example files and on those files as people save them.

use std::{fs, process::Command};

use serde_json::{Value, json};

use crate::lab::*;

const FILES: [&str; 4] = ["service.xml", "alice.xml", "yard.xml", "members.csv"];

pub(crate) fn example(name: &str) -> String {
    fs::read_to_string(format!("{}/../../examples/import/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// The resources if it succeeded, and what it said. `name` has the content `bytes`.
fn import_with(name: &str, bytes: &[u8]) -> (Option<String>, String) {
    let folder = tempfile::tempdir().unwrap();
    FILES.iter().for_each(|file| fs::write(folder.path().join(file), example(file)).unwrap());
    fs::write(folder.path().join(name), bytes).unwrap();
    let output = Command::new(BINARY).arg("import").args(FILES).current_dir(folder.path()).output().unwrap();
    let [out, said] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.success().then_some(out), said)
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

#[test]
fn the_examples_become_resources_and_what_is_left_out_is_listed() {
    let (yaml, said) = import_with("unused", b"");
    let yaml = yaml.unwrap_or_else(|| panic!("{said}"));
    mcdata_resources::from_yaml("imported", &yaml).unwrap();
    let documents: Vec<Value> = serde_saphyr::from_str_multiple(&yaml).unwrap();
    let specs: Vec<_> = documents.iter().map(|document| document["spec"].clone()).collect();
    let expected = json!([
        {"id": id("driver-7"), "users": [id("bob")], "maxActivations": 2, "allowTakeOver": true},
        {"id": id("signals"), "members": [{"id": id("alice"), "maxBytes": 1200}, {"id": id("erin"), "receiveOnly": true}]},
        {"id": id("yard"), "maxSdsBytes": 4000, "members": [
            {"id": id("alice")}, {"id": id("bob"), "maxBytes": 500},
            {"id": id("dave"), "receiveOnly": true}, {"id": id("carol")},
        ]},
        {"domain": "rail.example", "psi": id("mcdata"), "maxSdsBytes": 100_000, "maxSignallingPayloadBytes": 900,
         "resourcePriority": {"namespace": "mcpttq", "emergency": 15}},
        {"users": [id("alice")], "rights": ["Transmit", "Emergency"], "organisation": "Région Nord",
         "maxOneToOneBytes": 2000, "maxAffiliations": 10, "implicitAffiliations": [id("yard")], "maySendTo": [id("bob")]},
    ]);
    assert_eq!(Value::from(specs), expected);
    for note in [
        "service.xml:9: file-availability: not carried over",
        "alice.xml:7: MaxTime1To1: not carried over",
        "CancelEmergency is one right, so it gets none of them",
        "yard.xml:5: display-name: not carried over",
        "members.csv:1: depot: not carried over",
    ] {
        assert!(said.contains(note), "no {note:?} in {said}");
    }
    assert_eq!(said.lines().count(), 7, "{said}");
}

#[test]
fn however_a_file_was_saved_it_gives_the_same() {
    let clean = import_with("unused", b"").0.unwrap();
    let mut variants = Vec::new();
    for name in FILES {
        let (text, marked) = (example(name), format!("\u{feff}{}", example(name)));
        let encoded = [
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(&text, u16::to_le_bytes),
        ];
        let edited =
            [marked, text.replace('\n', "\r\n"), text.replace('\n', "\r"), format!("\n\n{text}\n\n")];
        variants.extend(encoded.into_iter().chain(edited.map(Vec::from)).map(|bytes| (name, bytes)));
    }
    let (list, profile) = (example("members.csv"), example("alice.xml"));
    let lists = [
        list.replace(',', ";"),
        format!("sep=;\n{}", list.replace(',', ";")),
        list.replace(',', "\t"),
        list.replace(',', " ,\u{a0}"),
        list.replace("group,member,receive only", "GROUP ID,\"Member\",Receive_Only").replace("yes", "TRUE"),
        list.replace("@rail", "@RAIL").replace("sip:", "SIP:"),
        format!("Members, by group\n,,,,\n{}", list.replace("North\n", "North\n,,,,\n\n")),
    ];
    variants.extend(lists.map(|text| ("members.csv", text.into_bytes())));
    variants
        .push(("alice.xml", profile.replace("true", "TRUE").replace("MaxData1To1", "maxdata1to1").into()));
    variants.push(("alice.xml", profile.replace("UTF-8", "ISO-8859-1").chars().map(|c| c as u8).collect()));
    for (name, bytes) in variants {
        let (yaml, said) = import_with(name, &bytes);
        assert_eq!(yaml.as_ref(), Some(&clean), "{said}{}", bytes.escape_ascii());
    }
}

#[test]
fn what_cannot_be_read_is_named_with_its_line() {
    let (list, group) = (example("members.csv"), example("yard.xml"));
    let entity = "<!DOCTYPE group [<!ENTITY a \"b\">]>\n<group xmlns";
    for (name, bytes, expected) in [
        (
            "members.csv",
            Vec::from(list.replace("1200", "\"1,200\"")),
            "members.csv:3: max bytes: \"1,200\": expected a whole",
        ),
        (
            "members.csv",
            list.replace("\nsignals,alice,no", "\n\nsignals,alice,maybe").into(),
            ":4: receive only: \"maybe\"",
        ),
        (
            "members.csv",
            list.replace("yard", "Yard").into(),
            ":2: sip:Yard@rail.example differs from sip:yard@",
        ),
        ("members.csv", list.replace("alice", "Alice").into(), "only in letter case"),
        ("members.csv", list.replace("carol", "").into(), ":2: member: \"\": every row needs"),
        (
            "members.csv",
            list.replace("carol", "dave").into(),
            "is already in sip:yard@rail.example, on other terms",
        ),
        (
            "members.csv",
            list.replace("member", "person").into(),
            "a header that has the columns group and member",
        ),
        ("members.csv", [list.as_bytes(), b"yard,ren\xe9e\n"].concat(), "members.csv:5: is not UTF-8 text"),
        (
            "yard.xml",
            group.replace(">500<", ">lots<").into(),
            "yard.xml:10: mcdata-max-data-in-single-request: expected",
        ),
        ("yard.xml", group.replace("</list>", "").into(), "is not well-formed XML"),
        ("yard.xml", group.replace("<group xmlns", entity).into(), "DTD"),
        ("yard.xml", example("alice.xml").into(), "gives UserProfile sip:alice@rail.example a second time"),
    ] {
        let (yaml, said) = import_with(name, &bytes);
        assert!(yaml.is_none() && said.contains(expected), "expected {expected:?}, got {said}");
    }
}
