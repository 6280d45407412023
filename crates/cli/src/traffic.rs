//! `mcdata traffic`: makes traffic of every kind, round after round.

use std::{process::ExitCode, time::Duration};

use anyhow::ensure;
use mcdata_bench::traffic::{self, Config};
use tokio::time::sleep;

use crate::probe::ServerArgs;

const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    server: ServerArgs,
    /// The public gRPC API
    #[arg(
        long = "server",
        env = "MCDATA_SERVER",
        value_name = "URL",
        default_value = "http://127.0.0.1:50051"
    )]
    server_url: String,
    /// Each takes a few seconds
    #[arg(long, env = "MCDATA_ROUNDS", default_value_t = 1000)]
    rounds: u32,
    /// How long a client is away in each round, while a message waits in its mailbox
    #[arg(long, env = "MCDATA_OUT_OF_REACH", default_value = "3s", value_parser = humantime::parse_duration)]
    out_of_reach: Duration,
}

pub(crate) async fn run(Args { server, server_url, rounds, out_of_reach }: Args) -> anyhow::Result<ExitCode> {
    let config = Config { server: server.into(), server_url, out_of_reach };
    let mut failures = 0;
    for round in 1..=rounds {
        // It goes on, so that a service can be stopped to see what the dashboards make of that.
        match traffic::round(&config).await {
            Ok(()) => println!("round {round} of {rounds}"),
            Err(error) => {
                eprintln!("round {round} of {rounds}: {error:#}");
                failures += 1;
                sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
    }
    ensure!(failures == 0, "{failures} of {rounds} rounds failed");
    Ok(ExitCode::SUCCESS)
}
