//! Which server a command talks to, and as whom.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use mcdata_client::{
    Issuer, IssuerError,
    sdk::{
        Api, Client, Config, Connection, Token,
        api::{DescribeRequest, Location, Target},
    },
};
use mcdata_tls::Files;
use mcdata_wire::{ClientId, Identity};
use parking_lot::Mutex;

use super::output::Output;
use crate::{dev_key, example};

const DEV_TOKEN_LIFETIME: Duration = Duration::from_secs(12 * 3600);

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Server {
    /// The server's gRPC API, with https:// for TLS
    #[arg(
        long,
        env = "MCDATA_SERVER",
        value_name = "URL",
        default_value = "http://127.0.0.1:50051",
        global = true
    )]
    server: String,
    /// The authorities that vouch for an https:// server, in PEM [default: those of the system]
    #[arg(long, env = "MCDATA_CA", value_name = "FILE", global = true)]
    ca: Option<PathBuf>,
    /// An access token. In the variable, it does not show in the list of processes
    #[arg(long, env = "MCDATA_TOKEN", hide_env_values = true, global = true)]
    token: Option<String>,
    /// Print one JSON object on each line
    #[arg(long, env = "MCDATA_JSON", global = true)]
    json: bool,
    #[command(flatten)]
    key: dev_key::Args,
}

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Args {
    /// Against `mcdata dev`, in place of --token: be this user, such as alice
    #[arg(long = "as", env = "MCDATA_AS", value_name = "NAME", required_unless_present = "token")]
    user: Option<String>,
    /// Tells one user's clients apart. Commands with the same one share groups, aliases and waiting messages
    #[arg(long, env = "MCDATA_CLIENT", value_name = "ID")]
    client: Option<ClientId>,
    #[command(flatten)]
    server: Server,
}

/// Signs a new token whenever the last is half spent.
fn renewed(
    issuer: Issuer,
    sign: impl Fn(&Issuer) -> Result<String, IssuerError> + Send + Sync + 'static,
) -> anyhow::Result<Token> {
    let latest = Mutex::new((Instant::now(), sign(&issuer)?));
    Ok(Arc::new(move || {
        let mut latest = latest.lock();
        if latest.0.elapsed() > DEV_TOKEN_LIFETIME / 2
            && let Ok(token) = sign(&issuer)
        {
            *latest = (Instant::now(), token);
        }
        latest.1.clone()
    }))
}

impl Server {
    pub(super) fn output(&self) -> Output {
        Output { json: self.json }
    }

    fn config(&self, client_id: Option<ClientId>) -> anyhow::Result<Config> {
        let connection = Connection::Grpc { url: self.server.clone(), client_id, media_address: None };
        let authorities =
            self.ca.clone().map(|file| Files { identity: None, authorities: Some(file) }.load());
        let authorities = authorities.transpose().context("--ca cannot be used")?;
        Ok(Config { connection, authorities, ..Config::grpc("", self.token.clone().unwrap_or_default()) })
    }

    pub(super) fn operator_api(&self) -> anyhow::Result<Api> {
        let mut config = self.config(None)?;
        if self.token.is_none() {
            config.token =
                renewed(self.key.issuer()?, |issuer| issuer.operator_token("developer", DEV_TOKEN_LIFETIME))?;
        }
        Ok(Api::new(&config)?)
    }
}

impl Args {
    pub(super) fn output(&self) -> Output {
        self.server.output()
    }

    pub(super) fn config(&self) -> anyhow::Result<Config> {
        let mut config = self.server.config(self.client.clone())?;
        if let Some(name) = &self.user {
            anyhow::ensure!(
                self.server.token.is_none(),
                "give --as or --token, not both; MCDATA_AS and MCDATA_TOKEN count too"
            );
            let user = Identity::in_domain(name, example::DOMAIN).context("--as is not a name")?;
            config.token =
                renewed(self.server.key.issuer()?, move |issuer| issuer.token(&user, DEV_TOKEN_LIFETIME))?;
        }
        Ok(config)
    }

    pub(super) async fn client(&self) -> anyhow::Result<Client> {
        Ok(Client::connect(self.config()?).await?)
    }

    pub(super) fn api(&self) -> anyhow::Result<Api> {
        Ok(Api::new(&self.config()?)?)
    }

    /// Asks the server whether `name` is a group, an alias or a user.
    pub(super) async fn target(&self, name: &str) -> anyhow::Result<Target> {
        let described = self.api()?.users().describe(DescribeRequest { names: vec![name.into()] }).await?;
        described.into_inner().targets.pop().context("the server did not say what the target is")
    }
}

pub(super) fn location(text: &str) -> Result<Location, &'static str> {
    let read = |(latitude, longitude): (&str, &str)| {
        Some(Location { latitude: latitude.trim().parse().ok()?, longitude: longitude.trim().parse().ok()? })
    };
    text.split_once(',')
        .and_then(read)
        .filter(|location| location.point().is_ok())
        .ok_or("expected degrees north and east, such as 51.53,-0.12")
}
