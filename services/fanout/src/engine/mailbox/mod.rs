//! Letters that wait for a client.
//!
//! Any process may deposit letters in a mailbox. A timer's lease lets one process at a time visit it, to offer,
//! expire and evict them. A mailbox has entries only: a letter is stored once, until no mailbox needs it.

mod bounds;
mod deposits;
mod log_ons;
mod removals;
mod rounds;
mod visit;
mod visits;

use std::{sync::Arc, time::Duration};

pub use bounds::{ENTRY_OVERHEAD, LETTER_OVERHEAD};
pub(super) use deposits::{Deposit, Deposited, Deposits};
pub(super) use log_ons::LogOns;
use mcdata_model::{ClientId, Letter, LetterId, Rank, Timestamp, UserId};
pub(super) use visit::VisitCall;
pub(super) use visits::Visits;

use super::{Class, Token};

/// How long a client may keep letters waiting before they move to its mailbox, or back to it.
pub(super) const PATIENCE: Duration = Duration::from_secs(2);
const FIRST_RETRY: Duration = Duration::from_secs(1);
/// A log-on sets a mailbox's timer to this time, so that it goes before every timer that is merely due.
pub const WOKEN: Timestamp = Timestamp(0);
/// The most letters that are offered to one client in one call.
const MAX_RUN: usize = 128;
const MAX_RUN_BYTES: usize = 1 << 20;
/// A letter stays this long past its expiry, so that the expiry is recorded even after an outage.
const RECORDING_GRACE: Duration = Duration::from_secs(3600);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mailbox {
    pub user: UserId,
    /// Absent for the held mailbox, whose letters wait until any client of the user takes them.
    pub client: Option<ClientId>,
}

impl Mailbox {
    pub fn held(user: &UserId) -> Self {
        Self { user: user.clone(), client: None }
    }

    /// The name under which letters are claimed for it.
    pub(super) fn token(&self) -> Token {
        Token::of_client(&self.user, self.client.as_ref())
    }
}

/// A letter in a mailbox. Equal entries are the same entry.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Entry {
    pub letter: LetterId,
    pub accepted_at: Timestamp,
    pub expires_at: Timestamp,
    /// How many clients of this user the letter is for.
    pub client_count: u32,
    pub bytes: u32,
}

impl Entry {
    fn new(letter: &Letter, client_count: u32) -> Self {
        Self {
            letter: letter.delivery_id().clone(),
            accepted_at: letter.accepted_at,
            expires_at: letter.expires_at,
            client_count,
            bytes: letter.content_bytes().try_into().unwrap_or(u32::MAX),
        }
    }

    /// The entry's letter. The one that is stored may be from another acceptance of the same message.
    fn complete(&self, stored: Letter) -> Letter {
        let first_accepted_at =
            stored.first_accepted_at.or(Some(stored.accepted_at).filter(|at| *at < self.accepted_at));
        Letter { accepted_at: self.accepted_at, expires_at: self.expires_at, first_accepted_at, ..stored }
    }

    /// What it counts for against the mailbox's bound in bytes.
    pub fn weight(&self) -> u64 {
        u64::from(self.bytes) + ENTRY_OVERHEAD
    }

    /// Until when the store must keep what a mailbox needs of a letter that expires then.
    pub fn kept_until(expires_at: Timestamp) -> Timestamp {
        expires_at + RECORDING_GRACE
    }
}

/// An entry whose letter has been read.
type Loaded = (Waiting, Arc<Letter>);

/// What is kept beside an entry, so that a visit can judge it without its letter.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Note {
    /// The mailbox's bounds for the entry's class.
    pub max_count: usize,
    pub max_weight: u64,
    /// For a copy of a held letter, how many clients got one. Otherwise 0.
    pub takers: u32,
}

/// An entry as a mailbox has it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Waiting {
    pub entry: Entry,
    pub rank: Rank,
    /// While a mailbox has entries of format v1, which name no sender, all count as of one sender and this is 0.
    pub sender: Token,
    pub note: Option<Note>,
}

impl Waiting {
    fn lane(&self) -> (Rank, Token) {
        (self.rank, self.sender)
    }

    fn takers(&self) -> Option<u32> {
        self.note.map(|note| note.takers).filter(|takers| *takers > 0)
    }

    /// When to try again if this attempt fails: the longer it has waited, the later, but no later than its expiry.
    fn next_attempt(&self, now: Timestamp) -> Timestamp {
        let backoff =
            (self.entry.accepted_at.until(now) / 2).clamp(FIRST_RETRY, longest_retry(Class::of(self.rank)));
        self.entry.expires_at.min(now + backoff)
    }
}

fn longest_retry(class: Class) -> Duration {
    Duration::from_secs(match class {
        Class::Urgent => 2,
        Class::Ordinary => 30,
    })
}

/// How many of the letters with these sizes make one run. The one that passes the limit is the last.
pub(super) fn run_length(sizes: impl Iterator<Item = usize>) -> usize {
    let mut bytes = 0;
    let has_room = |size: &usize| {
        bytes += size;
        bytes - size < MAX_RUN_BYTES
    };
    sizes.take(MAX_RUN).take_while(has_room).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    pub(super) fn waiting(rank: u16, sender: u64, number: u64) -> Waiting {
        let entry = Entry {
            letter: LetterId::new(format!("{sender}-{number}")),
            accepted_at: Timestamp(0),
            expires_at: Timestamp(1_000_000),
            client_count: 1,
            bytes: 0,
        };
        Waiting { entry, rank: Rank(rank), sender: Token(sender), note: None }
    }

    #[test]
    fn retries_slow_down_but_never_pass_an_expiry_and_stay_quick_for_an_emergency() {
        let delay = |rank, waited: u64| waiting(rank, 0, 0).next_attempt(Timestamp(waited)).0 - waited;
        assert_eq!([0, 10_000, 500_000, 999_900].map(|waited| delay(0, waited)), [1000, 5000, 30_000, 100]);
        assert_eq!(delay(0x200, 500_000), 2000);
    }
}
