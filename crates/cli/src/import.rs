//! `mcdata import`.

use std::{path::PathBuf, process::ExitCode};

use mcdata_resources::import::{Imported, import};

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  mcdata import service.xml profiles/*.xml groups/*.xml members.csv >resources.yaml"
)]
pub(crate) struct Args {
    /// Group documents, user profiles and the service configuration in XML, and lists of members in CSV
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Completes bare names in a CSV [default: that of the service configuration]
    #[arg(long, env = "MCDATA_DOMAIN")]
    domain: Option<String>,
}

pub(crate) fn run(args: &Args) -> ExitCode {
    match import(&args.files, args.domain.as_deref()) {
        Ok(Imported { yaml, notes }) => {
            print!("{yaml}");
            notes.iter().for_each(|note| eprintln!("note: {note}"));
            ExitCode::SUCCESS
        }
        Err(problems) => {
            eprintln!("{problems}");
            ExitCode::FAILURE
        }
    }
}
