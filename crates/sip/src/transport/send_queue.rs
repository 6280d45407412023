//! What waits to be written to one connection, and in which order.

use std::collections::VecDeque;

use bytes::Bytes;
use tokio::time::Instant;

/// Messages are joined into one write up to this size, which is all that an urgent one can wait behind.
const WRITE_BYTES: usize = 32 * 1024;

#[derive(Default)]
pub(super) struct SendQueue {
    urgent: VecDeque<Bytes>,
    ordinary: VecDeque<Bytes>,
    bytes: usize,
    /// Whether anything that is not unhurried is in it.
    is_awaited: bool,
    /// When what is unhurried goes by itself.
    held_until: Option<Instant>,
}

impl SendQueue {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns whether the writer has something new to do.
    pub(super) fn push(&mut self, message: Bytes, urgent: bool) -> bool {
        self.bytes += message.len();
        if urgent { &mut self.urgent } else { &mut self.ordinary }.push_back(message);
        !std::mem::replace(&mut self.is_awaited, true)
    }

    /// Like [`Self::push`], but it goes with whatever is written next, or at the first one's `deadline`.
    pub(super) fn push_unhurried(&mut self, message: Bytes, deadline: Instant) -> bool {
        self.bytes += message.len();
        self.ordinary.push_back(message);
        let is_first = self.held_until.is_none();
        self.held_until.get_or_insert(deadline);
        is_first || self.bytes >= WRITE_BYTES
    }

    /// Until when the writer is to wait for more.
    pub(super) fn hold(&self, now: impl FnOnce() -> Instant) -> Option<Instant> {
        self.held_until.filter(|until| !self.is_awaited && self.bytes < WRITE_BYTES && now() < *until)
    }

    pub(super) fn next_write(&mut self) -> Vec<u8> {
        let mut write = Vec::with_capacity(self.bytes.min(WRITE_BYTES));
        while write.len() < WRITE_BYTES
            && let Some(message) = self.urgent.pop_front().or_else(|| self.ordinary.pop_front())
        {
            write.extend_from_slice(&message);
        }
        self.bytes -= write.len();
        if self.bytes == 0 {
            (self.is_awaited, self.held_until) = (false, None);
        }
        write
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_urgent_message_overtakes_those_that_wait() {
        let mut queue = SendQueue::default();
        for (message, urgent) in [("a", false), ("b", false), ("X", true), ("Y", true)] {
            queue.push(message.into(), urgent);
        }
        assert_eq!((queue.next_write(), queue.bytes()), (b"XYab".to_vec(), 0));
    }

    #[test]
    fn what_is_unhurried_waits_for_company_or_for_its_time() {
        let (mut queue, start) = (SendQueue::default(), Instant::now());
        let deadline = start + std::time::Duration::from_secs(1);
        assert!(queue.push_unhurried("a".into(), deadline));
        assert!(!queue.push_unhurried("b".into(), deadline + (deadline - start)));
        assert_eq!((queue.hold(|| start), queue.hold(|| deadline)), (Some(deadline), None));

        assert!(queue.push("c".into(), false));
        assert_eq!((queue.hold(|| start), queue.next_write()), (None, b"abc".to_vec()));
        assert!(queue.push("d".into(), false), "the writer has gone back to sleep");
    }
}
