//! Takes entries out of a mailbox, once all that must follow from them has been done.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use mcdata_model::Letter;

use super::{Entry, Mailbox, Waiting};
use crate::engine::{
    Op, Outcome, Output, Reply,
    context::{Context, Hold, Owner, Target},
    io::replies,
    mailbox::VisitCall,
};

/// While disposition is away, no more entries than this are given up.
const MAX_PENDING: usize = 16_384;

/// An entry that is to go.
pub(super) struct Leaving {
    pub(super) waiting: Waiting,
    /// Absent if the store no longer has it.
    pub(super) letter: Option<Arc<Letter>>,
    /// The client has answered it, so the held original of a copy goes too.
    pub(super) is_answered: bool,
}

struct Removal {
    mailbox: Mailbox,
    entries: Vec<Leaving>,
    /// The visit that started it. The removal outlasts the visit if need be.
    visit: Hold,
}

#[derive(Default)]
pub(super) struct Removals {
    removals: HashMap<u64, Removal>,
    pending: HashMap<Mailbox, HashSet<Entry>>,
    count: usize,
}

impl Removals {
    /// The entries stay until the hold that this returns has been released.
    pub(super) fn begin(
        &mut self,
        cx: &mut Context,
        mailbox: &Mailbox,
        entries: Vec<Leaving>,
        visit: u64,
    ) -> Hold {
        let pending = self.pending.entry(mailbox.clone()).or_default();
        pending.extend(entries.iter().map(|leaving| leaving.waiting.entry.clone()));
        self.count += entries.len();
        let (id, visit) = (cx.new_id(), cx.hold(Owner::Visit(visit)));
        self.removals.insert(id, Removal { mailbox: mailbox.clone(), entries, visit });
        cx.hold(Owner::Removal(id))
    }

    /// The entries of the mailbox that are accounted for, and may still be read from it.
    pub(super) fn pending(&self, mailbox: &Mailbox) -> HashSet<Entry> {
        self.pending.get(mailbox).cloned().unwrap_or_default()
    }

    pub(super) fn is_full(&self) -> bool {
        self.count >= MAX_PENDING
    }

    pub(super) fn remove(&mut self, cx: &mut Context, id: u64) {
        let Some(Removal { mailbox, entries, .. }) = self.removals.get(&id) else { return };
        let (held, is_taken) = (Mailbox::held(&mailbox.user), |leaving: &&Leaving| {
            leaving.is_answered && leaving.waiting.takers().is_some()
        });
        let entry = |leaving: &Leaving| leaving.waiting.entry.clone();
        let (mut originals, mut releases) = (Vec::new(), Vec::new());
        let taken: Vec<_> = entries.iter().filter(is_taken).map(entry).collect();
        if !taken.is_empty() {
            // The original goes first, or it would be copied again. The held letters behind it can then be copied.
            originals.push(Op::Remove { mailbox: held.clone(), entries: taken });
            releases.push(Op::SetTimer { mailbox: held.clone(), class: cx.class, at: cx.now() });
        }
        for leaving in entries {
            let mailboxes =
                [mailbox.clone()].into_iter().chain(is_taken(&leaving).then(|| held.clone())).collect();
            releases.extend(leaving.letter.clone().map(|letter| Op::ReleaseLetter { letter, mailboxes }));
        }
        let own = Op::Remove { mailbox: mailbox.clone(), entries: entries.iter().map(entry).collect() };
        cx.call(Target::Visit(VisitCall::Removal), id, vec![originals, vec![own], releases]);
    }

    pub(super) fn removed(&mut self, cx: &mut Context, id: u64, mut replies: Vec<Reply>) {
        let Some(Removal { mailbox, entries, visit }) = self.removals.remove(&id) else { return };
        // A letter is not missing if its entry had gone too.
        let were_there = replies!(replies, Removed).last().is_some_and(|count| count > 0);
        let pending = self.pending.entry(mailbox.clone()).or_default();
        self.count -= entries.len();
        for Leaving { waiting, letter, .. } in entries {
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
        self.removals.is_empty() && self.pending.is_empty()
    }
}
