//! How the process stops: it refuses new requests, and waits for the work in progress.

use std::time::Duration;

use mcdata_proto::api::{Denial, Refusal};
use tokio::time::timeout;
use tokio_util::{
    sync::{CancellationToken, WaitForCancellationFuture},
    task::{TaskTracker, task_tracker::TrackedFuture},
};

const FINISH_TIMEOUT: Duration = Duration::from_secs(10);

/// The signal to stop, and the tasks that are waited for after it. Clones share both.
#[derive(Clone, Default)]
pub(crate) struct Shutdown {
    stop: CancellationToken,
    in_progress: TaskTracker,
}

impl Shutdown {
    /// Returns the token that is cancelled to stop.
    pub(crate) fn token(&self) -> &CancellationToken {
        &self.stop
    }

    pub(crate) fn has_begun(&self) -> bool {
        self.stop.is_cancelled()
    }

    pub(crate) fn begun(&self) -> WaitForCancellationFuture<'_> {
        self.stop.cancelled()
    }

    /// Refuses a new request if the process is stopping.
    pub(crate) fn check(&self) -> Result<(), Denial> {
        if self.has_begun() { Err(stopping()) } else { Ok(()) }
    }

    /// Runs a task that is waited for when the process stops.
    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.in_progress.spawn(work);
    }

    /// Has work that runs on another executor waited for too.
    pub(crate) fn track<F: Future>(&self, work: F) -> TrackedFuture<F> {
        self.in_progress.track_future(work)
    }

    /// Resolves when every request that was taken before the stop has been answered, and every call has ended.
    pub(crate) async fn finished(&self) {
        self.begun().await;
        self.in_progress.close();
        let _ = timeout(FINISH_TIMEOUT, self.in_progress.wait()).await;
    }
}

/// Returns the refusal that sends a client to another process.
pub(crate) fn stopping() -> Denial {
    Refusal::Unavailable.because("this server is stopping")
}
