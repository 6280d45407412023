//! How much may wait, and who gives way when there is too much.

use std::collections::HashSet;

use mcdata_model::Letter;

use super::{Entry, Note, Waiting};
use crate::engine::{Class, Tails, Usage, group};

/// What the store spends on each entry of a mailbox, and on each letter beside its content.
pub const ENTRY_OVERHEAD: u64 = 640;
pub const LETTER_OVERHEAD: u64 = 1024;
/// For a letter whose terms name no bounds in bytes.
const DEFAULT_MAILBOX_BYTES: u64 = 64 << 20;
const DEFAULT_SENDER_BYTES: u64 = 256 << 20;
const DEFAULT_STORE_BYTES: u64 = 1 << 30;

fn or_default(bytes: u64, default: u64) -> u64 {
    if bytes == 0 { default } else { bytes }
}

/// The bounds of a mailbox for the letter's class. Urgent letters have their own, twice as large.
pub(super) fn note(letter: &Letter, takers: u32) -> Note {
    let factor = match Class::of(letter.rank()) {
        Class::Urgent => 2,
        Class::Ordinary => 1,
    };
    Note {
        max_count: letter.terms.mailbox_capacity as usize * factor,
        max_weight: or_default(letter.terms.mailbox_bytes, DEFAULT_MAILBOX_BYTES) * factor as u64,
        takers,
    }
}

/// Whether `bytes` more of the letter's sender may wait. The higher the rank, the later it is refused, so that lower
/// ranks never use up its room. The store also keeps some room for senders that have little waiting.
pub(super) fn has_room(letter: &Letter, bytes: u64, usage: Usage, store_capacity: Option<u64>) -> bool {
    // Letters get half of the store at most. The rest is for log-ons, group state and history.
    let store =
        or_default(letter.terms.store_bytes, DEFAULT_STORE_BYTES).min(store_capacity.unwrap_or(u64::MAX) / 4);
    let sender = or_default(letter.terms.sender_bytes, DEFAULT_SENDER_BYTES).min(store / 2);
    let share = match Class::of(letter.rank()) {
        Class::Urgent => 1792,
        Class::Ordinary => 1024 + u64::from(letter.rank().0),
    };
    let reserve = if usage.of_sender <= sender / 64 { 256 } else { 0 };
    let fits = |used: u64, bound: u64, share: u64| used == 0 || used + bytes <= bound * share / 1024;
    group::is_state_notice(letter)
        || (fits(usage.of_sender, sender, share) && fits(usage.of_all, store, share + reserve))
}

pub(super) fn is_over(note: Note, count: usize, weight: u64) -> bool {
    count > note.max_count || (count > 1 && weight > note.max_weight)
}

/// A mailbox's letters and weight, without the entries that are being removed.
pub(super) fn without(count: usize, weight: u64, pending: &HashSet<Entry>) -> (usize, u64) {
    (count.saturating_sub(pending.len()), weight.saturating_sub(pending.iter().map(Entry::weight).sum()))
}

/// The entries to give up, as far as the tails show them: of the lowest rank, the newest of its largest sender.
pub(super) fn victims(
    Tails { mut lanes, count, weight }: Tails,
    note: Note,
    pending: &HashSet<Entry>,
) -> Vec<Waiting> {
    let ((mut count, mut weight), mut victims) = (without(count, weight, pending), Vec::new());
    for lane in &mut lanes {
        for gone in lane.newest.extract_if(.., |waiting| pending.contains(&waiting.entry)) {
            (lane.count, lane.weight) = (lane.count - 1, lane.weight.saturating_sub(gone.entry.weight()));
        }
    }
    let ranks: Vec<_> = lanes.iter().map(|lane| lane.newest.first().map(|newest| newest.rank)).collect();
    // A lane that is not shown may be as large as the last one that is.
    let floor = ranks.last().copied().zip(lanes.last().map(|last| last.weight));
    lanes.iter_mut().for_each(|lane| lane.newest.reverse());
    while is_over(note, count, weight) {
        let candidates = ranks.iter().zip(&mut lanes).filter(|(_, lane)| lane.count > 0);
        let Some((rank, lane)) =
            candidates.min_by_key(|(rank, lane)| (**rank, std::cmp::Reverse(lane.weight)))
        else {
            break;
        };
        let is_below_floor =
            floor.is_some_and(|(last_rank, least)| *rank == last_rank && lane.weight < least);
        let Some(victim) = lane.newest.pop().filter(|_| !is_below_floor) else { break };
        let freed = victim.entry.weight();
        (lane.count, lane.weight) = (lane.count - 1, lane.weight.saturating_sub(freed));
        (count, weight) = (count - 1, weight.saturating_sub(freed));
        victims.push(victim);
    }
    victims
}

#[cfg(test)]
mod tests {
    use mcdata_model::{LetterId, Priority, Terms, Urgency, UserId};

    use super::*;
    use crate::engine::{LaneTail, mailbox::tests::waiting};

    /// The letters that are given up when `excess` too many wait in lanes of these ranks, senders and lengths.
    fn evicted(lanes: &[(u16, u64, u64)], excess: usize) -> Vec<String> {
        let tail = |&(rank, sender, length): &(u16, u64, u64)| LaneTail {
            count: length as usize,
            weight: length * ENTRY_OVERHEAD,
            newest: (0..length).rev().map(|number| waiting(rank, sender, number)).collect(),
        };
        let count = lanes.iter().map(|lane| lane.2 as usize).sum();
        let note = Note { max_count: count - excess, max_weight: u64::MAX, takers: 0 };
        let victims = victims(
            Tails { lanes: lanes.iter().map(tail).collect(), count, weight: 0 },
            note,
            &HashSet::new(),
        );
        victims.iter().map(|victim| victim.entry.letter.to_string()).collect()
    }

    #[test]
    fn the_lowest_rank_gives_way_and_within_it_the_largest_sender() {
        assert_eq!(evicted(&[(0, 1, 5), (0, 2, 2), (200, 3, 9)], 4), ["1-4", "1-3", "1-2", "1-1"]);
        assert_eq!(evicted(&[(0, 1, 3), (0, 2, 3), (200, 3, 9)], 2), ["1-2", "2-2"]);
        assert_eq!(evicted(&[(0, 1, 1), (200, 3, 9)], 2), ["1-0", "3-8"]);
    }

    #[test]
    fn a_full_store_refuses_low_ranks_and_heavy_senders_first() {
        let admits = |urgency, level, of_sender, of_all| {
            let letter = Letter {
                priority: Priority { urgency, level, ..Priority::default() },
                terms: Terms { sender_bytes: 6400, store_bytes: 100_000, ..Terms::default() },
                ..Letter::new(LetterId::new("id"), UserId::new("sender"))
            };
            has_room(&letter, 50, Usage { of_sender, of_all }, None)
        };
        let (ordinary, emergency) = (Urgency::Ordinary, Urgency::Emergency);
        assert_eq!([0, 200].map(|level| admits(ordinary, level, 6400, 6400)), [false, true]);
        assert_eq!([6000, 100].map(|of_sender| admits(ordinary, 0, of_sender, 100_000)), [false, true]);
        assert_eq!([ordinary, emergency].map(|urgency| admits(urgency, 255, 100, 150_000)), [false, true]);
        assert!(!admits(emergency, 0, 100, 200_000));
    }
}
