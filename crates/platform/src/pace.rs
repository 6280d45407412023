//! Spaces rounds of work out when there are many, so that each does more. A round, such as a call or a wake-up,
//! costs far more than an item in it.

use std::time::Duration;

use tokio::time::{Instant, sleep};

/// This many rounds may follow each other at once, so nothing waits until there is a steady load.
const BURST: u32 = 64;
/// So many waits in a row that gather nothing show a lone source which awaits each answer. It is not slowed.
const VAIN_WAITS: u8 = 3;
/// The busier the process, the more its time is worth: a round of this many items counts as two.
const ITEMS_WORTH_A_ROUND: u32 = 32;
/// So no wait is longer than two and a half intervals.
const MOST_ITEMS_COUNTED: usize = 48;

pub struct Pace {
    interval: Duration,
    /// When the rounds so far will have been earned.
    earned_at: Instant,
    vain_waits: u8,
}

impl Pace {
    pub fn new(interval: Duration, now: Instant) -> Self {
        Self { interval, earned_at: now, vain_waits: 0 }
    }

    /// Waits until the next round may start. `gathered` then says how many items it will have.
    pub async fn wait(&mut self, gathered: impl FnOnce() -> usize) {
        let wait = self.book(Instant::now());
        if wait.is_zero() {
            return;
        }
        sleep(wait).await;
        let items = gathered().min(MOST_ITEMS_COUNTED) as u32;
        self.earned_at += self.interval * items / ITEMS_WORTH_A_ROUND;
        self.vain_waits = if items > 1 { 0 } else { self.vain_waits + 1 };
        if self.vain_waits == VAIN_WAITS {
            *self = Self::new(self.interval, Instant::now());
        }
    }

    fn book(&mut self, now: Instant) -> Duration {
        self.earned_at = self.earned_at.max(now) + self.interval;
        self.earned_at.saturating_duration_since(now + self.interval * BURST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_steady_load_waits_and_never_longer_than_the_interval() {
        let (interval, mut now) = (Duration::from_millis(4), Instant::now());
        let mut pace = Pace::new(interval, now);
        let mut waits = |gap: Duration| {
            let mut call = |_| {
                let wait = pace.book(now + gap);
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
            let mut pace = Pace::new(interval, start);
            for _ in 0..1000 {
                pace.wait(|| items).await;
            }
            let waited = start.elapsed().as_millis() / interval.as_millis();
            assert!(intervals.contains(&waited), "{items}: {waited}");
        }
    }
}
