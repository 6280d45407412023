//! The users and groups of a load, and their tokens.

use std::{fs, path::PathBuf, time::Duration};

use anyhow::{Context, ensure};
use mcdata_wire::Identity;
use serde_json::{Value, json};

use crate::dev_key;

const TOKEN_LIFETIME: Duration = Duration::from_secs(12 * 3600);

/// Users are `bench-0` and upwards. Two more come after them: one with the right to declare an emergency, and
/// one without.
#[derive(clap::Args, Clone)]
#[group(skip)]
pub(crate) struct Cast {
    /// The system's domain
    #[arg(long, default_value = "rail.example")]
    pub(super) domain: String,
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(2..=1_000_000))]
    pub(super) users: u32,
    /// Put the users in groups of this size, which they join as they log on
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(2..=20_000))]
    pub(super) group_size: Option<u32>,
}

impl Cast {
    pub(super) fn check(&self) -> anyhow::Result<()> {
        self.psi()?;
        let fit = self.group_size.is_none_or(|size| self.users.is_multiple_of(size));
        ensure!(fit, "--users must be a multiple of --group-size");
        Ok(())
    }

    pub(super) fn psi(&self) -> anyhow::Result<Identity> {
        Identity::in_domain("mcdata", &self.domain).context("--domain is not a host name")
    }

    pub(super) fn user(&self, number: u32) -> String {
        format!("sip:bench-{number}@{}", self.domain)
    }

    pub(super) fn group(&self, number: u32) -> String {
        format!("sip:bench-group-{number}@{}", self.domain)
    }

    pub(super) fn dispatcher(&self) -> u32 {
        self.users
    }

    pub(super) fn pretender(&self) -> u32 {
        self.users + 1
    }

    pub(super) fn resources(&self) -> anyhow::Result<String> {
        self.check()?;
        let document = |kind: &str, name: &str, spec: Value| {
            format!(
                "---\napiVersion: mcdata.dev/v1\nkind: {kind}\nmetadata: {{name: {name}}}\nspec: {spec}\n"
            )
        };
        let everyone = [format!("sip:bench-*@{}", self.domain)];
        let dispatcher =
            json!({"users": [self.user(self.dispatcher())], "rights": ["Transmit", "Emergency"]});
        let mut text = "# To add these to a system's own resources, leave out the ServiceConfig.\n"
            .to_owned()
            + &document("ServiceConfig", "default", json!({"domain": self.domain, "psi": self.psi()?}))
            + &document(
                "UserProfile",
                "bench",
                json!({"users": everyone, "rights": ["Transmit", "IpConnectivity"]}),
            )
            + &document("UserProfile", "bench-dispatcher", dispatcher);
        let Some(size) = self.group_size else { return Ok(text) };
        for number in 0..self.users / size {
            let (id, name) = (self.group(number), format!("bench-group-{number}"));
            let users: Vec<_> = (number * size..).take(size as usize).map(|user| self.user(user)).collect();
            let members: Vec<_> = users.iter().map(|user| json!({"id": user})).collect();
            text += &document("Group", &name, json!({"id": id, "members": members}));
            let profile = json!({"users": users, "rights": ["Transmit"], "implicitAffiliations": [id]});
            text += &document("UserProfile", &name, profile);
        }
        Ok(text)
    }
}

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct TokenArgs {
    /// One access token on each line, for bench-0, bench-1 and so on [default: sign them with the development key]
    #[arg(long, value_name = "FILE")]
    tokens: Option<PathBuf>,
    #[command(flatten)]
    key: dev_key::Args,
}

impl TokenArgs {
    /// For the first `count` users.
    pub(super) fn read(&self, cast: &Cast, count: u32) -> anyhow::Result<Vec<String>> {
        let Some(file) = &self.tokens else {
            let issuer = self.key.issuer()?;
            return (0..count)
                .map(|user| Ok(issuer.token(&cast.user(user).parse()?, TOKEN_LIFETIME)?))
                .collect();
        };
        let text = fs::read_to_string(file).with_context(|| format!("cannot read {}", file.display()))?;
        let words = text.trim_start_matches('\u{feff}').split_whitespace();
        let tokens: Vec<_> = words.take(count as usize).map(str::to_owned).collect();
        ensure!(
            tokens.len() == count as usize,
            "{} has {} tokens, and {count} are needed",
            file.display(),
            tokens.len()
        );
        Ok(tokens)
    }
}
