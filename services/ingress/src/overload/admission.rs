//! Admission control: one rule for both APIs, applied before any work is done.
//!
//! Log-ons, ordinary requests and urgent ones each have a pool, so a flood of one kind shuts out no other. Only
//! a user whom policy has found to have an emergency right gets into the urgent pool.

use std::{
    convert::Infallible,
    num::NonZeroU32,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use mcdata_limits::{Pacer, Rate};
use mcdata_proto::{
    PEER,
    api::{Denial, Refusal},
};
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::throttle::{Stage, Throttle};

/// A user who is forgotten starts again with a full burst, and with no known right.
const MAX_ACCOUNTS: usize = 200_000;
/// A request takes one more slot for each of these, so that a full pool is a bounded amount of memory.
const BYTES_PER_SLOT: usize = 16 * 1024;
const BURST: Duration = Duration::from_secs(10);
const URGENT_SLOTS: u32 = 16_384;
/// So that one faulty or stolen handset cannot fill the urgent pool.
const URGENT_SLOTS_PER_USER: u32 = 2048;
/// The right may have been given since the log-on, so now and then policy is asked rather than the claim shed.
const RECHECKS: Rate = Rate { interval: Duration::from_secs(1), burst: Duration::from_secs(1) };
const RECHECK_SLOTS: u32 = 256;

/// The limits that an operator sets.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// The slots in the pool for ordinary requests, and again in that for log-ons.
    pub in_hand: NonZeroU32,
    /// Ordinary requests of one user in a second.
    pub user_rate: NonZeroU32,
    /// Shedding starts when every ordinary letter takes longer than this.
    pub delay: Duration,
}

/// A bounded number of slots for requests in progress.
struct Pool {
    free: Arc<Semaphore>,
    size: u32,
}

impl Pool {
    fn new(size: u32) -> Self {
        Self { free: Semaphore::new(size as usize).into(), size }
    }

    fn acquire(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let slots = (1 + bytes / BYTES_PER_SLOT).min(self.size as usize);
        self.free.clone().try_acquire_many_owned(slots as u32).ok()
    }

    fn occupied(&self) -> u32 {
        self.size - self.free.available_permits() as u32
    }
}

/// What one user may use, and has used.
struct Account {
    has_urgent_right: AtomicBool,
    urgent_share: Pool,
    requests: Mutex<Pacer>,
    rechecks: Mutex<Pacer>,
}

/// A request's slots, which it holds until it is answered.
pub(crate) struct Permit {
    _slot: OwnedSemaphorePermit,
    urgent_share: Option<OwnedSemaphorePermit>,
    /// When it was given, or while shedding, when those taken with it start.
    starts_at: Instant,
}

impl Permit {
    fn ordinary(slot: OwnedSemaphorePermit, starts_at: Instant) -> Self {
        Self { _slot: slot, urgent_share: None, starts_at }
    }

    /// Returns the time since the request started.
    pub(crate) fn elapsed(&self) -> Duration {
        self.starts_at.elapsed()
    }

    pub(crate) async fn await_start(&self) {
        if self.starts_at > Instant::now() {
            tokio::time::sleep_until(self.starts_at.into()).await;
        }
    }

    pub(crate) fn is_urgent(&self) -> bool {
        self.urgent_share.is_some()
    }
}

/// Gives each request a [`Permit`], or refuses it.
pub(crate) struct Admission {
    log_ons: Pool,
    ordinary: Pool,
    urgent: Pool,
    rechecks: Pool,
    rate: Rate,
    throttle: Mutex<Throttle>,
    accounts: Cache<String, Arc<Account>>,
}

impl Admission {
    pub(crate) fn new(limits: Limits) -> Self {
        Self {
            log_ons: Pool::new(limits.in_hand.get()),
            ordinary: Pool::new(limits.in_hand.get()),
            urgent: Pool::new(URGENT_SLOTS),
            rechecks: Pool::new(RECHECK_SLOTS),
            rate: Rate { interval: Duration::from_secs(1) / limits.user_rate.get(), burst: BURST },
            throttle: Throttle::new(limits.delay, Instant::now()).into(),
            accounts: Cache::new(MAX_ACCOUNTS),
        }
    }

    /// Admits a log-on, or any request whose sender is not known yet.
    pub(crate) fn admit_log_on(&self, bytes: usize) -> Result<Permit, Denial> {
        Ok(Permit::ordinary(self.log_ons.acquire(bytes).ok_or(Refusal::Overloaded)?, Instant::now()))
    }

    pub(crate) fn admit(&self, user: &str, claims_urgency: bool, bytes: usize) -> Result<Permit, Denial> {
        self.admit_at(Instant::now(), user, claims_urgency, bytes)
    }

    /// Admits the request of a user whom a peer speaks for. The peer has checked its rights. Its account is
    /// apart from that of the user's own clients, since a peer may pass on what one of our users said.
    pub(crate) fn admit_remote(
        &self,
        user: &str,
        claims_urgency: bool,
        bytes: usize,
    ) -> Result<Permit, Denial> {
        let name = format!("{PEER} {user}");
        self.set_urgent_right(&name, true);
        self.admit(&name, claims_urgency, bytes)
    }

    /// Whether an ordinary request would be shed now, whoever sent it.
    pub(crate) fn is_shedding(&self) -> bool {
        let in_progress = self.ordinary.occupied();
        self.throttle.lock().refuses(Instant::now(), in_progress) || in_progress == self.ordinary.size
    }

    /// Notes how long an ordinary letter took over one stage.
    pub(crate) fn observe(&self, stage: Stage, delay: Duration) {
        self.throttle.lock().observe(stage, delay);
    }

    /// Records what policy has said.
    pub(crate) fn set_urgent_right(&self, user: &str, has_right: bool) {
        self.account(user).has_urgent_right.store(has_right, Ordering::Relaxed);
    }

    fn admit_at(
        &self,
        now: Instant,
        user: &str,
        claims_urgency: bool,
        bytes: usize,
    ) -> Result<Permit, Denial> {
        let account = self.account(user);
        let has_right = account.has_urgent_right.load(Ordering::Relaxed);
        if claims_urgency
            && has_right
            && let Some(share) = account.urgent_share.acquire(bytes)
            && let Some(slot) = self.urgent.acquire(bytes)
        {
            return Ok(Permit { _slot: slot, urgent_share: Some(share), starts_at: now });
        }
        let in_progress = self.ordinary.occupied();
        let refusal = match self.ordinary.acquire(bytes) {
            Some(_) if !account.requests.lock().try_take(self.rate, now) => Refusal::RateExceeded,
            Some(slot) => match self.throttle.lock().try_take(now, in_progress) {
                Some(starts_at) => return Ok(Permit::ordinary(slot, starts_at)),
                None => Refusal::Overloaded,
            },
            None => Refusal::Overloaded,
        };
        refusal.unless(claims_urgency && !has_right && account.rechecks.lock().try_take(RECHECKS, now))?;
        Ok(Permit::ordinary(self.rechecks.acquire(bytes).ok_or(refusal)?, now))
    }

    fn account(&self, user: &str) -> Arc<Account> {
        let Ok(account) = self.accounts.get_or_insert_with(user, || {
            Ok::<_, Infallible>(Arc::new(Account {
                has_urgent_right: false.into(),
                urgent_share: Pool::new(URGENT_SLOTS_PER_USER),
                requests: Mutex::default(),
                rechecks: Mutex::default(),
            }))
        });
        account
    }
}

#[cfg(test)]
mod tests;
