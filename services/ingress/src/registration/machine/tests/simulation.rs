//! Runs the machine against model handsets and a stranger, in virtual time and from a seed.
//!
//! `REGISTRAR_SEED=N` repeats one run and prints its whole history. `REGISTRAR_SEEDS=N` makes that many runs.

use std::{collections::BTreeSet, env};

use super::{
    invariants::Checked,
    world::{Sabotage, World},
};

const STEPS: usize = 200;
/// How many lines of a failed run's history are printed.
const HISTORY_LINES: usize = 60;

fn setting(name: &str) -> Option<u64> {
    env::var(name).ok().map(|value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

fn run(seed: u64, sabotage: Option<Sabotage>) -> (World, Checked) {
    let mut world = World::new(seed, sabotage);
    let verdict = (0..STEPS).try_for_each(|_| world.step());
    (world, verdict)
}

#[test]
fn a_200_is_true_and_a_stranger_gains_nothing_with_any_seed() {
    if let Some(seed) = setting("REGISTRAR_SEED") {
        let (world, verdict) = run(seed, None);
        println!("{}", world.history.join("\n"));
        return assert_eq!(verdict, Ok(()));
    }
    let mut seen = BTreeSet::new();
    for seed in 0..setting("REGISTRAR_SEEDS").unwrap_or(50) {
        let (world, verdict) = run(seed, None);
        if let Err(complaint) = verdict {
            let history = world.history[world.history.len().saturating_sub(HISTORY_LINES)..].join("\n");
            panic!("{history}\nseed {seed}: {complaint}\nREGISTRAR_SEED={seed} repeats this run");
        }
        seen.extend(world.seen);
    }
    // The runs are worth nothing unless they reach each of these.
    let expected = [
        "displacement",
        "forged source",
        "inherited address",
        "move by Service-Route",
        "move without a token",
        "overtaken REGISTER",
        "refused refresh",
        "turn to another flow",
    ];
    assert_eq!(seen, expected.into());
}

#[test]
fn the_checks_notice_a_fault_that_is_put_in() {
    for (sabotage, expected) in [
        (Sabotage::LeakCallIds, "a stranger is served"),
        (Sabotage::LoseLeads, "a 200 has left it deaf"),
        (Sabotage::ForgetSequenceNumbers, "an overtaken REGISTER has changed a binding"),
    ] {
        assert!((0..100).any(|seed| run(seed, Some(sabotage)).1 == Err(expected.into())), "{sabotage:?}");
    }
}

#[test]
fn a_seed_gives_the_same_run_each_time() {
    assert_eq!(run(1, None).0.history, run(1, None).0.history);
}
