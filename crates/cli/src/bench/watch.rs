//! What other processes on this machine have used, by Linux's own account.

use std::{fs, str::FromStr};

use anyhow::Context;
use serde_json::{Value, json};

use super::rounded;

#[derive(Clone)]
pub(super) struct Watched {
    name: String,
    pid: u32,
}

impl FromStr for Watched {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text.split_once('=').and_then(|(name, pid)| Some((name.into(), pid.parse().ok()?)));
        parts.map(|(name, pid)| Self { name, pid }).ok_or("expected NAME=PID")
    }
}

/// For each process that is watched, with its descendants: nanoseconds of CPU time, and kB of memory.
pub(super) struct Usage(Vec<(String, u64, u64)>);

impl Usage {
    pub(super) fn now(watched: &[Watched]) -> anyhow::Result<Self> {
        let all: Vec<(u32, u32)> = if watched.is_empty() { Vec::new() } else { processes_and_parents()? };
        let measure = |Watched { name, pid }: &Watched| {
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

    /// By process, in milliseconds.
    pub(super) fn cpu_since(&self, earlier: &Self) -> Value {
        let spent = |((name, now, _), (_, then, _)): (&(String, u64, u64), &(String, u64, u64))| {
            (name.clone(), json!(rounded(now.saturating_sub(*then) as f64 / 1e6)))
        };
        Value::Object(self.0.iter().zip(&earlier.0).map(spent).collect())
    }

    pub(super) fn memory(&self) -> Value {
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

/// Of the threads that are alive, in user and kernel mode.
fn cpu_nanos(pid: u32) -> Option<u64> {
    let of_thread = |thread: fs::DirEntry| {
        fs::read_to_string(thread.path().join("schedstat")).ok()?.split(' ').next()?.parse::<u64>().ok()
    };
    Some(fs::read_dir(format!("/proc/{pid}/task")).ok()?.flatten().filter_map(of_thread).sum())
}

/// The proportional set size, which counts shared pages once over a family of processes.
fn memory_kb(pid: u32) -> Option<u64> {
    let text = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).ok()?;
    text.lines().find_map(|line| line.strip_prefix("Pss:"))?.split_whitespace().next()?.parse().ok()
}
