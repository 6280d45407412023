//! `mcdata affiliate`, `alias`, `status` and `log-off`.

use std::process::ExitCode;

use mcdata_client::sdk::api::{ActivateAliasesResponse, ClientStatus, GetStatusRequest};
use mcdata_wire::Identity;

use super::{
    REFUSED, connect,
    output::{self, Row},
};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  mcdata affiliate --as bob yard\n  mcdata affiliate --as bob --none")]
pub(crate) struct AffiliateArgs {
    /// All the groups that the client is to be in
    #[arg(required_unless_present = "none")]
    groups: Vec<String>,
    /// Leave every group
    #[arg(long, conflicts_with = "groups")]
    none: bool,
    #[command(flatten)]
    connection: connect::Args,
}

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  mcdata alias --as bob driver-7\n  mcdata alias --as alice --take-over driver-7"
)]
pub(crate) struct AliasArgs {
    /// All the functional aliases that the client is to hold
    #[arg(required_unless_present = "none")]
    aliases: Vec<String>,
    /// Give up every alias
    #[arg(long, conflicts_with = "aliases")]
    none: bool,
    /// Take an alias from whoever holds it
    #[arg(long)]
    take_over: bool,
    #[command(flatten)]
    connection: connect::Args,
}

/// A bare name stands for the same name in any domain, as the server has put it in its own.
fn is_among(name: &str, ids: &[String]) -> bool {
    ids.iter()
        .filter_map(|id| id.parse::<Identity>().ok())
        .any(|id| Identity::in_domain(name, id.domain().unwrap_or_default()).is_ok_and(|named| named == id))
}

/// Returns whether all were granted.
pub(super) fn warn_of_groups(wanted: &[String], granted: &[String]) -> bool {
    let missing = wanted.iter().filter(|name| !is_among(name, granted));
    missing.inspect(|name| eprintln!("mcdata: not affiliated to {name}; the Group must exist, be enabled and list this user, within the user's maxAffiliations")).count() == 0
}

/// Returns whether all were granted.
pub(super) fn warn_of_aliases(wanted: &[String], granted: &ActivateAliasesResponse) -> bool {
    let advice = |name| {
        if is_among(name, &granted.take_over_possible) {
            "another holds it, and --take-over would take it"
        } else {
            "the FunctionalAlias must exist, allow this user, and have room for another holder"
        }
    };
    wanted
        .iter()
        .filter(|name| !is_among(name, &granted.aliases))
        .inspect(|name| eprintln!("mcdata: {name} is not active; {}", advice(name)))
        .count()
        == 0
}

fn exit_code(is_all_granted: bool) -> ExitCode {
    if is_all_granted { ExitCode::SUCCESS } else { REFUSED.into() }
}

pub(super) async fn affiliate(args: AffiliateArgs) -> anyhow::Result<ExitCode> {
    let granted = args.connection.client().await?.affiliate(&args.groups).await?;
    args.connection
        .output()
        .table(granted.iter().map(|group| vec![("group", group.clone().into())]).collect(), "in no group")?;
    Ok(exit_code(warn_of_groups(&args.groups, &granted)))
}

pub(super) async fn alias(args: AliasArgs) -> anyhow::Result<ExitCode> {
    let granted = args.connection.client().await?.activate(&args.aliases, args.take_over).await?;
    args.connection.output().table(
        granted.aliases.iter().map(|alias| vec![("alias", alias.clone().into())]).collect(),
        "holding no alias",
    )?;
    Ok(exit_code(warn_of_aliases(&args.aliases, &granted)))
}

pub(super) fn client_row(client: ClientStatus) -> Row {
    let door = output::word(client.door().as_str_name(), "DOOR_");
    vec![
        ("user", client.user.into()),
        ("client", client.client_id.into()),
        ("door", door.into()),
        ("groups", client.groups.into()),
        ("aliases", client.aliases.into()),
        ("waiting", client.waiting.into()),
        ("expires", output::time(client.expires_at)),
    ]
}

pub(super) async fn status(args: connect::Args) -> anyhow::Result<ExitCode> {
    let clients = args.api()?.users().get_status(GetStatusRequest {}).await?.into_inner().clients;
    args.output().table(clients.into_iter().map(client_row).collect(), "no client is logged on")?;
    Ok(ExitCode::SUCCESS)
}

pub(super) async fn log_off(args: connect::Args) -> anyhow::Result<ExitCode> {
    args.client().await?.log_off().await?;
    args.output().event("logged off", vec![("event", "logged_off".into())])?;
    Ok(ExitCode::SUCCESS)
}
