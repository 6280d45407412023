//! `mcdata alert`.

use std::process::ExitCode;

use mcdata_client::sdk::api::{AlertRequest, Indicators, Location};

use super::{connect, output::name};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  mcdata alert --as bob --to yard --location 51.53,-0.12
  mcdata alert --as alice --to yard --cancel --of bob
  mcdata alert --as alice --to yard --end-emergency")]
pub(crate) struct Args {
    /// A group or a user
    #[arg(long, value_name = "ID")]
    to: String,
    /// Where the user is
    #[arg(long, value_name = "LAT,LON", value_parser = connect::location, allow_hyphen_values = true)]
    location: Option<Location>,
    /// Cancel an alert
    #[arg(long, group = "ending")]
    cancel: bool,
    /// Whose alert to cancel [default: one's own]
    #[arg(long, value_name = "ID", requires = "cancel")]
    of: Option<String>,
    /// End the emergency that a message or a session began
    #[arg(long, group = "ending")]
    end_emergency: bool,
    /// End the group's imminent peril
    #[arg(long, group = "ending")]
    end_imminent_peril: bool,
    #[command(flatten)]
    connection: connect::Args,
}

pub(super) async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (client, target) = (args.connection.client().await?, args.connection.target(&args.to).await?);
    let done = if args.end_emergency || args.end_imminent_peril {
        client
            .cancel_priority(
                target.clone(),
                Indicators {
                    emergency: args.end_emergency,
                    imminent_peril: args.end_imminent_peril,
                    alert: false,
                },
            )
            .await?;
        if args.end_emergency { "emergency ended" } else { "imminent peril ended" }
    } else {
        client
            .alert(AlertRequest {
                target: Some(target.clone()),
                location: args.location,
                cancel: args.cancel,
                originated_by: args.of.unwrap_or_default(),
                ..AlertRequest::default()
            })
            .await?;
        if args.cancel { "alert cancelled" } else { "alert raised" }
    };
    args.connection.output().event(
        &format!("{done} for {}", name(target.id())),
        vec![("event", done.replace(' ', "_").into()), ("to", target.id().into())],
    )?;
    Ok(ExitCode::SUCCESS)
}
