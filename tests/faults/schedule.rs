//! Which faults come, in which order, and what must be true afterwards.

use std::{
    env,
    fmt::Debug,
    str::FromStr,
    time::{Duration, Instant},
};

use strum::VariantArray;

use crate::{
    dice::Dice,
    fault::Fault,
    rig::{PATIENCE, Service, Topology, until},
    trial::Trial,
    user::{Behaviour, CATCH_UP_LIMIT},
};

const RESUME_LIMIT: Duration = Duration::from_secs(15);

pub(crate) fn setting<T: FromStr<Err: Debug>>(name: &str, default: T) -> T {
    env::var(format!("FAULTS_{name}")).map_or(default, |text| text.parse().expect(name))
}

pub(crate) fn seed() -> u64 {
    setting("SEED", 1)
}

pub(crate) fn rate() -> u32 {
    setting("RATE", 300)
}

/// A rolling restart, and then every other kind of fault once before any comes twice.
pub(crate) fn draw(topology: Topology, count: usize) -> Vec<Fault> {
    use Service::*;
    let mut deck = vec![
        Fault::KillKafkaLeader,
        Fault::KillAllOfKafka,
        Fault::RestartRedis,
        Fault::Cut(Ingress, Policy),
        Fault::Cut(Ingress, Disposition),
        Fault::Cut(Fanout, Ingress),
        Fault::Cut(Fanout, Disposition),
        Fault::Handsets(Behaviour::Away),
        Fault::Handsets(Behaviour::Stalled),
        Fault::Handsets(Behaviour::Deaf),
        Fault::Moves { show_tokens: true },
        Fault::Moves { show_tokens: false },
        Fault::UdpLoss,
        Fault::UndecodableRecords,
    ];
    deck.extend(Service::VARIANTS.iter().flat_map(|service| [Fault::Kill(*service), Fault::Pause(*service)]));
    deck.extend(matches!(topology, Topology::Sentinel(_)).then_some(Fault::FailRedisOver));
    let (mut dice, mut faults) = (Dice(seed()), vec![Fault::RollingRestart]);
    while faults.len() < count {
        dice.shuffle(&mut deck);
        faults.extend(&deck);
    }
    faults.truncate(count);
    faults
}

/// Spreads at least `messages` over the faults, and checks the promise.
pub(crate) async fn run(topology: Topology, faults: &[Fault], messages: usize) {
    let mut trial = Trial::start(topology, seed(), rate()).await;
    let (started, mut breaches) = (Instant::now(), Vec::new());
    println!("\n{topology:?}, seed {}\n   # at (s) accepted resumed (s) duplicates  fault", seed());
    for (number, fault) in (1..).zip(faults) {
        let before = trial.tally();
        fault.inflict(&mut trial).await;
        let resumption = trial.resumption().await;
        if number < faults.len() {
            trial.mend().await;
        }
        // Late repeats belong to this fault, not to the next.
        trial.resumption().await;
        while trial.tally().messages < messages * number / faults.len() {
            let so_far = trial.tally().messages;
            until("more traffic", async || trial.tally().messages > so_far).await;
        }
        let (now, at) = (trial.tally(), started.elapsed().as_secs());
        let duplicates = now.duplicates - before.duplicates;
        println!(
            "{number:4} {at:6} {:8} {:11.1} {duplicates:10}  {fault:?}",
            now.messages,
            resumption.as_secs_f64()
        );
        if fault.is_kill() && resumption > RESUME_LIMIT {
            breaches.push(format!("fault {number}, {fault:?}: delivery resumed after {resumption:.1?}"));
        }
        if *fault == Fault::RollingRestart && now.duplicates > 0 {
            breaches.push(format!("{} duplicates by the end of the rolling restart", now.duplicates));
        }
    }
    let (lost, tally) = (trial.finish(PATIENCE).await, trial.tally());
    println!("{} lost in {:.0?}; {tally:?}", lost.len(), started.elapsed());
    assert!(lost.is_empty(), "lost: {lost:#?}");
    assert_eq!((tally.out_of_order, tally.strays), (0, 0), "out of order, and strays");
    assert_eq!(tally.refused_moves, 0, "moves that were refused");
    assert!(tally.moves == 0 || tally.waited_for_moves > 0, "no message waited for a user that moved");
    if tally.slowest_catch_up > CATCH_UP_LIMIT {
        breaches.push(format!("a user that had moved got its messages after {:.1?}", tally.slowest_catch_up));
    }
    // These kinds of breach follow from processes that are starved, so a busy machine cannot be held to them.
    breaches.iter().for_each(|breach| println!("{breach}"));
    assert!(breaches.is_empty() || setting("BUSY_MACHINE", false), "too slow, or repeated without a fault");
}
