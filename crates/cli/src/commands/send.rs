//! `mcdata send`.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
    process::ExitCode,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use mcdata_client::sdk::{Progress, api::*};
use mcdata_proto::MAX_API_MESSAGE_BYTES;
use tokio::time::{Instant, sleep};
use uuid::Uuid;

use super::{UNCONFIRMED, connect, history, output};

/// A smaller message has gone before a bar could be read.
const LARGE_BYTES: usize = 64 << 10;
const POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Report {
    Delivery,
    Read,
    Both,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  mcdata send --as alice --to bob hello
  mcdata send --as alice --to yard --emergency --report delivery --wait 10s 'Stop all trains'
  mcdata send --as alice --to driver-7 --application timetable --file today.bin")]
pub(crate) struct Args {
    /// A user, a group or a functional alias: its ID, or a name in the server's domain
    #[arg(long, value_name = "ID")]
    to: String,
    /// The text of the message
    #[arg(required_unless_present = "file", conflicts_with = "file")]
    text: Vec<String>,
    /// Send this file as binary data; - is standard input
    #[arg(long, value_name = "PATH")]
    file: Option<PathBuf>,
    /// The payload's type, such as text, binary or hyperlinks
    #[arg(long = "type", value_name = "TYPE", value_parser = content_type)]
    content_type: Option<ContentType>,
    /// The payload is for this application, and not for the user
    #[arg(long, value_name = "ID")]
    application: Option<String>,
    /// Ask for reports
    #[arg(long)]
    report: Option<Report>,
    /// Wait up to this long for the reports, and show them. Implies --report delivery
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    wait: Option<Duration>,
    /// Use the media plane, however small the message is
    #[arg(long)]
    media_plane: bool,
    /// Go on with this conversation
    #[arg(long, value_name = "UUID")]
    conversation: Option<Uuid>,
    /// The message that this one answers
    #[arg(long, value_name = "UUID", requires = "conversation")]
    reply_to: Option<Uuid>,
    /// Give the ID of an earlier attempt, and the message is delivered only once
    #[arg(long, value_name = "UUID")]
    message_id: Option<Uuid>,
    #[command(flatten)]
    manner: Manner,
    #[command(flatten)]
    connection: connect::Args,
}

/// What a message and a session have in common.
#[derive(clap::Args)]
pub(super) struct Manner {
    /// Mark it as an emergency
    #[arg(long)]
    emergency: bool,
    /// For a group: mark it as an imminent peril
    #[arg(long, conflicts_with = "emergency")]
    imminent_peril: bool,
    /// For a group: raise an alert with the emergency
    #[arg(long, requires = "emergency")]
    alert: bool,
    /// The priority to ask for, from 0 to 255
    #[arg(long, value_name = "LEVEL")]
    priority: Option<u8>,
    /// Show one of the sender's active aliases
    #[arg(long, value_name = "ID")]
    from_alias: Option<String>,
    /// For a group: only these members
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    members: Vec<String>,
    /// Where the sender is
    #[arg(long, value_name = "LAT,LON", value_parser = connect::location, allow_hyphen_values = true)]
    location: Option<Location>,
}

impl Manner {
    pub(super) fn addressing(&self, target: Target) -> Addressing {
        Addressing {
            target: Some(Target { chosen_members: self.members.clone(), ..target }),
            sender_alias: self.from_alias.clone().unwrap_or_default(),
            indicators: Some(Indicators {
                emergency: self.emergency,
                imminent_peril: self.imminent_peril,
                alert: self.alert,
            }),
            requested_priority: self.priority.map(Into::into),
            location: self.location,
        }
    }
}

fn content_type(name: &str) -> Result<ContentType, &'static str> {
    ContentType::from_str_name(&format!("CONTENT_TYPE_{}", name.to_uppercase().replace('-', "_")))
        .ok_or("expected a type such as text, binary, hyperlinks or file-url")
}

/// Reads no more than a message can hold, whatever `path` is.
pub(super) fn read_input(path: &Path) -> anyhow::Result<Vec<u8>> {
    let read = || {
        let source: Box<dyn Read> =
            if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        let mut bytes = Vec::new();
        source.take(MAX_API_MESSAGE_BYTES as u64 + 1).read_to_end(&mut bytes).map(|_| bytes)
    };
    let bytes = read().with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(bytes.len() <= MAX_API_MESSAGE_BYTES, "{} is larger than any message can be", path.display());
    Ok(bytes)
}

impl Args {
    fn data(&self) -> anyhow::Result<ShortData> {
        let mut data = match &self.file {
            Some(path) => ShortData::new(self.content_type.unwrap_or(ContentType::Binary), read_input(path)?),
            None => ShortData::new(self.content_type.unwrap_or(ContentType::Text), self.text.join(" ")),
        };
        for (field, given) in [
            (&mut data.conversation_id, self.conversation),
            (&mut data.in_reply_to, self.reply_to),
            (&mut data.message_id, self.message_id),
        ] {
            given.into_iter().for_each(|id| *field = id.to_string());
        }
        if let Some(application) = &self.application {
            data.set_destination(Destination::Application);
            data.application_id.clone_from(application);
        }
        data.set_report_request(match self.report.or(self.wait.map(|_| Report::Delivery)) {
            None => ReportRequest::Unspecified,
            Some(Report::Delivery) => ReportRequest::Delivery,
            Some(Report::Read) => ReportRequest::Read,
            Some(Report::Both) => ReportRequest::DeliveryAndRead,
        });
        Ok(data)
    }

    /// Asks the history, so that a listener of the same client is not disturbed.
    async fn await_reports(
        &self,
        sender: &str,
        message_id: &str,
        deadline: Instant,
    ) -> anyhow::Result<ExitCode> {
        let wants_read = self.report.is_some_and(|report| report != Report::Delivery);
        let is_confirmed =
            |state| state == RecipientState::Read || (state == RecipientState::Delivered && !wants_read);
        let mut api = self.connection.api()?.users();
        loop {
            let request = ListHistoryRequest {
                sender: sender.into(),
                message_id: message_id.into(),
                ..ListHistoryRequest::default()
            };
            let entries = api.list_history(request).await?.into_inner().entries;
            let states: Vec<_> =
                entries.iter().flat_map(|entry| &entry.recipients).map(RecipientHistory::state).collect();
            let is_settled = !states.is_empty()
                && states.iter().all(|state| {
                    is_confirmed(*state) || matches!(state, RecipientState::Expired | RecipientState::Refused)
                });
            if is_settled || Instant::now() >= deadline {
                self.connection.output().table(
                    entries.iter().flat_map(history::recipient_rows).collect(),
                    "no report has come",
                )?;
                return Ok(if is_settled && states.into_iter().all(is_confirmed) {
                    ExitCode::SUCCESS
                } else {
                    UNCONFIRMED.into()
                });
            }
            sleep(POLL_INTERVAL).await;
        }
    }
}

/// It draws only on a terminal.
fn progress_bar(bytes: usize) -> anyhow::Result<ProgressBar> {
    Ok(ProgressBar::new(bytes as u64)
        .with_style(ProgressStyle::with_template("{bar:40} {bytes} of {total_bytes}, {bytes_per_sec}")?))
}

pub(super) async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (data, client, target) =
        (args.data()?, args.connection.client().await?, args.connection.target(&args.to).await?);
    let bar =
        (data.payload_bytes() >= LARGE_BYTES).then(|| progress_bar(data.payload_bytes())).transpose()?;
    let progress = bar.clone().map(|bar| Arc::new(move |sent| bar.set_position(sent)) as Progress);
    let (addressing, plane) = (
        args.manner.addressing(target.clone()),
        if args.media_plane { Plane::Media } else { Plane::Unspecified },
    );
    let sent = client.send_with(&addressing, &data, plane, progress).await;
    bar.iter().for_each(ProgressBar::finish_and_clear);
    let sent = sent?;

    if sent.sender_alias.is_empty() && !addressing.sender_alias.is_empty() {
        eprintln!("mcdata: the alias was left out, as it is not active; see `mcdata alias`");
    }
    if args.manner.alert && !sent.indicators.unwrap_or_default().alert {
        eprintln!("mcdata: the emergency went without its alert; {}", Refusal::MayNotAlert.advice());
    }
    let holder =
        if sent.redirect.is_empty() { String::new() } else { format!(" ({})", output::name(&sent.redirect)) };
    args.connection.output().event(
        &format!("accepted {} for {}{holder}", data.message_id, output::name(target.id())),
        vec![
            ("event", "accepted".into()),
            ("message_id", data.message_id.clone().into()),
            ("conversation_id", data.conversation_id.into()),
            ("to", target.id().into()),
            ("plane", output::word(sent.plane().as_str_name(), "PLANE_").into()),
            ("priority", sent.priority.into()),
            ("holder", sent.redirect.into()),
        ],
    )?;
    match args.wait {
        Some(wait) => {
            args.await_reports(
                client.user(),
                &data.message_id,
                Instant::now() + wait.min(Duration::from_secs(366 * 86_400)),
            )
            .await
        }
        None => Ok(ExitCode::SUCCESS),
    }
}
