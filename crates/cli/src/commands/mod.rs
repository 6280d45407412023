//! The commands that act as a client of a server.

mod token;
mod tunnel;

use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print an access token that `mcdata dev` accepts
    Token(token::Args),
    /// Link this host to another through IP connectivity, on a TUN device
    Tunnel(Box<tunnel::Args>),
}

impl Command {
    pub(crate) async fn run(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Token(args) => token::run(&args),
            Self::Tunnel(args) => tunnel::run(&args).await,
        }
    }
}
