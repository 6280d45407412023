//! The parts of a letter that the model uses as they are generated.

use crate::internal::{FailureReason, Indicators};

impl Indicators {
    /// Beside a declaration, `alert: false` says only that no alert is raised.
    pub fn cancels_alert(&self) -> bool {
        self.alert == Some(false) && !self.emergency() && self.imminent_peril.is_none()
    }
}

impl FailureReason {
    pub fn label(self) -> &'static str {
        match self {
            Self::Unspecified => "unknown",
            Self::Expired => "expired",
            Self::Refused => "refused",
            Self::MailboxFull => "mailbox_full",
            Self::Undelivered => "undelivered",
            Self::NotTaken => "not_taken",
        }
    }
}
