//! Times as the back ends hold them.

use std::time::{Duration, SystemTime};

/// Milliseconds since 1970. An earlier time counts as 1970.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Millis(pub(super) u64);

impl Millis {
    pub(super) fn of(time: impl Into<SystemTime>) -> Self {
        let since_1970 = time.into().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self(since_1970.as_millis().try_into().unwrap_or(u64::MAX))
    }

    pub(super) fn time(self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(self.0)
    }
}
