//! Session timers (RFC 4028), by which each end learns that the other has silently gone.

use std::time::Duration;

use crate::{Fields, Headers, Reply, Status};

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
pub(super) struct SessionTimer {
    pub(super) seconds: u32,
    pub(super) we_refresh: bool,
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
    /// From one refresh until the next is to be sent, or until the session is given up.
    pub(super) fn wait(self) -> Duration {
        let interval = Duration::from_secs(self.seconds.into());
        if self.we_refresh { interval / 2 } else { interval - (interval / 3).min(Duration::from_secs(32)) }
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
}
