//! A rolling upgrade from the last release to this build, under traffic. `tests/upgrade/run` starts it.

use std::{env, time::Duration};

use mcdata_client::{
    Handset, HandsetConfig, Message, Received, Target,
    sdk::{Api, Config},
};
use mcdata_proto::api::{ListEmergenciesRequest, ListMailboxesRequest};
use strum::VariantArray;
use tokio::time::timeout;

use crate::{
    rig::{BINARY, PATIENCE, Service, Topology, until},
    schedule::{seed, setting},
    trial::Trial,
    user::{self, Behaviour, id},
};

/// How many deliveries each mix of versions has to make before the next process is replaced.
const DELIVERIES_IN_A_STEP: usize = 100;
/// The emergency has users of its own, so that its notices do not enter the ledger.
const INCIDENT: &str = r#"---
apiVersion: mcdata.dev/v1
kind: UserProfile
metadata: {name: controller}
spec: {users: ["sip:controller@rail.example"], rights: [Transmit, Emergency, CancelEmergency]}
---
apiVersion: mcdata.dev/v1
kind: Group
metadata: {name: incident}
spec:
  id: sip:incident@rail.example
  members: [{id: "sip:controller@rail.example"}, {id: "sip:driver@rail.example"}, {id: "sip:latecomer@rail.example"}]
"#;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "run by tests/upgrade/run"]
async fn a_rolling_upgrade_loses_nothing() {
    let (release, resources) = (env::var("MCDATA_RELEASE_BINARY").unwrap(), user::resources() + INCIDENT);
    let mut trial =
        Trial::start_with(&release, &resources, Topology::Standalone, seed(), setting("RATE", 60)).await;
    let incident = Target::Group(id("incident"));
    let (controller, driver) =
        (join_incident(&trial, "controller").await, join_incident(&trial, "driver").await);
    controller.send(&Message { emergency: true, ..Message::text(incident.clone(), "stop") }).await.unwrap();
    told_of_emergency(&driver, true).await;
    let (controller, driver) = (controller.disconnect().await, driver.disconnect().await);

    // A quarter of the users stay away throughout, so both versions put letters in their mailboxes.
    trial.afflict(Behaviour::Away);
    until("letters to wait", async || waiting(&trial).await >= 100).await;
    let waiting_before = waiting(&trial).await;
    // First one process of every service is replaced, so that each version calls the other in every role.
    for replica in 0..2 {
        for &service in Service::VARIANTS {
            let process = trial.rig.services.process(service, replica);
            process.terminate().await;
            process.replace_program(BINARY);
            trial.rig.services.whole().await;
            let before = trial.tally().first_arrivals;
            until("more deliveries", async || trial.tally().first_arrivals >= before + DELIVERIES_IN_A_STEP)
                .await;
            println!("{service}-{replica} is upgraded; {:?}", trial.tally());
        }
    }
    let waiting_after = waiting(&trial).await;
    assert!(
        waiting_after > waiting_before,
        "{waiting_before} letters waited before, and {waiting_after} after"
    );
    trial.afflict(Behaviour::Normal);

    assert_eq!(emergencies(&trial).await, [String::from(id("controller"))]);
    let (controller, driver) = (log_on(&trial, controller).await, log_on(&trial, driver).await);
    let latecomer = join_incident(&trial, "latecomer").await;
    told_of_emergency(&latecomer, true).await;
    controller.cancel_emergency(&incident).await.unwrap();
    told_of_emergency(&driver, false).await;
    told_of_emergency(&latecomer, false).await;
    until("the emergency to end", async || emergencies(&trial).await.is_empty()).await;

    trial.resumption().await;
    let (lost, tally) = (trial.finish(PATIENCE).await, trial.tally());
    println!("{} lost; {waiting_before} letters waited throughout; {tally:?}", lost.len());
    assert!(lost.is_empty(), "lost: {lost:#?}");
    assert_eq!((tally.out_of_order, tally.strays), (0, 0), "out of order, and strays");
}

async fn log_on(trial: &Trial, config: HandsetConfig) -> Handset {
    let token = trial.world.issuer.token(&config.user, Duration::from_secs(86_400)).unwrap();
    let handset = Handset::connect(config).await.unwrap();
    handset.register(Some(&token), 86_400).await.unwrap();
    handset
}

async fn join_incident(trial: &Trial, name: &str) -> Handset {
    let handset = log_on(trial, HandsetConfig::new(trial.world.sip[0], id("mcdata"), id(name))).await;
    assert_eq!(handset.affiliate(&[id("incident")]).await.unwrap(), [id("incident")]);
    handset
}

/// Waits until the handset is told that the emergency is on, or that it is over.
async fn told_of_emergency(handset: &Handset, is_on: bool) {
    let is_news = |received: Received| received.info.emergency == Some(is_on);
    let wait = async { while !is_news(handset.receive().await.unwrap()) {} };
    assert!(timeout(PATIENCE, wait).await.is_ok(), "{} was not told {is_on}", handset.config().user);
}

fn operator(trial: &Trial) -> Api {
    let token = trial.world.issuer.operator_token("sre", PATIENCE).unwrap();
    Api::new(&Config::grpc(trial.world.api[0].to_string(), token)).unwrap()
}

/// Returns how many letters wait in all the mailboxes.
async fn waiting(trial: &Trial) -> u32 {
    let listed = operator(trial).operators().list_mailboxes(ListMailboxesRequest::default()).await.unwrap();
    listed.into_inner().mailboxes.iter().map(|mailbox| mailbox.waiting).sum()
}

/// Returns who declared each emergency that is in progress.
async fn emergencies(trial: &Trial) -> Vec<String> {
    let listed =
        operator(trial).operators().list_emergencies(ListEmergenciesRequest::default()).await.unwrap();
    listed.into_inner().groups.into_iter().map(|group| group.emergency_by).collect()
}
