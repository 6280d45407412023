//! State that all processes share, in Redis or in this process.
//!
//! Values are protobuf. Every operation is atomic and touches one Redis Cluster slot.

mod backend;
mod memory;
mod memory_queue;
mod memory_shared;
mod millis;
mod queue;
mod redis;
mod redis_barrier;
mod redis_gather;
mod redis_link;
mod redis_queue;
mod redis_shared;
mod shared;
mod stamp;

use std::{
    marker::PhantomData,
    ops::RangeInclusive,
    sync::Arc,
    time::{Duration, SystemTime},
};

use backend::Backend;
use bytes::{Buf, BufMut, Bytes};
use millis::Millis;
use prost::Message;
pub use queue::{Band, Flow, Front, Push, Pushed, Queued, Selection, Size, Tail};
pub use redis_link::{RedisConfig, Topology};
pub use shared::MeterKey;

/// Attempts at one compare-and-swap before it counts as an outage.
const MAX_UPDATE_ATTEMPTS: u64 = 64;
const MAX_KEYS_AT_ONCE: usize = 512;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("Redis: {0}")]
    Redis(#[from] ::redis::RedisError),
    #[error("the stored value of {0} cannot be decoded")]
    Corrupt(String),
    #[error("too many writers are changing {0} at once")]
    Contention(String),
}

impl From<StoreError> for tonic::Status {
    fn from(error: StoreError) -> Self {
        crate::Outage::from(error).into()
    }
}

type Result<T> = std::result::Result<T, StoreError>;

macro_rules! keys {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        pub struct $name<T>(String, PhantomData<fn() -> T>);

        impl<T> $name<T> {
            pub fn new(name: String) -> Self {
                Self(name, PhantomData)
            }
        }
    )*};
}

keys! {
    /// One value, with compare-and-swap and expiry.
    RecordKey,
    /// Values by name, which expire together.
    MapKey,
    /// Distinct values, by priority and then in order of arrival.
    QueueKey,
    /// The latest values of a numbered series.
    JournalKey,
    /// Distinct values, by time.
    LogKey,
}

/// A due-time queue with leases. [`crate::timers::Timers`] drives one.
#[derive(Debug, Clone, Copy)]
pub struct TimerKey(pub &'static str);

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Lease {
    pub name: String,
    /// When it fell due.
    pub due: SystemTime,
    until: Millis,
}

/// Tells one write of a record from every other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Version(u64);

/// What to do with a record.
pub enum Change<T> {
    Keep,
    /// The new value, and how long it lasts. `None` is for ever.
    Put(T, Option<Duration>),
    Delete,
}

/// The memory of a store that has a limit.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Capacity {
    pub bytes: u64,
    /// The share that is in use, on the fullest node.
    pub used: f64,
}

#[derive(Clone)]
pub struct Store(Arc<dyn Backend>);

impl Store {
    pub fn in_memory() -> Self {
        Self(Arc::new(memory::Memory::default()))
    }

    /// Connects when it is first used, and again whenever the connection is lost.
    pub fn redis(url: &str, namespace: &str) -> Result<Self> {
        Self::redis_with(&RedisConfig { url: url.into(), ..RedisConfig::default() }, namespace)
    }

    pub fn redis_with(config: &RedisConfig, namespace: &str) -> Result<Self> {
        Ok(Self(Arc::new(redis::Redis::new(config, namespace)?)))
    }

    pub async fn ping(&self) -> Result<()> {
        self.0.ping().await
    }

    /// `None` if it has no limit.
    pub async fn capacity(&self) -> Result<Option<Capacity>> {
        self.0.capacity().await
    }

    /// For writes that are about to be the only copy of something. Where [`RedisConfig::replicas`] is set, it
    /// succeeds only once that many replicas have them. After a failure they may have been made or not.
    pub async fn replicated<T, E: From<StoreError>>(
        &self,
        writes: impl Future<Output = std::result::Result<T, E>>,
    ) -> std::result::Result<T, E> {
        let epoch = self.0.epoch().await?;
        let outcome = writes.await?;
        if let Some(epoch) = epoch {
            self.0.await_replicas(epoch).await?;
        }
        Ok(outcome)
    }

    pub async fn get_versioned<T: Message + Default>(
        &self,
        key: &RecordKey<T>,
    ) -> Result<Option<(Version, T)>> {
        self.0.get(&key.0).await?.map(|bytes| decode_record(&key.0, bytes)).transpose()
    }

    pub async fn get<T: Message + Default>(&self, key: &RecordKey<T>) -> Result<Option<T>> {
        Ok(self.get_versioned(key).await?.map(|(_, value)| value))
    }

    /// An absent record reads as an empty one.
    pub async fn read<T: Message + Default>(&self, key: &RecordKey<T>) -> Result<T> {
        Ok(self.get(key).await?.unwrap_or_default())
    }

    pub async fn get_many<T: Message + Default>(&self, keys: Vec<RecordKey<T>>) -> Result<Vec<Option<T>>> {
        let mut values = Vec::with_capacity(keys.len());
        for keys in keys.chunks(MAX_KEYS_AT_ONCE) {
            let found = self.0.get_many(keys.iter().map(|key| &*key.0).collect()).await?;
            for (key, bytes) in keys.iter().zip(found) {
                values.push(
                    bytes.map(|bytes| decode_record(&key.0, bytes)).transpose()?.map(|(_, value)| value),
                );
            }
        }
        Ok(values)
    }

    pub async fn put<T: Message>(&self, key: &RecordKey<T>, value: &T, lifetime: Duration) -> Result<()> {
        self.0.put(&key.0, encode_record(value), lifetime).await
    }

    /// Writes the record if it is absent. Otherwise returns what is there.
    pub async fn create<T: Message + Default>(
        &self,
        key: &RecordKey<T>,
        value: &T,
        lifetime: Duration,
    ) -> Result<Option<T>> {
        let existing = self.0.create(&key.0, encode_record(value), lifetime).await?;
        existing.map(|bytes| Ok(decode_record(&key.0, bytes)?.1)).transpose()
    }

    /// Makes the change if the record is still at `expected`, where `None` means absent.
    pub async fn swap<T: Message>(
        &self,
        key: &RecordKey<T>,
        expected: Option<Version>,
        change: Change<T>,
    ) -> Result<bool> {
        match change {
            Change::Keep => Ok(true),
            Change::Put(value, lifetime) => {
                self.0.swap(&key.0, expected, Some(encode_record(&value)), lifetime).await
            }
            Change::Delete => self.0.swap(&key.0, expected, None, None).await,
        }
    }

    /// Reads, decides and swaps, again if another writer came between. An absent record reads as empty.
    pub async fn update<T: Message + Default, R>(
        &self,
        key: &RecordKey<T>,
        mut decide: impl FnMut(T) -> (Change<T>, R),
    ) -> Result<R> {
        let mut contention = Contention::default();
        loop {
            let (version, value) = self.get_versioned(key).await?.unzip();
            let (change, result) = decide(value.unwrap_or_default());
            if self.swap(key, version, change).await? {
                return Ok(result);
            }
            contention.back_off(key).await?;
        }
    }

    /// Returns how many fields the map then has. A lifetime never shortens the one that the map has.
    pub async fn map_put<T: Message>(
        &self,
        key: &MapKey<T>,
        fields: Vec<(String, T)>,
        lifetime: Option<Duration>,
    ) -> Result<usize> {
        let fields = fields.into_iter().map(|(name, value)| (name, value.encode_to_vec().into())).collect();
        self.0.map_put(&key.0, fields, lifetime).await
    }

    /// The same for values that may come out of order. Each has a time, and does not replace one with a later time.
    pub async fn map_put_latest<T: Message>(
        &self,
        key: &MapKey<T>,
        fields: Vec<(String, u64, T)>,
        lifetime: Option<Duration>,
    ) -> Result<usize> {
        let fields = fields.into_iter().map(|(name, at, value)| (name, stamp::stamped(at, &value))).collect();
        self.0.map_put(&key.0, fields, lifetime).await
    }

    pub async fn map_get<T: Message + Default>(&self, key: &MapKey<T>, name: &str) -> Result<Option<T>> {
        self.0.map_get(&key.0, name).await?.map(|bytes| decode(&key.0, bytes)).transpose()
    }

    /// In no particular order.
    pub async fn map_all<T: Message + Default>(&self, key: &MapKey<T>) -> Result<Vec<(String, T)>> {
        self.0
            .map_all(&key.0)
            .await?
            .into_iter()
            .map(|(name, bytes)| Ok((name, decode(&key.0, bytes)?)))
            .collect()
    }

    pub async fn map_remove<T>(&self, key: &MapKey<T>, names: &[String]) -> Result<()> {
        if names.is_empty() { Ok(()) } else { self.0.map_remove(&key.0, names).await }
    }

    /// Numbers the value one above the last, and forgets all but the latest `keep`.
    pub async fn journal_append<T: Message>(
        &self,
        key: &JournalKey<T>,
        value: &T,
        keep: usize,
    ) -> Result<()> {
        self.0.journal_append(&key.0, value.encode_to_vec().into(), keep).await
    }

    /// The number of the latest value, or 0.
    pub async fn journal_end<T>(&self, key: &JournalKey<T>) -> Result<u64> {
        self.0.journal_end(&key.0).await
    }

    /// The values that are still kept and are numbered above `after`.
    pub async fn journal_read<T: Message + Default>(
        &self,
        key: &JournalKey<T>,
        after: u64,
    ) -> Result<Vec<(u64, T)>> {
        let entries = self.0.journal_read(&key.0, after).await?;
        entries.into_iter().map(|(number, bytes)| Ok((number, decode(&key.0, bytes)?))).collect()
    }

    /// Adds a value to a log, under a time that need not be later than the others. Adding one again changes
    /// nothing, and each is forgotten once it is older than `lifetime`.
    pub async fn log_add<T: Message>(
        &self,
        key: &LogKey<T>,
        at: impl Into<SystemTime>,
        value: &T,
        lifetime: Duration,
    ) -> Result<()> {
        let at = Millis::of(at);
        let oldest = Millis(at.0.saturating_sub(lifetime.as_millis() as u64));
        self.0.log_add(&key.0, at, value.encode_to_vec().into(), oldest, lifetime).await
    }

    /// The values within `span`, newest first, without the first `skip` of them.
    pub async fn log_read<T: Message + Default>(
        &self,
        key: &LogKey<T>,
        span: RangeInclusive<impl Into<SystemTime>>,
        skip: usize,
        count: usize,
    ) -> Result<Vec<(SystemTime, T)>> {
        let (first, last) = span.into_inner();
        self.0
            .log_read(&key.0, Millis::of(first)..=Millis::of(last), skip, count)
            .await?
            .into_iter()
            .map(|(at, bytes)| Ok((at.time(), decode(&key.0, bytes)?)))
            .collect()
    }

    /// Sets a timer, or brings it forward. Setting one that is leased makes it fire again afterwards.
    pub async fn schedule(&self, key: &TimerKey, name: &str, at: impl Into<SystemTime>) -> Result<()> {
        self.0.schedule(key.0, name, Millis::of(at)).await
    }

    /// Takes timers that are due and not leased, earliest first. One that is not released in time is due again.
    pub async fn lease(
        &self,
        key: &TimerKey,
        now: impl Into<SystemTime>,
        term: Duration,
        limit: usize,
    ) -> Result<Vec<Lease>> {
        let now = Millis::of(now);
        let until = Millis(now.0.saturating_add(term.as_millis() as u64));
        Ok(self
            .0
            .lease(key.0, now, until, limit)
            .await?
            .into_iter()
            .map(|(name, due)| Lease { name, due: due.time(), until })
            .collect())
    }

    /// How many timers are set or leased. One that is both counts twice.
    pub async fn timer_count(&self, key: &TimerKey) -> Result<usize> {
        self.0.timer_count(key.0).await
    }

    /// The names of up to `limit` timers that are set or leased, in alphabetical order.
    pub async fn timer_names(&self, key: &TimerKey, limit: usize) -> Result<Vec<String>> {
        let mut names = self.0.timer_names(key.0, limit).await?;
        names.sort();
        names.dedup();
        names.truncate(limit);
        Ok(names)
    }

    /// Ends the lease, unless another has replaced it, and sets the timer for `next`.
    pub async fn release(&self, key: &TimerKey, lease: &Lease, next: Option<SystemTime>) -> Result<()> {
        self.0.release(key.0, lease, next.map(Millis::of)).await
    }
}

/// Spaces out and bounds the attempts at one compare-and-swap.
#[derive(Default)]
pub struct Contention {
    attempts: u64,
}

impl Contention {
    pub async fn back_off<T>(&mut self, key: &RecordKey<T>) -> Result<()> {
        self.attempts += 1;
        if self.attempts == MAX_UPDATE_ATTEMPTS {
            return Err(StoreError::Contention(key.0.clone()));
        }
        tokio::time::sleep(Duration::from_millis(random() % (2 * self.attempts))).await;
        Ok(())
    }
}

fn random() -> u64 {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    high ^ low
}

/// A record is its version in eight bytes, then its value.
fn encode_record(value: &impl Message) -> Bytes {
    let mut bytes = Vec::with_capacity(8 + value.encoded_len());
    bytes.put_u64(random());
    value.encode_raw(&mut bytes);
    bytes.into()
}

fn decode_record<T: Message + Default>(key: &str, mut bytes: Bytes) -> Result<(Version, T)> {
    let version = bytes.try_get_u64().map_err(|_| StoreError::Corrupt(key.into()))?;
    Ok((Version(version), decode(key, bytes)?))
}

fn decode<T: Message + Default>(key: &str, bytes: Bytes) -> Result<T> {
    T::decode(bytes).map_err(|_| StoreError::Corrupt(key.into()))
}

fn encode_all(values: &[impl Message]) -> Vec<Bytes> {
    values.iter().map(|value| value.encode_to_vec().into()).collect()
}
