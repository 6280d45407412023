//! Shared records and meters in this process.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    time::Duration,
};

use bytes::Bytes;

use super::{
    Millis, Result,
    memory::{Entry, Memory},
    shared::{Amount, Sharing},
};

#[derive(Default)]
pub(super) struct Holders {
    names: HashSet<String>,
    /// The version of the record that they were counted for.
    version: Option<Bytes>,
}

#[derive(Default)]
pub(super) struct Meter {
    amounts: HashMap<String, (u64, Millis)>,
    by_end: BTreeSet<(Millis, String)>,
    sum: u64,
}

impl Meter {
    fn take(&mut self, name: &str) -> Option<Millis> {
        let (value, end) = self.amounts.remove(name)?;
        self.by_end.remove(&(end, name.into()));
        self.sum -= value;
        Some(end)
    }
}

#[async_trait::async_trait]
impl Sharing for Memory {
    async fn share(&self, key: &str, value: Bytes, names: &[String], lifetime: Duration) -> Result<usize> {
        let (mut records, mut all_holders) = (self.records.lock(key), self.holders.lock(key));
        let holders = all_holders.entry(key.into()).or_default();
        let record = records.entry(key.into()).or_insert_with(|| {
            holders.value.version = Some(value.slice(..8));
            Entry { value, ends: None }
        });
        record.live_at_least(lifetime);
        holders.live_at_least(lifetime);
        holders.value.names.extend(names.iter().cloned());
        Ok(holders.value.names.len())
    }

    async fn unshare(&self, key: &str, names: &[String]) -> Result<usize> {
        let (mut records, mut left) = (self.records.lock(key), 0);
        self.holders.shrink(key, |holders| {
            names.iter().for_each(|name| _ = holders.names.remove(name));
            left = holders.names.len();
            if left == 0 && records.get(key).map(|record| record.value.slice(..8)) == holders.version {
                records.remove(key);
            }
            left == 0
        })?;
        Ok(left)
    }

    async fn meter(&self, key: &str, now: Millis, amount: Option<Amount<'_>>) -> Result<u64> {
        let mut meters = self.meters.lock(key);
        let entry = meters.entry(key.into()).or_default();
        amount.iter().filter_map(|amount| amount.lifetime).for_each(|lifetime| entry.live_at_least(lifetime));
        let meter = &mut entry.value;
        while let Some((_, name)) = meter.by_end.first().filter(|(end, _)| *end <= now).cloned() {
            meter.take(&name);
        }
        if let Some(Amount { name, value, lifetime }) = amount {
            let asked = lifetime.map(|lifetime| Millis(now.0.saturating_add(lifetime.as_millis() as u64)));
            if let Some(end) = meter.take(name).max(asked).filter(|_| value > 0) {
                meter.amounts.insert(name.into(), (value, end));
                meter.by_end.insert((end, name.into()));
                meter.sum += value;
            }
        }
        let sum = meter.sum;
        if sum == 0 {
            meters.remove(key);
        }
        Ok(sum)
    }
}
