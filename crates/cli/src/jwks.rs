use std::{fs, path::PathBuf, process::ExitCode};

use anyhow::Context;

use crate::dev_key;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Write it here instead of printing it
    #[arg(long, env = "MCDATA_OUTPUT", value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    key: dev_key::Args,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let issuer = args.key.issuer()?;
    match &args.output {
        Some(file) => {
            fs::write(file, issuer.jwks()).with_context(|| format!("cannot write {}", file.display()))?
        }
        None => println!("{}", issuer.jwks()),
    }
    Ok(ExitCode::SUCCESS)
}
