use std::{process::ExitCode, time::Duration};

use mcdata_wire::Identity;

use crate::{dev_key, example};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// An MCData ID, or a name in the example's domain such as alice
    user: String,
    #[arg(long, env = "MCDATA_LIFETIME", default_value = "12h", value_parser = humantime::parse_duration)]
    lifetime: Duration,
    #[command(flatten)]
    key: dev_key::Args,
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    println!(
        "{}",
        args.key.issuer()?.token(&Identity::in_domain(&args.user, example::DOMAIN)?, args.lifetime)?
    );
    Ok(ExitCode::SUCCESS)
}
