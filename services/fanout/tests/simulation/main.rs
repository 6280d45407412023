//! Runs the delivery engine against model clients, bus and store, in virtual time and from a seed.
//!
//! Each run has traffic, clients that come and go, and mostly faults. When all is quiet again, `checks` judges it.
//! `SIMULATION_SEED=N` repeats one run and prints its whole history. `make test-simulation` makes the long run.
#![cfg(test)]

mod bus;
mod checks;
mod clients;
mod dice;
mod faults;
mod processes;
mod store;
mod traffic;
mod world;

use std::{
    env,
    sync::atomic::{AtomicU64, Ordering},
    thread,
};

use world::{Totals, World};

/// How many lines of a failed run's history are printed.
const HISTORY_LINES: usize = 150;

fn setting(name: &str) -> Option<u64> {
    env::var(name).ok().map(|value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// Runs the seed again, and tells what happened to those whom its first complaint is about.
fn explain(seed: u64, letters: u64) -> String {
    let world = World::run(seed, letters, true);
    let (complaint, names) =
        world.checks.complaints.first().cloned().expect("a seed gives the same run each time");
    let is_relevant = |line: &&String| line.contains("FAULT") || names.iter().any(|name| line.contains(name));
    let lines: Vec<_> = world.history.iter().filter(is_relevant).map(String::as_str).collect();
    let history = lines[lines.len().saturating_sub(HISTORY_LINES)..].join("\n");
    format!(
        "{history}\nseed {seed}: {complaint}\nSIMULATION_SEED={seed} SIMULATION_LETTERS={letters} repeats this run"
    )
}

#[test]
fn every_seed_keeps_the_promise() {
    let letters = setting("SIMULATION_LETTERS").unwrap_or(60);
    if let Some(seed) = setting("SIMULATION_SEED") {
        let world = World::run(seed, letters, true);
        println!("{}", world.history.join("\n"));
        return assert_eq!(world.checks.complaints, []);
    }
    let first = setting("SIMULATION_FIRST_SEED").unwrap_or(0);
    let (next, end) = (AtomicU64::new(first), first + setting("SIMULATION_SEEDS").unwrap_or(1000));
    let work = || {
        let seeds =
            std::iter::from_fn(|| Some(next.fetch_add(1, Ordering::Relaxed)).filter(|seed| *seed < end));
        let outcome = |seed| {
            let world = World::run(seed, letters, false);
            (seed, world.totals, world.checks.complaints.into_iter().next())
        };
        seeds.map(outcome).collect::<Vec<_>>()
    };
    let mut runs: Vec<_> = thread::scope(|scope| {
        let threads: Vec<_> =
            (0..thread::available_parallelism().map_or(1, usize::from)).map(|_| scope.spawn(work)).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    runs.sort_by_key(|(seed, ..)| *seed);
    let totals = runs.iter().fold(Totals::default(), |sum, (_, totals, _)| sum + *totals);
    println!("{} seeds: {totals:?}", runs.len());
    let failed: Vec<_> =
        runs.iter().filter_map(|(seed, _, complaint)| Some((*seed, &complaint.as_ref()?.0))).collect();
    if let Some((seed, _)) = failed.first() {
        failed.iter().take(20).for_each(|(seed, complaint)| println!("seed {seed}: {complaint}"));
        panic!("{} of {} seeds failed. The first:\n{}", failed.len(), runs.len(), explain(*seed, letters));
    }
    // The runs are worth nothing unless they reach each way that a letter can take.
    let Totals { parked, expired, refused, evicted, duplicates_dropped, notices, faults, .. } = totals;
    assert!(
        [parked, expired, refused, evicted, duplicates_dropped, notices, faults]
            .iter()
            .all(|count| *count > 0)
    );
}

#[test]
fn a_seed_gives_the_same_run_each_time() {
    for seed in 0..8 {
        assert_eq!(World::run(seed, 60, true).history, World::run(seed, 60, true).history);
    }
}
