//! How long to leave a connection unread whose peer sends on although it is refused.
//!
//! Most of the cost of refusing a request is in waking up to read it, and in writing the answer. A pause lets
//! several come in one read, and their answers go in one write.

use std::time::Duration;

use tokio::time::Instant;

/// A pause lasts as long as the peer takes to be refused this often. So a busy peer is hardly held up.
const GATHERED: u32 = 16;
const LONGEST: Duration = Duration::from_secs(1);
/// The peer's rate is reckoned from this many refusals.
const SAMPLE: u32 = 8;
/// A peer that takes longer than this over them may well be heeding Retry-After, and needs no pause.
const HEEDING: Duration = Duration::from_secs(4);
const PHASES: u32 = 64;

/// The back-off of one connection. It measures the rate of refusals, and gives the length of each pause in reading.
pub(super) struct ReadBackoff {
    /// The share of a first pause that is taken. Otherwise a flood that starts at once would be read in waves.
    phase: u32,
    /// When the count began, and the refusals since.
    tally: Option<(Instant, u32)>,
    length: Duration,
    last_end: Option<Instant>,
}

impl ReadBackoff {
    pub(super) fn new(random: u64) -> Self {
        Self { phase: 1 + random as u32 % PHASES, tally: None, length: Duration::ZERO, last_end: None }
    }

    /// Zero unless the peer floods.
    pub(super) fn length(&self) -> Duration {
        self.length
    }

    pub(super) fn note(&mut self, refusals: u32, now: Instant) {
        self.forgive(now);
        let (since, count) = self.tally.map_or((now, 0), |(since, count)| (since, count + refusals));
        self.tally = Some((since, count));
        // What one pause has gathered is read within a moment, which says nothing of the rate.
        if count >= SAMPLE && now - since >= self.length / 2 {
            (self.tally, self.length) = (Some((now, 0)), ((now - since) * GATHERED / count).min(LONGEST));
        }
    }

    /// When a pause that begins now is to end.
    pub(super) fn begin(&mut self, now: Instant) -> Instant {
        self.forgive(now);
        let follows_another = self.last_end.is_some_and(|end| now <= end + self.length / 4);
        let length = if follows_another { self.length } else { self.length * self.phase / PHASES };
        *self.last_end.insert(now + length)
    }

    fn forgive(&mut self, now: Instant) {
        if self.tally.take_if(|(since, _)| now - *since > HEEDING).is_some() {
            self.length = Duration::ZERO;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The back-off of a peer that has been refused once in each `gap` for a while, and the time.
    fn flooded(random: u64, gap: Duration) -> (ReadBackoff, Instant) {
        let (mut backoff, mut now) = (ReadBackoff::new(random), Instant::now());
        for _ in 0..97 {
            now += gap;
            backoff.note(1, now);
        }
        (backoff, now)
    }

    #[test]
    fn a_pause_gathers_a_few_requests_and_a_peer_that_waits_gets_none() {
        let ms = Duration::from_millis;
        let lengths = [1, 50, 200, 1000].map(|gap| flooded(0, ms(gap)).0.length());
        assert_eq!(lengths, [ms(16), ms(800), LONGEST, ms(0)]);
    }

    #[test]
    fn first_pauses_end_at_different_times_and_later_ones_are_whole() {
        for (random, first) in [(0, LONGEST / 64), (31, LONGEST / 2), (u64::MAX, LONGEST)] {
            let (mut backoff, now) = flooded(random, LONGEST / 10);
            assert_eq!(backoff.begin(now), now + first);
            assert_eq!(backoff.begin(now + first), now + first + LONGEST);
            let after_a_lull = now + first + 2 * LONGEST;
            assert_eq!(backoff.begin(after_a_lull), after_a_lull + first);
        }
    }

    #[test]
    fn one_burst_earns_no_pause_and_an_old_flood_is_forgotten() {
        let (mut backoff, start) = (ReadBackoff::new(0), Instant::now());
        backoff.note(100, start);
        assert_eq!(backoff.begin(start), start);

        let (mut backoff, now) = flooded(0, LONGEST / 10);
        backoff.note(GATHERED, now);
        assert_eq!(backoff.length(), LONGEST);
        assert_eq!((backoff.begin(now + 2 * HEEDING), backoff.length()), (now + 2 * HEEDING, Duration::ZERO));
    }
}
