//! `mcdata bench`: puts a load on a running system, checks every delivery, and says what it cost.

mod args;
mod output;

use std::process::ExitCode;

use anyhow::Context;
use args::{MsrpArgs, PopulationArgs, SdsArgs, TunnelArgs};
use mcdata_bench::{Population, media, sds};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print the users and groups that the loads need, as resources
    Resources(PopulationArgs),
    /// Send short data over SIP on TCP
    Sds(SdsArgs),
    /// Send data through a session, over MSRP
    Msrp(MsrpArgs),
    /// Send packets through an IP tunnel
    Tunnel(TunnelArgs),
}

impl Command {
    /// The load runs on one thread, to leave the other cores to the system if it is on this machine.
    pub(crate) fn run(self) -> anyhow::Result<ExitCode> {
        rlimit::increase_nofile_limit(u64::MAX).context("cannot raise the limit on open files")?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let is_correct = match self {
            Self::Resources(population) => {
                print!("{}", Population::from(population).resources()?);
                return Ok(ExitCode::SUCCESS);
            }
            Self::Sds(args) => {
                let config = args.config();
                let (run, output) = args.run.split();
                runtime.block_on(sds::run(&run, &config, &output))
            }
            Self::Msrp(MsrpArgs { run, bytes }) => {
                let (run, output) = run.split();
                runtime.block_on(media::msrp(&run, bytes, &output))
            }
            Self::Tunnel(TunnelArgs { run, bytes, plain }) => {
                let (run, output) = run.split();
                runtime.block_on(media::tunnel(&run, bytes, plain, &output))
            }
        }?;
        if !is_correct {
            eprintln!("mcdata: not everything that was accepted arrived once, whole and in order");
        }
        Ok(if is_correct { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}
