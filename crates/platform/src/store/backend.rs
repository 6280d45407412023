use std::{ops::RangeInclusive, time::Duration};

use bytes::Bytes;
use futures::future::try_join_all;

use super::{Capacity, Lease, Millis, Result, Version, queue::Queues, shared::Sharing};

/// The operations of [`Store`](super::Store), which documents them, on bytes.
#[async_trait::async_trait]
pub(super) trait Backend: Queues + Sharing {
    async fn ping(&self) -> Result<()>;

    /// What to give [`Backend::await_replicas`] after some writes. `None` if no replica is to be waited for.
    async fn epoch(&self) -> Result<Option<u64>> {
        Ok(None)
    }

    async fn await_replicas(&self, _epoch: u64) -> Result<()> {
        Ok(())
    }

    async fn capacity(&self) -> Result<Option<Capacity>> {
        Ok(None)
    }

    async fn get(&self, key: &str) -> Result<Option<Bytes>>;

    async fn get_many(&self, keys: Vec<&str>) -> Result<Vec<Option<Bytes>>> {
        try_join_all(keys.into_iter().map(|key| self.get(key))).await
    }

    async fn put(&self, key: &str, value: Bytes, lifetime: Duration) -> Result<()>;
    async fn create(&self, key: &str, value: Bytes, lifetime: Duration) -> Result<Option<Bytes>>;
    async fn swap(
        &self,
        key: &str,
        expected: Option<Version>,
        value: Option<Bytes>,
        lifetime: Option<Duration>,
    ) -> Result<bool>;

    async fn map_put(
        &self,
        key: &str,
        fields: Vec<(String, Bytes)>,
        lifetime: Option<Duration>,
    ) -> Result<usize>;
    async fn map_get(&self, key: &str, name: &str) -> Result<Option<Bytes>>;
    async fn map_all(&self, key: &str) -> Result<Vec<(String, Bytes)>>;
    async fn map_remove(&self, key: &str, names: &[String]) -> Result<()>;

    async fn journal_append(&self, key: &str, value: Bytes, keep: usize) -> Result<()>;
    async fn journal_end(&self, key: &str) -> Result<u64>;
    async fn journal_read(&self, key: &str, after: u64) -> Result<Vec<(u64, Bytes)>>;

    async fn log_add(
        &self,
        key: &str,
        at: Millis,
        value: Bytes,
        oldest: Millis,
        lifetime: Duration,
    ) -> Result<()>;
    async fn log_read(
        &self,
        key: &str,
        span: RangeInclusive<Millis>,
        skip: usize,
        count: usize,
    ) -> Result<Vec<(Millis, Bytes)>>;

    async fn timer_count(&self, key: &str) -> Result<usize>;
    /// At least `limit` if there are so many, in any order and perhaps repeated.
    async fn timer_names(&self, key: &str, limit: usize) -> Result<Vec<String>>;
    async fn schedule(&self, key: &str, name: &str, at: Millis) -> Result<()>;
    async fn lease(
        &self,
        key: &str,
        now: Millis,
        until: Millis,
        limit: usize,
    ) -> Result<Vec<(String, Millis)>>;
    async fn release(&self, key: &str, lease: &Lease, next: Option<Millis>) -> Result<()>;
}
