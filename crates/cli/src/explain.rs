//! `mcdata explain`: runs the server's own decision on a described message.

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context, anyhow};
use mcdata_policy::{Decision, State, decide};
use mcdata_proto::{
    Timestamp,
    api::{Denial, Refusal},
    internal::{
        Action, Addressing, Binding, Bindings, Caller, Grant, Holder, Indicators, Location, Submission,
        verdict::Outcome,
    },
};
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
    let (mut request, now) = (describe(&args, &resources)?, Timestamp::now());
    let mut state = match &args.redis {
        Some(url) => {
            State::gather(&args.redis_access.open(url, &args.namespace)?, &request, &resources, now).await?
        }
        None => assume_everyone_present(&request, &resources, now),
    };
    suppose(&args, &resources, &mut state)?;
    speak_as_a_client(&mut request, &state);
    let decision = decide(&request, &resources, &state);
    show(&decision);
    Ok(if matches!(decision.outcome, Outcome::Denial(_)) { REFUSED.into() } else { ExitCode::SUCCESS })
}

fn id(name: &str, resources: &Resources) -> anyhow::Result<String> {
    Ok(Identity::in_domain(name, &resources.service.domain)
        .with_context(|| format!("{name:?} is not an identity"))?
        .into())
}

fn describe(args: &Args, resources: &Resources) -> anyhow::Result<Submission> {
    let target = id(&args.to, resources)?;
    let (addressing, group, targets) = match (resources.group(&target), resources.alias(&target)) {
        (Some(_), _) => (Addressing::Group, target, Vec::new()),
        (_, Some(_)) => (Addressing::Alias, String::new(), vec![target]),
        _ => (Addressing::User, String::new(), vec![target]),
    };
    Ok(Submission {
        caller: Some(Caller { user: id(&args.from, resources)?, ..Caller::default() }),
        action: Action::Message.into(),
        addressing: addressing.into(),
        targets,
        group,
        chosen_members: args.only.iter().map(|name| id(name, resources)).collect::<Result<_, _>>()?,
        payload_bytes: args.size,
        content_types: vec![args.content_type as u32],
        applications: args.application.iter().cloned().collect(),
        sender_alias: args.as_alias.as_ref().map(|name| id(name, resources)).transpose()?.unwrap_or_default(),
        requested_priority: args.priority,
        indicators: Some(Indicators {
            emergency: args.emergency.then_some(true),
            imminent_peril: args.imminent_peril.then_some(true),
            alert: None,
        }),
        ..Submission::default()
    })
}

fn assumed_bindings() -> Bindings {
    Bindings {
        clients: vec![Binding { client: ASSUMED_CLIENT.into(), expires_at: u64::MAX, ..Binding::default() }],
    }
}

fn assume_everyone_present(request: &Submission, resources: &Resources, now: Timestamp) -> State {
    let users = request.caller.iter().map(|caller| &caller.user).chain(&request.targets);
    let mut state = State {
        now,
        bindings: users.map(|user| (user.clone(), assumed_bindings())).collect(),
        ..State::default()
    };
    for group in resources.groups() {
        let members =
            group.members.iter().map(|member| (member.id.to_string(), vec![ASSUMED_CLIENT.to_owned()]));
        state.affiliated.insert(group.id.to_string(), members.collect());
    }
    state
}

fn suppose(args: &Args, resources: &Resources, state: &mut State) -> anyhow::Result<()> {
    for pair in &args.holder {
        let (alias, user) = pair.split_once('=').context("--holder takes ALIAS=USER")?;
        let user = id(user, resources)?;
        let binding = state
            .bindings
            .entry(user.clone())
            .or_insert_with(assumed_bindings)
            .clients
            .first()
            .cloned()
            .unwrap_or_default();
        state.holders.entry(id(alias, resources)?).or_default().holders.push(Holder {
            user,
            client: binding.client,
            log_on: binding.log_on,
        });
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
            id(user, resources)?,
            Location { latitude: point.latitude, longitude: point.longitude, at: state.now.0 },
        );
    }
    for name in &args.offline {
        let user = id(name, resources)?;
        state.bindings.remove(&user);
        state.affiliated.values_mut().for_each(|members| drop(members.remove(&user)));
        state.holders.values_mut().for_each(|alias| alias.holders.retain(|holder| holder.user != user));
    }
    Ok(())
}

/// Picks one of the sender's clients, and an affiliated one if there is any.
fn speak_as_a_client(request: &mut Submission, state: &State) {
    let Some(caller) = &mut request.caller else { return };
    let affiliated = state.affiliated_clients(&request.group, &caller.user);
    if let Some(binding) =
        state.live_clients(&caller.user).max_by_key(|binding| affiliated.contains(&binding.client))
    {
        (caller.client, caller.attachment) = (binding.client.clone(), binding.attachment);
    }
}

fn show(decision: &Decision) {
    match &decision.outcome {
        Outcome::Denial(denial) => println!("Decision  refused\nBecause   {}", reason(denial)),
        Outcome::Redirect(holder) => println!(
            "Decision  redirected; nothing is delivered until the sender sends again\nTo        {holder}"
        ),
        Outcome::Grant(grant) => show_grant(grant),
    }
    for (user, denial) in &decision.removed {
        println!("Not to    {user}: {}", reason(denial));
    }
}

fn show_grant(grant: &Grant) {
    println!("Decision  accepted{}", if grant.hunt { ", for the first of these who takes it" } else { "" });
    if let Some(priority) = &grant.priority {
        println!(
            "Priority  {}, level {}, Resource-Priority {}",
            priority.urgency().label(),
            priority.level,
            priority.resource_priority
        );
    }
    if !grant.sender_alias.is_empty() {
        println!("Shown as  {}", grant.sender_alias);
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
