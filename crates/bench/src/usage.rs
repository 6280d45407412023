//! Reads from `/proc` how much CPU time and memory other processes on this machine have used.

use std::{fs, str::FromStr};

use anyhow::Context;
use serde_json::{Value, json};

use crate::rounded;

/// A process whose usage is counted, with that of its descendants. It is parsed from `NAME=PID`.
#[derive(Clone)]
pub struct WatchedProcess {
    name: String,
    pid: u32,
}

impl FromStr for WatchedProcess {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text.split_once('=').and_then(|(name, pid)| Some((name.into(), pid.parse().ok()?)));
        parts.map(|(name, pid)| Self { name, pid }).ok_or("expected NAME=PID")
    }
}

/// The name, nanoseconds of CPU time and kB of memory of each watched process.
pub(crate) struct Usage(Vec<(String, u64, u64)>);

impl Usage {
    pub(crate) fn now(watched: &[WatchedProcess]) -> anyhow::Result<Self> {
        let all: Vec<(u32, u32)> = if watched.is_empty() { Vec::new() } else { processes_and_parents()? };
        let measure = |WatchedProcess { name, pid }: &WatchedProcess| {
            let (mut family, mut done) = (vec![*pid], 0);
            while let Some(&next) = family.get(done) {
                family.extend(all.iter().filter(|(_, parent)| *parent == next).map(|(child, _)| child));
                done += 1;
            }
            cpu_nanos(*pid).with_context(|| format!("there is no process {pid} to watch as {name}"))?;
            let sum = |read: fn(u32) -> Option<u64>| family.iter().filter_map(|pid| read(*pid)).sum();
            Ok((name.clone(), sum(cpu_nanos), sum(memory_kb)))
        };
        watched.iter().map(measure).collect::<anyhow::Result<_>>().map(Self)
    }

    /// Returns the milliseconds of CPU time that each process has used.
    pub(crate) fn cpu_since(&self, earlier: &Self) -> Value {
        let spent = |((name, now, _), (_, then, _)): (&(String, u64, u64), &(String, u64, u64))| {
            (name.clone(), json!(rounded(now.saturating_sub(*then) as f64 / 1e6)))
        };
        Value::Object(self.0.iter().zip(&earlier.0).map(spent).collect())
    }

    pub(crate) fn memory(&self) -> Value {
        Value::Object(self.0.iter().map(|(name, _, kb)| (name.clone(), json!(kb))).collect())
    }
}

fn processes_and_parents() -> anyhow::Result<Vec<(u32, u32)>> {
    let with_parent = |entry: fs::DirEntry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        let stat = fs::read_to_string(entry.path().join("stat")).ok()?;
        Some((pid, stat.rsplit_once(')')?.1.split_whitespace().nth(1)?.parse().ok()?))
    };
    Ok(fs::read_dir("/proc").context("--watch needs /proc")?.flatten().filter_map(with_parent).collect())
}

/// Returns the user and kernel time of the threads that are alive.
fn cpu_nanos(pid: u32) -> Option<u64> {
    let of_thread = |thread: fs::DirEntry| {
        fs::read_to_string(thread.path().join("schedstat")).ok()?.split(' ').next()?.parse::<u64>().ok()
    };
    Some(fs::read_dir(format!("/proc/{pid}/task")).ok()?.flatten().filter_map(of_thread).sum())
}

/// Returns the proportional set size, which counts shared pages once over a family of processes.
fn memory_kb(pid: u32) -> Option<u64> {
    let text = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).ok()?;
    text.lines().find_map(|line| line.strip_prefix("Pss:"))?.split_whitespace().next()?.parse().ok()
}
