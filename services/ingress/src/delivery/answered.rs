//! What clients have lately answered, so that a letter that is offered again is not sent again.
//!
//! Fanout offers a letter again whenever it has not noted the answer: its call ran out of time on a busy machine,
//! the store was away, or it died.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
};

use mcdata_proto::internal::{Handover, Letter};

/// At least this many answers are kept, and at most twice as many.
const GENERATION: usize = 200_000;

/// An attachment, and a hash of the letter under a key that no sender knows.
type Key = (u64, u64);

#[derive(Default)]
pub(super) struct Answered {
    hasher: RandomState,
    newer: HashMap<Key, Handover>,
    older: HashMap<Key, Handover>,
}

impl Answered {
    pub(super) fn get(&self, attachment: u64, letter: &Letter) -> Option<Handover> {
        let key = self.key(attachment, letter);
        self.newer.get(&key).or_else(|| self.older.get(&key)).copied()
    }

    /// Only a final answer is kept.
    pub(super) fn note(&mut self, attachment: u64, letter: &Letter, handover: Handover) {
        if !matches!(handover, Handover::Delivered | Handover::Refused) {
            return;
        }
        if self.newer.len() == GENERATION {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        self.newer.insert(self.key(attachment, letter), handover);
    }

    /// A message that is sent again after a refusal has the same ID, and must be offered afresh.
    fn key(&self, attachment: u64, letter: &Letter) -> Key {
        (attachment, self.hasher.hash_one((letter.delivery_id(), letter.accepted_at)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn letter(id: &str, accepted_at: u64) -> Letter {
        Letter { id: id.into(), accepted_at, ..Letter::default() }
    }

    #[test]
    fn a_final_answer_stands_for_that_acceptance_and_that_client_alone() {
        let mut answered = Answered::default();
        answered.note(1, &letter("a", 0), Handover::Refused);
        answered.note(1, &letter("b", 0), Handover::Unreachable);
        assert_eq!(answered.get(1, &letter("a", 0)), Some(Handover::Refused));
        for (attachment, other) in [(2, letter("a", 0)), (1, letter("a", 5)), (1, letter("b", 0))] {
            assert_eq!(answered.get(attachment, &other), None);
        }
    }

    #[test]
    fn only_the_oldest_are_forgotten() {
        let (mut answered, letter, count) = (Answered::default(), letter("a", 0), GENERATION as u64);
        (0..=2 * count).for_each(|attachment| answered.note(attachment, &letter, Handover::Delivered));
        let kept =
            [count - 1, count, 2 * count].map(|attachment| answered.get(attachment, &letter).is_some());
        assert_eq!(kept, [false, true, true]);
    }
}
