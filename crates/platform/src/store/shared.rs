//! Records that last only while someone holds them, and meters that add up what is held.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use prost::Message;

use super::{Millis, RecordKey, Result, Store, encode_record};

/// A sum of named amounts, each of which ends at its own time.
pub struct MeterKey(pub String);

/// One amount to write. Without a lifetime, it changes only an amount that is there.
pub(super) struct Amount<'a> {
    pub(super) name: &'a str,
    pub(super) value: u64,
    pub(super) lifetime: Option<Duration>,
}

/// These operations of [`Store`], which documents them, on bytes.
#[async_trait::async_trait]
pub(super) trait Sharing: Send + Sync {
    async fn share(&self, key: &str, value: Bytes, holders: &[String], lifetime: Duration) -> Result<usize>;
    async fn unshare(&self, key: &str, holders: &[String]) -> Result<usize>;
    /// Returns the sum afterwards.
    async fn meter(&self, key: &str, now: Millis, amount: Option<Amount<'_>>) -> Result<u64>;
}

impl Store {
    /// Writes the record if it is absent, and adds its holders. Returns how many it then has. A lifetime never
    /// shortens the one that the record has.
    pub async fn share<T: Message>(
        &self,
        key: &RecordKey<T>,
        value: &T,
        holders: &[String],
        lifetime: Duration,
    ) -> Result<usize> {
        self.0.share(&key.0, encode_record(value), holders, lifetime).await
    }

    /// Returns how many holders are left. With none, the record is deleted, unless [`Store::put`] has written it.
    pub async fn unshare<T>(&self, key: &RecordKey<T>, holders: &[String]) -> Result<usize> {
        self.0.unshare(&key.0, holders).await
    }

    /// Adds an amount, or replaces the one of that name. It counts for at least `lifetime`.
    pub async fn meter_put(&self, key: &MeterKey, name: &str, value: u64, lifetime: Duration) -> Result<()> {
        self.meter(key, Some(Amount { name, value, lifetime: Some(lifetime) })).await.map(drop)
    }

    /// Replaces an amount if it is there. An amount of 0 is removed.
    pub async fn meter_update(&self, key: &MeterKey, name: &str, value: u64) -> Result<()> {
        self.meter(key, Some(Amount { name, value, lifetime: None })).await.map(drop)
    }

    pub async fn meter_sum(&self, key: &MeterKey) -> Result<u64> {
        self.meter(key, None).await
    }

    async fn meter(&self, key: &MeterKey, amount: Option<Amount<'_>>) -> Result<u64> {
        self.0.meter(&key.0, Millis::of(SystemTime::now()), amount).await
    }
}
