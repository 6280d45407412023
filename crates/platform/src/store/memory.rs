//! The store in this process, for development. Nothing survives the process.

use std::{
    collections::{BTreeSet, HashMap, HashSet, VecDeque},
    ops::RangeInclusive,
    time::Duration,
};

use bytes::Bytes;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use tokio::time::Instant;

use super::{
    Backend, Lease, Millis, Result, Version,
    memory_queue::Queue,
    memory_shared::{Holders, Meter},
    stamp,
};

const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Memory {
    pub(super) records: Table<Bytes>,
    pub(super) holders: Table<Holders>,
    pub(super) meters: Table<Meter>,
    maps: Table<HashMap<String, Bytes>>,
    pub(super) queues: Table<Queue>,
    journals: Table<VecDeque<(u64, Bytes)>>,
    logs: Table<Log>,
    timers: Table<DueQueue>,
}

#[derive(Default)]
struct Log {
    in_order: BTreeSet<(Millis, Bytes)>,
    values: HashSet<Bytes>,
}

#[derive(Default)]
pub(super) struct Entry<V> {
    pub(super) value: V,
    pub(super) ends: Option<Instant>,
}

impl<V> Entry<V> {
    fn new(value: V, lifetime: Option<Duration>) -> Self {
        Self { value, ends: lifetime.map(|lifetime| Instant::now() + lifetime) }
    }

    pub(super) fn live_at_least(&mut self, lifetime: Duration) {
        self.ends = self.ends.max(Some(Instant::now() + lifetime));
    }
}

type Entries<V> = HashMap<String, Entry<V>>;

/// Entries, and when all of them were last checked for expiry.
#[derive(Default)]
pub(super) struct Table<V>(Mutex<(Entries<V>, Option<Instant>)>);

impl<V: Default> Table<V> {
    /// The entries, among which `key` is present only if it has not expired.
    pub(super) fn lock(&self, key: &str) -> MappedMutexGuard<'_, Entries<V>> {
        let now = Instant::now();
        let has_ended = |entry: &Entry<V>| entry.ends.is_some_and(|end| end <= now);
        MutexGuard::map(self.0.lock(), |(entries, swept)| {
            if swept.is_none_or(|at| at + SWEEP_INTERVAL <= now) {
                entries.retain(|_, entry| !has_ended(entry));
                *swept = Some(now);
            } else if entries.get(key).is_some_and(has_ended) {
                entries.remove(key);
            }
            entries
        })
    }

    pub(super) fn view<R: Default>(&self, key: &str, look: impl FnOnce(&V) -> R) -> Result<R> {
        Ok(self.lock(key).get(key).map(|entry| look(&entry.value)).unwrap_or_default())
    }

    fn edit<R>(&self, key: &str, change: impl FnOnce(&mut Entry<V>) -> R) -> Result<R> {
        Ok(change(self.lock(key).entry(key.into()).or_default()))
    }

    /// `change` says whether the entry is now empty, and so is to go.
    pub(super) fn shrink(&self, key: &str, change: impl FnOnce(&mut V) -> bool) -> Result<()> {
        let mut entries = self.lock(key);
        if entries.get_mut(key).is_some_and(|entry| change(&mut entry.value)) {
            entries.remove(key);
        }
        Ok(())
    }
}

#[derive(Default)]
struct DueQueue {
    in_order: BTreeSet<(Millis, String)>,
    due_at: HashMap<String, Millis>,
    leased_until: HashMap<String, Millis>,
}

impl DueQueue {
    fn schedule(&mut self, name: &str, at: Millis) {
        let due = self.due_at.entry(name.into()).or_insert(at);
        self.in_order.remove(&(*due, name.into()));
        *due = at.min(*due);
        self.in_order.insert((*due, name.into()));
    }

    fn lease(&mut self, now: Millis, until: Millis, limit: usize) -> Vec<(String, Millis)> {
        let lapsed: Vec<_> = self.leased_until.extract_if(|_, end| *end <= now).collect();
        lapsed.into_iter().for_each(|(name, end)| self.schedule(&name, end));
        let due = self.in_order.iter().take_while(|(at, _)| *at <= now);
        let taken: Vec<_> =
            due.filter(|(_, name)| !self.leased_until.contains_key(name)).take(limit).cloned().collect();
        for entry in &taken {
            self.in_order.remove(entry);
            self.due_at.remove(&entry.1);
            self.leased_until.insert(entry.1.clone(), until);
        }
        taken.into_iter().map(|(due, name)| (name, due)).collect()
    }
}

#[async_trait::async_trait]
impl Backend for Memory {
    async fn ping(&self) -> Result<()> {
        Ok(())
    }

    async fn get(&self, key: &str) -> Result<Option<Bytes>> {
        self.records.view(key, |value| Some(value.clone()))
    }

    async fn put(&self, key: &str, value: Bytes, lifetime: Duration) -> Result<()> {
        self.records.edit(key, |entry| *entry = Entry::new(value, Some(lifetime)))
    }

    async fn create(&self, key: &str, value: Bytes, lifetime: Duration) -> Result<Option<Bytes>> {
        let mut records = self.records.lock(key);
        let existing = records.get(key).map(|entry| entry.value.clone());
        records.entry(key.into()).or_insert_with(|| Entry::new(value, Some(lifetime)));
        Ok(existing)
    }

    async fn swap(
        &self,
        key: &str,
        expected: Option<Version>,
        value: Option<Bytes>,
        lifetime: Option<Duration>,
    ) -> Result<bool> {
        let mut records = self.records.lock(key);
        let current = records.get(key).and_then(|entry| entry.value.first_chunk());
        if current.map(|bytes| Version(u64::from_be_bytes(*bytes))) != expected {
            return Ok(false);
        }
        match value {
            Some(value) => records.insert(key.into(), Entry::new(value, lifetime)),
            None => records.remove(key),
        };
        Ok(true)
    }

    async fn map_put(
        &self,
        key: &str,
        fields: Vec<(String, Bytes)>,
        lifetime: Option<Duration>,
    ) -> Result<usize> {
        self.maps.edit(key, |map| {
            lifetime.into_iter().for_each(|lifetime| map.live_at_least(lifetime));
            for (name, value) in fields {
                if !map.value.get(&name).is_some_and(|old| stamp::is_outdated(&value, old)) {
                    map.value.insert(name, value);
                }
            }
            map.value.len()
        })
    }

    async fn map_get(&self, key: &str, name: &str) -> Result<Option<Bytes>> {
        self.maps.view(key, |map| map.get(name).cloned())
    }

    async fn map_all(&self, key: &str) -> Result<Vec<(String, Bytes)>> {
        self.maps.view(key, |map| map.iter().map(|(name, value)| (name.clone(), value.clone())).collect())
    }

    async fn map_remove(&self, key: &str, names: &[String]) -> Result<()> {
        self.maps.shrink(key, |map| {
            names.iter().for_each(|name| drop(map.remove(name)));
            map.is_empty()
        })
    }

    async fn journal_append(&self, key: &str, value: Bytes, keep: usize) -> Result<()> {
        self.journals.edit(key, |Entry { value: journal, .. }| {
            journal.push_back((journal.back().map_or(1, |(last, _)| last + 1), value));
            journal.drain(..journal.len().saturating_sub(keep));
        })
    }

    async fn journal_end(&self, key: &str) -> Result<u64> {
        self.journals.view(key, |journal| journal.back().map_or(0, |(last, _)| *last))
    }

    async fn journal_read(&self, key: &str, after: u64) -> Result<Vec<(u64, Bytes)>> {
        self.journals
            .view(key, |journal| journal.iter().filter(|(number, _)| *number > after).cloned().collect())
    }

    async fn log_add(
        &self,
        key: &str,
        at: Millis,
        value: Bytes,
        oldest: Millis,
        lifetime: Duration,
    ) -> Result<()> {
        self.logs.edit(key, |log| {
            log.live_at_least(lifetime);
            let Log { in_order, values } = &mut log.value;
            let kept = in_order.split_off(&(oldest, Bytes::new()));
            std::mem::replace(in_order, kept).iter().for_each(|(_, forgotten)| _ = values.remove(forgotten));
            if values.insert(value.clone()) {
                in_order.insert((at, value));
            }
        })
    }

    async fn log_read(
        &self,
        key: &str,
        span: RangeInclusive<Millis>,
        skip: usize,
        count: usize,
    ) -> Result<Vec<(Millis, Bytes)>> {
        self.logs.view(key, |log| {
            log.in_order
                .iter()
                .rev()
                .filter(|(at, _)| span.contains(at))
                .skip(skip)
                .take(count)
                .cloned()
                .collect()
        })
    }

    async fn timer_count(&self, key: &str) -> Result<usize> {
        self.timers.view(key, |timers| timers.due_at.len() + timers.leased_until.len())
    }

    async fn timer_names(&self, key: &str, _limit: usize) -> Result<Vec<String>> {
        self.timers
            .view(key, |timers| timers.due_at.keys().chain(timers.leased_until.keys()).cloned().collect())
    }

    async fn schedule(&self, key: &str, name: &str, at: Millis) -> Result<()> {
        self.timers.edit(key, |timers| timers.value.schedule(name, at))
    }

    async fn lease(
        &self,
        key: &str,
        now: Millis,
        until: Millis,
        limit: usize,
    ) -> Result<Vec<(String, Millis)>> {
        self.timers.edit(key, |timers| timers.value.lease(now, until, limit))
    }

    async fn release(&self, key: &str, lease: &Lease, next: Option<Millis>) -> Result<()> {
        self.timers.edit(key, |Entry { value: timers, .. }| {
            if timers.leased_until.get(&lease.name) == Some(&lease.until) {
                timers.leased_until.remove(&lease.name);
            }
            next.into_iter().for_each(|at| timers.schedule(&lease.name, at));
        })
    }
}
