//! Refuses ordinary content while the store is nearly full, so that the rest of it is left for log-ons, group state and
//! urgent letters.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use mcdata_model::{Request, Urgency};
use mcdata_platform::store::Store;
use mcdata_proto::api::{Denial, Refusal};
use tokio::time::sleep;

/// The share of the store's memory at which refusals start, and the one at which they end.
const FULL: f64 = 0.75;
const NO_LONGER_FULL: f64 = 0.70;
const INTERVAL: Duration = Duration::from_millis(250);
/// A store that has no limit, or will not say, is asked again after this.
const IDLE_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Headroom {
    is_used_up: AtomicBool,
}

impl Headroom {
    pub(crate) fn check(&self, request: &Request) -> Result<(), Denial> {
        let is_ordinary = request.procedure.has_content() && request.claimed_urgency() == Urgency::Ordinary;
        if is_ordinary && self.is_used_up.load(Ordering::Relaxed) {
            return Err(Refusal::Unavailable.because("the store is nearly full"));
        }
        Ok(())
    }

    pub(crate) async fn keep_measuring(&self, store: &Store) {
        loop {
            let used = store.capacity().await.map(|capacity| capacity.map(|capacity| capacity.used));
            if let Ok(used) = used {
                self.note(used.unwrap_or_default());
            }
            sleep(if matches!(used, Ok(Some(_))) { INTERVAL } else { IDLE_INTERVAL }).await;
        }
    }

    fn note(&self, used: f64) {
        let was_used_up = self.is_used_up.load(Ordering::Relaxed);
        let is_used_up = used >= if was_used_up { NO_LONGER_FULL } else { FULL };
        self.is_used_up.store(is_used_up, Ordering::Relaxed);
        match (was_used_up, is_used_up) {
            (false, true) => tracing::warn!(used, "Redis is nearly full; refusing ordinary messages"),
            (true, false) => tracing::info!(used, "Redis has room again; accepting ordinary messages"),
            (false, false) | (true, true) => {}
        }
    }
}
