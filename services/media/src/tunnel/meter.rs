//! Transmission and reception control for one direction of a tunnel (TS 23.282 7.14.2.2.2 step 9).

use std::time::Duration;

use mcdata_proto::{
    Timestamp,
    internal::{TunnelLimits, TunnelUsage},
};
use tokio::time::Instant;

/// A tunnel that has not reported for this long no longer takes a share of its user's rate.
const RUNNING_FOR: Duration = Duration::from_secs(5);

/// A token bucket that holds one second of traffic. It lets a packet through whenever it is not empty, so
/// that no packet is too large for any rate.
pub(super) struct Meter {
    /// `None` is no limit.
    bytes_per_second: Option<f64>,
    tokens: f64,
    filled_at: Instant,
}

impl Meter {
    pub(super) fn new(now: Instant) -> Self {
        Self { bytes_per_second: None, tokens: f64::INFINITY, filled_at: now }
    }

    pub(super) fn set_rate(&mut self, bytes_per_second: Option<u64>) {
        self.bytes_per_second = bytes_per_second.map(|rate| rate as f64);
    }

    pub(super) fn admit(&mut self, bytes: usize, now: Instant) -> bool {
        let Some(rate) = self.bytes_per_second else { return true };
        self.tokens = (self.tokens + rate * (now - self.filled_at).as_secs_f64()).min(rate);
        self.filled_at = now;
        let admitted = self.tokens > 0.0;
        if admitted {
            self.tokens -= bytes as f64;
        }
        admitted
    }
}

/// What one end may still do, by its limits and by what all its tunnels have used.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Share {
    pub(super) send_rate: Option<u64>,
    pub(super) receive_rate: Option<u64>,
    pub(super) bytes_left: Option<u64>,
    pub(super) is_spent: bool,
}

/// What a tunnel has done since it last reported.
#[derive(Clone, Copy)]
pub(super) struct Use {
    pub(super) time: Duration,
    pub(super) bytes: u64,
    pub(super) is_last: bool,
}

/// Adds `used` to the user's day, and returns the tunnel's share.
pub(super) fn account(
    usage: &mut TunnelUsage,
    limits: &TunnelLimits,
    tunnel: &str,
    used: Use,
    now: Timestamp,
) -> Share {
    usage.time_ms += used.time.as_millis() as u64;
    usage.bytes += used.bytes;
    usage.running.insert(tunnel.into(), now.0);
    usage.running.retain(|id, at| Timestamp(*at) + RUNNING_FOR > now && !(used.is_last && id == tunnel));
    let shared = |rate: u64| (rate > 0).then(|| (rate / usage.running.len().max(1) as u64).max(1));
    Share {
        send_rate: shared(limits.send_bytes_per_second),
        receive_rate: shared(limits.receive_bytes_per_second),
        bytes_left: (limits.daily_bytes > 0).then(|| limits.daily_bytes.saturating_sub(usage.bytes)),
        is_spent: limits.is_spent_by(usage),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_one_second_of_burst_and_then_the_rate() {
        let start = Instant::now();
        let mut meter = Meter::new(start);
        meter.set_rate(Some(10_000));
        let admitted = (0..10_000)
            .filter(|millisecond| meter.admit(1000, start + Duration::from_millis(*millisecond)))
            .count();
        assert_eq!(admitted, 110);
    }

    #[test]
    fn a_users_tunnels_share_its_rate_and_its_day() {
        let limits =
            TunnelLimits { send_bytes_per_second: 1000, daily_bytes: 100, ..TunnelLimits::default() };
        let mut usage = TunnelUsage::default();
        let mut report = |tunnel, bytes, is_last, at| {
            let share = account(
                &mut usage,
                &limits,
                tunnel,
                Use { time: Duration::ZERO, bytes, is_last },
                Timestamp(at),
            );
            (share.send_rate, share.bytes_left, share.is_spent)
        };
        assert_eq!(report("a", 10, false, 0), (Some(1000), Some(90), false));
        assert_eq!(report("b", 10, false, 1), (Some(500), Some(80), false));
        assert_eq!(
            report("b", 80, false, 5000),
            (Some(1000), Some(0), true),
            "the first has gone without a word"
        );
    }
}
