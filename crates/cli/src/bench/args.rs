//! The flags of `mcdata bench`.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use mcdata_bench::{
    Population, Run, Tokens, WatchedProcess,
    sds::{self, MIN_PAYLOAD_BYTES},
};

use super::output::Output;
use crate::dev_key;

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct PopulationArgs {
    /// The system's domain
    #[arg(long, default_value = "rail.example")]
    domain: String,
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(2..=1_000_000))]
    users: u32,
    /// Put the users in groups of this size, which they join as they log on
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(2..=20_000))]
    group_size: Option<u32>,
}

impl From<PopulationArgs> for Population {
    fn from(PopulationArgs { domain, users, group_size }: PopulationArgs) -> Self {
        Self { domain, users, group_size }
    }
}

/// What every load takes.
#[derive(clap::Args)]
#[group(skip)]
pub(super) struct RunArgs {
    /// The SIP address to load
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:5060")]
    server: SocketAddr,
    #[command(flatten)]
    population: PopulationArgs,
    /// One access token on each line, for bench-0, bench-1 and so on [default: sign them with the development key]
    #[arg(long, value_name = "FILE")]
    tokens: Option<PathBuf>,
    #[command(flatten)]
    key: dev_key::Args,
    /// The length of a round
    #[arg(long, default_value = "5s", value_parser = round_time)]
    time: Duration,
    /// A round before the others, whose figures are left out
    #[arg(long, default_value = "2s", value_parser = round_time)]
    warm_up: Duration,
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Count the CPU time and memory of this process on this machine, with its children; repeatable
    #[arg(long, value_name = "NAME=PID")]
    watch: Vec<WatchedProcess>,
    /// Print one line of JSON for each round
    #[arg(long)]
    json: bool,
}

fn round_time(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text).ok().filter(|time| time.as_secs() <= 3600);
    time.ok_or("expected a time of up to an hour, such as 5s")
}

impl RunArgs {
    /// Separates the settings of the load from those of its output.
    pub(super) fn split(self) -> (Run, Output) {
        let Self { server, population, tokens, key, time, warm_up, rounds, watch, json } = self;
        let tokens = tokens.map_or_else(|| Tokens::Signed(Box::new(move || key.issuer())), Tokens::File);
        (
            Run { server, population: population.into(), tokens, time, warm_up, rounds, watch },
            Output::new(json),
        )
    }
}

#[derive(clap::Args)]
pub(crate) struct SdsArgs {
    #[command(flatten)]
    pub(super) run: RunArgs,
    /// Ordinary messages in a second. With 0 the users only log on
    #[arg(long, default_value_t = 1000.0, value_parser = rate)]
    rate: f64,
    /// In place of a rate, keep this many messages on their way
    #[arg(long, value_name = "N", conflicts_with = "rate")]
    in_flight: Option<u16>,
    /// How many of the users send [default: all]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    senders: Option<u32>,
    /// Send to the sender's group, and not to one user
    #[arg(long, requires = "group_size")]
    to_groups: bool,
    /// Emergencies in a second, from a user who has the right, and as many from one who has not
    #[arg(long, value_name = "RATE", default_value_t = 0)]
    emergencies: u16,
    /// The size of a payload
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u16).range(MIN_PAYLOAD_BYTES as i64..=50_000))]
    bytes: u16,
    /// A pause between the log-ons and the load, for the server to finish what follows a log-on
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = round_time)]
    pause: Duration,
    /// Users on one connection
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    share: u32,
    /// The server is a plain registrar and proxy, which routes by the Request-URI. Its groups get bare text
    #[arg(long, conflicts_with = "emergencies")]
    plain: bool,
}

fn rate(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|rate| (0.0..=1e6).contains(rate)).ok_or("expected a number from 0 to 1000000")
}

impl SdsArgs {
    pub(super) fn config(&self) -> sds::Config {
        let Self { run: _, rate, in_flight, senders, to_groups, emergencies, bytes, pause, share, plain } =
            *self;
        sds::Config { rate, in_flight, senders, to_groups, emergencies, bytes, pause, share, plain }
    }
}

#[derive(clap::Args)]
pub(crate) struct MsrpArgs {
    #[command(flatten)]
    pub(super) run: RunArgs,
    /// The size of a message
    #[arg(long, default_value_t = 250_000, value_parser = clap::value_parser!(u32).range(32..=16 << 20))]
    pub(super) bytes: u32,
}

#[derive(clap::Args)]
pub(crate) struct TunnelArgs {
    #[command(flatten)]
    pub(super) run: RunArgs,
    /// The size of an IP packet
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u16).range(32..=9000))]
    pub(super) bytes: u16,
    /// Set no tunnel up: the server is a plain UDP relay, which sends to this address of ours
    #[arg(long, value_name = "ADDR")]
    pub(super) plain: Option<SocketAddr>,
}
