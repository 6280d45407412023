//! `mcdata probe`: proves a running system from outside.

use std::process::ExitCode;

use mcdata_bench::probe::{self, Server, User};
use mcdata_wire::Identity;

use crate::dev_key;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    server: ServerArgs,
    #[arg(long, env = "MCDATA_FROM", value_name = "ID", default_value = "sip:probe-a@rail.example")]
    from: Identity,
    /// [default: one signed with the development key]
    #[arg(long, env = "MCDATA_FROM_TOKEN", value_name = "TOKEN", hide_env_values = true)]
    from_token: Option<String>,
    #[arg(long, env = "MCDATA_TO", value_name = "ID", default_value = "sip:probe-b@rail.example")]
    to: Identity,
    /// [default: one signed with the development key]
    #[arg(long, env = "MCDATA_TO_TOKEN", value_name = "TOKEN", hide_env_values = true)]
    to_token: Option<String>,
    /// Send to this group, which both users join, instead of one to one
    #[arg(long, env = "MCDATA_GROUP", value_name = "ID")]
    group: Option<Identity>,
}

#[derive(clap::Args)]
pub(crate) struct ServerArgs {
    /// The server's SIP address, on TCP
    #[arg(long, env = "MCDATA_SIP_SERVER", value_name = "HOST:PORT", default_value = "127.0.0.1:5060")]
    sip_server: String,
    /// The server's public service identity
    #[arg(long, env = "MCDATA_PSI", value_name = "ID", default_value = "sip:mcdata@rail.example")]
    psi: Identity,
    #[command(flatten)]
    key: dev_key::Args,
}

impl From<ServerArgs> for Server {
    fn from(ServerArgs { sip_server, psi, key }: ServerArgs) -> Self {
        Self { sip_server, psi, issuer: Box::new(move || key.issuer()) }
    }
}

pub(crate) async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let from = User { id: args.from, token: args.from_token };
    let to = User { id: args.to, token: args.to_token };
    let time = probe::run(&args.server.into(), &from, &to, args.group.as_ref()).await?;
    println!("ok: {} got a message, and its report was back after {} ms", to.id, time.as_millis());
    Ok(ExitCode::SUCCESS)
}
