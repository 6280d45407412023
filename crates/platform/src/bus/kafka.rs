//! The bus on Kafka: its clients and topics.

use std::{
    sync::{
        Arc, Once, OnceLock,
        atomic::{AtomicI32, AtomicU32, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use rdkafka::{
    ClientConfig,
    admin::{AdminClient, AdminOptions, NewTopic, TopicReplication},
    client::DefaultClientContext,
    consumer::BaseConsumer,
    error::{KafkaError, KafkaResult, RDKafkaErrorCode},
    producer::Producer as _,
};
use strum::VariantArray;
use tokio_util::sync::CancellationToken;

use super::{
    Backend, BusError, Consumer, KafkaSecurity, Publication, Topic, kafka_consumer, kafka_lag,
    kafka_producer::Producer,
};

pub(super) const TRACEPARENT: &str = "traceparent";
/// The largest record, for producers and for the topics that are created.
pub(super) const MAX_RECORD_BYTES: &str = "8388608";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// With two of them in sync, a record outlives any one broker, and any one broker may be away.
const REPLICAS: i32 = 3;

#[derive(Debug, Clone)]
pub struct KafkaConfig {
    /// `host:port`, separated by commas.
    pub brokers: String,
    pub namespace: String,
    /// For topics that have to be created.
    pub partitions: u16,
    /// The last part of the name of each topic's consumer group.
    pub consumer_group: &'static str,
}

impl KafkaConfig {
    pub fn topic_name(&self, topic: Topic) -> String {
        format!("{}.v1.{}", self.namespace, <&str>::from(topic))
    }

    pub fn group_name(&self, topic: Topic) -> String {
        format!("{}.{}", self.topic_name(topic), self.consumer_group)
    }

    fn client(&self, security: &KafkaSecurity) -> ClientConfig {
        // Left to librdkafka, OpenSSL would free its state at exit, while the clients' threads still use it.
        openssl_sys::init();
        let mut config = ClientConfig::new();
        config
            .set("bootstrap.servers", &self.brokers)
            .set("client.id", "mcdata")
            .set("allow.auto.create.topics", "false")
            .set("socket.keepalive.enable", "true")
            .set("reconnect.backoff.max.ms", "1000");
        security.apply(&mut config);
        config
    }
}

pub(super) struct Kafka {
    config: KafkaConfig,
    /// What every client starts from.
    client: ClientConfig,
    topic_names: Vec<String>,
    ordinary: Producer,
    urgent: Producer,
    /// For each topic, the first partition whose leader has yet to answer.
    unheard: [Arc<AtomicI32>; Topic::VARIANTS.len()],
    /// For each topic, how many partitions it had at its last check.
    partition_counts: [Arc<AtomicU32>; Topic::VARIANTS.len()],
    /// Made only if a topic is missing.
    admin: OnceLock<KafkaResult<AdminClient<DefaultClientContext>>>,
    /// For each topic, the warning that it has too few replicas.
    warnings: [Once; Topic::VARIANTS.len()],
    /// For each topic, made when its lag is first asked for.
    observers: [OnceLock<KafkaResult<Arc<BaseConsumer>>>; Topic::VARIANTS.len()],
}

impl Kafka {
    pub(super) fn new(config: KafkaConfig, security: &KafkaSecurity) -> KafkaResult<Self> {
        let client = config.client(security);
        let topic_names = Topic::VARIANTS.iter().map(|topic| config.topic_name(*topic)).collect();
        Ok(Self {
            ordinary: Producer::new(client.clone())?,
            urgent: Producer::new(client.clone())?,
            unheard: Default::default(),
            partition_counts: Default::default(),
            admin: OnceLock::new(),
            warnings: std::array::from_fn(|_| Once::new()),
            observers: Default::default(),
            client,
            topic_names,
            config,
        })
    }

    fn producer(&self, topic: Topic) -> &Producer {
        if topic == Topic::Urgent { &self.urgent } else { &self.ordinary }
    }

    fn group_client(&self, topic: Topic) -> ClientConfig {
        let mut client = self.client.clone();
        client.set("group.id", self.config.group_name(topic));
        client
    }

    /// Fails unless the topic exists, and each of its partitions has a leader and has answered once.
    async fn check_topic(&self, topic: Topic) -> KafkaResult<()> {
        let producer = self.producer(topic).working()?.clone();
        let (name, unheard) =
            (self.topic_names[topic as usize].clone(), self.unheard[topic as usize].clone());
        let partition_count = self.partition_counts[topic as usize].clone();
        let fetch = move || {
            let metadata = producer.client().fetch_metadata(Some(&name), REQUEST_TIMEOUT)?;
            let fault = metadata.topics().iter().find_map(|topic| {
                let leaderless = topic.partitions().iter().any(|partition| partition.leader() < 0);
                topic.error().map(Into::into).or(leaderless.then_some(RDKafkaErrorCode::LeaderNotAvailable))
            });
            if let Some(code) = fault {
                return Err(KafkaError::MetadataFetch(code));
            }
            let partitions = || metadata.topics().iter().flat_map(|topic| topic.partitions());
            partition_count.store(partitions().count() as u32, Ordering::Relaxed);
            // The leader of a new partition is named before it takes records.
            let last = partitions().map(|partition| partition.id()).max().unwrap_or(-1);
            for partition in unheard.load(Ordering::Relaxed)..=last {
                producer.client().fetch_watermarks(&name, partition, REQUEST_TIMEOUT)?;
                unheard.fetch_max(partition + 1, Ordering::Relaxed);
            }
            Ok(partitions().map(|partition| partition.replicas().len()).min().unwrap_or_default())
        };
        let replicas = tokio::task::spawn_blocking(fetch).await.unwrap_or(Err(KafkaError::Canceled))?;
        if replicas < 2 {
            self.warnings[topic as usize].call_once(|| {
                let topic = &self.topic_names[topic as usize];
                tracing::warn!(topic, "the topic has one replica; losing its broker's disk loses messages");
            });
        }
        Ok(())
    }

    /// With fewer replicas only if the cluster says that it has too few brokers.
    async fn create_topics(&self) -> KafkaResult<()> {
        let mut replicas = REPLICAS;
        loop {
            match self.create_topics_with(replicas).await {
                Err(KafkaError::AdminOp(RDKafkaErrorCode::InvalidReplicationFactor)) if replicas > 1 => {
                    replicas -= 1
                }
                outcome => return outcome,
            }
        }
    }

    async fn create_topics_with(&self, replicas: i32) -> KafkaResult<()> {
        let admin = self.admin.get_or_init(|| self.client.create()).as_ref().map_err(Clone::clone)?;
        let new_topic = |topic: &Topic| {
            let partitions = if *topic == Topic::DeadLetter { 1 } else { self.config.partitions.into() };
            NewTopic::new(&self.topic_names[*topic as usize], partitions, TopicReplication::Fixed(replicas))
                .set("min.insync.replicas", if replicas > 1 { "2" } else { "1" })
                .set("unclean.leader.election.enable", "false")
                .set("max.message.bytes", MAX_RECORD_BYTES)
        };
        let topics: Vec<_> = Topic::VARIANTS.iter().map(new_topic).collect();
        let options = AdminOptions::new()
            .request_timeout(Some(REQUEST_TIMEOUT))
            .operation_timeout(Some(REQUEST_TIMEOUT));
        admin.create_topics(&topics, &options).await?.into_iter().try_for_each(|result| match result {
            Ok(_) | Err((_, RDKafkaErrorCode::TopicAlreadyExists)) => Ok(()),
            Err((_, code)) => Err(KafkaError::AdminOp(code)),
        })
    }
}

#[async_trait::async_trait]
impl Backend for Kafka {
    async fn check(&self) -> Result<(), BusError> {
        for topic in Topic::VARIANTS {
            if let Err(error) = self.check_topic(*topic).await {
                if error.rdkafka_error_code() == Some(RDKafkaErrorCode::UnknownTopicOrPartition) {
                    self.create_topics().await?;
                }
                return Err(error.into());
            }
        }
        Ok(())
    }

    async fn lag(&self, topic: Topic) -> Result<u64, BusError> {
        let observe = || self.group_client(topic).set("enable.auto.commit", "false").create().map(Arc::new);
        let observer = self.observers[topic as usize].get_or_init(observe).clone()?;
        let name = self.topic_names[topic as usize].clone();
        let measure = tokio::task::spawn_blocking(move || kafka_lag::measure(&observer, &name));
        Ok(measure.await.unwrap_or(Err(KafkaError::Canceled))?)
    }

    fn publish(&self, topic: Topic, key: &str, payload: Bytes, traceparent: &str) -> Publication {
        self.producer(topic).publish(&self.topic_names[topic as usize], key, &payload, traceparent)
    }

    fn consume(&self, topic: Topic, stop: CancellationToken) -> Result<Consumer, BusError> {
        let partition_count = self.partition_counts[topic as usize].clone();
        Ok(kafka_consumer::start(
            self.group_client(topic),
            self.config.topic_name(topic),
            partition_count,
            stop,
        )?)
    }
}
