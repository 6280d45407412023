//! Session timers (RFC 4028), by which each end learns that the other has silently gone.

use std::time::Duration;

use tokio::time::Instant;

use crate::{Fields, Headers, Reply, Status};

/// The pauses between attempts at a refresh double from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(32);
/// However little time is left, attempts are this far apart.
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);

/// In seconds.
#[derive(Debug, Clone, Copy)]
pub struct TimerConfig {
    pub expires: u32,
    pub minimum: u32,
}

impl Default for TimerConfig {
    fn default() -> Self {
        Self { expires: 1800, minimum: 90 }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SessionTimer {
    pub seconds: u32,
    pub we_refresh: bool,
}

pub(super) fn seconds_in(message: &Fields, header: &str) -> Option<u32> {
    message.token(header)?.parse().ok()
}

impl TimerConfig {
    /// The response to a request that wants refreshes too often.
    pub fn refusal(&self, request: &Fields) -> Option<Reply> {
        let is_too_small =
            seconds_in(request, "Session-Expires").is_some_and(|seconds| seconds < self.minimum);
        is_too_small.then(|| Reply::new(Status::SESSION_INTERVAL_TOO_SMALL).header("Min-SE", self.minimum))
    }

    /// Decides the timer for a request, and adds to `headers` what its success response must say.
    pub(super) fn answer(&self, request: &Fields, headers: &mut Headers) -> SessionTimer {
        let is_supported = request
            .list("Supported")
            .into_iter()
            .chain(request.list("Require"))
            .any(|option| option == "timer");
        let asked = seconds_in(request, "Session-Expires").unwrap_or(u32::MAX);
        let seconds = asked.min(self.expires.max(seconds_in(request, "Min-SE").unwrap_or(0)));
        let we_refresh = !is_supported
            || request.parameter::<String>("Session-Expires", "refresher").is_some_and(|who| who == "uas");
        headers.add(
            "Session-Expires",
            format_args!("{seconds};refresher={}", if we_refresh { "uas" } else { "uac" }),
        );
        headers.add(if is_supported { "Require" } else { "Supported" }, "timer");
        SessionTimer { seconds, we_refresh }
    }

    /// The timer that a success response sets. A peer that knows no timers is refreshed all the same.
    pub(super) fn answered(&self, response: &Fields, asked: u32) -> SessionTimer {
        let we_refresh =
            response.parameter::<String>("Session-Expires", "refresher").is_none_or(|who| who != "uas");
        SessionTimer {
            seconds: seconds_in(response, "Session-Expires").unwrap_or(asked).max(self.minimum),
            we_refresh,
        }
    }
}

impl SessionTimer {
    fn interval(self) -> Duration {
        Duration::from_secs(self.seconds.into())
    }

    /// How long the end that does not refresh waits for a refresh (RFC 4028 section 10).
    fn patience(self) -> Duration {
        self.interval() - (self.interval() / 3).min(Duration::from_secs(32))
    }

    /// From one refresh until the next is to be sent, or until the session is given up.
    fn wait(self) -> Duration {
        if self.we_refresh { self.interval() / 2 } else { self.patience() }
    }
}

/// One session interval, from the refresh that began it.
pub(super) struct Countdown {
    timer: SessionTimer,
    began: Instant,
    due: Instant,
    failures: u32,
}

impl Countdown {
    pub(super) fn new(timer: SessionTimer, now: Instant) -> Self {
        Self { timer, began: now, due: now + timer.wait(), failures: 0 }
    }

    /// When to refresh, or to give the session up.
    pub(super) fn due(&self) -> Instant {
        self.due
    }

    /// Whether what is due is the end of the session, and not a refresh.
    pub(super) fn has_run_out(&self, now: Instant) -> bool {
        !self.timer.we_refresh || now >= self.began + self.timer.interval()
    }

    /// Plans the next attempt at a refresh. The pause that was `asked` for is cut short if the other end would give
    /// the session up meanwhile.
    pub(super) fn retry(&mut self, now: Instant, asked: Option<Duration>) {
        let backoff = (FIRST_PAUSE * 2u32.pow(self.failures.min(8))).min(LONGEST_PAUSE);
        // A peer that keeps asking for no pause is not obeyed for ever.
        let pause = asked.map_or(backoff, |asked| if self.failures < 3 { asked } else { asked.max(backoff) });
        let ends = [self.timer.patience(), self.timer.interval()].map(|length| self.began + length);
        let left = ends.into_iter().find(|end| *end > now).map_or(Duration::ZERO, |end| end - now);
        self.failures += 1;
        self.due = now + pause.min((left / 2).max(SHORTEST_PAUSE));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::tests::{request, with};

    #[test]
    fn the_refresher_is_the_peer_only_if_it_can_and_does_not_decline() {
        for (headers, seconds, we_refresh, wait) in [
            ("X: y", 1800, true, 900),
            ("k: timer", 1800, false, 1768),
            ("k: timer\r\nx: 90", 90, false, 60),
            ("k: timer\r\nx: 120;refresher=uas", 120, true, 60),
            ("k: timer\r\nx: 9000\r\nMin-SE: 4000", 4000, false, 3968),
        ] {
            let timer =
                TimerConfig::default().answer(&request(&with(headers)).unwrap(), &mut Headers::default());
            assert_eq!(
                (timer, timer.wait().as_secs()),
                (SessionTimer { seconds, we_refresh }, wait),
                "{headers}"
            );
        }
    }

    /// The milliseconds from the start of an interval to each attempt at its refresh, if all of them fail.
    fn attempts(seconds: u32, asked: Option<Duration>) -> Vec<u128> {
        let (start, mut times) = (Instant::now(), Vec::new());
        let mut countdown = Countdown::new(SessionTimer { seconds, we_refresh: true }, start);
        while !countdown.has_run_out(countdown.due()) {
            times.push((countdown.due() - start).as_millis());
            countdown.retry(countdown.due(), asked);
        }
        times
    }

    #[test]
    fn a_failed_refresh_is_tried_again_before_the_other_end_gives_up() {
        assert_eq!(attempts(1800, None)[..4], [900_000, 901_000, 903_000, 907_000]);
        assert_eq!(attempts(1800, Some(Duration::from_secs(20)))[..2], [900_000, 920_000]);
        // The other end gives up at 60 s.
        assert_eq!(attempts(90, Some(Duration::from_secs(3600)))[..3], [45_000, 52_500, 56_250]);
    }

    #[test]
    fn attempts_are_few_and_end_with_the_interval() {
        for asked in [None, Some(Duration::ZERO), Some(Duration::MAX)] {
            let times = attempts(1800, asked);
            assert!((2..64).contains(&times.len()) && times.last() < Some(&1_800_000), "{times:?}");
        }
    }
}
