//! The tests that start servers. Each has a rig of its own.

use std::time::Duration;

use crate::{
    fault::Fault,
    rig::{Service, Topology, until},
    schedule::{self, draw, rate, seed, setting},
    trial::Trial,
};

/// After the traffic has ended on a sound system: far longer than any retry or lease.
const LAST_CHANCE: Duration = Duration::from_secs(40);

async fn long_schedule(topology: Topology) {
    schedule::run(topology, &draw(topology, setting("COUNT", 51)), setting("MESSAGES", 100_000)).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "run by tests/faults/run"]
async fn short_schedule() {
    let faults = [
        Fault::RollingRestart,
        Fault::Kill(Service::Fanout),
        Fault::Kill(Service::Ingress),
        Fault::RestartRedis,
        Fault::Cut(Service::Fanout, Service::Ingress),
        Fault::UdpLoss,
        Fault::Moves { show_tokens: false },
        Fault::UndecodableRecords,
        Fault::KillKafkaLeader,
    ];
    schedule::run(Topology::Standalone, &faults, 1000).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "run by tests/faults/run"]
async fn moving_handsets() {
    let faults = [true, false, true, false].map(|show_tokens| Fault::Moves { show_tokens });
    schedule::run(Topology::Standalone, &faults, 1000).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "run by tests/faults/run"]
async fn long_schedule_on_sentinel() {
    long_schedule(Topology::Sentinel(1)).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "run by tests/faults/run"]
async fn long_schedule_on_cluster() {
    long_schedule(Topology::Cluster).await;
}

async fn expect_loss(trial: &Trial) {
    let lost = trial.finish(LAST_CHANCE).await.len();
    println!("{lost} lost, as intended; {:?}", trial.tally());
    assert!(lost > 0, "the ledger saw no loss");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "run by tests/faults/run"]
async fn the_ledger_sees_the_loss_when_offsets_are_stored_early() {
    let mut trial = Trial::start(Topology::Standalone, seed(), rate()).await;
    for replica in 0..2 {
        trial.rig.services.process(Service::Fanout, replica).kill();
    }
    let before = trial.tally().messages;
    until("messages that fanout has not finished", async || trial.tally().messages > before + 100).await;
    trial.rig.kafka.store_offsets_early().await;
    trial.mend().await;
    expect_loss(&trial).await;
}

/// The long schedule on Sentinel has the same fault, and waits for a replica.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "run by tests/faults/run"]
async fn the_ledger_sees_the_loss_when_a_failover_waits_for_no_replica() {
    let mut trial = Trial::start(Topology::Sentinel(0), seed(), rate()).await;
    let primary = trial.rig.redis.primary().await;
    Fault::FailRedisOver.inflict(&mut trial).await;
    until("a failover", async || trial.rig.redis.primary().await != primary).await;
    trial.mend().await;
    expect_loss(&trial).await;
}
