//! Two complete systems, with different domains and namespaces. The railway has the yard and the aliases, and the
//! fire service has the crew.

mod aliases;
mod guards;
mod messages;
mod sessions;
mod wire;

use mcdata_client::Handset;
use mcdata_wire::Identity;
use serde_json::{Value, json};

use crate::lab::*;

const FRED: &str = "sip:fred@fire.example";
const GINA: &str = "sip:gina@fire.example";
const HANS: &str = "sip:hans@fire.example";
const CREW: &str = "sip:crew@fire.example";

/// In the yard, hans may only listen.
fn setups(rail: Setup) -> (Setup, Setup) {
    let rights =
        ["Transmit", "IpConnectivity", "Emergency", "EmergencyAlert", "CancelEmergency", "TakeOverAlias"];
    let members = |names: &[&str]| -> Value {
        names.iter().map(|name| json!({"id": id(name), "receiveOnly": *name == HANS})).collect()
    };
    let fire = rail
        .neighbour("fire.example")
        .with("UserProfile", "all", json!({"users": ["sip:*@fire.example"], "rights": rights}))
        .with("Group", "crew", json!({"id": CREW, "members": members(&[FRED, "alice"])}))
        .with_peer(&rail, json!({"aliases": [id("driver")]}));
    let rail = rail
        .with("Group", "yard", json!({"members": members(&["alice", "bob", FRED, GINA, HANS])}))
        .with("FunctionalAlias", "driver", json!({"users": ["*"], "allowTakeOver": true}))
        .with("FunctionalAlias", "signaller", json!({"users": ["*"]}))
        .with_peer(&fire, json!({}));
    (rail, fire)
}

async fn start((rail, fire): (Setup, Setup)) -> (Lab, Lab) {
    let labs = tokio::join!(rail.start(), fire.start());
    for lab in [&labs.0, &labs.1] {
        await_trunks(lab).await;
    }
    labs
}

/// Until each ingress process has reached both addresses of its peer.
async fn await_trunks(lab: &Lab) {
    let wanted = if lab.setup.is_cluster { 4 } else { 2 };
    eventually("the trunks", async || lab.logs().matches("a SIP server is reachable").count() >= wanted)
        .await;
}

async fn pair(rail: Setup) -> (Lab, Lab) {
    start(setups(rail)).await
}

/// Kills every process, and returns their names.
fn kill(lab: &mut Lab) -> Vec<String> {
    lab.processes.iter_mut().for_each(Process::kill);
    lab.processes.iter().map(|process| process.name.clone()).collect()
}

async fn joins(handset: &Handset, group: &str) {
    let group: [Identity; 1] = [id(group)];
    assert_eq!(handset.affiliate(&group).await.unwrap(), group);
}
