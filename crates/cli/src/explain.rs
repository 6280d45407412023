//! `mcdata explain`: runs the server's own decision on a described message.

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context, anyhow};
use mcdata_model::{
    AliasId, Binding, Bindings, Caller, ClientId, ContentFacts, Grant, GroupId, Indicators, Location,
    Procedure, Request, Service, Target, Timestamp, UserId, Verdict,
};
use mcdata_policy::{Decision, Holder, State, decide};
use mcdata_proto::api::{Denial, Refusal};
use mcdata_resources::Resources;
use mcdata_wire::{Identity, Point, binary::ContentType};

use crate::{example, redis_args::RedisArgs};

const REFUSED: u8 = 3;
const ASSUMED_CLIENT: &str = "client";

#[derive(clap::Args)]
#[command(after_help = "\
Names without a scheme are in the domain of the ServiceConfig. The exit status is 3 for a refusal.

Examples:
  mcdata explain --from dave --to yard
  mcdata explain --from alice --to yard --content-type hyperlinks --holder driver-7=bob")]
pub(crate) struct Args {
    /// YAML files or folders [default: the example]
    #[arg(long, env = "MCDATA_RESOURCES", value_name = "PATH", value_delimiter = ',')]
    resources: Vec<PathBuf>,
    #[arg(long, value_name = "USER")]
    from: String,
    /// A user, group or alias
    #[arg(long, value_name = "ID")]
    to: String,
    /// For a group: only these members
    #[arg(long, value_name = "USER", value_delimiter = ',')]
    only: Vec<String>,
    /// The sender's own alias
    #[arg(long, value_name = "ALIAS")]
    as_alias: Option<String>,
    /// Of the payload, in bytes
    #[arg(long, default_value_t = 100)]
    size: u64,
    /// text, binary, hyperlinks, fileurl, location and so on
    #[arg(long, default_value = "text")]
    content_type: ContentType,
    /// An application ID, or an extended one
    #[arg(long, value_name = "ID")]
    application: Option<String>,
    #[arg(long)]
    priority: Option<u64>,
    #[arg(long)]
    emergency: bool,
    #[arg(long)]
    imminent_peril: bool,

    /// Read who is logged on, affiliated and where from a running system. Without it, everyone is logged on
    /// and affiliated to all their groups
    #[arg(long, env = "MCDATA_REDIS", value_name = "URL", hide_env_values = true, help_heading = "State")]
    redis: Option<String>,
    #[arg(long, env = "MCDATA_NAMESPACE", default_value = "mcdata", help_heading = "State")]
    namespace: String,
    #[command(flatten)]
    redis_access: RedisArgs,
    /// Suppose that a user holds an alias; repeatable, in order of activation
    #[arg(long, value_name = "ALIAS=USER", help_heading = "State")]
    holder: Vec<String>,
    /// Suppose that a user is at a place; repeatable
    #[arg(long, value_name = "USER=LAT,LON", help_heading = "State")]
    at: Vec<String>,
    /// Suppose that these users are logged off
    #[arg(long, value_name = "USER", value_delimiter = ',', help_heading = "State")]
    offline: Vec<String>,
}

pub(crate) async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let resources = example::or_load(&args.resources)?;
    let (sender, request, now) =
        (user_id(&args.from, &resources)?, describe(&args, &resources)?, Timestamp::now());
    let mut state = match &args.redis {
        Some(url) => {
            let store = args.redis_access.open(url, &args.namespace)?;
            State::gather(&store, &sender, &request, &resources, now).await?
        }
        None => assume_everyone_present(&sender, &request, &resources, now),
    };
    suppose(&args, &resources, &mut state)?;
    let decision = decide(&caller_for(sender, &request, &state), &request, &resources, &state);
    show(&decision);
    Ok(if decision.verdict.is_err() { REFUSED.into() } else { ExitCode::SUCCESS })
}

fn id(name: &str, resources: &Resources) -> anyhow::Result<String> {
    Ok(Identity::in_domain(name, &resources.service.domain)
        .with_context(|| format!("{name:?} is not an identity"))?
        .into())
}

fn user_id(name: &str, resources: &Resources) -> anyhow::Result<UserId> {
    id(name, resources).map(UserId::new)
}

fn describe(args: &Args, resources: &Resources) -> anyhow::Result<Request> {
    let name = id(&args.to, resources)?;
    let chosen_members = args.only.iter().map(|name| user_id(name, resources)).collect::<Result<_, _>>()?;
    let target = match (resources.group(&name), resources.alias(&name)) {
        (Some(_), _) => Target::Group { group: GroupId::new(name), chosen_members },
        (_, Some(_)) => Target::Alias(AliasId::new(name)),
        _ => Target::user(UserId::new(name)),
    };
    Ok(Request {
        content: ContentFacts {
            parts_missing: false,
            payload_bytes: args.size,
            content_types: vec![args.content_type as u32],
            applications: args.application.iter().cloned().collect(),
        },
        sender_alias: args.as_alias.as_ref().map(|name| id(name, resources)).transpose()?.map(AliasId::new),
        requested_priority: args.priority,
        indicators: Indicators {
            emergency: args.emergency.then_some(true),
            imminent_peril: args.imminent_peril.then_some(true),
            alert: None,
        },
        ..Request::new(Service::Sds, Procedure::Message, target)
    })
}

fn assumed_bindings() -> Bindings {
    Bindings {
        clients: vec![Binding { client: ASSUMED_CLIENT.into(), expires_at: u64::MAX, ..Binding::default() }],
    }
}

fn assume_everyone_present(
    sender: &UserId,
    request: &Request,
    resources: &Resources,
    now: Timestamp,
) -> State {
    let users = request.target.names().chain([sender.as_str()]);
    let mut state = State {
        now,
        bindings: users.map(|user| (UserId::new(user), assumed_bindings())).collect(),
        ..State::default()
    };
    for group in resources.groups() {
        let members = group
            .members
            .iter()
            .map(|member| (UserId::new(member.id.as_str()), vec![ClientId::new(ASSUMED_CLIENT)]));
        state.affiliated.insert(GroupId::new(group.id.as_str()), members.collect());
    }
    state
}

fn suppose(args: &Args, resources: &Resources, state: &mut State) -> anyhow::Result<()> {
    for pair in &args.holder {
        let (alias, user) = pair.split_once('=').context("--holder takes ALIAS=USER")?;
        let user = user_id(user, resources)?;
        let binding = state
            .bindings
            .entry(user.clone())
            .or_insert_with(assumed_bindings)
            .clients
            .first()
            .cloned()
            .unwrap_or_default();
        state
            .holders
            .entry(AliasId::new(id(alias, resources)?))
            .or_default()
            .push(Holder { user, log_on: binding.log_on });
    }
    for pair in &args.at {
        let read = || {
            let (user, (latitude, longitude)) =
                pair.split_once('=').and_then(|(user, place)| Some((user, place.split_once(',')?)))?;
            Some((
                user,
                Point { latitude: latitude.trim().parse().ok()?, longitude: longitude.trim().parse().ok()? },
            ))
        };
        let (user, point) = read()
            .filter(|(_, point)| point.is_valid())
            .ok_or_else(|| anyhow!("--at takes USER=LAT,LON in degrees"))?;
        state.locations.insert(
            user_id(user, resources)?,
            Location { latitude: point.latitude, longitude: point.longitude, at: state.now.0 },
        );
    }
    for name in &args.offline {
        let user = user_id(name, resources)?;
        state.bindings.remove(&user);
        state.affiliated.values_mut().for_each(|members| drop(members.remove(&user)));
        state.holders.values_mut().for_each(|holders| holders.retain(|holder| holder.user != user));
    }
    Ok(())
}

/// Picks one of the sender's clients, and an affiliated one if there is any. A sender with none is refused.
fn caller_for(sender: UserId, request: &Request, state: &State) -> Caller {
    let affiliated =
        request.target.group().map_or(&[][..], |group| state.affiliated_clients(group.as_str(), &sender));
    let is_affiliated =
        |binding: &&Binding| affiliated.iter().any(|client| client.as_str() == binding.client);
    let binding = state.live_clients(&sender).max_by_key(is_affiliated);
    Caller::of_binding(sender, binding.unwrap_or(&Binding::default()))
}

fn show(decision: &Decision) {
    match &decision.verdict {
        Err(denial) => println!("Decision  refused\nBecause   {}", reason(denial)),
        Ok(Verdict::Redirect(holder)) => println!(
            "Decision  redirected; nothing is delivered until the sender sends again\nTo        {holder}"
        ),
        Ok(Verdict::Grant(grant)) => show_grant(grant),
    }
    for (user, denial) in &decision.removed {
        println!("Not to    {user}: {}", reason(denial));
    }
}

fn show_grant(grant: &Grant) {
    println!("Decision  accepted{}", if grant.hunt { ", for the first of these who takes it" } else { "" });
    let priority = &grant.priority;
    println!(
        "Priority  {}, level {}, Resource-Priority {}",
        priority.urgency.label(),
        priority.level,
        priority.resource_priority
    );
    if let Some(alias) = &grant.sender_alias {
        println!("Shown as  {alias}");
    }
    for recipient in &grant.recipients {
        println!(
            "To        {}{}",
            recipient.user,
            if recipient.clients.is_empty() { " (held until a client logs on)" } else { "" }
        );
    }
}

fn reason(denial: &Denial) -> String {
    if denial.reason() == Refusal::PolicyRule {
        return format!("rule {}", denial.detail);
    }
    let warning = denial.reason().warning().map_or_else(String::new, |number| format!(" (warning {number})"));
    let detail = if denial.detail.is_empty() { String::new() } else { format!(": {}", denial.detail) };
    format!("{}{warning}{detail}", denial.reason().label().replace('_', " "))
}
