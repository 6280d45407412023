//! The flags for TLS and SASL towards Kafka.

use std::path::PathBuf;

use anyhow::{bail, ensure};
use mcdata_platform::{
    bus::{KafkaSecurity, Sasl, SaslMechanism},
    credentials::{Password, TlsFiles},
};

const HEADING: &str = "Kafka";

#[derive(clap::Args)]
pub(crate) struct KafkaArgs {
    /// Use TLS, which --kafka-ca and --kafka-cert also turn on
    #[arg(long, env = "MCDATA_KAFKA_TLS", help_heading = HEADING)]
    kafka_tls: bool,
    /// The authority to trust [default: the system's]
    #[arg(long, env = "MCDATA_KAFKA_CA", value_name = "FILE", help_heading = HEADING)]
    kafka_ca: Option<PathBuf>,
    /// A client certificate
    #[arg(long, env = "MCDATA_KAFKA_CERT", value_name = "FILE", requires = "kafka_key", help_heading = HEADING)]
    kafka_cert: Option<PathBuf>,
    #[arg(long, env = "MCDATA_KAFKA_KEY", value_name = "FILE", requires = "kafka_cert", help_heading = HEADING)]
    kafka_key: Option<PathBuf>,
    /// PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512
    #[arg(long, env = "MCDATA_KAFKA_SASL", value_name = "MECHANISM", help_heading = HEADING)]
    kafka_sasl: Option<SaslMechanism>,
    #[arg(long, env = "MCDATA_KAFKA_USERNAME", value_name = "NAME", help_heading = HEADING)]
    kafka_username: Option<String>,
    #[arg(long, env = "MCDATA_KAFKA_PASSWORD", value_name = "PASSWORD", hide_env_values = true, help_heading = HEADING)]
    kafka_password: Option<Password>,
}

impl KafkaArgs {
    pub(crate) fn security(&self) -> anyhow::Result<KafkaSecurity> {
        let files = TlsFiles {
            ca: self.kafka_ca.clone(),
            certificate_and_key: self.kafka_cert.clone().zip(self.kafka_key.clone()),
        };
        for file in [&self.kafka_ca, &self.kafka_cert, &self.kafka_key].into_iter().flatten() {
            ensure!(file.is_file(), "there is no file {}, which is needed for Kafka", file.display());
        }
        let tls = (self.kafka_tls || files != TlsFiles::default()).then_some(files);
        let sasl = match (self.kafka_sasl, self.kafka_username.clone(), self.kafka_password.clone()) {
            (Some(mechanism), Some(username), Some(password)) => Some(Sasl { mechanism, username, password }),
            (None, None, None) => None,
            _ => bail!("--kafka-sasl, --kafka-username and --kafka-password go together"),
        };
        ensure!(
            tls.is_some() || self.kafka_sasl != Some(SaslMechanism::Plain),
            "--kafka-sasl PLAIN sends the password as it is, and so needs --kafka-tls"
        );
        Ok(KafkaSecurity { tls, sasl })
    }
}
