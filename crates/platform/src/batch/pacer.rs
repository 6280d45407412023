//! Spaces batches out when there are many, so that each holds more. A batch, such as a call or a wake-up, costs
//! far more than an item in it.

use std::time::Duration;

use mcdata_limits::{Pacer, Rate};
use tokio::time::{Instant, sleep};

/// This many batches may follow each other at once, so nothing waits until there is a steady load.
const BURST: u32 = 64;
/// So many waits in a row that gather nothing show a lone source which awaits each answer. It is not slowed.
const MAX_USELESS_WAITS: u8 = 3;
/// A batch of this many items counts as two, because the time of a busy process is worth more.
const ITEMS_WORTH_A_BATCH: u32 = 32;
/// With this, no wait is longer than two and a half intervals.
const MAX_ITEMS_COUNTED: usize = 48;

/// Delays the batches of a steady load to one in each interval, and a lone batch not at all.
pub struct BatchPacer {
    rate: Rate,
    pacer: Pacer,
    useless_waits: u8,
}

impl BatchPacer {
    pub fn new(interval: Duration) -> Self {
        Self { rate: Rate { interval, burst: interval * BURST }, pacer: Pacer::default(), useless_waits: 0 }
    }

    /// Waits until the next batch may start. `gathered` then says how many items it will have.
    pub async fn wait(&mut self, gathered: impl FnOnce() -> usize) {
        let now = Instant::now();
        let wait = self.reserve(now);
        if wait.is_zero() {
            return;
        }
        sleep(wait).await;
        let items = gathered().min(MAX_ITEMS_COUNTED) as u32;
        self.pacer.spend(self.rate.interval * items / ITEMS_WORTH_A_BATCH, now.into_std());
        self.useless_waits = if items > 1 { 0 } else { self.useless_waits + 1 };
        if self.useless_waits == MAX_USELESS_WAITS {
            *self = Self::new(self.rate.interval);
        }
    }

    fn reserve(&mut self, now: Instant) -> Duration {
        self.pacer.reserve(self.rate, now.into_std())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_steady_load_waits_and_never_longer_than_the_interval() {
        let (interval, mut now) = (Duration::from_millis(4), Instant::now());
        let mut pace = BatchPacer::new(interval);
        let mut waits = |gap: Duration| {
            let mut call = |_| {
                let wait = pace.reserve(now + gap);
                now += gap + wait;
                wait
            };
            (0..1000).map(&mut call).collect::<Vec<_>>()
        };
        let rushed = waits(Duration::ZERO);
        assert_eq!((rushed[63], rushed[64], rushed[999]), (Duration::ZERO, interval, interval));
        assert!(waits(interval).iter().all(Duration::is_zero));
    }

    #[tokio::test(start_paused = true)]
    async fn a_lone_source_seldom_waits_and_a_crowd_waits_longest() {
        let interval = Duration::from_millis(32);
        for (items, intervals) in [(1, 40..50), (8, 1160..1180), (1000, 2330..2350)] {
            let start = Instant::now();
            let mut pace = BatchPacer::new(interval);
            for _ in 0..1000 {
                pace.wait(|| items).await;
            }
            let waited = start.elapsed().as_millis() / interval.as_millis();
            assert!(intervals.contains(&waited), "{items}: {waited}");
        }
    }
}
