//! `mcdata history`.

use std::{process::ExitCode, time::SystemTime};

use mcdata_client::sdk::api::{HistoryEntry, ListHistoryRequest, RecipientHistory};
use mcdata_proto::Timestamp;

use super::{
    connect,
    output::{self, Row},
};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  mcdata history --as alice\n  mcdata history --as alice --group yard --since 2h --json"
)]
pub(crate) struct Args {
    /// Only this user's. Another's need the ReadHistory right
    #[arg(long, value_name = "ID")]
    sender: Option<String>,
    /// Only this message
    #[arg(long, value_name = "UUID")]
    message: Option<String>,
    /// Only this conversation
    #[arg(long, value_name = "UUID")]
    conversation: Option<String>,
    /// Only this group's
    #[arg(long, value_name = "ID")]
    group: Option<String>,
    /// An age such as 2h, or a time such as 2030-01-31T08:00:00Z
    #[arg(long, value_name = "TIME", value_parser = moment)]
    since: Option<Timestamp>,
    /// Likewise
    #[arg(long, value_name = "TIME", value_parser = moment)]
    until: Option<Timestamp>,
    /// The newest so many messages
    #[arg(long, value_name = "N", default_value_t = 20)]
    limit: u32,
    #[command(flatten)]
    connection: connect::Args,
}

fn moment(text: &str) -> Result<Timestamp, &'static str> {
    let ago = |age| SystemTime::now().checked_sub(age).unwrap_or(SystemTime::UNIX_EPOCH);
    let time =
        humantime::parse_duration(text).map(ago).ok().or_else(|| humantime::parse_rfc3339_weak(text).ok());
    time.map(|time| Timestamp(0) + time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
        .ok_or("expected an age such as 2h, or a time such as 2030-01-31T08:00:00Z")
}

fn recipient_row(recipient: &RecipientHistory) -> Row {
    vec![
        ("recipient", recipient.user.clone().into()),
        ("state", output::word(recipient.state().as_str_name(), "RECIPIENT_STATE_").into()),
        ("reported", output::time(recipient.read_at.or(recipient.delivered_at))),
    ]
}

pub(super) fn recipient_rows(entry: &HistoryEntry) -> impl Iterator<Item = Row> {
    entry.recipients.iter().map(recipient_row)
}

pub(super) async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (mut api, mut entries) = (args.connection.api()?.users(), Vec::new());
    let mut request = ListHistoryRequest {
        sender: args.sender.unwrap_or_default(),
        message_id: args.message.unwrap_or_default(),
        conversation_id: args.conversation.unwrap_or_default(),
        group: args.group.unwrap_or_default(),
        since: args.since.map(Into::into),
        until: args.until.map(Into::into),
        ..ListHistoryRequest::default()
    };
    while entries.len() < args.limit as usize {
        request.page_size = args.limit - entries.len() as u32;
        let page = api.list_history(request.clone()).await?.into_inner();
        entries.extend(page.entries);
        if page.next_page_token.is_empty() {
            break;
        }
        request.page_token = page.next_page_token;
    }
    let rows = entries.iter().flat_map(|entry| {
        let message: Row = vec![
            ("accepted", output::time(entry.accepted_at)),
            ("message_id", entry.message_id.clone().into()),
            ("sender", entry.sender.clone().into()),
            ("group", entry.group.clone().into()),
        ];
        recipient_rows(entry).map(move |recipient| [message.clone(), recipient].concat())
    });
    args.connection.output().table(
        rows.collect(),
        "nothing found; the history has only messages that asked for reports, or failed",
    )?;
    Ok(ExitCode::SUCCESS)
}
