//! How long to leave a connection unread whose peer sends on although it is refused.
//!
//! Most of the cost of refusing a request is in waking up to read it. A rest lets several come in one read.

use std::time::Duration;

use tokio::time::Instant;

/// A rest lasts as long as the peer takes to send this many. So a busy peer is hardly held up.
const REQUESTS: u32 = 8;
const LONGEST: Duration = Duration::from_millis(500);
/// A peer that takes longer than this over them may well be heeding Retry-After, and needs no rest.
const HEEDING: Duration = Duration::from_secs(4);

#[derive(Default)]
pub(super) struct Rest {
    /// When the count began, and the refusals since.
    tally: Option<(Instant, u32)>,
    length: Duration,
    until: Option<Instant>,
}

impl Rest {
    /// Notes the refusals of one read.
    pub(super) fn after(&mut self, refusals: u32, now: Instant) {
        let (since, count) = self.tally.map_or((now, 0), |(since, count)| (since, count + refusals));
        self.tally = Some(if count >= REQUESTS { (now, 0) } else { (since, count) });
        if now - since > HEEDING {
            *self = Self::default();
        } else if count >= REQUESTS {
            self.length = ((now - since) * REQUESTS / count).min(LONGEST);
        }
        self.until = Some(now + self.length);
    }

    /// `None` if the connection is to be read now.
    pub(super) fn until(&mut self, now: impl FnOnce() -> Instant) -> Option<Instant> {
        self.until = self.until.filter(|until| now() < *until);
        self.until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The rest of a peer that has been refused once in each `gap` for a while.
    fn rest_at(gap: Duration) -> Duration {
        let (mut rest, mut now) = (Rest::default(), Instant::now());
        for _ in 0..100 {
            now += gap;
            rest.after(1, now);
        }
        assert_eq!(rest.until(|| now + LONGEST), None);
        rest.length
    }

    #[test]
    fn a_rest_gathers_a_few_requests_and_a_peer_that_waits_gets_none() {
        let ms = Duration::from_millis;
        assert_eq!([1, 50, 200, 1000].map(|gap| rest_at(ms(gap))), [ms(8), ms(400), LONGEST, ms(0)]);
    }

    #[test]
    fn one_burst_earns_no_rest_and_an_old_flood_is_forgotten() {
        let (mut rest, start) = (Rest::default(), Instant::now());
        rest.after(100, start);
        assert_eq!(rest.until(|| start), None);
        rest.after(REQUESTS, start + LONGEST);
        assert_eq!(rest.until(|| start + LONGEST), Some(start + 2 * LONGEST));
        rest.after(1, start + 10 * HEEDING);
        assert_eq!(rest.until(|| start + 10 * HEEDING), None);
    }
}
