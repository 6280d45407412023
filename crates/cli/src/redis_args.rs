//! The flags that say how to reach Redis, beyond its URL.

use std::path::PathBuf;

use anyhow::Context;
use mcdata_platform::{
    credentials::{Password, TlsFiles},
    store::{RedisConfig, Store, Topology},
};

const HEADING: &str = "Redis";

#[derive(clap::Args)]
pub(crate) struct RedisArgs {
    /// --redis lists Sentinels, which know the primary by this name
    #[arg(long, env = "MCDATA_REDIS_SENTINEL", value_name = "NAME", help_heading = HEADING)]
    redis_sentinel: Option<String>,
    /// The Sentinels' own password
    #[arg(long, env = "MCDATA_REDIS_SENTINEL_PASSWORD", value_name = "PASSWORD", hide_env_values = true, requires = "redis_sentinel", help_heading = HEADING)]
    redis_sentinel_password: Option<Password>,
    /// Replicas that must have a waiting message before Kafka's copy is let go [default: none]
    #[arg(long, env = "MCDATA_REDIS_REPLICAS", value_name = "COUNT", requires = "redis_sentinel", help_heading = HEADING)]
    redis_replicas: Option<u8>,
    /// --redis lists nodes of a Redis Cluster
    #[arg(long, env = "MCDATA_REDIS_CLUSTER", conflicts_with = "redis_sentinel", help_heading = HEADING)]
    redis_cluster: bool,
    #[arg(long, env = "MCDATA_REDIS_USERNAME", value_name = "NAME", requires = "redis_password", help_heading = HEADING)]
    redis_username: Option<String>,
    #[arg(long, env = "MCDATA_REDIS_PASSWORD", value_name = "PASSWORD", hide_env_values = true, help_heading = HEADING)]
    redis_password: Option<Password>,
    /// For rediss://, the authority to trust [default: the system's]
    #[arg(long, env = "MCDATA_REDIS_CA", value_name = "FILE", help_heading = HEADING)]
    redis_ca: Option<PathBuf>,
    /// For rediss://, a client certificate
    #[arg(long, env = "MCDATA_REDIS_CERT", value_name = "FILE", requires = "redis_key", help_heading = HEADING)]
    redis_cert: Option<PathBuf>,
    #[arg(long, env = "MCDATA_REDIS_KEY", value_name = "FILE", requires = "redis_cert", help_heading = HEADING)]
    redis_key: Option<PathBuf>,
}

impl RedisArgs {
    pub(crate) fn open(&self, url: &str, namespace: &str) -> anyhow::Result<Store> {
        let topology = match self.redis_sentinel.clone() {
            Some(primary) => Topology::Sentinel { primary, password: self.redis_sentinel_password.clone() },
            None if self.redis_cluster => Topology::Cluster,
            None => Topology::Standalone,
        };
        let config = RedisConfig {
            url: url.into(),
            topology,
            replicas: self.redis_replicas.unwrap_or_default(),
            username: self.redis_username.clone(),
            password: self.redis_password.clone(),
            tls: TlsFiles {
                ca: self.redis_ca.clone(),
                certificate_and_key: self.redis_cert.clone().zip(self.redis_key.clone()),
            },
        };
        Store::redis_with(&config, namespace).context("--redis is not valid")
    }
}
