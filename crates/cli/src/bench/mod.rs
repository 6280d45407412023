//! `mcdata bench`: puts a load on a running system, checks every delivery, and says what it cost.

mod cast;
mod compose;
mod ledger;
mod line;
mod media;
mod sds;
mod watch;

use std::{process::ExitCode, time::Duration};

use anyhow::Context;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::Value;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print the users and groups that the loads need, as resources
    Resources(cast::Cast),
    /// Send short data over SIP on TCP
    Sds(sds::Args),
    /// Send data through a session, over MSRP
    Msrp(media::Args),
    /// Send packets through an IP tunnel
    Tunnel(media::TunnelArgs),
}

/// What every load takes.
#[derive(clap::Args)]
#[group(skip)]
struct Run {
    /// The SIP address to load
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:5060")]
    server: std::net::SocketAddr,
    #[command(flatten)]
    cast: cast::Cast,
    #[command(flatten)]
    tokens: cast::TokenArgs,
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
    watch: Vec<watch::Watched>,
    /// Print one line of JSON for each round
    #[arg(long)]
    json: bool,
}

fn round_time(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text).ok().filter(|time| time.as_secs() <= 3600);
    time.ok_or("expected a time of up to an hour, such as 5s")
}

/// What a round came to. It is sound if all that was accepted arrived once, whole and in order.
struct Outcome {
    figures: Value,
    is_sound: bool,
}

impl Run {
    async fn each_round(
        &self,
        mut round: impl AsyncFnMut(Duration, &ProgressBar) -> anyhow::Result<Outcome>,
    ) -> anyhow::Result<ExitCode> {
        let mut is_sound = true;
        for number in u8::from(self.warm_up.is_zero())..=self.rounds {
            let (time, name) = if number == 0 { (self.warm_up, "warm-up") } else { (self.time, "round") };
            let bar = progress(name, time.as_millis() as u64);
            let outcome = round(time, &bar).await?;
            bar.finish_and_clear();
            is_sound &= outcome.is_sound;
            if self.json && number > 0 {
                println!("{}", outcome.figures);
            } else if number > 0 || !outcome.is_sound {
                let text = format!("# {name} {number}\n{}", serde_saphyr::to_string(&outcome.figures)?);
                if number > 0 { print!("{text}") } else { eprint!("{text}") }
            }
        }
        if !is_sound {
            eprintln!("mcdata: not everything that was accepted arrived once, whole and in order");
        }
        Ok(if is_sound { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

/// It is drawn only on a terminal.
fn progress(name: &'static str, length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix:>8} {bar:30} {msg}");
    ProgressBar::new(length)
        .with_prefix(name)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// To one decimal.
fn rounded(value: f64) -> f64 {
    (value * 10.0).round() / 10.0
}

impl Command {
    /// On one thread, to leave the other cores to the system if it is on this machine.
    pub(crate) fn run(self) -> anyhow::Result<ExitCode> {
        rlimit::increase_nofile_limit(u64::MAX).context("cannot raise the limit on open files")?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        match self {
            Self::Resources(cast) => {
                print!("{}", cast.resources()?);
                Ok(ExitCode::SUCCESS)
            }
            Self::Sds(args) => runtime.block_on(sds::run(args)),
            Self::Msrp(args) => runtime.block_on(media::msrp(args)),
            Self::Tunnel(args) => runtime.block_on(media::tunnel(args)),
        }
    }
}
