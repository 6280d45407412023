//! Accounts for entries that are to leave a mailbox, and takes them out once all that follows from them has been done.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use mcdata_model::{Client, FailureReason, Letter, Timestamp};

use super::{Entry, FIRST_RETRY, Loaded, Mailbox, VisitCall, Waiting};
use crate::engine::{
    Addressee, Op, Outcome, Output, Reply,
    context::{Context, Hold, Owner, Target},
    group::{self, Offered, Tell},
    io::replies,
    outcome,
};

/// While disposition is away, no more entries than this are given up.
const MAX_PENDING: usize = 16_384;

/// Why entries leave.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    Delivered,
    Failed(FailureReason),
    /// The group's state has changed since, and the letter has nothing else to tell.
    Overtaken,
    /// The entry is a copy of a repeat, and the client has the letter already.
    Duplicate,
}

impl Fate {
    /// An answer to a copy ends the held original too.
    fn is_answer(self) -> bool {
        matches!(self, Self::Delivered | Self::Duplicate | Self::Failed(FailureReason::Refused))
    }
}

struct Removal {
    mailbox: Mailbox,
    /// Each with its letter, unless the store no longer has it.
    entries: Vec<(Waiting, Option<Arc<Letter>>)>,
    /// Absent for entries whose letter is gone.
    fate: Option<Fate>,
    /// When the entries were accounted for. It is taken when all that follows from that has been done.
    accounted_at: Option<Timestamp>,
    /// The visit that started it. The removal outlasts the visit if need be.
    visit: Hold,
}

#[derive(Default)]
pub(super) struct Removals {
    removals: HashMap<u64, Removal>,
    pending: HashMap<Mailbox, HashSet<Entry>>,
    /// By mailbox: how many of its removals are of delivered letters.
    deliveries: HashMap<Mailbox, usize>,
    count: usize,
}

impl Removals {
    pub(super) fn begin(
        &mut self,
        cx: &mut Context,
        mailbox: &Mailbox,
        visit: u64,
        fate: Fate,
        letters: Vec<Loaded>,
    ) {
        let entries =
            letters.iter().map(|(waiting, letter)| (waiting.clone(), Some(letter.clone()))).collect();
        if let Some(hold) = self.add(cx, mailbox, visit, entries, Some(fate)) {
            letters.iter().for_each(|loaded| account_for(cx, mailbox, loaded, fate, &hold));
            cx.release(hold);
        }
    }

    /// For entries whose letter is gone, which takes an outage longer than it is kept, or a store that evicts.
    pub(super) fn drop_missing(
        &mut self,
        cx: &mut Context,
        mailbox: &Mailbox,
        visit: u64,
        entries: Vec<Waiting>,
    ) {
        let entries = entries.into_iter().map(|waiting| (waiting, None)).collect();
        self.add(cx, mailbox, visit, entries, None).into_iter().for_each(|hold| cx.release(hold));
    }

    /// The entries stay until the hold that this returns has been released.
    fn add(
        &mut self,
        cx: &mut Context,
        mailbox: &Mailbox,
        visit: u64,
        entries: Vec<(Waiting, Option<Arc<Letter>>)>,
        fate: Option<Fate>,
    ) -> Option<Hold> {
        entries.first()?;
        self.pending
            .entry(mailbox.clone())
            .or_default()
            .extend(entries.iter().map(|(waiting, _)| waiting.entry.clone()));
        self.count += entries.len();
        if fate == Some(Fate::Delivered) {
            *self.deliveries.entry(mailbox.clone()).or_default() += 1;
        }
        let (id, visit) = (cx.new_id(), cx.hold(Owner::Visit(visit)));
        self.removals.insert(
            id,
            Removal { mailbox: mailbox.clone(), entries, fate, accounted_at: Some(cx.now()), visit },
        );
        Some(cx.hold(Owner::Removal(id)))
    }

    /// The entries of the mailbox that are accounted for, and may still be read from it.
    pub(super) fn pending(&self, mailbox: &Mailbox) -> HashSet<Entry> {
        self.pending.get(mailbox).cloned().unwrap_or_default()
    }

    /// Whether the mailbox may still have entries of letters that have been delivered.
    pub(super) fn has_delivered(&self, mailbox: &Mailbox) -> bool {
        self.deliveries.contains_key(mailbox)
    }

    pub(super) fn is_full(&self) -> bool {
        self.count >= MAX_PENDING
    }

    pub(super) fn remove(&mut self, cx: &mut Context, id: u64) {
        let Some(Removal { mailbox, entries, fate, accounted_at, .. }) = self.removals.get_mut(&id) else {
            return;
        };
        // Recording a failure can take so long that another process has offered the letter again, and died since.
        let was_slow = accounted_at.take().is_some_and(|at| at.until(cx.now()) >= FIRST_RETRY);
        if let (true, Some(Fate::Failed(reason)), Some(client)) = (was_slow, *fate, &mailbox.client) {
            let (client, hold) =
                (Client { user: mailbox.user.clone(), id: client.clone() }, cx.hold(Owner::Removal(id)));
            for letter in entries.iter().filter_map(|(_, letter)| letter.as_ref()) {
                outcome::missed(cx, letter, client.clone(), reason, &hold);
            }
            return cx.release(hold);
        }
        let (held, mut taken, mut releases) = (Mailbox::held(&mailbox.user), Vec::new(), Vec::new());
        for (waiting, letter) in &*entries {
            let mut mailboxes = vec![mailbox.clone()];
            if fate.is_some_and(Fate::is_answer) && waiting.takers().is_some() {
                taken.push(waiting.entry.clone());
                mailboxes.push(held.clone());
            }
            releases.extend(letter.clone().map(|letter| Op::ReleaseLetter { letter, mailboxes }));
        }
        let mut originals = Vec::new();
        if !taken.is_empty() {
            // The originals go first, or they would be copied again. The held letters behind them can then be copied.
            originals.push(Op::Remove { mailbox: held.clone(), entries: taken });
            releases.push(Op::SetTimer { mailbox: held, class: cx.class, at: cx.now() });
        }
        let entries = entries.iter().map(|(waiting, _)| waiting.entry.clone()).collect();
        let own = Op::Remove { mailbox: mailbox.clone(), entries };
        cx.call(Target::Visit(VisitCall::Removal), id, vec![originals, vec![own], releases]);
    }

    pub(super) fn removed(&mut self, cx: &mut Context, id: u64, mut replies: Vec<Reply>) {
        let Some(Removal { mailbox, entries, fate, visit, .. }) = self.removals.remove(&id) else { return };
        if let Some(count) = self.deliveries.get_mut(&mailbox).filter(|_| fate == Some(Fate::Delivered)) {
            *count -= 1;
            if *count == 0 {
                self.deliveries.remove(&mailbox);
            }
        }
        // A letter is not missing if its entry had gone too.
        let were_there = replies!(replies, Removed).last().is_some_and(|count| count > 0);
        let pending = self.pending.entry(mailbox.clone()).or_default();
        self.count -= entries.len();
        for (waiting, letter) in entries {
            pending.remove(&waiting.entry);
            if letter.is_none() && were_there {
                cx.output(Output::Outcome(Outcome::Missing(waiting.entry.letter, mailbox.user.clone())));
            }
        }
        if pending.is_empty() {
            self.pending.remove(&mailbox);
        }
        cx.release(visit);
    }

    pub(super) fn is_idle(&self) -> bool {
        self.removals.is_empty() && self.pending.is_empty() && self.deliveries.is_empty()
    }
}

fn account_for(cx: &mut Context, mailbox: &Mailbox, (waiting, letter): &Loaded, fate: Fate, hold: &Hold) {
    let client = mailbox.client.clone().map(|id| Client { user: mailbox.user.clone(), id });
    let (reason, addressees) = match (fate, waiting.takers(), client) {
        (Fate::Delivered, takers, Some(client)) => {
            if takers.is_some() {
                let (letter, client) = (letter.clone(), mailbox.token());
                let hold = cx.share(hold);
                cx.call_and_release(hold, vec![vec![Op::NoteTaken { letter, client }]]);
            }
            let hold = cx.share(hold);
            return outcome::delivered(cx, letter, &client, Offered::Again, hold);
        }
        (Fate::Duplicate, ..) => return cx.output(Output::Outcome(Outcome::Duplicate(letter.clone()))),
        // An earlier attempt may have reached the client, though its answer was lost.
        (Fate::Overtaken, _, Some(client)) => return group::doubt(cx, letter, client, Tell::AtOnce, hold),
        (Fate::Delivered | Fate::Overtaken, _, None) => return,
        // The held original, which ends with this refusal, counts as one of the user's clients.
        (Fate::Failed(reason @ FailureReason::Refused), Some(takers), Some(client)) => {
            let original = (takers > 1).then(|| Addressee::of_copy(&Mailbox::held(&mailbox.user), takers));
            (reason, [original, Some(Addressee::of_taker(client, takers))])
        }
        (Fate::Failed(reason), Some(takers), _) => {
            (reason, [None, Some(Addressee::of_copy(mailbox, takers))])
        }
        (Fate::Failed(reason), None, _) => {
            (reason, [None, Some(Addressee::of(mailbox, waiting.entry.client_count))])
        }
    };
    for addressee in addressees.into_iter().flatten() {
        let hold = cx.share(hold);
        outcome::failed(cx, letter, addressee, reason, Vec::new(), hold);
    }
}
