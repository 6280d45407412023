//! Timers that outlive the process that set them.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use tokio::{sync::Notify, task::JoinSet, time::timeout};
use tokio_util::sync::CancellationToken;

use crate::{
    Outage,
    store::{Lease, Store, StoreError, TimerKey},
    telemetry::may_log_outage,
};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long a timer stays with a process that has died.
const LEASE: Duration = Duration::from_secs(10);
/// Shorter than the lease, so that two processes never work on one timer.
const HANDLER_TIMEOUT: Duration = Duration::from_secs(9);
const RETRY_DELAY: Duration = Duration::from_secs(1);
const MAX_CONCURRENT: usize = 1024;
/// So many more may be handled at once if they have been woken.
const RESERVED_FOR_WOKEN: usize = 1024;
const MAX_PER_POLL: usize = 128;

/// One family of timers, each named by a string.
#[derive(Clone)]
pub struct Timers {
    store: Store,
    key: TimerKey,
    max_concurrent: usize,
    due_now: Arc<Notify>,
}

impl Timers {
    pub fn new(store: &Store, key: TimerKey) -> Self {
        Self { store: store.clone(), key, max_concurrent: MAX_CONCURRENT, due_now: Arc::default() }
    }

    pub fn with_max_concurrent(self, max_concurrent: usize) -> Self {
        Self { max_concurrent, ..self }
    }

    /// Makes the timer fire now, ahead of all that are merely due, and even while those use up every handler.
    pub async fn wake(&self, name: &str) -> Result<(), StoreError> {
        self.set(name, SystemTime::UNIX_EPOCH).await
    }

    /// Makes the timer fire at `at`, unless it is already set for earlier.
    pub async fn set(&self, name: &str, at: impl Into<SystemTime>) -> Result<(), StoreError> {
        let at = at.into();
        self.store.schedule(&self.key, name, at).await?;
        if at <= SystemTime::now() {
            self.due_now.notify_one();
        }
        Ok(())
    }

    /// Calls `handle` for each timer that falls due, until `stop`. It returns when to be called again, and
    /// is also called again if it fails or the process dies, so it must look at the state, not assume it.
    pub async fn run<F, T>(&self, stop: &CancellationToken, handle: impl Fn(String) -> F)
    where
        F: Future<Output = Result<Option<T>, Outage>> + Send + 'static,
        T: Into<SystemTime> + 'static,
    {
        self.run_noting_woken(stop, |name, _| handle(name)).await
    }

    /// Like [`Timers::run`], but `handle` is also told whether [`Timers::wake`] set the timer.
    pub async fn run_noting_woken<F, T>(&self, stop: &CancellationToken, handle: impl Fn(String, bool) -> F)
    where
        F: Future<Output = Result<Option<T>, Outage>> + Send + 'static,
        T: Into<SystemTime> + 'static,
    {
        let mut running = JoinSet::new();
        while !stop.is_cancelled() {
            while running.try_join_next().is_some() {}
            let now = SystemTime::now();
            let (due_by, most) = if running.len() < self.max_concurrent {
                (now, self.max_concurrent)
            } else {
                (SystemTime::UNIX_EPOCH, self.max_concurrent + RESERVED_FOR_WOKEN)
            };
            let room = (most - running.len()).min(MAX_PER_POLL);
            if room == 0 {
                running.join_next().await;
                continue;
            }
            let term = now.duration_since(due_by).unwrap_or_default() + LEASE;
            let leases = self.store.lease(&self.key, due_by, term, room).await.unwrap_or_else(|error| {
                if may_log_outage() {
                    tracing::warn!(%error, timers = self.key.0, "could not poll timers; will keep trying");
                }
                Vec::new()
            });
            let more_may_be_due = leases.len() == room;
            for lease in leases {
                let work = handle(lease.name.clone(), lease.due == SystemTime::UNIX_EPOCH);
                running.spawn(self.clone().finish(lease, work));
            }
            if !more_may_be_due {
                let _ = timeout(POLL_INTERVAL, self.due_now.notified()).await;
            }
        }
        while running.join_next().await.is_some() {}
    }

    async fn finish<T: Into<SystemTime>>(
        self,
        lease: Lease,
        work: impl Future<Output = Result<Option<T>, Outage>>,
    ) {
        let outcome = timeout(HANDLER_TIMEOUT, async { Ok::<_, Outage>(work.await?.map(Into::into)) }).await;
        let outcome = outcome.unwrap_or_else(|_| Err(tonic::Status::deadline_exceeded("timed out").into()));
        let next = outcome.unwrap_or_else(|outage| {
            if may_log_outage() {
                tracing::warn!(%outage, timers = self.key.0, "a timer failed, and will fire again");
            }
            Some(SystemTime::now() + RETRY_DELAY)
        });
        // If this fails, the lease runs out and the timer fires again.
        if self.store.release(&self.key, &lease, next).await.is_ok()
            && next.is_some_and(|at| at <= SystemTime::now())
        {
            self.due_now.notify_one();
        }
    }
}
