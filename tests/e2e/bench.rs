//! `mcdata bench` against a real server. These tests count messages, and never judge speed.

use std::process::Output;

use serde_json::{Value, json};
use tokio::process::Command;

use crate::lab::*;

async fn bench(lab: &Lab, line: &str) -> Output {
    let server = format!("{line} --server {} --dev-key dev-key --warm-up 0s --time 1s --json", lab.sip(1));
    let mut command = Command::new(BINARY);
    command.arg("bench").args(server.split(' ')).current_dir(lab.path("")).kill_on_drop(true);
    soon("mcdata bench", command.output()).await.unwrap()
}

async fn figures(lab: &Lab, line: &str) -> Value {
    let output = bench(lab, line).await;
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

async fn start(cast: &str) -> Lab {
    let printed =
        Command::new(BINARY).args(["bench", "resources"]).args(cast.split(' ')).output().await.unwrap();
    let mut setup = Setup::embedded().with_own_key();
    for document in String::from_utf8(printed.stdout).unwrap().split("---\n").skip(2) {
        let document: Value = serde_saphyr::from_str(document).unwrap();
        let [kind, name] =
            [&document["kind"], &document["metadata"]["name"]].map(|text| text.as_str().unwrap());
        setup = setup.with(kind, name, document["spec"].clone());
    }
    setup.start().await
}

#[tokio::test]
async fn every_delivery_of_short_data_is_counted() {
    let lab = start("--users 6 --group-size 3").await;
    let line =
        format!("sds --users 6 --share 2 --rate 20 --emergencies 3 --watch server={}", lab.processes[0].id());
    let round = figures(&lab, &line).await;
    assert_eq!([&round["ordinary"]["delivered"], &round["emergency"]["delivered"]], [20, 3]);
    assert_eq!(round["pretence"]["refused"], json!({"403": 3}));
    assert!(round["cpu_ms"]["server"].as_f64() > Some(0.0));

    let round = figures(&lab, "sds --users 6 --group-size 3 --to-groups --rate 5").await;
    assert_eq!([&round["ordinary"]["accepted"], &round["ordinary"]["delivered"]], [5, 10]);
}

#[tokio::test]
async fn a_delivery_to_the_wrong_user_fails_the_run() {
    let lab = start("--users 4 --group-size 4").await;
    let output = bench(&lab, "sds --users 4 --group-size 2 --to-groups --senders 1 --rate 2").await;
    assert_eq!(output.status.code(), Some(1));
    assert!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["strays"].as_u64() > Some(0));
}

#[tokio::test]
async fn data_crosses_a_session_and_a_tunnel() {
    let lab = start("--users 2").await;
    for load in ["msrp --bytes 20000", "tunnel"] {
        assert!(figures(&lab, load).await["delivered"].as_u64() > Some(0), "{load}");
    }
}
