//! The `mcdata` binary: wiring and presentation only.

mod bench;
mod check;
mod commands;
mod crds;
mod demo;
mod dev_key;
mod example;
mod explain;
mod import;
mod jwks;
mod kafka_args;
mod probe;
mod ready;
mod redis_args;
mod server;
mod traffic;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A 3GPP MCData server: short data for police, fire and railway networks.
#[derive(Parser)]
#[command(name = "mcdata", version, max_term_width = 110)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Play a short railway story between real SIP clients and an embedded server
    Demo,
    /// Run every service in one process, on loopback
    Dev(server::DevArgs),
    /// Run one service, on Kafka and Redis
    Serve(server::ServeArgs),
    /// Validate resource files
    Check(check::Args),
    /// Make resources of 3GPP group documents, user profiles and service configuration, and of CSV lists
    Import(import::Args),
    /// Show what policy would decide about a message, and why
    Explain(explain::Args),
    /// Print the Kubernetes definitions of the resource kinds
    Crds,
    /// Print the public half of the development key, for --jwks
    Jwks(jwks::Args),
    /// Ask a process whether it is ready
    Ready(ready::Args),
    /// Send one message through a running system, and wait for its report
    Probe(probe::Args),
    /// Make traffic of every kind, to see in dashboards and traces
    Traffic(traffic::Args),
    /// Put a load on a running system, check every delivery, and say what it cost
    #[command(subcommand)]
    Bench(bench::Command),
    #[command(flatten)]
    Client(commands::Command),
}

impl Command {
    async fn run(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Demo => demo::run().await,
            Self::Dev(args) => server::dev(args).await,
            Self::Serve(args) => server::serve(args).await,
            Self::Check(args) => Ok(check::run(&args)),
            Self::Import(args) => Ok(import::run(&args)),
            Self::Explain(args) => explain::run(args).await,
            Self::Crds => crds::run(),
            Self::Jwks(args) => jwks::run(&args),
            Self::Ready(args) => ready::run(args).await,
            Self::Probe(args) => probe::run(args).await,
            Self::Traffic(args) => traffic::run(args).await,
            Self::Bench(command) => tokio::task::spawn_blocking(|| command.run()).await?,
            Self::Client(command) => command.run().await,
        }
    }
}

fn main() -> ExitCode {
    let command = Cli::parse().command;
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    if let Command::Serve(server::ServeArgs { threads: Some(threads), .. }) = command {
        builder.worker_threads(threads.into());
    }
    let outcome = builder.enable_all().build().map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(command.run());
        // A call that blocks on a broker which is away must not hold up the exit.
        runtime.shutdown_background();
        outcome
    });
    outcome.unwrap_or_else(|error| {
        eprintln!("mcdata: {error:#}");
        ExitCode::FAILURE
    })
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_server_flag_is_also_a_variable() {
        let cli = Cli::command();
        cli.clone().debug_assert();
        for command in ["dev", "serve"].map(|name| cli.find_subcommand(name).unwrap()) {
            for (flag, variable) in
                command.get_arguments().filter_map(|arg| Some((arg.get_long()?, arg.get_env())))
            {
                let expected = format!("MCDATA_{}", flag.to_uppercase().replace('-', "_"));
                assert_eq!(variable, Some(expected.as_ref()));
            }
        }
    }
}
