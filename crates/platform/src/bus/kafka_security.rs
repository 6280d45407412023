//! TLS and SASL towards the brokers.

use rdkafka::ClientConfig;

use crate::credentials::{Password, TlsFiles};

#[derive(Debug, Clone, Default)]
pub struct KafkaSecurity {
    pub tls: Option<TlsFiles>,
    pub sasl: Option<Sasl>,
}

#[derive(Debug, Clone)]
pub struct Sasl {
    pub mechanism: SaslMechanism,
    pub username: String,
    pub password: Password,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::EnumString, strum::IntoStaticStr)]
#[strum(ascii_case_insensitive)]
pub enum SaslMechanism {
    #[strum(serialize = "PLAIN")]
    Plain,
    #[strum(serialize = "SCRAM-SHA-256")]
    ScramSha256,
    #[strum(serialize = "SCRAM-SHA-512")]
    ScramSha512,
}

impl KafkaSecurity {
    pub(super) fn apply(&self, config: &mut ClientConfig) {
        let protocol = match (&self.tls, &self.sasl) {
            (None, None) => "plaintext",
            (Some(_), None) => "ssl",
            (None, Some(_)) => "sasl_plaintext",
            (Some(_), Some(_)) => "sasl_ssl",
        };
        config.set("security.protocol", protocol);
        if let Some(TlsFiles { ca, certificate_and_key }) = &self.tls {
            // OpenSSL may be built in, and then has to look for where this system keeps its authorities.
            config.set("ssl.ca.location", ca.as_ref().map_or("probe".into(), |ca| ca.to_string_lossy()));
            if let Some((certificate, key)) = certificate_and_key {
                config
                    .set("ssl.certificate.location", certificate.to_string_lossy())
                    .set("ssl.key.location", key.to_string_lossy());
            }
        }
        if let Some(Sasl { mechanism, username, password }) = &self.sasl {
            config
                .set("sasl.mechanism", <&str>::from(mechanism))
                .set("sasl.username", username)
                .set("sasl.password", &password.0);
        }
    }
}
