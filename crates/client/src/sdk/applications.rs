//! Payloads that are for an application, and not for the user (TS 23.282 7.4.2.2.2 step 5).

use std::{ffi::OsString, path::PathBuf, process::Stdio, sync::Arc, time::Duration};

use futures::{FutureExt, future::BoxFuture};
use tokio::{io::AsyncWriteExt, process::Command, time::timeout};

use super::Message;

/// Within the time that the server waits for an answer.
const TIME_LIMIT: Duration = Duration::from_secs(20);

/// What takes the payloads for one application ID. A message only ever chooses among those that are configured.
#[derive(Clone)]
pub enum Application {
    /// Resolves to whether it has taken the message.
    Handler(Arc<dyn Fn(Message) -> BoxFuture<'static, bool> + Send + Sync>),
    /// Started for each message, with the payload on standard input, and `MCDATA_SENDER`, `MCDATA_GROUP` and
    /// `MCDATA_MESSAGE_ID` in its environment. It has taken the message if it exits with 0.
    Program { path: PathBuf, arguments: Vec<OsString> },
}

impl Application {
    pub fn handler<F: Future<Output = bool> + Send + 'static>(
        handle: impl Fn(Message) -> F + Send + Sync + 'static,
    ) -> Self {
        Self::Handler(Arc::new(move |message| handle(message).boxed()))
    }

    pub(super) async fn takes(&self, message: &Message) -> bool {
        let outcome = match self {
            Self::Handler(handle) => timeout(TIME_LIMIT, handle(message.clone())).await,
            Self::Program { path, arguments } => {
                timeout(
                    TIME_LIMIT,
                    run(Command::new(path).args(arguments), message).map(|ran| ran.unwrap_or(false)),
                )
                .await
            }
        };
        outcome.unwrap_or(false)
    }
}

async fn run(command: &mut Command, message: &Message) -> std::io::Result<bool> {
    let mut child = command
        .env_remove("MCDATA_TOKEN")
        .env("MCDATA_SENDER", &message.origin.sender)
        .env("MCDATA_GROUP", &message.origin.group)
        .env("MCDATA_MESSAGE_ID", &message.data.message_id)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .kill_on_drop(true)
        .spawn()?;
    if let Some(mut input) = child.stdin.take() {
        // A program need not read it all; its exit code has the last word.
        let _ = input.write_all(&message.bytes()).await;
    }
    Ok(child.wait().await?.success())
}
