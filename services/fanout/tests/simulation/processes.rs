//! Fanout processes: the engines that ship, with a driver whose calls are delayed, reordered and repeated.

use std::{
    collections::{BTreeMap, VecDeque},
    rc::Rc,
};

use mcdata_fanout::engine::{
    Call, Class, Engine, Input, Mailbox, Op, Outcome, Output, Push, PushResult, Pushed, Reply, Ticket, WOKEN,
};
use mcdata_model::{Envelope, Timestamp};

use crate::world::{World, note, told};

const LEASE: u64 = 10_000;
/// After this, whoever made a request of a process that has died makes it of another.
const REQUEST_RETRY: u64 = 5000;

/// A process that is started again has a new one.
pub(crate) type ProcessId = u64;
type TimerId = (Class, Mailbox);
type Then = Rc<dyn Fn(&mut World)>;

pub(crate) struct Process {
    engines: BTreeMap<Class, (Engine, Option<Timestamp>)>,
    /// What a paused process will see when it goes on.
    pub(crate) backlog: Option<Vec<(Class, Input)>>,
}

/// A call that is under way.
struct Running {
    process: ProcessId,
    class: Class,
    ticket: Ticket,
    steps: VecDeque<Vec<Op>>,
    replies: Vec<Option<Reply>>,
    unanswered: usize,
}

#[derive(Default)]
pub(crate) struct Processes {
    pub(crate) live: BTreeMap<ProcessId, Process>,
    pub(crate) store_is_away_until: Timestamp,
    pub(crate) disposition_is_away_until: Timestamp,
    calls: BTreeMap<u64, Running>,
    requests: BTreeMap<u64, Then>,
    due: BTreeMap<TimerId, Timestamp>,
    leased: BTreeMap<TimerId, u64>,
    leases: BTreeMap<u64, TimerId>,
}

impl Processes {
    pub(crate) fn are_idle(&self) -> bool {
        let mut engines = self.live.values().flat_map(|process| process.engines.values());
        engines.all(|(engine, _)| engine.is_idle()) && self.due.is_empty() && self.leased.is_empty()
    }
}

impl World {
    pub(crate) fn start_processes(&mut self) {
        (0..self.dice.within(1..=3)).for_each(|_| self.start_process());
        self.bus.ids().into_iter().for_each(|id| self.reassign(id));
    }

    pub(crate) fn start_process(&mut self) {
        let engines =
            [Class::Urgent, Class::Ordinary].map(|class| (class, (Engine::new(class, self.serial()), None)));
        let id = self.serial();
        self.processes.live.insert(id, Process { engines: engines.into(), backlog: None });
    }

    pub(crate) fn live_process(&mut self) -> Option<ProcessId> {
        let running = self.processes.live.iter().filter(|(_, process)| process.backlog.is_none());
        let ids: Vec<_> = running.map(|(id, _)| *id).collect();
        (!ids.is_empty()).then(|| self.dice.pick(&ids))
    }

    pub(crate) fn input(&mut self, id: ProcessId, class: Class, input: Input) {
        let now = self.now();
        let Some(process) = self.processes.live.get_mut(&id) else { return };
        if let Some(backlog) = &mut process.backlog {
            return backlog.push((class, input));
        }
        let (engine, alarm) = process.engines.get_mut(&class).unwrap();
        if matches!(input, Input::Timer) {
            alarm.take_if(|at| *at <= now);
        }
        let outputs: Vec<_> = engine.handle(now, input).collect();
        if let Some(deadline) = engine.deadline().filter(|deadline| alarm.is_none_or(|at| *deadline < at)) {
            *alarm = Some(deadline);
            self.at(deadline, move |world| world.input(id, class, Input::Timer));
        }
        outputs.into_iter().for_each(|output| self.output(id, class, output));
    }

    /// Makes a request of some process, until one has carried it out.
    pub(crate) fn request(&mut self, class: Class, input: Rc<dyn Fn(u64) -> Input>, then: Then) {
        let request = self.serial();
        self.processes.requests.insert(request, then);
        self.after(REQUEST_RETRY, {
            let input = input.clone();
            move |world| {
                if let Some(then) = world.processes.requests.remove(&request) {
                    world.request(class, input, then);
                }
            }
        });
        if let Some(process) = self.live_process() {
            self.input(process, class, input(request));
        }
    }

    fn output(&mut self, process: ProcessId, class: Class, output: Output) {
        match output {
            Output::Call(Call { ticket, steps, .. }) => {
                for op in steps.iter().flatten() {
                    if let Op::RecordFailure { letter, addressee, .. } = op {
                        self.checks.given_up(&letter.id, &addressee.user, addressee.client.as_ref());
                    }
                }
                let (id, steps) = (self.serial(), steps.into());
                self.processes.calls.insert(
                    id,
                    Running { process, class, ticket, steps, replies: Vec::new(), unanswered: 0 },
                );
                self.after(0, move |world| world.next_step(id));
            }
            Output::Commit(record) => self.commit(record),
            Output::Finished(_) | Output::Abandon(_) => {}
            Output::VisitEnded { lease, next } => self.give_lease_back(lease, next),
            Output::RequestDone(request) => {
                self.processes.requests.remove(&request).into_iter().for_each(|then| then(self))
            }
            Output::Outcome(Outcome::Parked(letter, user)) => {
                self.totals.parked += 1;
                note!(self, "{} waits for {user}", letter.id);
            }
            Output::Outcome(Outcome::Duplicate(letter)) => {
                self.totals.duplicates_dropped += 1;
                note!(self, "{} is dropped as a duplicate", letter.id);
            }
            Output::Outcome(Outcome::Missing(letter, user)) => {
                note!(self, "{letter} is missing for {user}");
                // A push that is repeated after its letter has been delivered leaves an entry without a letter. So
                // does a held letter that is copied to a full mailbox again while its first copy is being given up.
                if !self.has_faults && !self.checks.is_given_up(&letter, &user) {
                    self.checks.complain(
                        format!("{letter} is missing from the store for {user}"),
                        &[letter.as_str()],
                    );
                }
            }
            Output::Outcome(Outcome::Delivered(..) | Outcome::RefusedByHolder(_)) => {}
        }
    }

    fn next_step(&mut self, id: u64) {
        let call = self.processes.calls.get_mut(&id).unwrap();
        let Some(process) = self.processes.live.get(&call.process) else {
            return drop(self.processes.calls.remove(&id));
        };
        if process.backlog.is_some() {
            return self.after(250, move |world| world.next_step(id));
        }
        let Some(ops) = std::iter::from_fn(|| call.steps.pop_front()).find(|ops| !ops.is_empty()) else {
            let Running { process, class, ticket, replies, .. } = self.processes.calls.remove(&id).unwrap();
            return self.input(
                process,
                class,
                Input::Replies(ticket, replies.into_iter().flatten().collect()),
            );
        };
        let (class, first) = (call.class, call.replies.len());
        call.unanswered = ops.len();
        call.replies.resize_with(first + ops.len(), || None);
        for (index, op) in ops.into_iter().enumerate() {
            self.send(op, class, (id, first + index));
        }
    }

    /// An operation that is on its way takes effect even if its process has died.
    fn send(&mut self, op: Op, class: Class, slot: (u64, usize)) {
        let away_until = match op {
            Op::Offer(_) | Op::Publish(_) => self.now(),
            Op::RecordDispatch { .. } | Op::RecordFailure { .. } => self.processes.disposition_is_away_until,
            _ => self.processes.store_is_away_until,
        };
        let at = Timestamp(away_until.max(self.now()).0 + self.latency());
        self.at(at, move |world| {
            if !world
                .processes
                .calls
                .get(&slot.0)
                .is_some_and(|call| world.processes.live.contains_key(&call.process))
                && (at.0 > away_until.0 + 700 || world.dice.one_in(2))
            {
                return world.answer(slot, None);
            }
            let reply = match &op {
                Op::Offer(offer) => return world.offer(*offer.clone(), slot),
                op => world.apply(op, class),
            };
            // Its answer is lost, and so it is sent again.
            if world.is_unlucky(150) { world.send(op, class, slot) } else { world.answer(slot, reply) }
        });
    }

    fn apply(&mut self, op: &Op, class: Class) -> Option<Reply> {
        match op {
            Op::Publish(envelope) => {
                let (letter, acceptance) = (&envelope.letter, self.serial());
                self.totals.notices += 1;
                note!(
                    self,
                    "notice {}{} goes to {:?}",
                    letter.id,
                    told(letter),
                    envelope.recipients.iter().flat_map(|each| &each.clients).collect::<Vec<_>>()
                );
                self.publish(Envelope { acceptance, ..Envelope::clone(envelope) });
            }
            Op::RecordDispatch { letter, .. } => self.checks.recorded(letter),
            Op::RecordFailure { letter, addressee, reason } => {
                self.failure_recorded(letter, addressee, *reason)
            }
            Op::SetTimer { mailbox, class, at } => self.set_timer((*class, mailbox.clone()), *at),
            // Only clients that are affiliated raise alerts here.
            Op::Affiliate { .. } => {}
            op => {
                let now = self.now();
                let reply = self.store.apply(op, class, now);
                if let Op::KeepLetter { letter, .. } = op {
                    self.check_usage(letter);
                }
                if let (Op::Push(push), Some(Reply::Pushed(pushed))) = (op, &reply) {
                    self.note_full_mailboxes(push, pushed);
                }
                return reply;
            }
        }
        None
    }

    /// A letter that finds no room is given up, even if its process dies before it hears so.
    fn note_full_mailboxes(&mut self, push: &Push, pushed: &[Pushed]) {
        for (Mailbox { user, client }, Pushed { results, .. }) in push.mailboxes.iter().zip(pushed) {
            for (entry, _) in
                push.entries.iter().zip(results).filter(|(_, result)| **result == PushResult::Full)
            {
                self.checks.given_up(&entry.letter, user, client.as_ref());
            }
        }
    }

    pub(crate) fn answer(&mut self, (id, index): (u64, usize), reply: Option<Reply>) {
        let latency = self.latency();
        self.after(latency, move |world| {
            let call = world.processes.calls.get_mut(&id).unwrap();
            call.replies[index] = reply;
            call.unanswered -= 1;
            if call.unanswered == 0 {
                world.next_step(id);
            }
        });
    }

    fn set_timer(&mut self, id: TimerId, at: Timestamp) {
        let due = self.processes.due.entry(id.clone()).or_insert(at);
        *due = at.min(*due);
        if *due == at {
            let polled_at = Timestamp(at.max(self.now()).0 + self.dice.within(0..=100));
            self.at(polled_at, move |world| world.lease(id));
        }
    }

    fn lease(&mut self, id: TimerId) {
        let Some(&due) = self.processes.due.get(&id).filter(|due| **due <= self.now()) else { return };
        if self.processes.leased.contains_key(&id) {
            return;
        }
        let Some(process) = self.live_process() else { return self.after(500, move |world| world.lease(id)) };
        let lease = self.serial();
        self.processes.due.remove(&id);
        self.processes.leased.insert(id.clone(), lease);
        self.processes.leases.insert(lease, id.clone());
        self.input(process, id.0, Input::MailboxDue { mailbox: id.1.clone(), lease, woken: due == WOKEN });
        self.after(LEASE, move |world| {
            if world.processes.leased.get(&id) == Some(&lease) {
                world.processes.leased.remove(&id);
                world.set_timer(id.clone(), world.now());
                world.lease(id);
            }
        });
    }

    fn give_lease_back(&mut self, lease: u64, next: Option<Timestamp>) {
        let id = self.processes.leases.remove(&lease).expect("a visit ends once");
        if self.processes.leased.get(&id) == Some(&lease) {
            self.processes.leased.remove(&id);
        }
        next.into_iter().for_each(|at| self.set_timer(id.clone(), at));
        self.after(1, move |world| world.lease(id));
    }
}
