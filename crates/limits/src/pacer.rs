//! A steady rate with an allowance for bursts, kept as one instant (the generic cell rate algorithm).

use std::time::{Duration, Instant};

/// How fast events may follow each other. It is apart from the [`Pacer`], so that many pacers can share one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rate {
    /// The time that one event costs.
    pub interval: Duration,
    /// How much time may be spent in advance.
    pub burst: Duration,
}

impl Rate {
    /// Returns a rate of `per_second`, or a higher one if that is needed to fit `count` events `within` a time.
    /// The first event need not wait.
    pub fn to_finish(count: usize, within: Duration, per_second: u32) -> Self {
        let count = u32::try_from(count).unwrap_or(u32::MAX).max(1);
        let interval = (Duration::from_secs(1) / per_second.max(1)).min(within / count);
        Self { interval, burst: interval }
    }
}

/// Holds one source of events to a [`Rate`]. It starts with its whole burst, and idling earns no more than that.
#[derive(Debug, Clone, Copy, Default)]
pub struct Pacer {
    /// When all the time that has been spent will have passed.
    spent_until: Option<Instant>,
}

impl Pacer {
    /// Returns the time that has been spent in advance.
    pub fn debt(&self, now: Instant) -> Duration {
        self.spent_until.map_or(Duration::ZERO, |until| until.saturating_duration_since(now))
    }

    /// Spends time, whatever the debt is.
    pub fn spend(&mut self, cost: Duration, now: Instant) {
        self.spent_until = Some(now + self.debt(now) + cost);
    }

    /// Counts one event if the rate allows it now. An event that is refused costs nothing.
    pub fn try_take(&mut self, rate: Rate, now: Instant) -> bool {
        let is_allowed = self.debt(now) + rate.interval <= rate.burst;
        if is_allowed {
            self.spend(rate.interval, now);
        }
        is_allowed
    }

    /// Counts one event, and returns how long it has to wait.
    pub fn reserve(&mut self, rate: Rate, now: Instant) -> Duration {
        self.spend(rate.interval, now);
        self.debt(now).saturating_sub(rate.burst)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_allowed_and_then_the_rate_and_idling_earns_no_more_than_a_burst() {
        let rate = Rate { interval: Duration::from_millis(500), burst: Duration::from_secs(5) };
        let (mut pacer, start) = (Pacer::default(), Instant::now());
        let taken = [0, 0, 1, 3600].map(|seconds| {
            (0..100).filter(|_| pacer.try_take(rate, start + Duration::from_secs(seconds))).count()
        });
        assert_eq!(taken, [10, 0, 2, 10]);
    }

    #[test]
    fn events_are_spread_at_the_given_rate_unless_they_would_finish_late() {
        let waits = |within_ms| {
            let rate = Rate::to_finish(4, Duration::from_millis(within_ms), 10);
            let (mut pacer, now) = (Pacer::default(), Instant::now());
            [(); 4].map(|()| pacer.reserve(rate, now).as_millis())
        };
        assert_eq!(waits(1000), [0, 100, 200, 300]);
        assert_eq!(waits(200), [0, 50, 100, 150]);
        assert_eq!(waits(0), [0; 4]);
    }
}
