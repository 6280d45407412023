//! The users and groups of a load, and their tokens.

use std::{fs, path::PathBuf, time::Duration};

use anyhow::{Context, ensure};
use mcdata_wire::Identity;
use serde_json::{Value, json};

use crate::IssuerSource;

const TOKEN_LIFETIME: Duration = Duration::from_secs(12 * 3600);

/// The users and groups of a load. Users are `bench-0` and upwards. Two more come after them: the dispatcher has
/// the right to declare an emergency, and the unauthorised user does not.
#[derive(Clone)]
pub struct Population {
    pub domain: String,
    /// How many ordinary users there are. It must be at least two.
    pub users: u32,
    /// With a size, the users are put in groups, which they join as they log on.
    pub group_size: Option<u32>,
}

impl Population {
    pub(crate) fn check(&self) -> anyhow::Result<()> {
        self.psi()?;
        let fit = self.group_size.is_none_or(|size| self.users.is_multiple_of(size));
        ensure!(fit, "--users must be a multiple of --group-size");
        Ok(())
    }

    pub(crate) fn psi(&self) -> anyhow::Result<Identity> {
        Identity::in_domain("mcdata", &self.domain).context("--domain is not a host name")
    }

    pub(crate) fn user(&self, number: u32) -> String {
        format!("sip:bench-{number}@{}", self.domain)
    }

    pub(crate) fn group(&self, number: u32) -> String {
        format!("sip:bench-group-{number}@{}", self.domain)
    }

    pub(crate) fn dispatcher(&self) -> u32 {
        self.users
    }

    pub(crate) fn unauthorised_user(&self) -> u32 {
        self.users + 1
    }

    /// Returns the YAML resources that a server needs to admit these users.
    pub fn resources(&self) -> anyhow::Result<String> {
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

/// Where the users' access tokens come from.
pub enum Tokens {
    /// The file has one token on each line, for `bench-0`, `bench-1` and so on.
    File(PathBuf),
    Signed(IssuerSource),
}

impl Tokens {
    /// Returns the tokens of the first `count` users.
    pub(crate) fn read(&self, population: &Population, count: u32) -> anyhow::Result<Vec<String>> {
        let file = match self {
            Self::File(file) => file,
            Self::Signed(issuer) => {
                let issuer = issuer()?;
                let sign = |user| Ok(issuer.token(&population.user(user).parse()?, TOKEN_LIFETIME)?);
                return (0..count).map(sign).collect();
            }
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
