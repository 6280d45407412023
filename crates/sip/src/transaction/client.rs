//! When to send a message again and when to give up on it (timers E and F).

use std::time::Duration;

use tokio::time::Instant;

use super::{LIFETIME, T1, T2};

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Due {
    Retransmit,
    Timeout,
}

pub(crate) struct Schedule {
    interval: Duration,
    retransmit_at: Option<Instant>,
    timeout_at: Instant,
}

impl Schedule {
    /// For a message first sent at `now`.
    pub(crate) fn new(now: Instant, reliable: bool) -> Self {
        Self { interval: T1, retransmit_at: (!reliable).then(|| now + T1), timeout_at: now + LIFETIME }
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.retransmit_at.map_or(self.timeout_at, |at| at.min(self.timeout_at))
    }

    /// To be called when the deadline has come.
    pub(crate) fn on_deadline(&mut self, now: Instant) -> Due {
        if now >= self.timeout_at {
            return Due::Timeout;
        }
        self.interval = (self.interval * 2).min(T2);
        self.retransmit_at = Some(now + self.interval);
        Due::Retransmit
    }

    pub(crate) fn on_provisional(&mut self) {
        self.interval = T2;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Milliseconds from the start to each retransmission, and last to the timeout.
    fn timeline(start: Instant, mut schedule: Schedule) -> Vec<u128> {
        let mut times = Vec::new();
        loop {
            let now = schedule.deadline();
            times.push((now - start).as_millis());
            if schedule.on_deadline(now) == Due::Timeout {
                return times;
            }
        }
    }

    #[test]
    fn udp_doubles_the_interval_up_to_t2() {
        let start = Instant::now();
        let expected = [500, 1500, 3500, 7500, 11_500, 15_500, 19_500, 23_500, 27_500, 31_500, 32_000];
        assert_eq!(timeline(start, Schedule::new(start, false)), expected);
    }

    #[test]
    fn a_provisional_response_slows_it_to_t2() {
        let start = Instant::now();
        let mut schedule = Schedule::new(start, false);
        schedule.on_provisional();
        assert_eq!(timeline(start, schedule)[..3], [500, 4500, 8500]);
    }

    #[test]
    fn tcp_only_times_out() {
        let start = Instant::now();
        assert_eq!(timeline(start, Schedule::new(start, true)), [32_000]);
    }
}
