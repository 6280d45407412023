//! Puts letters in mailboxes. One sender's deposits of one rank go in one batch at a time, so that a group's letter is
//! stored once for all its absent members, and the sender's usage is known when it is judged.

use std::{
    collections::{BTreeMap, HashMap},
    mem::take,
    sync::Arc,
    time::Duration,
};

use mcdata_model::{FailureReason, Letter, Rank, UserId};

use super::{ENTRY_OVERHEAD, Entry, FIRST_RETRY, LETTER_OVERHEAD, Mailbox, bounds};
use crate::engine::{
    Addressee, Op, Outcome, Output, Push, PushResult, Pushed, Reply, Token, Usage,
    context::{Context, Event, Hold, Target},
    io::{replies, reply},
    outcome,
};

/// A mailbox's timer is set this far ahead before letters go in, in case the process dies right after.
const FALLBACK_DELAY: Duration = Duration::from_secs(30);

/// Letters of one lane, in order.
pub(in crate::engine) struct Deposit {
    /// All are one user's. There are several only for copies.
    pub(in crate::engine) mailboxes: Vec<Mailbox>,
    pub(in crate::engine) letters: Vec<Deposited>,
    /// The flow on which the client has just been unreachable. While it is still there, the first attempt waits.
    pub(in crate::engine) failed_flow: Option<u64>,
    /// They are copies of letters in the user's held mailbox.
    pub(in crate::engine) are_copies: bool,
    /// The lane that will copy the letters afterwards, and so must know of any that is refused.
    pub(in crate::engine) copier: Option<u64>,
    /// Released when each letter is in the mailboxes or has been refused.
    pub(in crate::engine) hold: Hold,
}

pub(in crate::engine) struct Deposited {
    pub(in crate::engine) letter: Arc<Letter>,
    pub(in crate::engine) client_count: u32,
    /// Released when the letter is in the mailboxes or its failure is on record.
    pub(in crate::engine) hold: Hold,
}

enum Step {
    ReadingUsage,
    Pushing(Vec<Deposit>),
    SettingTimers(Vec<Hold>),
}

struct Sequence {
    key: (UserId, Rank),
    queued: Vec<Deposit>,
    step: Step,
}

/// Each lane and each visit waits for its deposit, which bounds those in here.
#[derive(Default)]
pub(in crate::engine) struct Deposits {
    ids: HashMap<(UserId, Rank), u64>,
    sequences: HashMap<u64, Sequence>,
    store_capacity: Option<u64>,
}

impl Deposits {
    pub(in crate::engine) fn set_store_capacity(&mut self, bytes: Option<u64>) {
        self.store_capacity = bytes;
    }

    pub(in crate::engine) fn add(&mut self, cx: &mut Context, deposit: Deposit) {
        let Some(first) = deposit.letters.first() else { return cx.release(deposit.hold) };
        let key = (first.letter.sender.clone(), first.letter.rank());
        let id = *self.ids.entry(key.clone()).or_insert_with(|| cx.new_id());
        let sequence = self.sequences.entry(id).or_insert_with(|| {
            cx.call(Target::Deposit, id, vec![vec![Op::ReadUsage(key.0.clone())]]);
            Sequence { key, queued: Vec::new(), step: Step::ReadingUsage }
        });
        sequence.queued.push(deposit);
    }

    pub(in crate::engine) fn resume(&mut self, cx: &mut Context, id: u64, mut replies: Vec<Reply>) {
        let Some(sequence) = self.sequences.get_mut(&id) else { return };
        match std::mem::replace(&mut sequence.step, Step::ReadingUsage) {
            Step::ReadingUsage => {
                let batch =
                    admit(cx, take(&mut sequence.queued), reply!(replies, Usage), self.store_capacity);
                // A mailbox never names a letter that is not stored, and never lacks a timer.
                let mut first = keep(&batch);
                let (class, at) = (cx.class, cx.now() + FALLBACK_DELAY);
                let mailboxes = batch.iter().flat_map(|deposit| &deposit.mailboxes).cloned();
                first.extend(mailboxes.map(|mailbox| Op::SetTimer { mailbox, class, at }));
                // Bindings are read last, since a log-on wakes only the letters that it finds in a mailbox.
                let reads = batch.iter().filter_map(read_bindings).collect();
                cx.call(Target::Deposit, id, vec![first, batch.iter().filter_map(push).collect(), reads]);
                sequence.step = Step::Pushing(batch);
            }
            Step::Pushing(batch) => {
                let (mut ops, mut holds) = (Vec::new(), Vec::new());
                let mut bindings = replies!(replies, Bindings).collect::<Vec<_>>().into_iter();
                for (deposit, pushed) in batch.into_iter().zip(replies!(replies, Pushed)) {
                    let has_stayed = deposit.failed_flow.is_some_and(|flow| {
                        bindings
                            .next()
                            .is_some_and(|read| read.live(cx.now()).any(|each| each.flow() == flow))
                    });
                    let first_attempt = if has_stayed { FIRST_RETRY } else { Duration::ZERO };
                    follow_up(cx, &deposit, first_attempt, pushed, &mut ops);
                    holds.extend(
                        deposit.letters.into_iter().map(|deposited| deposited.hold).chain([deposit.hold]),
                    );
                }
                cx.call(Target::Deposit, id, vec![ops]);
                sequence.step = Step::SettingTimers(holds);
            }
            Step::SettingTimers(holds) => {
                holds.into_iter().for_each(|hold| cx.release(hold));
                if sequence.queued.is_empty() {
                    self.ids.remove(&sequence.key);
                    self.sequences.remove(&id);
                } else {
                    cx.call(Target::Deposit, id, vec![vec![Op::ReadUsage(sequence.key.0.clone())]]);
                }
            }
        }
    }

    pub(in crate::engine) fn is_idle(&self) -> bool {
        self.sequences.is_empty() && self.ids.is_empty()
    }
}

/// Refuses the letters for which their sender or the store has no room. No deposit that is left is empty.
fn admit(
    cx: &mut Context,
    queued: Vec<Deposit>,
    mut usage: Usage,
    store_capacity: Option<u64>,
) -> Vec<Deposit> {
    let (mut batch, mut counted) = (Vec::new(), std::collections::HashSet::new());
    for mut deposit in queued {
        for deposited in take(&mut deposit.letters) {
            let letter = &deposited.letter;
            let is_new = !counted.contains(letter.delivery_id());
            let bytes =
                ENTRY_OVERHEAD + if is_new { letter.content_bytes() as u64 + LETTER_OVERHEAD } else { 0 };
            if deposit.are_copies {
                deposit.letters.push(deposited);
            } else if bounds::has_room(letter, bytes, usage, store_capacity) {
                counted.insert(letter.delivery_id().clone());
                usage = Usage { of_sender: usage.of_sender + bytes, of_all: usage.of_all + bytes };
                deposit.letters.push(deposited);
            } else {
                deposit
                    .mailboxes
                    .iter()
                    .for_each(|mailbox| refuse(cx, &deposit, mailbox, &deposited, Vec::new()));
                cx.release(deposited.hold);
            }
        }
        if deposit.letters.is_empty() { cx.release(deposit.hold) } else { batch.push(deposit) }
    }
    batch
}

fn keep(batch: &[Deposit]) -> Vec<Op> {
    let mut letters = BTreeMap::new();
    for Deposit { mailboxes, letters: deposited, .. } in batch {
        for Deposited { letter, .. } in deposited {
            let key = (letter.delivery_id(), letter.accepted_at);
            letters.entry(key).or_insert((letter, Vec::new())).1.extend_from_slice(mailboxes);
        }
    }
    letters
        .into_values()
        .map(|(letter, mailboxes)| Op::KeepLetter { letter: letter.clone(), mailboxes })
        .collect()
}

fn push(deposit: &Deposit) -> Option<Op> {
    let last = &deposit.letters.last()?.letter;
    let entries: Vec<_> =
        deposit.letters.iter().map(|each| Entry::new(&each.letter, each.client_count)).collect();
    let push = Push {
        mailboxes: deposit.mailboxes.clone(),
        rank: last.rank(),
        sender: Token::of_sender(&last.sender),
        until: Entry::kept_until(entries.iter().map(|entry| entry.expires_at).max()?),
        entries,
        note: bounds::note(last, takers(deposit)),
        only_if_held: deposit.are_copies,
    };
    Some(Op::Push(push.into()))
}

fn read_bindings(deposit: &Deposit) -> Option<Op> {
    deposit.failed_flow.and(deposit.mailboxes.first()).map(|mailbox| Op::ReadBindings(mailbox.user.clone()))
}

fn takers(deposit: &Deposit) -> u32 {
    if deposit.are_copies { deposit.mailboxes.len() as u32 } else { 0 }
}

/// Sets the mailboxes' timers, and accounts for the letters that did not go in.
fn follow_up(
    cx: &mut Context,
    deposit: &Deposit,
    first_attempt: Duration,
    pushed: Vec<Pushed>,
    ops: &mut Vec<Op>,
) {
    for (mailbox, Pushed { results, count, weight }) in deposit.mailboxes.iter().zip(pushed) {
        // A letter behind others of its lane is tried with them.
        let mut delay = FALLBACK_DELAY;
        for (deposited, result) in deposit.letters.iter().zip(results) {
            let letter = deposited.letter.clone();
            match result {
                // An entry that is there already may be our own, from an attempt that got no further.
                PushResult::First | PushResult::AlreadyThere => delay = delay.min(first_attempt),
                PushResult::Behind => {}
                PushResult::Full | PushResult::NotHeld => {
                    let release = Op::ReleaseLetter { letter, mailboxes: vec![mailbox.clone()] };
                    match result {
                        // Another process may have found room for it since, so the failure goes on record first.
                        PushResult::Full => refuse(cx, deposit, mailbox, deposited, vec![release]),
                        _ => ops.push(release),
                    }
                    continue;
                }
            }
            // The next visit evicts what is too much.
            if bounds::is_over(bounds::note(&letter, 0), count, weight) {
                delay = Duration::ZERO;
            }
            if !deposit.are_copies {
                cx.output(Output::Outcome(Outcome::Parked(letter, mailbox.user.clone())));
            }
        }
        if delay < FALLBACK_DELAY {
            ops.push(Op::SetTimer { mailbox: mailbox.clone(), class: cx.class, at: cx.now() + delay });
        }
    }
}

fn refuse(
    cx: &mut Context,
    deposit: &Deposit,
    mailbox: &Mailbox,
    deposited: &Deposited,
    afterwards: Vec<Op>,
) {
    let addressee = match takers(deposit) {
        0 => Addressee::of(mailbox, deposited.client_count),
        takers => Addressee::of_copy(mailbox, takers),
    };
    if let Some(lane) = deposit.copier {
        cx.emit(Event::NotDeposited { lane, letter: deposited.letter.clone() });
    }
    let hold = cx.share(&deposited.hold);
    outcome::failed(cx, &deposited.letter, addressee, FailureReason::MailboxFull, afterwards, hold);
}
