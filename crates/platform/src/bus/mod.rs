//! The durable path from producers to consumers, on Kafka or in this process.

mod gathered;
mod kafka;
mod kafka_consumer;
mod kafka_lag;
mod kafka_producer;
mod kafka_security;
mod memory;
mod window;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use bytes::Bytes;
use futures::future::BoxFuture;
pub use kafka::KafkaConfig;
pub use kafka_security::{KafkaSecurity, Sasl, SaslMechanism};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
pub use window::{Assignment, Receipt};

use crate::Background;

#[derive(Debug, thiserror::Error)]
pub enum BusError {
    #[error("Kafka: {0}")]
    Kafka(#[from] rdkafka::error::KafkaError),
    #[error("too many records wait in this process")]
    Full,
    #[error("Kafka gave the record no offset, so it may not be stored")]
    Unconfirmed,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub enum Topic {
    Ordinary,
    /// Records that must not wait. It shares no queue or connection with the rest.
    Urgent,
    /// Records that could not be decoded, kept for an operator to look at.
    DeadLetter,
}

pub struct Record {
    pub payload: Bytes,
    pub traceparent: String,
    /// How many partitions the topic has, once that is known.
    pub partition_count: Option<u32>,
    pub receipt: Receipt,
}

/// A share of one topic. Records that were not finished go to the next consumer of the topic.
pub struct Consumer {
    /// Bounded by what may be unfinished. It ends once the consumer has stopped and stored its position.
    pub records: mpsc::UnboundedReceiver<Record>,
    pub membership: Membership,
}

/// Whether a consumer has been given its share, which may be nothing.
#[derive(Clone, Default)]
pub struct Membership(Arc<AtomicBool>);

impl Membership {
    pub fn is_joined(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    fn set(&self, joined: bool) {
        self.0.store(joined, Ordering::Relaxed);
    }
}

/// Resolves once the record is durable.
pub type Publication = BoxFuture<'static, Result<(), BusError>>;

#[async_trait::async_trait]
trait Backend: Send + Sync {
    async fn check(&self) -> Result<(), BusError>;
    async fn lag(&self, topic: Topic) -> Result<u64, BusError>;
    fn publish(&self, topic: Topic, key: &str, payload: Bytes, traceparent: &str) -> Publication;
    fn consume(&self, topic: Topic, stop: CancellationToken) -> Result<Consumer, BusError>;
}

#[derive(Clone)]
pub struct Bus(Arc<dyn Backend>);

impl Bus {
    pub fn in_memory() -> Self {
        Self(Arc::new(memory::Memory::default()))
    }

    pub fn kafka(config: KafkaConfig) -> Result<Self, BusError> {
        Self::kafka_with(config, &KafkaSecurity::default())
    }

    pub fn kafka_with(config: KafkaConfig, security: &KafkaSecurity) -> Result<Self, BusError> {
        Ok(Self(Arc::new(kafka::Kafka::new(config, security)?)))
    }

    /// For a caller whose ordinary work runs on `background`.
    pub fn on(&self, background: &Background) -> Self {
        Self(Arc::new(gathered::Gathered::new(self.0.clone(), background)))
    }

    /// How many records of the topic lie at or past its consumers' stored positions.
    pub async fn lag(&self, topic: Topic) -> Result<u64, BusError> {
        self.0.lag(topic).await
    }

    /// Succeeds when a record could be published now. It creates topics that are missing.
    pub async fn check(&self) -> Result<(), BusError> {
        self.0.check().await
    }

    /// The record takes its place among those with the same key before this returns.
    pub fn publish(&self, topic: Topic, key: &str, payload: Bytes, traceparent: &str) -> Publication {
        self.0.publish(topic, key, payload, traceparent)
    }

    /// After `stop`, no more records are handed out, and those in hand get a while to be finished.
    pub fn consume(&self, topic: Topic, stop: CancellationToken) -> Result<Consumer, BusError> {
        self.0.consume(topic, stop)
    }
}
