//! `mcdata chat`.

use std::{io::BufRead, process::ExitCode};

use mcdata_client::sdk::{Client, Error, Event, Session, SessionEvent, api::Indicators};
use mcdata_platform::shutdown::Signals;
use tokio::sync::mpsc;

use super::{
    UNAVAILABLE, connect, listen,
    output::{self, Output, name},
    send::Manner,
};

#[derive(clap::Args)]
#[command(
    after_help = "Each line is a message, except for /emergency, /peril, /cancel and /quit. The end of input hangs up.

Examples:
  mcdata chat --as bob
  mcdata chat --as alice --to bob"
)]
pub(crate) struct Args {
    /// A user, a group or a functional alias [default: wait for a call]
    #[arg(long, value_name = "ID")]
    to: Option<String>,
    #[command(flatten)]
    manner: Manner,
    #[command(flatten)]
    connection: connect::Args,
}

pub(super) async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (mut signals, client, output) =
        (Signals::catch()?, args.connection.client().await?, args.connection.output());
    let set_up = async {
        match &args.to {
            Some(to) => {
                Ok(client.open_session(&args.manner.addressing(args.connection.target(to).await?)).await?)
            }
            None => answer(&client, output).await,
        }
    };
    let session = tokio::select! {
        session = set_up => session?,
        () = signals.next() => return Ok(ExitCode::SUCCESS),
    };
    let established = &session.established;
    let other = [&established.group, &established.initiator]
        .into_iter()
        .find(|id| !id.is_empty() && *id != client.user())
        .unwrap_or(&established.responder);
    eprintln!("in a session with {}", output::harmless(name(other)));
    let outcome = tokio::select! {
        outcome = hear(&session, output) => outcome,
        () = speak(&session) => Ok(ExitCode::SUCCESS),
        () = signals.next() => Ok(ExitCode::SUCCESS),
    };
    session.hang_up().await;
    outcome
}

async fn answer(client: &Client, output: Output) -> anyhow::Result<Session> {
    let mut inbox = client.listen().await?;
    eprintln!("listening as {} for a call", name(client.user()));
    loop {
        match inbox.next().await? {
            Event::Invitation(invitation) => match invitation.accept().await {
                Err(Error::Withdrawn) => {}
                outcome => return Ok(outcome?),
            },
            other => listen::show(other, client, output).await?,
        }
    }
}

async fn hear(session: &Session, output: Output) -> anyhow::Result<ExitCode> {
    loop {
        match session.next().await {
            SessionEvent::Message(message) => {
                listen::show_message(&message, output)?;
                // If the session has ended, the next event says so.
                let _ = session.mark_read(&message).await;
            }
            SessionEvent::Report(report) => listen::show_report(&report, output)?,
            SessionEvent::Changed(changed) => listen::show_notice(
                &changed.origin.unwrap_or_default(),
                &changed.notice.unwrap_or_default(),
                output,
            )?,
            SessionEvent::Ended(hangup) => {
                eprintln!("the session has ended: {}", output::harmless(&hangup.text));
                return Ok(if hangup.cause < 500 { ExitCode::SUCCESS } else { UNAVAILABLE.into() });
            }
        }
    }
}

async fn speak(session: &Session) {
    // On a thread of its own, as a read from a terminal cannot be cancelled.
    let (typed, mut lines) = mpsc::channel(1);
    std::thread::spawn(move || {
        std::io::stdin()
            .lock()
            .split(b'\n')
            .map_while(Result::ok)
            .try_for_each(|line| typed.blocking_send(line))
    });
    let mut in_force = Indicators::EMERGENCY;
    while let Some(line) = lines.recv().await {
        let outcome = match String::from_utf8_lossy(&line).trim_end() {
            "" => continue,
            "/quit" => return,
            "/cancel" => session.cancel_priority(in_force).await,
            command @ ("/emergency" | "/peril") => {
                in_force =
                    if command == "/peril" { Indicators::IMMINENT_PERIL } else { Indicators::EMERGENCY };
                session.upgrade(in_force).await.map(drop)
            }
            text => session.send_text(text).await.map(drop),
        };
        if let Err(error) = outcome {
            eprintln!("mcdata: not sent: {}", output::harmless(&error.to_string()));
        }
    }
}
