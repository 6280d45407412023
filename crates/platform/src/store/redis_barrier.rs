//! Waits until the replicas of a Redis primary have all that it has been given so far.

use std::sync::atomic::{AtomicU64, Ordering};

use redis::{ErrorKind, RedisResult, aio::ConnectionManager, pipe};
use tokio::sync::Mutex;

const WAIT_MILLIS: u64 = 1000;

pub(super) struct Barrier {
    /// Its own, because WAIT holds up every command behind it.
    connection: ConnectionManager,
    started: AtomicU64,
    /// The number and the outcome of the latest WAIT. It is locked while one is under way.
    latest: Mutex<(u64, RedisResult<()>)>,
}

impl Barrier {
    pub(super) fn new(connection: ConnectionManager) -> Self {
        Self { connection, started: AtomicU64::new(0), latest: Mutex::new((0, Ok(()))) }
    }

    /// All callers that come while one WAIT is under way share the next.
    pub(super) async fn pass(&self, key: &str, replicas: u8) -> RedisResult<()> {
        let too_early = self.started.load(Ordering::SeqCst);
        let mut latest = self.latest.lock().await;
        if latest.0 <= too_early {
            let number = self.started.fetch_add(1, Ordering::SeqCst) + 1;
            *latest = (number, self.wait(key, replicas).await);
        }
        latest.1.clone()
    }

    /// WAIT covers the writes of its own connection, and so those of others that came before them.
    async fn wait(&self, key: &str, replicas: u8) -> RedisResult<()> {
        let mut commands = pipe();
        commands.cmd("SET").arg(key).arg("").arg("PX").arg(WAIT_MILLIS).ignore();
        commands.cmd("WAIT").arg(replicas).arg(WAIT_MILLIS);
        let (reached,): (u64,) = commands.query_async(&mut self.connection.clone()).await?;
        if reached < replicas.into() {
            return Err((ErrorKind::Io, "too few replicas have confirmed a write").into());
        }
        Ok(())
    }
}
