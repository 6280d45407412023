//! How long a letter waits to be recorded with disposition, which must know of it before its first report.

use std::time::Duration;

use super::{
    Class,
    context::{Context, Target},
};

/// Reports that come before the record are refused, which is better than an emergency that is late.
const URGENT_WAIT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct RecordingWait {
    /// An urgent letter has waited in vain, and nothing has been recorded since. The next ones do not wait.
    disposition_is_away: bool,
}

impl RecordingWait {
    /// Whether the letter is to wait. For an urgent one this sets a timer, which ends the wait.
    pub(super) fn begin(&self, cx: &mut Context, target: Target, id: u64) -> bool {
        match cx.class {
            Class::Ordinary => true,
            Class::Urgent if self.disposition_is_away => false,
            Class::Urgent => {
                cx.wake_after(target, id, URGENT_WAIT);
                true
            }
        }
    }

    pub(super) fn end(&mut self, was_recorded: bool) {
        self.disposition_is_away = !was_recorded;
    }
}
