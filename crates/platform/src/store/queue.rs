//! Queues of distinct values, by priority and then by arrival. Each value belongs to a flow, as in fair queueing, so
//! that a reader can pass over one flow and find the largest without reading the rest.

use std::{ops::RangeInclusive, time::Duration};

use bytes::Bytes;
use prost::Message;

use super::{QueueKey, Result, Store, decode, encode_all};

/// The priorities that an operation looks at.
pub type Band = RangeInclusive<u16>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Flow {
    pub priority: u16,
    /// While a queue has values that were written without a flow, all of one priority are read as flow 0.
    pub id: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Size {
    pub count: usize,
    pub weight: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Queued<T> {
    pub value: T,
    pub flow: Flow,
    /// Empty for a value that was written without a flow.
    pub note: Bytes,
}

/// How values are to be added to one flow.
pub struct Push {
    pub flow: Flow,
    /// Kept beside each value. It is no part of the value's identity.
    pub note: Bytes,
    /// The flow grows no larger, but an empty one takes any value.
    pub limit: Size,
    /// Whose size to return.
    pub band: Band,
    /// It never shortens the one that the queue has.
    pub lifetime: Duration,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pushed {
    /// It is now the first in its flow.
    First,
    Behind,
    AlreadyThere,
    Full,
    /// The queue that it was to be copied from does not have it, or has one before it that is yet to be copied.
    NotInSource,
}

/// Which values to read from the front of a queue.
pub struct Selection {
    pub band: Band,
    pub skip: Vec<Flow>,
    pub per_flow: usize,
    pub limit: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Front<T> {
    /// Flow by flow, in the order of their first values.
    pub values: Vec<Queued<T>>,
    /// Of the whole band.
    pub size: Size,
    /// The queue also has values above the band.
    pub has_higher: bool,
}

/// The size of a flow, and its newest values, newest first.
pub type Tail<T> = (Size, Vec<Queued<T>>);

/// The queue operations of [`Store`], which documents them, on bytes.
#[async_trait::async_trait]
pub(super) trait Queues: Send + Sync {
    async fn push(
        &self,
        keys: Vec<&str>,
        source: Option<&str>,
        values: Vec<(Bytes, u64)>,
        push: &Push,
    ) -> Result<Vec<(Vec<Pushed>, Size)>>;
    async fn first(&self, key: &str) -> Result<Option<(u16, Bytes)>>;
    async fn has(&self, key: &str, band: Band, flow_id: Option<u64>) -> Result<bool>;
    async fn read(&self, key: &str, selection: &Selection) -> Result<Front<Bytes>>;
    async fn largest(
        &self,
        key: &str,
        band: Band,
        flows: usize,
        per_flow: usize,
    ) -> Result<(Size, Vec<Tail<Bytes>>)>;
    async fn length(&self, key: &str) -> Result<usize>;
    async fn remove(&self, key: &str, values: Vec<Bytes>) -> Result<usize>;
}

impl Store {
    /// Adds values, each with its weight, to one flow of each queue. With a `source`, it adds only those that the
    /// source has, and none ahead of one that comes before it there. All the keys must be in one slot.
    pub async fn queue_push<T: Message>(
        &self,
        keys: &[QueueKey<T>],
        source: Option<&QueueKey<T>>,
        values: &[(T, u64)],
        push: &Push,
    ) -> Result<Vec<(Vec<Pushed>, Size)>> {
        let values = values.iter().map(|(value, weight)| (value.encode_to_vec().into(), *weight)).collect();
        self.0.push(keys.iter().map(|key| &*key.0).collect(), source.map(|key| &*key.0), values, push).await
    }

    /// The value at the front, with its priority.
    pub async fn queue_first<T: Message + Default>(&self, key: &QueueKey<T>) -> Result<Option<(u16, T)>> {
        self.0
            .first(&key.0)
            .await?
            .map(|(priority, bytes)| Ok((priority, decode(&key.0, bytes)?)))
            .transpose()
    }

    /// Whether it has a value in the band. With a flow's ID, the band must be one priority.
    pub async fn queue_has<T>(&self, key: &QueueKey<T>, band: Band, flow_id: Option<u64>) -> Result<bool> {
        self.0.has(&key.0, band, flow_id).await
    }

    pub async fn queue_read<T: Message + Default>(
        &self,
        key: &QueueKey<T>,
        selection: &Selection,
    ) -> Result<Front<T>> {
        let Front { values, size, has_higher } = self.0.read(&key.0, selection).await?;
        Ok(Front { values: decode_each(&key.0, values)?, size, has_higher })
    }

    /// The size of the band, and its flows: those of the lowest priority first, and among them the heaviest.
    pub async fn queue_largest<T: Message + Default>(
        &self,
        key: &QueueKey<T>,
        band: Band,
        flows: usize,
        per_flow: usize,
    ) -> Result<(Size, Vec<Tail<T>>)> {
        let (of_band, tails) = self.0.largest(&key.0, band, flows, per_flow).await?;
        let tails: Result<_> =
            tails.into_iter().map(|(size, values)| Ok((size, decode_each(&key.0, values)?))).collect();
        Ok((of_band, tails?))
    }

    pub async fn queue_length<T>(&self, key: &QueueKey<T>) -> Result<usize> {
        self.0.length(&key.0).await
    }

    /// Returns how many of the values were there.
    pub async fn queue_remove<T: Message>(&self, key: &QueueKey<T>, values: &[T]) -> Result<usize> {
        if values.is_empty() { Ok(0) } else { self.0.remove(&key.0, encode_all(values)).await }
    }
}

fn decode_each<T: Message + Default>(key: &str, values: Vec<Queued<Bytes>>) -> Result<Vec<Queued<T>>> {
    values
        .into_iter()
        .map(|Queued { value, flow, note }| Ok(Queued { value: decode(key, value)?, flow, note }))
        .collect()
}
