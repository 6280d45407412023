//! `mcdata listen`, and how what arrives is shown.

use std::{path::PathBuf, process::ExitCode};

use base64::{Engine, engine::general_purpose::STANDARD};
use mcdata_client::sdk::{Application, Client, Event, Message, api::*};
use mcdata_platform::shutdown::Signals;
use serde_json::json;

use super::{
    connect,
    output::{self, Output, Row, name},
    presence,
};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  mcdata listen --as bob
  mcdata listen --as bob --group yard --alias driver-7 --json
  mcdata listen --as bob --run timetable=/usr/local/bin/load-timetable

When it ends, the client stays logged on, and its messages wait for the next `mcdata listen`.")]
pub(crate) struct Args {
    /// Affiliate to these groups, in place of those that the client has
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    group: Vec<String>,
    /// Hold these functional aliases, in place of those that the client has
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    alias: Vec<String>,
    /// Start PROGRAM for each payload for the application ID, with the payload on standard input; repeatable
    #[arg(long, value_name = "ID=PROGRAM", value_parser = application)]
    run: Vec<(String, PathBuf)>,
    /// Exit after this many messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    #[command(flatten)]
    connection: connect::Args,
}

fn application(text: &str) -> Result<(String, PathBuf), &'static str> {
    let parts = text.rsplit_once('=').filter(|(id, program)| !id.is_empty() && !program.is_empty());
    parts.map(|(id, program)| (id.into(), program.into())).ok_or("expected ID=PROGRAM")
}

pub(super) async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (mut signals, mut config, output) =
        (Signals::catch()?, args.connection.config()?, args.connection.output());
    config.applications.extend(
        args.run.into_iter().map(|(id, path)| (id, Application::Program { path, arguments: Vec::new() })),
    );
    let client = Client::connect(config).await?;
    let mut inbox = client.listen().await?;
    if !args.group.is_empty() {
        presence::warn_of_groups(&args.group, &client.affiliate(&args.group).await?);
    }
    if !args.alias.is_empty() {
        presence::warn_of_aliases(&args.alias, &client.activate(&args.alias, false).await?);
    }
    eprintln!("listening as {}", name(client.user()));
    let mut messages = 0;
    while args.count.is_none_or(|count| messages < count) {
        let event = tokio::select! {
            event = inbox.next() => event?,
            () = signals.next() => return Ok(ExitCode::SUCCESS),
        };
        messages += u64::from(matches!(event, Event::Message(_)));
        show(event, &client, output).await?;
    }
    inbox.close().await;
    Ok(ExitCode::SUCCESS)
}

/// A message that has been shown counts as read. An invitation is declined.
pub(super) async fn show(event: Event, client: &Client, output: Output) -> anyhow::Result<()> {
    match event {
        Event::Message(message) => {
            show_message(&message, output)?;
            if let Err(error) = client.mark_read(&message).await {
                eprintln!("mcdata: the read report was not sent: {}", output::harmless(&error.to_string()));
            }
        }
        Event::Reports(_, reports) => reports.iter().try_for_each(|report| show_report(report, output))?,
        Event::Notice(origin, notice) => show_notice(&origin, &notice, output)?,
        Event::Invitation(invitation) => {
            output.event(
                &format!("{} calls; `mcdata chat` would answer", speaker(&invitation.origin)),
                row_of("invitation", &invitation.origin),
            )?;
            // The caller may have given up already.
            let _ = invitation.decline("the user is not taking sessions", "").await;
        }
        Event::Disconnected(error) => {
            eprintln!("mcdata: {}; trying again", output::harmless(&error.to_string()))
        }
        Event::Reconnected => eprintln!("listening again"),
        Event::StatusChanged => {}
    }
    Ok(())
}

pub(super) fn speaker(origin: &Origin) -> String {
    let part =
        |word: &str, id: &str| if id.is_empty() { String::new() } else { format!(" {word} {}", name(id)) };
    format!(
        "{}{}{}{}",
        name(&origin.sender),
        part("as", &origin.sender_alias),
        part("in", &origin.group),
        part("to", &origin.called_alias)
    )
}

fn row_of(event: &'static str, origin: &Origin) -> Row {
    vec![
        ("event", event.into()),
        ("sender", origin.sender.clone().into()),
        ("sender_alias", origin.sender_alias.clone().into()),
        ("group", origin.group.clone().into()),
        ("called_alias", origin.called_alias.clone().into()),
        ("indicators", output::flags(origin.indicators).into()),
        ("priority", origin.priority.into()),
        (
            "location",
            origin.location.map(|at| json!({"latitude": at.latitude, "longitude": at.longitude})).into(),
        ),
    ]
}

fn place(origin: &Origin) -> String {
    origin.location.map(|at| format!(" (at {:.4},{:.4})", at.latitude, at.longitude)).unwrap_or_default()
}

fn text_in(payload: &Payload) -> Option<&str> {
    let is_text =
        matches!(payload.content_type(), ContentType::Text | ContentType::Hyperlinks | ContentType::FileUrl);
    std::str::from_utf8(&payload.data).ok().filter(|_| is_text)
}

pub(super) fn show_message(Message { origin, data }: &Message, output: Output) -> anyhow::Result<()> {
    let kind = |payload: &Payload| output::word(payload.content_type().as_str_name(), "CONTENT_TYPE_");
    let mut parts: Vec<String> = data
        .payloads
        .iter()
        .map(|payload| {
            text_in(payload)
                .map_or_else(|| format!("[{}, {} bytes]", kind(payload), payload.data.len()), Into::into)
        })
        .collect();
    parts.extend(data.protected.iter().map(|_| "[protected end to end]".into()));
    let payloads = data.payloads.iter().filter(|_| output.json).map(|payload| match text_in(payload) {
        Some(text) => json!({"type": kind(payload), "text": text}),
        None => json!({"type": kind(payload), "base64": STANDARD.encode(&payload.data)}),
    });
    let mut row = row_of("message", origin);
    row.extend([
        ("message_id", data.message_id.clone().into()),
        ("conversation_id", data.conversation_id.clone().into()),
        ("in_reply_to", data.in_reply_to.clone().into()),
        ("sent_at", output::time(data.sent_at)),
        ("payloads", payloads.collect()),
    ]);
    let urgency: String =
        output::flags(origin.indicators).iter().map(|flag| format!("{} ", flag.to_uppercase())).collect();
    output.event(&format!("{urgency}{}{}: {}", speaker(origin), place(origin), parts.join(" ")), row)
}

pub(super) fn show_report(report: &Report, output: Output) -> anyhow::Result<()> {
    let disposition = output::word(report.disposition().as_str_name(), "DISPOSITION_");
    output.event(
        &format!(
            "{} reports {}: {}",
            name(&report.notifier),
            report.message_id,
            disposition.replace('_', " ")
        ),
        vec![
            ("event", "report".into()),
            ("notifier", report.notifier.clone().into()),
            ("message_id", report.message_id.clone().into()),
            ("disposition", disposition.into()),
        ],
    )
}

pub(super) fn show_notice(origin: &Origin, notice: &Notice, output: Output) -> anyhow::Result<()> {
    let (raised, cancelled) = (output::flags(notice.raised), output::flags(notice.cancelled));
    let changes: Vec<String> = raised
        .iter()
        .map(|flag| flag.to_uppercase())
        .chain(cancelled.iter().map(|flag| format!("{flag} cancelled")))
        .collect();
    let mut row = row_of("notice", origin);
    row.extend([
        ("raised", raised.into()),
        ("cancelled", cancelled.into()),
        ("receipt", notice.receipt.into()),
    ]);
    output.event(&format!("{} by {}{}", changes.join(", "), speaker(origin), place(origin)), row)
}
