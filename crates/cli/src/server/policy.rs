//! The flags that say where policy gets its resources and token keys.

use std::path::PathBuf;

use anyhow::{Context, anyhow, ensure};
use mcdata_policy::{KeySource, ResourceSource, TokenConfig, XcapAccess};

use crate::example;

#[derive(clap::Args)]
pub(super) struct PolicyArgs {
    /// A YAML file or folder, reloaded on change; repeatable
    #[arg(
        long,
        env = "MCDATA_RESOURCES",
        value_name = "PATH",
        value_delimiter = ',',
        help_heading = "Policy"
    )]
    pub(super) resources: Vec<PathBuf>,
    /// Take the resources from this Kubernetes namespace instead, and follow them
    #[arg(long, env = "MCDATA_KUBE_NAMESPACE", value_name = "NAME", conflicts_with = "resources", value_parser = clap::builder::NonEmptyStringValueParser::new(), help_heading = "Policy")]
    kube_namespace: Option<String>,
    /// The identity server's keys
    #[arg(long, env = "MCDATA_JWKS", value_name = "FILE-OR-URL", help_heading = "Policy")]
    pub(super) jwks: Option<KeySource>,
    /// The iss claim that tokens must have
    #[arg(long, env = "MCDATA_TOKEN_ISSUER", help_heading = "Policy")]
    pub(super) token_issuer: Option<String>,
    /// The aud claim that tokens must have
    #[arg(long, env = "MCDATA_TOKEN_AUDIENCE", help_heading = "Policy")]
    pub(super) token_audience: Option<String>,
    /// A bearer token for the group management server, read again for each request
    #[arg(long, env = "MCDATA_XCAP_TOKEN", value_name = "FILE", help_heading = "Policy")]
    xcap_token: Option<PathBuf>,
    /// The authorities that vouch for that server, in place of the system's
    #[arg(long, env = "MCDATA_XCAP_CA", value_name = "FILE", help_heading = "Policy")]
    xcap_ca: Option<PathBuf>,
}

impl PolicyArgs {
    /// Outside `mcdata dev` there is no example to fall back on, and no development key.
    pub(super) fn require_all(&self) -> anyhow::Result<()> {
        ensure!(
            (!self.resources.is_empty() || self.kube_namespace.is_some()) && self.jwks.is_some(),
            "the policy service needs --resources and --jwks, or --kube-namespace and --jwks"
        );
        Ok(())
    }

    pub(super) fn config(&self) -> anyhow::Result<mcdata_policy::Config> {
        let resources = match self.kube_namespace.clone() {
            Some(namespace) => ResourceSource::Kubernetes { namespace },
            None => {
                let first = example::or_load(&self.resources)
                    .map_err(|problems| anyhow!("the resources are not valid:\n{problems}"))?;
                ResourceSource::Files { first: first.into(), paths: self.resources.clone() }
            }
        };
        Ok(mcdata_policy::Config {
            resources,
            xcap: XcapAccess::new(self.xcap_token.clone(), self.xcap_ca.as_deref())
                .context("--xcap-ca cannot be used")?,
            tokens: TokenConfig {
                keys: self.jwks.clone().context("--jwks is missing")?,
                issuer: self.token_issuer.clone(),
                audience: self.token_audience.clone(),
            },
        })
    }
}
