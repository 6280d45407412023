//! The commands that are for people.

use std::{fs, path::Path, process::Command};

use crate::{aliases::activate, lab::*};

/// The exit code, and all that was printed.
fn mcdata(folder: &Path, line: &str) -> (i32, String) {
    let output = Command::new(BINARY)
        .args(line.split(' '))
        .current_dir(folder)
        .env_clear()
        .env("HOME", folder)
        .output()
        .unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn in_empty_folder(line: &str) -> (i32, String) {
    mcdata(tempfile::tempdir().unwrap().path(), line)
}

#[test]
fn the_demo_needs_no_file() {
    let (code, output) = in_empty_folder("demo");
    assert_eq!(code, 0, "{output}");
    for line in [
        "MESSAGE from alice \"Hold at signal 14\" → 200",
        "→ 300 it is bob",
        "MSRP SEND from carol \"Smoke from the third wagon\"",
        "GRE 10.7.0.2 to 10.7.0.1 \"5.0 bar\"",
        "EMERGENCY \"Stop all trains\" → 200",
    ] {
        assert!(output.contains(line), "{line} is not in {output}");
    }
}

#[test]
fn check_names_file_line_and_field() {
    let folder = tempfile::tempdir().unwrap();
    let example = include_str!("../../deploy/resources/railway.yaml");
    fs::write(folder.path().join("good.yaml"), example).unwrap();
    fs::write(
        folder.path().join("bad.yaml"),
        example.replace("redeliveryDelay: 5s", "redeliveryDelay: soon"),
    )
    .unwrap();
    assert_eq!(mcdata(folder.path(), "check good.yaml"), (0, "ok: 7 resources for rail.example\n".into()));
    for (line, expected) in [
        ("check bad.yaml", "bad.yaml:11: spec.redeliveryDelay: "),
        ("check absent.yaml", "absent.yaml: No such file"),
        ("dev --resources bad.yaml", "bad.yaml:11: "),
    ] {
        let (code, output) = mcdata(folder.path(), line);
        assert!(code == 1 && output.contains(expected), "{line}: {output}");
    }
}

#[test]
fn serve_refuses_the_in_memory_back_ends_and_has_no_key_of_its_own() {
    for (line, expected) in [
        ("serve fanout", "--kafka and --redis"),
        ("serve policy --kafka 127.0.0.1:1 --redis redis://127.0.0.1:1", "--jwks"),
    ] {
        let (code, output) = in_empty_folder(line);
        assert!(code == 1 && output.contains(expected), "{output}");
    }
}

#[test]
fn explain_shows_the_decision_the_rule_and_the_recipients() {
    for (line, code, expected) in [
        (
            "--from alice --to yard --content-type hyperlinks --holder driver-7=bob --offline dave",
            0,
            "Decision  accepted\nPriority  ordinary, level 3, Resource-Priority mcpttp.3\nTo        sip:carol@rail.example\n\
             Not to    sip:bob@rail.example: rule safety/no-links-while-driving\n",
        ),
        (
            "--from dave --to yard",
            3,
            "Decision  refused\nBecause   may not transmit in group (warning 201)\n",
        ),
    ] {
        assert_eq!(in_empty_folder(&format!("explain {line}")), (code, expected.into()));
    }
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn explain_reads_the_state_of_a_running_system() {
    let lab = Setup::cluster().start().await;
    let [_alice, bob] = lab.yard(["alice", "bob"]).await;
    activate(&bob, &["driver"]).await;
    for (target, decision) in [("yard", "accepted"), ("driver", "redirected")] {
        let line = format!(
            "explain --resources resources.yaml --redis {} --namespace {} --from alice --to {target}",
            redis(),
            lab.namespace
        );
        let (_, output) = mcdata(&lab.path(""), &line);
        assert!(
            output.contains(decision) && output.contains("sip:bob@") && !output.contains("sip:carol@"),
            "{output}"
        );
    }
}

#[tokio::test]
async fn dev_accepts_the_tokens_of_its_own_account_alone() {
    let lab = Setup::embedded().with_own_key().start().await;
    let alice = lab.connect("alice").await;
    for (key, expected) in [("another-key", "403/101"), ("dev-key", "ok")] {
        let (_, token) = mcdata(&lab.path(""), &format!("token alice --dev-key {}", lab.path(key).display()));
        assert_eq!(outcome(alice.register(Some(token.trim()), 60).await), expected);
    }
    assert!(lab.logs().contains("nothing will be kept"));
}
