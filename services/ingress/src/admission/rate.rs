//! A steady rate with room for a burst, kept as one instant (the generic cell rate algorithm).

use std::time::{Duration, Instant};

#[derive(Clone, Copy)]
pub(super) struct Rate {
    /// What each request costs.
    pub(super) interval: Duration,
    /// How much may be spent ahead of time.
    pub(super) credit: Duration,
}

/// When all that has been spent will have been earned.
#[derive(Default)]
pub(super) struct Spent(Option<Instant>);

impl Spent {
    /// A request that is refused costs nothing.
    pub(super) fn try_spend(&mut self, rate: Rate, now: Instant) -> bool {
        let until = self.0.map_or(now, |until| until.max(now)) + rate.interval;
        let is_affordable = until <= now + rate.credit;
        if is_affordable {
            self.0 = Some(until);
        }
        is_affordable
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_allowed_and_then_the_rate_and_idling_earns_no_more_than_a_burst() {
        let rate = Rate { interval: Duration::from_millis(500), credit: Duration::from_secs(5) };
        let (mut spent, start) = (Spent::default(), Instant::now());
        let taken = [0, 0, 1, 3600].map(|seconds| {
            (0..100).filter(|_| spent.try_spend(rate, start + Duration::from_secs(seconds))).count()
        });
        assert_eq!(taken, [10, 0, 2, 10]);
    }
}
