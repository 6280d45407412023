//! One visit to a mailbox, in rounds: read its front, load those letters, offer them, and remove what is answered.
//! `rounds` chooses the letters, and `removals` accounts for those that go.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    mem::{replace, take},
    sync::Arc,
    time::Duration,
};

use mcdata_model::{Binding, ClientId, DeliveryResult, FailureReason, Letter, Timestamp};

use super::{
    Deposit, Deposited, Entry, FIRST_RETRY, Loaded, Mailbox, PATIENCE, Waiting, bounds,
    removals::{Fate, Removals},
    rounds::{Next, Plan, Rounds},
};
use crate::engine::{
    Class, MailboxView, Offer, Op, Output, Reply, Scope,
    context::{Context, Event, Owner, Target},
    group,
    io::{replies, reply},
    repeats,
};

/// No round starts after this long, so that the last ends within the timer's lease.
const LAST_ROUND: Duration = Duration::from_secs(5);
/// How often a client that has answered nothing is looked up again.
const MOVE_CHECK_INTERVAL: Duration = Duration::from_millis(400);
/// The next round waits this long for the last one's entries to be removed.
const REMOVAL_WAIT: Duration = Duration::from_millis(500);
/// A visit that only waits for removals looks this often for new letters.
const REMOVAL_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// Ordinary letters wait this long for the urgent ones of their mailbox to go first, and look this often.
const URGENT_HEAD_START: Duration = Duration::from_secs(1);
const URGENT_CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// With more bytes of letters in memory, only a visit that a log-on has started loads more.
const MAX_LOADED_BYTES: u64 = 128 << 20;
/// How much of an overfull mailbox one round looks at.
const EVICTION_LANES: usize = 16;
const EVICTION_PER_LANE: usize = 32;

/// Each but the last has the number of its step, so that what comes late for an earlier step is ignored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::engine) enum VisitCall {
    Step(u32),
    /// With the number of the offer within its step.
    Offer(u32, usize),
    MoveCheck(u32),
    Removal,
}

/// What the visits of one engine share.
#[derive(Default)]
pub(super) struct Shared {
    pub(super) removals: Removals,
    pub(super) loaded_bytes: u64,
    pub(super) is_stopping: bool,
}

enum Step {
    /// With the entries to overlook, since they are being removed.
    Reading(HashSet<Entry>),
    ReadingLargest(MailboxView, HashSet<Entry>),
    Loading(Plan),
    /// For what shows that a letter need not be offered: the states of these groups, and who has each repeat.
    Checking(Vec<Loaded>, Vec<Scope>),
    /// The offers that are yet to be answered, and whether the client has answered a letter of any other.
    Offering(BTreeMap<usize, Vec<Loaded>>, bool),
    /// For removals or copies, or for urgent letters to go first.
    Waiting,
    CatchingUp(Option<Timestamp>),
    Ended,
}

pub(super) struct Visit {
    id: u64,
    mailbox: Mailbox,
    lease: u64,
    woken: bool,
    started_at: Timestamp,
    step: Step,
    step_number: u32,
    rounds: Rounds,
    has_woken_urgent: bool,
    has_had_answer: bool,
    loaded_bytes: u64,
}

impl Visit {
    pub(super) fn new(id: u64, mailbox: Mailbox, lease: u64, woken: bool, now: Timestamp) -> Self {
        Self {
            id,
            mailbox,
            lease,
            woken,
            started_at: now,
            step: Step::Waiting,
            step_number: 0,
            rounds: Rounds::default(),
            has_woken_urgent: false,
            has_had_answer: false,
            loaded_bytes: 0,
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        matches!(self.step, Step::Ended)
    }

    /// Starts a round, unless the visit's time is up.
    pub(super) fn read(&mut self, cx: &mut Context, shared: &mut Shared) {
        shared.loaded_bytes -= take(&mut self.loaded_bytes);
        match self.rounds.read(&self.mailbox) {
            Err(next) => self.end(cx, next),
            Ok(_) if shared.is_stopping || self.started_at.until(cx.now()) >= LAST_ROUND => {
                self.end(cx, Some(cx.now()))
            }
            Ok(read) => {
                let ops = vec![read, Op::ReadBindings(self.mailbox.user.clone())];
                self.call(cx, Step::Reading(shared.removals.pending(&self.mailbox)), ops);
            }
        }
    }

    pub(super) fn resume(
        &mut self,
        cx: &mut Context,
        shared: &mut Shared,
        call: VisitCall,
        replies: Option<Vec<Reply>>,
    ) {
        match call {
            VisitCall::Step(step) if step == self.step_number => {
                self.go_on(cx, shared, replies.unwrap_or_default())
            }
            VisitCall::Offer(step, offer) if step == self.step_number => {
                self.answered(cx, shared, offer, reply!(replies.unwrap_or_default(), Results));
            }
            VisitCall::MoveCheck(step) if step == self.step_number => {
                self.check_for_move(cx, shared, replies)
            }
            _ => {}
        }
    }

    fn go_on(&mut self, cx: &mut Context, shared: &mut Shared, mut replies: Vec<Reply>) {
        match replace(&mut self.step, Step::Waiting) {
            Step::Reading(pending) => {
                // The read left out lanes that failed at the client's old address, and those may come first.
                let is_partial = self.rounds.has_skipped();
                if self.rounds.locate(&self.mailbox, &reply!(replies, Bindings), cx.now()) && is_partial {
                    return self.read(cx, shared);
                }
                self.look_over(cx, shared, reply!(replies, Mailbox), pending);
            }
            Step::ReadingLargest(view, pending) => {
                let victims =
                    bounds::victims(reply!(replies, Tails), view.note().unwrap_or_default(), &pending);
                self.plan(cx, shared, view, victims, &pending);
            }
            Step::Loading(plan) => self.loaded(cx, shared, plan, reply!(replies, Letters)),
            Step::Checking(mut letters, scopes) => {
                let mut reads = replies!(replies, Repeat).collect::<Vec<_>>().into_iter();
                let has_taken = |loaded: &mut Loaded| {
                    is_repeated_copy(loaded)
                        && reads
                            .next()
                            .is_some_and(|read| repeats::has_taken(self.mailbox.token(), &loaded.1, &read))
                };
                let duplicates = letters.extract_if(.., has_taken).collect();
                shared.removals.begin(cx, &self.mailbox, self.id, Fate::Duplicate, duplicates);
                let states: BTreeMap<_, _> = scopes.into_iter().zip(replies!(replies, Group)).collect();
                let is_overtaken = |(_, letter): &mut Loaded| {
                    let state = Scope::of(letter, &self.mailbox.user).and_then(|scope| states.get(&scope));
                    state.is_some_and(|state| state.has_overtaken(letter))
                };
                let overtaken = letters.extract_if(.., is_overtaken).collect();
                shared.removals.begin(cx, &self.mailbox, self.id, Fate::Overtaken, overtaken);
                self.offer(cx, letters);
            }
            Step::Waiting => self.read(cx, shared),
            step @ (Step::Offering(..) | Step::CatchingUp(_) | Step::Ended) => self.step = step,
        }
    }

    pub(super) fn work_done(&mut self, cx: &mut Context, shared: &mut Shared) {
        if matches!(self.step, Step::Waiting) {
            self.read(cx, shared);
        }
    }

    pub(super) fn caught_up(&mut self, cx: &mut Context) {
        if let Step::CatchingUp(next) = self.step {
            self.give_lease_back(cx, next);
        }
    }

    /// Lets urgent letters go first, and finds out who gives way if the mailbox has too much.
    fn look_over(
        &mut self,
        cx: &mut Context,
        shared: &mut Shared,
        view: MailboxView,
        pending: HashSet<Entry>,
    ) {
        let is_early = self.started_at.until(cx.now()) < URGENT_HEAD_START;
        let (count, weight) = bounds::without(view.count, view.weight, &pending);
        // A process of format v1 sets no timer for the urgent class.
        if view.outranked && !replace(&mut self.has_woken_urgent, true) {
            let wake = Op::SetTimer { mailbox: self.mailbox.clone(), class: Class::Urgent, at: cx.now() };
            self.call(cx, Step::Waiting, vec![wake]);
        } else if view.outranked && is_early && view.count > 0 && !self.rounds.bindings().is_empty() {
            self.wait(cx, URGENT_CHECK_INTERVAL);
        } else if view.note().is_some_and(|note| bounds::is_over(note, count, weight))
            && !shared.removals.is_full()
        {
            let (mailbox, lanes, per_lane) = (self.mailbox.clone(), EVICTION_LANES, EVICTION_PER_LANE);
            self.call(
                cx,
                Step::ReadingLargest(view, pending),
                vec![Op::ReadLargestLanes { mailbox, lanes, per_lane }],
            );
        } else {
            self.plan(cx, shared, view, Vec::new(), &pending);
        }
    }

    fn plan(
        &mut self,
        cx: &mut Context,
        shared: &mut Shared,
        view: MailboxView,
        victims: Vec<Waiting>,
        pending: &HashSet<Entry>,
    ) {
        let (now, may_fail) = (cx.now(), !shared.removals.is_full());
        match self.rounds.plan(&self.mailbox, view.front, victims, (pending, may_fail), now) {
            Next::ReadAgain => self.read(cx, shared),
            // The next visit may be another process's, which would offer those letters again.
            Next::End(_) if shared.removals.has_delivered(&self.mailbox) => {
                self.wait(cx, REMOVAL_CHECK_INTERVAL)
            }
            Next::End(next) => self.end(cx, next),
            Next::Load(_) if shared.loaded_bytes > MAX_LOADED_BYTES && !self.woken => {
                self.end(cx, Some(now + FIRST_RETRY))
            }
            Next::Load(plan) => {
                self.loaded_bytes = plan.iter().map(|(waiting, _)| waiting.entry.weight()).sum();
                shared.loaded_bytes += self.loaded_bytes;
                let load =
                    Op::LoadLetters(plan.iter().map(|(waiting, _)| waiting.entry.letter.clone()).collect());
                self.call(cx, Step::Loading(plan), vec![load]);
            }
        }
    }

    fn loaded(&mut self, cx: &mut Context, shared: &mut Shared, plan: Plan, letters: Vec<Option<Letter>>) {
        let (mut by_reason, mut missing) = (BTreeMap::<_, Vec<Loaded>>::new(), Vec::new());
        for ((waiting, reason), stored) in plan.into_iter().zip(letters) {
            match stored.map(|stored| Arc::new(waiting.entry.complete(stored))) {
                Some(letter) => by_reason.entry(reason).or_default().push((waiting, letter)),
                None => missing.push(waiting),
            }
        }
        shared.removals.drop_missing(cx, &self.mailbox, self.id, missing);
        let current = by_reason.remove(&None).unwrap_or_default();
        for (reason, letters) in
            by_reason.into_iter().filter_map(|(reason, letters)| Some((reason?, letters)))
        {
            shared.removals.begin(cx, &self.mailbox, self.id, Fate::Failed(reason), letters);
        }
        let scope = |(_, letter): &Loaded| {
            Scope::of(letter, &self.mailbox.user).filter(|_| group::can_be_overtaken(letter))
        };
        let scopes: BTreeSet<_> = current.iter().filter_map(scope).collect();
        let read_repeat = |(_, letter): &Loaded| Op::ReadRepeat {
            letter: letter.delivery_id().clone(),
            with_v1_claim: false,
        };
        let mut reads: Vec<_> =
            current.iter().filter(|loaded| is_repeated_copy(loaded)).map(read_repeat).collect();
        reads.extend(scopes.iter().cloned().map(Op::ReadGroup));
        if reads.is_empty() {
            return self.offer(cx, current);
        }
        self.call(cx, Step::Checking(current, scopes.into_iter().collect()), reads);
    }

    fn offer(&mut self, cx: &mut Context, letters: Vec<Loaded>) {
        let Some(binding) = self.rounds.bindings().first().filter(|_| !letters.is_empty()) else {
            return self.wait(cx, REMOVAL_WAIT);
        };
        if self.mailbox.client.is_none() {
            return self.copy_to_clients(cx, letters);
        }
        // First letters go in an offer each, so that one's answer is known even if the client then moves.
        let is_answering = self.rounds.is_answering();
        let runs: Vec<_> =
            if is_answering { vec![letters] } else { letters.into_iter().map(|one| vec![one]).collect() };
        self.step_number += 1;
        for (number, run) in runs.iter().enumerate() {
            let offer = Offer {
                user: self.mailbox.user.clone(),
                binding: binding.clone(),
                letters: run.iter().map(|(_, letter)| letter.clone()).collect(),
                patience: PATIENCE,
                abandon: false,
                unhindered_since: None,
                from_mailbox: true,
            };
            let target = Target::Visit(VisitCall::Offer(self.step_number, number));
            cx.call(target, self.id, vec![vec![Op::Offer(offer.into())]]);
        }
        if !is_answering {
            cx.wake_after(
                Target::Visit(VisitCall::MoveCheck(self.step_number)),
                self.id,
                MOVE_CHECK_INTERVAL,
            );
        }
        self.step = Step::Offering(runs.into_iter().enumerate().collect(), false);
    }

    /// A held letter is copied to each client that is logged on, and stays until one of them has answered it. So a
    /// handset that has died takes no held letter with it.
    fn copy_to_clients(&mut self, cx: &mut Context, letters: Vec<Loaded>) {
        let user = &self.mailbox.user;
        let mailbox =
            |binding: &Binding| Mailbox { user: user.clone(), client: Some(ClientId::new(&binding.client)) };
        let mailboxes: Vec<_> = self.rounds.bindings().iter().map(mailbox).collect();
        letters.iter().for_each(|(waiting, _)| self.rounds.skip(waiting, cx.now()));
        let is_same_lane =
            |(_, one): &Loaded, (_, next): &Loaded| one.sender == next.sender && one.rank() == next.rank();
        for lane in letters.chunk_by(is_same_lane) {
            let deposited = |(waiting, letter): &Loaded| Deposited {
                letter: letter.clone(),
                client_count: waiting.entry.client_count,
                hold: cx.hold(Owner::Visit(self.id)),
            };
            let (letters, mailboxes) = (lane.iter().map(deposited).collect(), mailboxes.clone());
            let hold = cx.hold(Owner::Visit(self.id));
            cx.emit(Event::Deposit(Deposit {
                mailboxes,
                letters,
                failed_flow: None,
                are_copies: true,
                copier: None,
                hold,
            }));
        }
        self.wait(cx, REMOVAL_WAIT);
    }

    fn check_for_move(&mut self, cx: &mut Context, shared: &mut Shared, replies: Option<Vec<Reply>>) {
        let target = Target::Visit(VisitCall::MoveCheck(self.step_number));
        match replies
            .map(|mut replies| self.rounds.locate(&self.mailbox, &reply!(replies, Bindings), cx.now()))
        {
            None => cx.call(target, self.id, vec![vec![Op::ReadBindings(self.mailbox.user.clone())]]),
            Some(true) => self.read(cx, shared),
            Some(false) => cx.wake_after(target, self.id, MOVE_CHECK_INTERVAL),
        }
    }

    fn answered(
        &mut self,
        cx: &mut Context,
        shared: &mut Shared,
        offer: usize,
        results: Vec<DeliveryResult>,
    ) {
        let Step::Offering(offers, any_is_answered) = &mut self.step else { return };
        let (letters, is_answered) =
            (offers.remove(&offer).unwrap_or_default(), results.iter().any(|result| result.is_final()));
        *any_is_answered |= is_answered;
        let (mut delivered, mut refused, mut results) = (Vec::new(), Vec::new(), results.into_iter());
        for loaded in letters {
            match results.next().unwrap_or_default() {
                DeliveryResult::Delivered => delivered.push(loaded),
                DeliveryResult::Refused => refused.push(loaded),
                DeliveryResult::Unreachable => self.rounds.skip(&loaded.0, cx.now()),
                // The run was too long for a slow client, and goes on in the next round.
                DeliveryResult::Unanswered if is_answered => {}
                // Asking again joins the attempt that is under way, so the next visit need not wait.
                DeliveryResult::Unanswered => self.rounds.skip_until(&loaded.0, cx.now()),
            }
        }
        shared.removals.begin(cx, &self.mailbox, self.id, Fate::Delivered, delivered);
        shared.removals.begin(cx, &self.mailbox, self.id, Fate::Failed(FailureReason::Refused), refused);
        self.has_had_answer |= is_answered;
        if offers.is_empty() {
            self.rounds.offered(*any_is_answered);
            if self.rounds.is_answering() { self.wait(cx, REMOVAL_WAIT) } else { self.read(cx, shared) }
        }
    }

    fn call(&mut self, cx: &mut Context, step: Step, ops: Vec<Op>) {
        (self.step, self.step_number) = (step, self.step_number + 1);
        cx.call(Target::Visit(VisitCall::Step(self.step_number)), self.id, vec![ops]);
    }

    fn wait(&mut self, cx: &mut Context, longest: Duration) {
        (self.step, self.step_number) = (Step::Waiting, self.step_number + 1);
        cx.wake_after(Target::Visit(VisitCall::Step(self.step_number)), self.id, longest);
    }

    /// A client whose notices have expired or been evicted is told again once its mailbox moves or is empty.
    fn end(&mut self, cx: &mut Context, next: Option<Timestamp>) {
        self.step_number += 1;
        let catches_up = !self.rounds.bindings().is_empty() && (self.has_had_answer || next.is_none());
        if cx.class == Class::Ordinary || !(catches_up || next.is_none()) {
            return self.give_lease_back(cx, next);
        }
        self.step = Step::CatchingUp(next);
        let hold = cx.hold(Owner::VisitEnd(self.id));
        if catches_up {
            let (user, hold) = (self.mailbox.user.clone(), cx.share(&hold));
            cx.emit(Event::CatchUp { user, joined: None, hold });
        }
        // A process of format v1 sets no timer for a letter that it puts behind another, of whatever class.
        let wake = Op::SetTimer { mailbox: self.mailbox.clone(), class: Class::Ordinary, at: cx.now() };
        cx.call_and_release(hold, vec![next.is_none().then_some(wake).into_iter().collect()]);
    }

    fn give_lease_back(&mut self, cx: &mut Context, next: Option<Timestamp>) {
        self.step = Step::Ended;
        cx.output(Output::VisitEnded { lease: self.lease, next });
    }
}

fn is_repeated_copy((waiting, letter): &Loaded) -> bool {
    waiting.takers().is_some() && letter.first_accepted_at.is_some()
}
