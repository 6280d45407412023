use std::{process::ExitCode, time::Duration};

use mcdata_wire::Identity;

use crate::{dev_key, example};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  export MCDATA_TOKEN=$(mcdata token alice)")]
pub(crate) struct Args {
    /// An MCData ID, or a name in the example's domain such as alice
    user: String,
    /// Make it for the operator API, and not for a user
    #[arg(long)]
    operator: bool,
    /// How long it is valid
    #[arg(long, env = "MCDATA_LIFETIME", default_value = "12h", value_parser = humantime::parse_duration)]
    lifetime: Duration,
    #[command(flatten)]
    key: dev_key::Args,
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let issuer = args.key.issuer()?;
    let token = if args.operator {
        issuer.operator_token(&args.user, args.lifetime)
    } else {
        issuer.token(&Identity::in_domain(&args.user, example::DOMAIN)?, args.lifetime)
    };
    super::output::line(&token?)?;
    Ok(ExitCode::SUCCESS)
}
