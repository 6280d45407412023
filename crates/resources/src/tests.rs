use std::{fs, time::Duration};

use super::*;

fn resource(kind: &str, name: &str, spec: &str) -> String {
    format!("---\napiVersion: mcdata.dev/v1\nkind: {kind}\nmetadata:\n  name: {name}\nspec:\n{spec}\n")
}

/// Eight lines.
fn service() -> String {
    resource("ServiceConfig", "default", "  domain: x.org\n  psi: sip:mcdata@x.org")
}

/// The `spec:` of the second resource is on line 14.
fn problems(kind: &str, spec: &str) -> String {
    from_yaml("f.yaml", &(service() + &resource(kind, "second", spec))).unwrap_err().to_string()
}

#[test]
fn timers_have_the_defaults_of_the_standard() {
    let service = from_yaml("f.yaml", &(service() + "---\n# nothing\n")).unwrap().service;
    assert_eq!(
        (service.aggregation_delay, service.redelivery_delay),
        (Duration::from_secs(5), Duration::from_secs(60))
    );
}

#[test]
fn an_exact_id_wins_and_then_the_most_specific_pattern() {
    let profile = |name: &str, users: &str, priority: u8| {
        resource("UserProfile", name, &format!("  users: ['{users}']\n  priority: {priority}"))
    };
    let text = service()
        + &profile("a", "sip:*@x.org", 1)
        + &profile("b", "sip:d*@x.org", 2)
        + &profile("c", "SIP:dave@X.org", 3);
    let resources = from_yaml("f.yaml", &text).unwrap();
    let priority = |user| resources.profile(user).map(|profile| profile.priority);
    assert_eq!(
        ["sip:bob@x.org", "sip:dan@x.org", "sip:dave@x.org", "sip:bob@y.org"].map(priority),
        [Some(1), Some(2), Some(3), None]
    );
}

#[test]
fn a_problem_names_file_line_and_field() {
    for (kind, spec, expected) in [
        (
            "Group",
            "  id: sip:g@x\n  members:\n    - id: sip:a@x\n    - id: bob",
            "f.yaml:18: spec.members[1].id: expected a sip:",
        ),
        (
            "Group",
            "  id: sip:g@x\n  members:\n    - id: sip:a@x\n    - id: sip:a@X",
            "f.yaml:18: spec.members[1].id: sip:a@x is listed twice",
        ),
        ("Group", "  id: sip:g@x\n  membres:\n    - 1", "f.yaml:16: spec.membres: unknown field `membres`"),
        ("Group", "  members: []", "f.yaml:14: spec: missing field `id`"),
        ("Group", "  id: sip:g@x\n  disabled: maybe", "f.yaml:16: spec.disabled: invalid type"),
        ("Group", "  id: sip:g@x\n  id: sip:h@x", "f.yaml:16: duplicate mapping key"),
        ("Group", "  id: [sip:g@x", "f.yaml:15: "),
        ("Grope", "  id: sip:g@x", "f.yaml:11: kind: unknown variant `Grope`"),
        (
            "UserProfile",
            "  users: ['*']\n  rights:\n    - Fly",
            "f.yaml:17: spec.rights[0]: unknown variant `Fly`",
        ),
        (
            "UserProfile",
            "  users: ['*']\n  implicitAffiliations: [sip:g@x]",
            "f.yaml:16: spec.implicitAffiliations[0]: no Group has",
        ),
        (
            "ServiceConfig",
            "  domain: x\n  psi: sip:p@x",
            "f.yaml:11: kind: only one resource may have this, and ServiceConfig default (f.yaml:3)",
        ),
        (
            "ServiceConfig",
            "  domain: x\n  psi: sip:p@x\n  huntTimeout: 1h",
            "f.yaml:17: spec.huntTimeout: must be from 100ms to 30s",
        ),
        (
            "Policy",
            "  rules:\n    - name: r\n      to:\n        holding: [sip:a@x]",
            "f.yaml:18: spec.rules[0].to.holding[0]: no FunctionalAlias",
        ),
        (
            "Policy",
            "  rules:\n    - name: r\n      to:\n        inside:\n          - circle: {centre: {latitude: 1, longitude: 2}, radiusMetres: 3}",
            "f.yaml:17: spec.rules[0].to.unknownLocation: give Deny or Allow",
        ),
    ] {
        let found = problems(kind, spec);
        assert!(found.starts_with(expected), "{found}\nexpected {expected}");
    }
}

#[test]
fn a_set_needs_its_service_config() {
    assert_eq!(
        from_yaml("f.yaml", "").unwrap_err().to_string(),
        "f.yaml: there is no ServiceConfig, and exactly one is needed"
    );
}

#[test]
fn a_folder_is_read_whatever_editor_saved_it() {
    let folder = tempfile::tempdir().unwrap();
    let paths = [folder.path().to_owned()];
    let write = |name: &str, bytes: &[u8]| fs::write(folder.path().join(name), bytes).unwrap();
    let group = |name: &str| {
        format!("\u{FEFF}{}", resource("Group", name, &format!("  id: sip:{name}@x"))).replace('\n', "\r\n")
    };
    fs::create_dir(folder.path().join("groups")).unwrap();
    write("service.yaml", service().as_bytes());
    write("groups/a.YML", group("a").as_bytes());
    write("groups/b.yaml", &group("b").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    write(".service.yaml", b"scratch");
    write("notes.txt", b"not a resource");
    assert_eq!(load(&paths).unwrap().count(), 3);

    let before = Fingerprint::of(&paths);
    write("groups/a.YML", b"# one\n# caf\xe9\n");
    assert_ne!(Fingerprint::of(&paths), before);
    assert!(load(&paths).unwrap_err().to_string().ends_with("a.YML:2: is not UTF-8 text; save it as UTF-8"));
}
