//! When to send a message again and when to give up on it (timers A, B, E, F, G and H).

use std::time::Duration;

use tokio::time::Instant;

use super::{LIFETIME, T1, T2};

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Due {
    Retransmit,
    Timeout,
}

/// The longest that an INVITE may ring, which is a little over timer C.
const RINGING_LIMIT: Duration = Duration::from_secs(200);

pub(crate) struct Schedule {
    is_invite: bool,
    interval: Duration,
    retransmit_at: Option<Instant>,
    timeout_at: Instant,
}

impl Schedule {
    /// For a message first sent at `now`.
    pub(crate) fn new(now: Instant, reliable: bool, is_invite: bool) -> Self {
        Self {
            is_invite,
            interval: T1,
            retransmit_at: (!reliable).then(|| now + T1),
            timeout_at: now + LIFETIME,
        }
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.retransmit_at.map_or(self.timeout_at, |at| at.min(self.timeout_at))
    }

    /// To be called when the deadline has come.
    pub(crate) fn on_deadline(&mut self, now: Instant) -> Due {
        if now >= self.timeout_at {
            return Due::Timeout;
        }
        self.interval = if self.is_invite { self.interval * 2 } else { (self.interval * 2).min(T2) };
        self.retransmit_at = Some(now + self.interval);
        Due::Retransmit
    }

    pub(crate) fn on_response(&mut self, now: Instant) {
        self.interval = T2;
        if self.is_invite {
            (self.retransmit_at, self.timeout_at) = (None, now + RINGING_LIMIT);
        }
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
        assert_eq!(timeline(start, Schedule::new(start, false, false)), expected);
    }

    #[test]
    fn a_provisional_response_slows_it_to_t2() {
        let start = Instant::now();
        let mut schedule = Schedule::new(start, false, false);
        schedule.on_response(start);
        assert_eq!(timeline(start, schedule)[..3], [500, 4500, 8500]);
    }

    #[test]
    fn an_invite_doubles_without_limit_until_it_rings() {
        let start = Instant::now();
        let mut schedule = Schedule::new(start, false, true);
        assert_eq!(
            timeline(start, Schedule::new(start, false, true)),
            [500, 1500, 3500, 7500, 15_500, 31_500, 32_000]
        );
        schedule.on_response(start);
        assert_eq!(timeline(start, schedule), [200_000]);
    }

    #[test]
    fn tcp_only_times_out() {
        let start = Instant::now();
        assert_eq!(timeline(start, Schedule::new(start, true, false)), [32_000]);
    }
}
