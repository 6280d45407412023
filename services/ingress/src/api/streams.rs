//! The tasks behind calls that stream.

use std::time::Duration;

use futures::{StreamExt, stream};
use mcdata_platform::rpc::Answers;
use mcdata_proto::api::Denial;
use tokio::{sync::mpsc, time::timeout};
use tonic::{Response, Status};

use super::tokens::Principal;
use crate::{metrics::RefusalLog, shutdown::Shutdown};

pub(crate) const FIRST_MESSAGE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long the status that ends a stream waits behind what the client has not read.
const LAST_RESPONSE_TIMEOUT: Duration = Duration::from_secs(5);

/// The end of a stream on which the server writes.
pub(crate) type ResponseSender<T> = mpsc::Sender<Result<T, Status>>;

/// Starts the task of each stream.
pub(crate) struct Streams {
    shutdown: Shutdown,
    refusals: RefusalLog,
}

impl Streams {
    pub(crate) fn new(shutdown: &Shutdown, refusals: &RefusalLog) -> Self {
        Self { shutdown: shutdown.clone(), refusals: refusals.clone() }
    }

    /// Runs `work` until it ends or the client goes, and ends the stream with its status.
    pub(crate) fn start<T: Send + 'static, F: Future<Output = Result<(), Status>> + Send + 'static>(
        &self,
        capacity: usize,
        principal: &Principal,
        work: impl FnOnce(ResponseSender<T>) -> F,
    ) -> Response<Answers<T>> {
        let (responses, mut unsent) = mpsc::channel(capacity);
        let (work, refusals, span) = (work(responses.clone()), self.refusals.clone(), principal.span.clone());
        self.shutdown.spawn(async move {
            let outcome = tokio::select! {
                biased;
                outcome = work => outcome,
                () = responses.closed() => return,
            };
            if let Err(status) = outcome {
                Denial::of(&status).iter().for_each(|denial| refusals.record(denial, &span));
                let _ = timeout(LAST_RESPONSE_TIMEOUT, responses.send(Err(status))).await;
            }
        });
        Response::new(stream::poll_fn(move |context| unsent.poll_recv(context)).boxed())
    }
}
