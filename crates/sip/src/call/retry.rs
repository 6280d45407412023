//! Which refusals of a re-INVITE call for another attempt (RFC 3261 14.1, RFC 4028 7.3 and section 10).

use std::time::Duration;

use super::timer::seconds_in;
use crate::{Response, Status};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Retry {
    /// At once, with a session interval of at least these seconds.
    WithInterval(u32),
    After(Duration),
    /// The trouble may pass, but the peer does not say when.
    Sometime,
    /// The same request would get the same answer.
    Never,
}

impl Retry {
    /// `interval` is the one that the request asked for, and `random` is any number.
    pub(super) fn of(refusal: &Response, interval: u32, started_here: bool, random: u64) -> Self {
        match refusal.status {
            Status::SESSION_INTERVAL_TOO_SMALL => seconds_in(refusal, "Min-SE")
                .filter(|minimum| *minimum > interval)
                .map_or(Self::Never, Self::WithInterval),
            // The end that chose the Call-ID waits the longer.
            Status::REQUEST_PENDING => {
                Self::After(Duration::from_millis(random % 1900 + if started_here { 2100 } else { 0 }))
            }
            // 430 is from a proxy that has lost its flow to the peer (RFC 5626 11.5).
            Status(430 | 480 | 500 | 502 | 503 | 504) => {
                refusal.retry_after().map_or(Self::Sometime, Self::After)
            }
            _ => Self::Never,
        }
    }
}

impl Response {
    /// The pause that it asks for. The number may be followed by a comment, and by parameters.
    pub fn retry_after(&self) -> Option<Duration> {
        let value = self.header("Retry-After")?;
        let seconds: u32 = value.trim().split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()?;
        Some(Duration::from_secs(seconds.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::tests::response;

    #[test]
    fn only_a_refusal_that_can_pass_is_tried_again() {
        for (status, header, expected) in [
            (422, "Min-SE: 120", Retry::WithInterval(120)),
            (422, "Min-SE: 90", Retry::Never),
            (422, "X: y", Retry::Never),
            (491, "X: y", Retry::After(Duration::from_millis(2107))),
            (503, "Retry-After: 5 (busy);duration=9", Retry::After(Duration::from_secs(5))),
            (500, "Retry-After: soon", Retry::Sometime),
            (488, "Retry-After: 5", Retry::Never),
        ] {
            assert_eq!(Retry::of(&response(status, "t", header), 90, true, 7), expected, "{status} {header}");
        }
    }
}
