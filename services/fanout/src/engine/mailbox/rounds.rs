//! What each round of a visit is to offer and to give up, from what the earlier rounds have shown.
//!
//! A lane whose letter is not taken is skipped for the rest of the visit, so it holds up no other. Until the client
//! has answered something, only the first letter of each lane is offered. That costs little if the client is away,
//! and can be offered again at once if the client turns up elsewhere.

use std::collections::{BTreeSet, HashSet};

use mcdata_model::{Binding, Bindings, FailureReason, Rank, Timestamp};

use super::{Entry, FIRST_RETRY, MAX_RUN, Mailbox, Waiting, run_length};
use crate::engine::{Op, Token};

/// The visit ends when this many lanes have failed.
const MAX_SKIPPED_LANES: usize = 1024;

/// What a round is to do with each of some entries. Those with no reason to fail are for the client.
pub(super) type Plan = Vec<(Waiting, Option<FailureReason>)>;

pub(super) enum Next {
    Load(Plan),
    ReadAgain,
    /// With the time of the next visit.
    End(Option<Timestamp>),
}

/// How the client has responded at its present address.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Response {
    /// It is offered the one letter that is first of all.
    #[default]
    Untried,
    /// It is offered the first letter of each lane.
    None,
    /// It is offered whole runs.
    Answering,
}

#[derive(Default)]
pub(super) struct Rounds {
    /// Where the mailbox's client is. For the held mailbox, each client that could take its letters.
    bindings: Vec<Binding>,
    response: Response,
    skipped: BTreeSet<(Rank, Token)>,
    retry_at: Option<Timestamp>,
    /// The first entry of some lane cannot be offered, so those behind it must be read too.
    looks_behind: bool,
}

impl Rounds {
    pub(super) fn bindings(&self) -> &[Binding] {
        &self.bindings
    }

    pub(super) fn is_answering(&self) -> bool {
        self.response == Response::Answering
    }

    pub(super) fn has_skipped(&self) -> bool {
        !self.skipped.is_empty()
    }

    /// The read that starts a round, or else when to make the next visit.
    pub(super) fn read(&self, mailbox: &Mailbox) -> Result<Op, Option<Timestamp>> {
        if self.skipped.len() >= MAX_SKIPPED_LANES {
            return Err(self.retry_at);
        }
        let per_lane = if self.reads_runs(mailbox) { MAX_RUN } else { 1 };
        Ok(Op::ReadMailbox {
            mailbox: mailbox.clone(),
            skip: self.skipped.iter().copied().collect(),
            per_lane,
            limit: MAX_RUN,
        })
    }

    fn reads_runs(&self, mailbox: &Mailbox) -> bool {
        self.is_answering() || self.looks_behind || mailbox.client.is_none()
    }

    /// Returns whether a client is at a new address. It then gets a fresh start, since what failed at the old one may
    /// not fail there.
    pub(super) fn locate(&mut self, mailbox: &Mailbox, bindings: &Bindings, now: Timestamp) -> bool {
        let found: Vec<_> = match &mailbox.client {
            Some(client) => bindings.of_client(client.as_str(), now).into_iter().cloned().collect(),
            None => bindings.live(now).filter(|binding| binding.takes_sds()).cloned().collect(),
        };
        let is_known = |binding: &Binding| self.bindings.iter().any(|known| known.flow() == binding.flow());
        let has_moved = !found.iter().all(is_known);
        if has_moved {
            *self = Self::default();
        }
        self.bindings = found;
        has_moved
    }

    /// `pending` has the entries that are being removed. With `may_fail` unset, none is given up.
    pub(super) fn plan(
        &mut self,
        mailbox: &Mailbox,
        front: Vec<Waiting>,
        victims: Vec<Waiting>,
        (pending, may_fail): (&HashSet<Entry>, bool),
        now: Timestamp,
    ) -> Next {
        let has_read_runs = self.reads_runs(mailbox);
        let (mut plan, mut lanes, mut is_hidden) = (Plan::new(), BTreeSet::new(), false);
        let (mut copies, mut held_up) = (HashSet::new(), BTreeSet::new());
        for waiting in front.into_iter().filter(|waiting| !victims.contains(waiting)) {
            let is_expired = waiting.entry.expires_at <= now;
            // The copy of a repeat waits for the end of the first copy, since the client may take that one.
            if waiting.takers().is_some() && !copies.insert(waiting.entry.letter.clone()) {
                held_up.insert(waiting.lane());
            }
            if pending.contains(&waiting.entry)
                || held_up.contains(&waiting.lane())
                || (is_expired && !may_fail)
            {
                (is_hidden, self.looks_behind) = (true, true);
            } else if is_expired {
                self.looks_behind = true;
                plan.push((waiting, Some(FailureReason::Expired)));
            } else if self.bindings.is_empty() {
                self.skip(&waiting, now);
            } else if self.is_answering()
                || mailbox.client.is_none()
                || ((self.response == Response::None || lanes.is_empty()) && lanes.insert(waiting.lane()))
            {
                plan.push((waiting, None));
            }
        }
        let size = |(waiting, _): &(Waiting, _)| waiting.entry.bytes as usize;
        plan.truncate(run_length(plan.iter().map(size)));
        let mut victims: Plan =
            victims.into_iter().map(|victim| (victim, Some(FailureReason::MailboxFull))).collect();
        victims.truncate(run_length(victims.iter().map(size)));
        plan.extend(victims);
        match (plan.is_empty(), is_hidden) {
            (false, _) => Next::Load(plan),
            (true, true) if !has_read_runs => Next::ReadAgain,
            (true, true) => Next::End(Some(now + FIRST_RETRY)),
            (true, false) => Next::End(self.retry_at),
        }
    }

    /// Leaves the entry's lane for a later visit.
    pub(super) fn skip(&mut self, waiting: &Waiting, now: Timestamp) {
        self.skip_until(waiting, waiting.next_attempt(now));
    }

    pub(super) fn skip_until(&mut self, waiting: &Waiting, at: Timestamp) {
        self.skipped.insert(waiting.lane());
        self.retry_at = Some(self.retry_at.map_or(at, |earlier| earlier.min(at)));
    }

    /// Notes whether the client has answered any letter of the round's offers.
    pub(super) fn offered(&mut self, is_answered: bool) {
        self.response = if is_answered { Response::Answering } else { Response::None };
        self.looks_behind = false;
    }
}
