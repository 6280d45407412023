//! The flags that say where policy gets its resources and token keys.

use std::path::PathBuf;

use anyhow::{Context, anyhow, ensure};
use mcdata_policy::{KeySource, TokenConfig};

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
    /// The identity server's keys
    #[arg(long, env = "MCDATA_JWKS", value_name = "FILE-OR-URL", help_heading = "Policy")]
    pub(super) jwks: Option<KeySource>,
    /// The iss claim that tokens must have
    #[arg(long, env = "MCDATA_TOKEN_ISSUER", help_heading = "Policy")]
    pub(super) token_issuer: Option<String>,
    /// The aud claim that tokens must have
    #[arg(long, env = "MCDATA_TOKEN_AUDIENCE", help_heading = "Policy")]
    pub(super) token_audience: Option<String>,
}

impl PolicyArgs {
    /// Outside `mcdata dev` there is no example to fall back on, and no development key.
    pub(super) fn require_all(&self) -> anyhow::Result<()> {
        ensure!(
            !self.resources.is_empty() && self.jwks.is_some(),
            "the policy service needs --resources and --jwks"
        );
        Ok(())
    }

    pub(super) fn config(&self) -> anyhow::Result<mcdata_policy::Config> {
        Ok(mcdata_policy::Config {
            resources: example::or_load(&self.resources)
                .map_err(|problems| anyhow!("the resources are not valid:\n{problems}"))?,
            resource_paths: self.resources.clone(),
            tokens: TokenConfig {
                keys: self.jwks.clone().context("--jwks is missing")?,
                issuer: self.token_issuer.clone(),
                audience: self.token_audience.clone(),
            },
        })
    }
}
