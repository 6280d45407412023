//! Invariant 5: the store stays within its bounds.

use mcdata_fanout::engine::Class;
use mcdata_model::{Letter, NoticeKind};

use crate::world::World;

impl World {
    /// Each rank of each sender judges by what it last read, and held letters are copied afterwards. The bounds allow
    /// for that.
    pub(crate) fn check_usage(&mut self, letter: &Letter) {
        if self.terms.sender_bytes < 1 << 20
            && !self.has_faults
            && letter.sds().is_some()
            && letter.group.is_none()
        {
            // The server's notices of a group's state are bounded by their mailboxes alone.
            let counts = |kept: &Letter| {
                kept.expires_at > self.now()
                    && kept.notice().is_none_or(|notice| notice.kind != NoticeKind::State)
            };
            let usage = self.store.usage_by(&letter.sender, counts);
            if usage.of_sender > 4 * self.terms.sender_bytes || usage.of_all > 4 * self.terms.store_bytes {
                self.checks.complain(format!("5: {usage:?} is beyond the bounds"), &[letter.sender.as_str()]);
            }
        }
    }

    pub(crate) fn check_mailboxes(&mut self) {
        for mailbox in self.store.mailboxes.keys() {
            let (count, weight) = self.store.size(mailbox, Class::Ordinary);
            if count > self.terms.mailbox_capacity as usize
                || (count > 1 && weight > self.terms.mailbox_bytes)
            {
                self.checks.complain(
                    format!("5: {mailbox:?} keeps {count} letters of {weight} bytes"),
                    &[mailbox.user.as_str()],
                );
            }
        }
    }
}
