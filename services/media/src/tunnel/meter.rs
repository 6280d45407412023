//! Transmission and reception control for one direction of a tunnel (TS 23.282 7.14.2.2.2 step 9).

use std::time::Duration;

use mcdata_limits::Pacer;
use mcdata_model::{Timestamp, TunnelLimits, TunnelUsage};
use tokio::time::Instant;

/// A tunnel that has not reported for this long no longer takes a share of its user's rate.
const RUNNING_FOR: Duration = Duration::from_secs(5);

/// How much traffic may be sent in advance.
const BURST: Duration = Duration::from_secs(1);

/// Limits the bytes in a second. It lets a packet through whenever any of the burst is left, so that no packet is
/// too large for any rate.
pub(super) struct Meter {
    /// `None` is no limit.
    bytes_per_second: Option<u64>,
    pacer: Pacer,
    last_packet_at: Instant,
}

impl Meter {
    pub(super) fn new(now: Instant) -> Self {
        Self { bytes_per_second: None, pacer: Pacer::default(), last_packet_at: now }
    }

    /// Changes the rate. The bytes that were left of the burst, or were sent beyond it, carry over.
    pub(super) fn set_rate(&mut self, bytes_per_second: Option<u64>) {
        let rate = bytes_per_second.map(|rate| rate.max(1));
        if let (Some(old), Some(new)) = (std::mem::replace(&mut self.bytes_per_second, rate), rate) {
            let at = self.last_packet_at.into_std();
            let bytes_left = (BURST.as_secs_f64() - self.pacer.debt(at).as_secs_f64()) * old as f64;
            let debt = Duration::try_from_secs_f64(BURST.as_secs_f64() - bytes_left / new as f64);
            self.pacer = Pacer::default();
            self.pacer.spend(debt.unwrap_or_default(), at);
        }
    }

    pub(super) fn admit(&mut self, bytes: usize, now: Instant) -> bool {
        let Some(rate) = self.bytes_per_second else { return true };
        self.last_packet_at = now;
        let admitted = self.pacer.debt(now.into_std()) < BURST;
        if admitted {
            self.pacer.spend(Duration::from_nanos(bytes as u64 * 1_000_000_000 / rate), now.into_std());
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
    fn a_higher_rate_pays_off_a_large_packet_sooner() {
        let start = Instant::now();
        let mut meter = Meter::new(start);
        meter.set_rate(Some(10));
        assert!(meter.admit(1010, start));
        meter.set_rate(Some(1000));
        assert_eq!([990, 1010].map(|ms| meter.admit(1, start + Duration::from_millis(ms))), [false, true]);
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
