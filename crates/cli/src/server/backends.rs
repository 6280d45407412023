//! The flags for Kafka and Redis, and the platform that they make.

use mcdata_contracts::topics::CONSUMER_GROUP;
use mcdata_platform::{
    Platform,
    bus::{Bus, KafkaConfig},
    health::Health,
    store::Store,
    telemetry::Metrics,
};

use crate::{kafka_args::KafkaArgs, redis_args::RedisArgs};

#[derive(clap::Args)]
pub(super) struct BackendArgs {
    /// Kafka brokers
    #[arg(long, env = "MCDATA_KAFKA", value_name = "HOST:PORT,...", help_heading = "Back ends")]
    pub(super) kafka: Option<String>,
    /// Partitions of each topic that has to be created
    #[arg(long, env = "MCDATA_PARTITIONS", default_value_t = 12, value_parser = clap::value_parser!(u16).range(1..), help_heading = "Back ends")]
    pub(super) partitions: u16,
    /// Such as redis://127.0.0.1:6379, or rediss:// for TLS; with commas for Sentinel and Cluster
    #[arg(
        long,
        env = "MCDATA_REDIS",
        value_name = "URL",
        hide_env_values = true,
        help_heading = "Back ends"
    )]
    pub(super) redis: Option<String>,
    /// Prefixes topics, consumer groups and keys
    #[arg(long, env = "MCDATA_NAMESPACE", default_value = "mcdata", value_parser = namespace, help_heading = "Back ends")]
    pub(super) namespace: String,
    #[command(flatten)]
    kafka_access: KafkaArgs,
    #[command(flatten)]
    redis_access: RedisArgs,
}

impl BackendArgs {
    /// A process that never touches the bus does not connect to Kafka, or depend on it to be ready.
    pub(super) fn connect(&self, uses_bus: bool) -> anyhow::Result<Platform> {
        let metrics = Metrics::default();
        let health = Health::new(&metrics);
        let store = match &self.redis {
            Some(url) => self.redis_access.open(url, &self.namespace)?,
            None => Store::in_memory(),
        };
        let bus = match self.kafka.clone().filter(|_| uses_bus) {
            Some(brokers) => Bus::kafka_with(
                KafkaConfig {
                    brokers,
                    namespace: self.namespace.clone(),
                    partitions: self.partitions,
                    consumer_group: CONSUMER_GROUP,
                },
                &self.kafka_access.security()?,
            )?,
            None => Bus::in_memory(),
        };
        let platform = Platform { bus, store, metrics, health };
        platform.watch_store();
        if uses_bus {
            platform.watch_bus();
        }
        Ok(platform)
    }
}

fn namespace(text: &str) -> Result<String, &'static str> {
    let is_valid = (1..=100).contains(&text.len())
        && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b));
    if is_valid {
        Ok(text.into())
    } else {
        Err("use up to 100 letters, digits, hyphens, underscores and dots")
    }
}
