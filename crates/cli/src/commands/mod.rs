//! The commands that act as a client of a server.

mod alert;
mod chat;
mod connect;
mod decode;
mod history;
mod listen;
mod operator;
mod output;
mod presence;
mod send;
mod token;
mod tunnel;

use std::{io, process::ExitCode};

use clap::CommandFactory;
use mcdata_client::sdk;

/// The server or the other end said no, to all or part of what was asked.
const REFUSED: u8 = 3;
/// The server could not be reached, or could not do it now.
const UNAVAILABLE: u8 = 4;
/// The message was accepted, but not every report came.
const UNCONFIRMED: u8 = 5;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Send one message to a user, a group or a functional alias
    Send(Box<send::Args>),
    /// Show messages, reports and alerts as they arrive
    Listen(listen::Args),
    /// Talk in an SDS session, line by line
    Chat(chat::Args),
    /// Choose the groups that this client is affiliated to
    Affiliate(presence::AffiliateArgs),
    /// Choose the functional aliases that this client holds
    Alias(presence::AliasArgs),
    /// Raise or cancel an alert, or end an emergency
    Alert(alert::Args),
    /// Show what became of messages that asked for reports
    History(history::Args),
    /// Show the user's clients, with their groups and aliases
    Status(connect::Args),
    /// Log this client off, which ends its affiliations and aliases
    LogOff(connect::Args),
    /// Link this host to another through IP connectivity, on a TUN device
    Tunnel(Box<tunnel::Args>),
    /// Look into the running system, log users off and release sessions
    Operator(operator::Args),
    /// Print an access token that `mcdata dev` accepts
    Token(token::Args),
    /// Explain a raw SIP message or MCData body, field by field
    Decode(decode::Args),
    /// Print a script that completes commands and flags
    #[command(after_help = "Example:\n  source <(mcdata completions bash)")]
    Completions { shell: clap_complete::Shell },
}

impl Command {
    pub(crate) async fn run(self) -> anyhow::Result<ExitCode> {
        let outcome = match self {
            Self::Send(args) => send::run(*args).await,
            Self::Listen(args) => listen::run(args).await,
            Self::Chat(args) => chat::run(args).await,
            Self::Affiliate(args) => presence::affiliate(args).await,
            Self::Alias(args) => presence::alias(args).await,
            Self::Alert(args) => alert::run(args).await,
            Self::History(args) => history::run(args).await,
            Self::Status(args) => presence::status(args).await,
            Self::LogOff(args) => presence::log_off(args).await,
            Self::Tunnel(args) => tunnel::run(&args).await,
            Self::Operator(args) => operator::run(args).await,
            Self::Token(args) => token::run(&args),
            Self::Decode(args) => decode::run(&args),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut crate::Cli::command(), "mcdata", &mut script);
                output::line(&String::from_utf8_lossy(&script)).map(|()| ExitCode::SUCCESS)
            }
        };
        outcome.or_else(exit_code_for)
    }
}

fn exit_code_for(error: anyhow::Error) -> anyhow::Result<ExitCode> {
    // Whoever was reading, such as `head`, has had enough.
    if error
        .downcast_ref::<output::Closed>()
        .is_some_and(|closed| closed.0.kind() == io::ErrorKind::BrokenPipe)
    {
        return Ok(ExitCode::SUCCESS);
    }
    let error = error.downcast::<tonic::Status>().map(sdk::Error::from).or_else(anyhow::Error::downcast)?;
    let (code, hint) = match &error {
        sdk::Error::Connection(_) => (UNAVAILABLE, "; check --server, or start one with `mcdata dev`"),
        error if error.is_passing() => (UNAVAILABLE, ""),
        sdk::Error::Denied(_) | sdk::Error::Rejected(_) => (REFUSED, ""),
        sdk::Error::Superseded => (1, "; give each its own --client"),
        _ => (1, ""),
    };
    let refused = if error.refusal().is_some() { "refused: " } else { "" };
    eprintln!("mcdata: {refused}{}{hint}", output::harmless(&error.to_string()));
    Ok(code.into())
}
