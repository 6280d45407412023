//! The flags of TLS.

use std::path::PathBuf;

use anyhow::Context;
use mcdata_tls::{Credentials, Files, Trust};

const TLS: &str = "TLS (files are PEM, and are read again when they change)";

#[derive(clap::Args)]
pub(super) struct TlsArgs {
    /// The certificate chain for --sips, --msrps and --api-tls
    #[arg(long, env = "MCDATA_TLS_CERT", value_name = "FILE", requires = "tls_key", help_heading = TLS)]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, env = "MCDATA_TLS_KEY", value_name = "FILE", requires = "tls_cert", help_heading = TLS)]
    tls_key: Option<PathBuf>,
    /// Authorities that vouch for an MSRP client which is connected to and gives no fingerprint
    #[arg(long, env = "MCDATA_TLS_CA", value_name = "FILE", help_heading = TLS)]
    tls_ca: Option<PathBuf>,
    /// Authorities that vouch for other SIP servers; --sips then asks each caller for a certificate
    #[arg(long, env = "MCDATA_PEER_CA", value_name = "FILE", help_heading = TLS)]
    peer_ca: Option<PathBuf>,
    /// The certificate chain that services show each other; it turns mutual TLS on
    #[arg(long, env = "MCDATA_INTERNAL_CERT", value_name = "FILE", requires_all = ["internal_key", "internal_ca"], help_heading = TLS)]
    internal_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, env = "MCDATA_INTERNAL_KEY", value_name = "FILE", requires = "internal_cert", help_heading = TLS)]
    internal_key: Option<PathBuf>,
    /// The authorities that sign such certificates
    #[arg(long, env = "MCDATA_INTERNAL_CA", value_name = "FILE", requires = "internal_cert", help_heading = TLS)]
    internal_ca: Option<PathBuf>,
    /// The DNS name that such certificates must have, as caller and as server
    #[arg(long, env = "MCDATA_INTERNAL_NAME", value_name = "NAME", default_value = "mcdata.internal", help_heading = TLS)]
    internal_name: String,
}

impl TlsArgs {
    /// What is shown to clients.
    pub(super) fn public(&self) -> anyhow::Result<Credentials> {
        let identity = self.tls_cert.clone().zip(self.tls_key.clone());
        let identity = Some(identity.context("TLS needs --tls-cert and --tls-key")?);
        Files { identity, authorities: self.tls_ca.clone() }
            .watch()
            .context("--tls-cert, --tls-key or --tls-ca cannot be used")
    }

    /// What is shown on SIP, to clients and to other servers.
    pub(super) fn for_sip(&self) -> anyhow::Result<Option<Credentials>> {
        let files = Files {
            identity: self.tls_cert.clone().zip(self.tls_key.clone()),
            authorities: self.peer_ca.clone(),
        };
        let is_needed = files.identity.is_some() || files.authorities.is_some();
        is_needed
            .then(|| files.watch())
            .transpose()
            .context("--tls-cert, --tls-key or --peer-ca cannot be used")
    }

    pub(super) fn internal(&self) -> anyhow::Result<Option<Trust>> {
        let Some(identity) = self.internal_cert.clone().zip(self.internal_key.clone()) else {
            return Ok(None);
        };
        let credentials = Files { identity: Some(identity), authorities: self.internal_ca.clone() }
            .watch()
            .context("--internal-cert, --internal-key or --internal-ca cannot be used")?;
        Ok(Some(Trust::new(credentials, &self.internal_name).context("--internal-name cannot be used")?))
    }
}
