//! One visit to a mailbox, in rounds: read its front, load those letters, offer them, and remove what is answered.
//!
//! A lane whose letter is not taken is skipped for the rest of the visit, so it holds up no other. Until the client
//! has answered something, only the first letter of each lane is offered. That costs little if the client is away,
//! and can be offered again at once if the client turns up elsewhere.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    mem::{replace, take},
    sync::Arc,
    time::Duration,
};

use mcdata_model::{
    Binding, Bindings, Client, ClientId, DeliveryResult, FailureReason, Letter, Rank, Timestamp,
};

use super::{
    Deposit, Deposited, Entry, FIRST_RETRY, MAX_RUN, Mailbox, PATIENCE, Waiting, bounds,
    removals::{Leaving, Removals},
    run_length,
};
use crate::engine::{
    Addressee, Class, MailboxView, Offer, Op, Output, Reply, Scope, Tails, Token,
    context::{Context, Event, Hold, Owner, Target},
    group::{self, Offered},
    io::{replies, reply},
    outcome,
};

/// No round starts after this long, so that the last ends within the timer's lease.
const LAST_ROUND: Duration = Duration::from_secs(5);
/// The visit ends when this many lanes have failed.
const MAX_SKIPPED_LANES: usize = 1024;
/// How often a client that has answered nothing is looked up again.
const MOVE_CHECK_INTERVAL: Duration = Duration::from_millis(400);
/// The next round waits this long for the last one's entries to be removed.
const REMOVAL_WAIT: Duration = Duration::from_millis(500);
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

type Loaded = (Waiting, Arc<Letter>);

/// What a round is to do with each of some entries. Those with no reason to fail are for the client.
type Plan = Vec<(Waiting, Option<FailureReason>)>;

enum Step {
    /// With the entries to overlook, since they are being removed.
    Reading(HashSet<Entry>),
    ReadingLargest(MailboxView, HashSet<Entry>),
    Loading(Plan),
    ReadingGroups(Vec<Loaded>, Vec<Scope>),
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
    /// Where the mailbox's client is. For the held mailbox, each client that could take its letters.
    bindings: Vec<Binding>,
    skipped: BTreeSet<(Rank, Token)>,
    retry_at: Option<Timestamp>,
    /// Whether to read more than the first entry of each lane.
    reads_deep: bool,
    has_offered: bool,
    has_answered: bool,
    has_woken_urgent: bool,
    has_ever_answered: bool,
    loaded_bytes: u64,
}

impl Visit {
    pub(super) fn new(id: u64, mailbox: Mailbox, lease: u64, woken: bool, now: Timestamp) -> Self {
        Self {
            id,
            reads_deep: mailbox.client.is_none(),
            mailbox,
            lease,
            woken,
            started_at: now,
            step: Step::Waiting,
            step_number: 0,
            bindings: Vec::new(),
            skipped: BTreeSet::new(),
            retry_at: None,
            has_offered: false,
            has_answered: false,
            has_woken_urgent: false,
            has_ever_answered: false,
            loaded_bytes: 0,
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        matches!(self.step, Step::Ended)
    }

    /// Starts a round, unless the visit's time is up.
    pub(super) fn read(&mut self, cx: &mut Context, shared: &mut Shared) {
        shared.loaded_bytes -= take(&mut self.loaded_bytes);
        if self.skipped.len() >= MAX_SKIPPED_LANES {
            return self.end(cx, self.retry_at);
        }
        if shared.is_stopping || self.started_at.until(cx.now()) >= LAST_ROUND {
            return self.end(cx, Some(cx.now()));
        }
        let read = Op::ReadMailbox {
            mailbox: self.mailbox.clone(),
            skip: self.skipped.iter().copied().collect(),
            per_lane: if self.reads_deep { MAX_RUN } else { 1 },
            limit: MAX_RUN,
        };
        let ops = vec![read, Op::ReadBindings(self.mailbox.user.clone())];
        self.call(cx, Step::Reading(shared.removals.pending(&self.mailbox)), ops);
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
                self.locate(&reply!(replies, Bindings), cx.now());
                self.plan(cx, shared, reply!(replies, Mailbox), pending);
            }
            Step::ReadingLargest(view, pending) => self.evict(cx, shared, view, &pending, replies),
            Step::Loading(plan) => self.loaded(cx, shared, plan, reply!(replies, Letters)),
            Step::ReadingGroups(letters, scopes) => self.drop_overtaken(cx, shared, letters, scopes, replies),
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

    /// A client that has moved gets a fresh start, since what failed at its old address may not fail at the new.
    fn locate(&mut self, bindings: &Bindings, now: Timestamp) -> bool {
        let found: Vec<_> = match &self.mailbox.client {
            Some(client) => bindings.of_client(client.as_str(), now).into_iter().cloned().collect(),
            None => bindings.live(now).filter(|binding| binding.takes_sds()).cloned().collect(),
        };
        let is_known =
            |binding: &Binding| self.bindings.iter().any(|known| known.attachment == binding.attachment);
        let has_moved = !found.iter().all(is_known);
        if has_moved {
            (self.skipped, self.retry_at, self.has_offered, self.has_answered) =
                (BTreeSet::new(), None, false, false);
        }
        self.bindings = found;
        has_moved
    }

    fn plan(&mut self, cx: &mut Context, shared: &mut Shared, view: MailboxView, pending: HashSet<Entry>) {
        let now = cx.now();
        if view.outranked && self.give_way_to_urgent(cx, view.count) {
            return;
        }
        let (count, weight) = without(view.count, view.weight, &pending);
        let note = view.front.iter().find_map(|waiting| waiting.note);
        if note.is_some_and(|note| bounds::is_over(note, count, weight)) && !shared.removals.is_full() {
            let (mailbox, lanes, per_lane) = (self.mailbox.clone(), EVICTION_LANES, EVICTION_PER_LANE);
            let read = Op::ReadLargestLanes { mailbox, lanes, per_lane };
            return self.call(cx, Step::ReadingLargest(view, pending), vec![read]);
        }
        self.plan_front(cx, shared, view, &pending, Vec::new(), now);
    }

    /// Returns whether this visit now waits for the one that offers the mailbox's urgent letters.
    fn give_way_to_urgent(&mut self, cx: &mut Context, own_letters: usize) -> bool {
        // A process of format v1 sets no timer for the urgent class.
        if !replace(&mut self.has_woken_urgent, true) {
            let wake = Op::SetTimer { mailbox: self.mailbox.clone(), class: Class::Urgent, at: cx.now() };
            self.call(cx, Step::Waiting, vec![wake]);
            return true;
        }
        let waits = own_letters > 0
            && !self.bindings.is_empty()
            && self.started_at.until(cx.now()) < URGENT_HEAD_START;
        if waits {
            self.wait(cx, URGENT_CHECK_INTERVAL);
        }
        waits
    }

    fn evict(
        &mut self,
        cx: &mut Context,
        shared: &mut Shared,
        view: MailboxView,
        pending: &HashSet<Entry>,
        mut replies: Vec<Reply>,
    ) {
        let Tails { mut lanes, count, weight } = reply!(replies, Tails);
        for lane in &mut lanes {
            for gone in lane.newest.extract_if(.., |waiting| pending.contains(&waiting.entry)) {
                (lane.count, lane.weight) = (lane.count - 1, lane.weight.saturating_sub(gone.entry.weight()));
            }
        }
        let ((count, weight), note) =
            (without(count, weight, pending), view.front.iter().find_map(|waiting| waiting.note));
        let victims = bounds::victims(lanes, note.unwrap_or_default(), count, weight);
        self.plan_front(cx, shared, view, pending, victims, cx.now());
    }

    /// Chooses what to give up and what to offer, and loads those letters.
    fn plan_front(
        &mut self,
        cx: &mut Context,
        shared: &mut Shared,
        view: MailboxView,
        pending: &HashSet<Entry>,
        victims: Vec<Waiting>,
        now: Timestamp,
    ) {
        let is_evicting = !victims.is_empty();
        let mut plan: Plan =
            victims.into_iter().map(|victim| (victim, Some(FailureReason::MailboxFull))).collect();
        let (mut lanes, mut is_hidden) = (BTreeSet::new(), false);
        for waiting in view.front {
            if is_evicting {
                break;
            } else if waiting.entry.expires_at <= now
                && !pending.contains(&waiting.entry)
                && !shared.removals.is_full()
            {
                plan.push((waiting, Some(FailureReason::Expired)));
                self.reads_deep = true;
            } else if waiting.entry.expires_at <= now || pending.contains(&waiting.entry) {
                is_hidden = true;
            } else if self.bindings.is_empty() {
                self.skip(&waiting, now);
            } else if self.has_answered
                || self.mailbox.client.is_none()
                || ((self.has_offered || lanes.is_empty()) && lanes.insert(waiting.lane()))
            {
                plan.push((waiting, None));
            }
        }
        if plan.is_empty() {
            return match (is_hidden, replace(&mut self.reads_deep, true)) {
                (true, false) => self.read(cx, shared),
                (true, true) => self.end(cx, Some(now + FIRST_RETRY)),
                (false, _) => self.end(cx, self.retry_at),
            };
        }
        if shared.loaded_bytes > MAX_LOADED_BYTES && !self.woken {
            return self.end(cx, Some(now + FIRST_RETRY));
        }
        plan.truncate(run_length(plan.iter().map(|(waiting, _)| waiting.entry.bytes as usize)));
        self.loaded_bytes = plan.iter().map(|(waiting, _)| waiting.entry.weight()).sum();
        shared.loaded_bytes += self.loaded_bytes;
        let load = Op::LoadLetters(plan.iter().map(|(waiting, _)| waiting.entry.letter.clone()).collect());
        self.call(cx, Step::Loading(plan), vec![load]);
    }

    fn loaded(&mut self, cx: &mut Context, shared: &mut Shared, plan: Plan, letters: Vec<Option<Letter>>) {
        let (mut current, mut missing, mut failed) = (Vec::new(), Vec::new(), Vec::new());
        for ((waiting, reason), letter) in plan.into_iter().zip(letters) {
            // The stored letter may be from another acceptance of the same message.
            let Entry { accepted_at, expires_at, .. } = waiting.entry;
            let as_accepted = |stored: Letter| {
                let earlier = Some(stored.accepted_at).filter(|at| *at < accepted_at);
                Arc::new(Letter {
                    accepted_at,
                    expires_at,
                    first_accepted_at: stored.first_accepted_at.or(earlier),
                    ..stored
                })
            };
            match (letter.map(as_accepted), reason) {
                (Some(letter), None) => current.push((waiting, letter)),
                (Some(letter), Some(reason)) => failed.push(((waiting, letter), reason)),
                (None, _) => missing.push(Leaving { waiting, letter: None, is_answered: false }),
            }
        }
        if !missing.is_empty() {
            let hold = shared.removals.begin(cx, &self.mailbox, missing, self.id);
            cx.release(hold);
        }
        self.fail(cx, shared, failed);
        let scope = |(_, letter): &Loaded| {
            Scope::of(letter, &self.mailbox.user).filter(|_| group::can_be_overtaken(letter))
        };
        let scopes: Vec<_> = current.iter().filter_map(scope).collect::<BTreeSet<_>>().into_iter().collect();
        if scopes.is_empty() {
            return self.offer(cx, current);
        }
        let reads = scopes.iter().cloned().map(Op::ReadGroup).collect();
        self.call(cx, Step::ReadingGroups(current, scopes), reads);
    }

    fn drop_overtaken(
        &mut self,
        cx: &mut Context,
        shared: &mut Shared,
        mut letters: Vec<Loaded>,
        scopes: Vec<Scope>,
        mut replies: Vec<Reply>,
    ) {
        let states: BTreeMap<_, _> = scopes.into_iter().zip(replies!(replies, Group)).collect();
        let is_overtaken = |(_, letter): &mut Loaded| {
            let state = Scope::of(letter, &self.mailbox.user).and_then(|scope| states.get(&scope));
            state.is_some_and(|state| state.has_overtaken(letter))
        };
        let overtaken: Vec<_> = letters.extract_if(.., is_overtaken).collect();
        if let Some(client) = self.client().filter(|_| !overtaken.is_empty()) {
            let hold = self.begin_removal(cx, shared, &overtaken, false);
            // An earlier attempt may have reached the client, though its answer was lost.
            overtaken.iter().for_each(|(_, letter)| group::doubt(cx, letter, client.clone(), true, &hold));
            cx.release(hold);
        }
        self.offer(cx, letters);
    }

    fn offer(&mut self, cx: &mut Context, letters: Vec<Loaded>) {
        let Some(binding) = self.bindings.first().filter(|_| !letters.is_empty()) else {
            return self.wait(cx, REMOVAL_WAIT);
        };
        if self.mailbox.client.is_none() {
            return self.copy_to_clients(cx, letters);
        }
        // First letters go in an offer each, so that one's answer is known even if the client then moves.
        let runs: Vec<_> = if self.has_answered {
            vec![letters]
        } else {
            letters.into_iter().map(|one| vec![one]).collect()
        };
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
            cx.call(
                Target::Visit(VisitCall::Offer(self.step_number, number)),
                self.id,
                vec![vec![Op::Offer(offer.into())]],
            );
        }
        if !self.has_answered {
            cx.wake_after(
                Target::Visit(VisitCall::MoveCheck(self.step_number)),
                self.id,
                MOVE_CHECK_INTERVAL,
            );
        }
        (self.step, self.has_offered) = (Step::Offering(runs.into_iter().enumerate().collect(), false), true);
    }

    /// A held letter is copied to each client that is logged on, and stays until one of them has answered it. So a
    /// handset that has died takes no held letter with it.
    fn copy_to_clients(&mut self, cx: &mut Context, letters: Vec<Loaded>) {
        let mailbox = |binding: &Binding| Mailbox {
            user: self.mailbox.user.clone(),
            client: Some(ClientId::new(&binding.client)),
        };
        let mailboxes: Vec<_> = self.bindings.iter().map(mailbox).collect();
        letters.iter().for_each(|(waiting, _)| self.skip(waiting, cx.now()));
        for lane in
            letters.chunk_by(|(_, one), (_, next)| one.sender == next.sender && one.rank() == next.rank())
        {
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
                delay: Duration::ZERO,
                are_copies: true,
                hold,
            }));
        }
        self.wait(cx, REMOVAL_WAIT);
    }

    fn check_for_move(&mut self, cx: &mut Context, shared: &mut Shared, replies: Option<Vec<Reply>>) {
        let target = Target::Visit(VisitCall::MoveCheck(self.step_number));
        match replies.map(|mut replies| self.locate(&reply!(replies, Bindings), cx.now())) {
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
        let Step::Offering(offers, has_progressed) = &mut self.step else { return };
        let letters = offers.remove(&offer).unwrap_or_default();
        let is_answered = results.iter().any(|result| result.is_final());
        *has_progressed |= is_answered;
        let (is_last, has_progressed) = (offers.is_empty(), *has_progressed);
        let (mut delivered, mut refused, mut results) = (Vec::new(), Vec::new(), results.into_iter());
        for loaded in letters {
            match results.next().unwrap_or_default() {
                DeliveryResult::Delivered => delivered.push(loaded),
                DeliveryResult::Refused => refused.push((loaded, FailureReason::Refused)),
                DeliveryResult::Unreachable => self.skip(&loaded.0, cx.now()),
                // The run was too long for a slow client, and goes on in the next round.
                DeliveryResult::Unanswered if is_answered => {}
                // Asking again joins the attempt that is under way, so the next visit need not wait.
                DeliveryResult::Unanswered => {
                    self.skip(&loaded.0, cx.now());
                    self.retry_at = Some(cx.now());
                }
            }
        }
        if let Some(client) = self.client().filter(|_| !delivered.is_empty()) {
            let hold = self.begin_removal(cx, shared, &delivered, true);
            for (_, letter) in &delivered {
                let hold = cx.share(&hold);
                outcome::delivered(cx, letter, &client, Offered::Again, hold);
            }
            cx.release(hold);
        }
        self.fail(cx, shared, refused);
        self.has_ever_answered |= is_answered;
        if is_last {
            (self.has_answered, self.reads_deep) = (has_progressed, has_progressed);
            if has_progressed { self.wait(cx, REMOVAL_WAIT) } else { self.read(cx, shared) }
        }
    }

    /// The failures are all refusals, or none is.
    fn fail(&mut self, cx: &mut Context, shared: &mut Shared, failed: Vec<(Loaded, FailureReason)>) {
        let (letters, reasons): (Vec<_>, Vec<_>) = failed.into_iter().unzip();
        let Some(is_answered) = reasons.first().map(|reason| *reason == FailureReason::Refused) else {
            return;
        };
        let hold = self.begin_removal(cx, shared, &letters, is_answered);
        for ((waiting, letter), reason) in letters.iter().zip(reasons) {
            // A refusal ends the held original too, which counts as one of the user's clients.
            if let Some(takers) = waiting.takers().filter(|takers| is_answered && *takers > 1) {
                let (original, hold) =
                    (Addressee::of_copy(&Mailbox::held(&self.mailbox.user), takers), cx.share(&hold));
                outcome::failed(cx, letter, original, reason, hold);
            }
            let addressee = match (waiting.takers(), self.client()) {
                (Some(takers), Some(client)) if is_answered => Addressee::of_taker(client, takers),
                (Some(takers), _) => Addressee::of_copy(&self.mailbox, takers),
                (None, _) => Addressee::of(&self.mailbox, waiting.entry.client_count),
            };
            let hold = cx.share(&hold);
            outcome::failed(cx, letter, addressee, reason, hold);
        }
        cx.release(hold);
    }

    fn begin_removal(
        &mut self,
        cx: &mut Context,
        shared: &mut Shared,
        letters: &[Loaded],
        is_answered: bool,
    ) -> Hold {
        let leaving = |(waiting, letter): &Loaded| Leaving {
            waiting: waiting.clone(),
            letter: Some(letter.clone()),
            is_answered,
        };
        shared.removals.begin(cx, &self.mailbox, letters.iter().map(leaving).collect(), self.id)
    }

    fn skip(&mut self, waiting: &Waiting, now: Timestamp) {
        self.skipped.insert(waiting.lane());
        let at = waiting.next_attempt(now);
        self.retry_at = Some(self.retry_at.map_or(at, |earlier| earlier.min(at)));
    }

    fn client(&self) -> Option<Client> {
        Some(Client { user: self.mailbox.user.clone(), id: self.mailbox.client.clone()? })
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
        if cx.class == Class::Urgent
            && !self.bindings.is_empty()
            && (self.has_ever_answered || next.is_none())
        {
            self.step = Step::CatchingUp(next);
            let (user, hold) = (self.mailbox.user.clone(), cx.hold(Owner::VisitEnd(self.id)));
            cx.emit(Event::CatchUp { user, joined: None, hold });
        } else {
            self.give_lease_back(cx, next);
        }
    }

    fn give_lease_back(&mut self, cx: &mut Context, next: Option<Timestamp>) {
        self.step = Step::Ended;
        cx.output(Output::VisitEnded { lease: self.lease, next });
    }
}

/// The letters and the weight of the mailbox's class, without the entries that are being removed.
fn without(count: usize, weight: u64, pending: &HashSet<Entry>) -> (usize, u64) {
    (count.saturating_sub(pending.len()), weight.saturating_sub(pending.iter().map(Entry::weight).sum()))
}
