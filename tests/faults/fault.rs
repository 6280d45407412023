//! The faults, and how each is made and mended.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use mcdata_platform::bus::Topic;
use strum::VariantArray;
use tokio::time::sleep;

use crate::{
    rig::{Service, until},
    trial::Trial,
    user::Behaviour,
};

const BRIEF: Duration = Duration::from_secs(3);
/// Longer than a consumer's session and a timer's lease, so that the process wakes to find its work taken over.
const LONG_PAUSE: Duration = Duration::from_secs(13);
/// Each round picks other users.
const ROUNDS_OF_MOVES: usize = 4;
const MOVES_IN_A_ROUND: usize = 10;
const UDP_LOSS_PERCENT: usize = 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fault {
    Kill(Service),
    Pause(Service),
    RollingRestart,
    KillKafkaLeader,
    KillAllOfKafka,
    RestartRedis,
    /// The primary loses its replicas, takes letters for mailboxes, and dies.
    FailRedisOver,
    /// From the first service to the second.
    Cut(Service, Service),
    Handsets(Behaviour),
    Moves {
        show_tokens: bool,
    },
    UdpLoss,
    UndecodableRecords,
}

impl Fault {
    /// Whether delivery has to resume within the limit for kills.
    pub(crate) fn is_kill(self) -> bool {
        matches!(self, Self::Kill(_) | Self::KillKafkaLeader | Self::RestartRedis | Self::FailRedisOver)
    }

    /// What is killed stays dead until [`Trial::mend`]. Every other fault is over when this returns.
    pub(crate) async fn inflict(self, trial: &mut Trial) {
        let (rig, replica) = (&mut trial.rig, trial.dice.below(2));
        match self {
            Self::Kill(service) => rig.services.process(service, replica).kill(),
            Self::Pause(service) => {
                let process = rig.services.process(service, replica);
                process.signal("STOP");
                sleep(if matches!(service, Service::Alias | Service::Media) { BRIEF } else { LONG_PAUSE })
                    .await;
                process.signal("CONT");
            }
            Self::RollingRestart => {
                for (service, replica) in
                    Service::VARIANTS.iter().flat_map(|service| [(*service, 0), (*service, 1)])
                {
                    rig.services.process(service, replica).terminate().await;
                    rig.services.whole().await;
                    if let Some(duplicate) = trial.world.ledger.lock().first_duplicate.take() {
                        println!("a duplicate by the restart of {service}-{replica}: {duplicate}");
                    }
                }
            }
            Self::KillKafkaLeader => {
                let leader = rig.kafka.leader(replica);
                rig.kafka.brokers[leader].kill();
            }
            Self::KillAllOfKafka => {
                rig.kafka.brokers.iter_mut().for_each(|broker| broker.kill());
                sleep(BRIEF).await;
                rig.kafka.brokers.iter_mut().for_each(|broker| broker.revive());
                rig.kafka.serving().await;
            }
            Self::RestartRedis => {
                fill_mailboxes(trial).await;
                let redis = &mut trial.rig.redis;
                redis.servers.iter_mut().for_each(|server| server.kill());
                sleep(Duration::from_secs(1)).await;
                redis.servers.iter_mut().for_each(|server| server.revive());
                trial.afflict(Behaviour::Normal);
            }
            Self::FailRedisOver => {
                let primary = rig.redis.primary().await;
                rig.redis.strand(primary).await;
                fill_mailboxes(trial).await;
                trial.rig.redis.servers[primary].kill();
                trial.afflict(Behaviour::Normal);
            }
            Self::Cut(caller, callee) => {
                rig.services.cut(caller, callee, true);
                sleep(BRIEF).await;
                rig.services.cut(caller, callee, false);
            }
            Self::Handsets(behaviour) => {
                trial.afflict(behaviour);
                sleep(BRIEF + BRIEF / 2).await;
                trial.afflict(Behaviour::Normal);
            }
            Self::Moves { show_tokens } => {
                for _ in 0..ROUNDS_OF_MOVES {
                    let goal = trial.tally().moves + MOVES_IN_A_ROUND;
                    trial.afflict(Behaviour::Moving { shows_token: show_tokens });
                    until("users to move", async || trial.tally().moves >= goal).await;
                }
                trial.afflict(Behaviour::Normal);
            }
            Self::UdpLoss => {
                let weather = &trial.world.weather;
                let before = weather.lost.load(Relaxed);
                weather.loss_percent.store(UDP_LOSS_PERCENT, Relaxed);
                until("datagrams to be lost", async || weather.lost.load(Relaxed) >= before + 40).await;
                weather.loss_percent.store(0, Relaxed);
            }
            Self::UndecodableRecords => set_aside(trial).await,
        }
    }
}

impl Trial {
    /// Starts whatever was killed, and waits until the system can take another fault.
    pub(crate) async fn mend(&mut self) {
        let rig = &mut self.rig;
        rig.kafka.brokers.iter_mut().chain(&mut rig.redis.servers).for_each(|server| server.revive());
        rig.redis.whole().await;
        rig.kafka.in_sync().await;
        rig.services.whole().await;
    }
}

/// Gives Redis letters of which it has the only copy. The handsets stay away.
async fn fill_mailboxes(trial: &mut Trial) {
    trial.afflict(Behaviour::Away);
    sleep(BRIEF).await;
}

async fn set_aside(trial: &Trial) {
    let kafka = &trial.rig.kafka;
    let mut expected = None;
    let count = || kafka.ends(Topic::DeadLetter).map(|ends| ends[0]);
    until("the dead-letter topic", async || {
        expected = count();
        expected.is_some()
    })
    .await;
    for topic in [Topic::Ordinary, Topic::Urgent] {
        for key in 0..8 {
            let publish = || kafka.bus.publish(topic, &key.to_string(), "not protobuf".into(), "");
            until("Kafka to take a record", async || publish().await.is_ok()).await;
            expected = expected.map(|count| count + 1);
        }
    }
    until("the dead letters", async || count() >= expected).await;
}
