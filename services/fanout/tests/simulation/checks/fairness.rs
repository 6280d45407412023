//! Invariant 4: no one delays or displaces another's letters.

use std::{collections::BTreeSet, time::Duration};

use mcdata_fanout::engine::{Class, ENTRY_OVERHEAD};
use mcdata_model::{Letter, UserId};

use super::LONGEST_RETRY;
use crate::{clients::Coverage, world::World};

/// With no fault, a client that is back has its letters within this: an offer to its old address, and then a retry.
const PROMPTLY: Duration = Duration::from_secs(7);

impl World {
    /// Nothing but its own lane may keep a letter from a client that is there.
    pub(super) fn check_promptness(&mut self, index: usize, letter: &Letter) {
        let handset = &self.handsets[index];
        let failed_at = self.checks.lane_failed_at.get(&(
            letter.sender.clone(),
            letter.rank(),
            handset.client.user.clone(),
        ));
        let excuses = [letter.accepted_at, handset.back_at, self.checks.handed_over_at + PROMPTLY];
        let due =
            excuses.into_iter().chain(failed_at.map(|at| *at + LONGEST_RETRY)).max().unwrap() + PROMPTLY;
        if !self.has_faults && handset.coverage == Coverage::Online && self.now() > due {
            let name = handset.client.id.clone();
            let complaint =
                format!("4: {} was kept from {name} for {:?} too long", letter.id, due.until(self.now()));
            self.checks.complain(complaint, &[letter.id.as_str(), name.as_str()]);
        }
    }

    /// A letter may be given up only if higher ranks, and its own lane taken once for each sender, could fill the mailbox.
    pub(super) fn check_eviction(&mut self, letter: &Letter, user: &UserId) {
        let (class, sent) = (Class::of(letter.rank()), &self.checks.sent_to[user]);
        let senders: BTreeSet<_> =
            sent.iter().filter(|(_, _, rank, _)| *rank == letter.rank()).map(|each| &each.1).collect();
        let (mut higher, mut own) = ((0, 0), 0);
        for (_, sender, rank, weight) in sent.iter().filter(|(_, _, rank, _)| Class::of(*rank) == class) {
            if *rank > letter.rank() {
                higher = (higher.0 + 1, higher.1 + weight);
            } else if *rank == letter.rank() && *sender == letter.sender {
                own += weight * senders.len() as u64;
            }
        }
        let factor = if class == Class::Urgent { 2 } else { 1 };
        let could_fill = higher.0 + own / ENTRY_OVERHEAD > factor * u64::from(self.terms.mailbox_capacity)
            || higher.1 + own > factor * self.terms.mailbox_bytes;
        let could_exceed_quota = self.terms.sender_bytes < 1 << 20;
        if !could_fill && !could_exceed_quota {
            let complaint =
                format!("4: {} was given up at {user} for lower ranks or for a larger sender", letter.id);
            self.checks.complain(complaint, &[letter.id.as_str(), user.as_str()]);
        }
    }
}
