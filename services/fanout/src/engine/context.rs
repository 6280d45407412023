//! What the parts of the engine share: the time, timers, and the ways to ask for work and to wait for it.

use std::{
    collections::{BTreeSet, HashMap, VecDeque, hash_map::Entry},
    sync::Arc,
    time::Duration,
};

use mcdata_model::{ClientId, GroupId, Letter, LetterId, Recipient, Timestamp, UserId};

use super::{
    Assignment, Call, Class, Op, Output, Record, Ticket,
    group::{Announcement, Doubt, Hearing},
    hunts::HuntCall,
    intake::IntakeCall,
    mailbox::{Deposit, VisitCall},
};

/// The part that a reply or a timer is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Target {
    Partition,
    Intake(IntakeCall),
    Lane,
    Hunt(HuntCall),
    Deposit,
    Visit(VisitCall),
    LogOn,
    Check,
    CatchUp,
    Announcement,
    Release(Owner),
}

/// Something that waits for work in other parts. It gets [`Event::Idle`] when its last [`Hold`] is released.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Owner {
    /// A record, which must stay on the bus until then.
    Record(u64),
    /// Entries that must stay in their mailbox until then.
    Removal(u64),
    Lane(u64),
    Visit(u64),
    VisitEnd(u64),
    Doubts(u64),
    Request(u64),
}

/// One piece of unfinished work for an [`Owner`]. This is how nothing accepted is lost: whatever would let the work
/// be done again after a crash is kept until the hold is released.
#[must_use]
#[derive(Debug)]
pub(super) struct Hold(Owner);

/// A request from one part to another.
pub(super) enum Event {
    Admit(Box<Record>),
    Deliver(Dispatch),
    Hunt(Dispatch),
    Deposit(Deposit),
    NotDeposited {
        lane: u64,
        letter: Arc<Letter>,
    },
    Heard(Hearing),
    Doubt(Doubt),
    /// Tell the user's clients what they may not know, and all of a group's state to one that has `joined` it.
    CatchUp {
        user: UserId,
        joined: Option<(ClientId, GroupId)>,
        hold: Hold,
    },
    Announce(Announcement),
    Idle(Owner),
}

/// A letter that is ready to go to its recipients.
pub(super) struct Dispatch {
    pub(super) letter: Arc<Letter>,
    pub(super) recipients: Vec<Recipient>,
    pub(super) assignment: Assignment,
    pub(super) hold: Hold,
}

/// A point in one engine's life. Unlike times, no two inputs have the same.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Moment {
    input: u64,
    pub(super) time: Timestamp,
}

pub(super) struct Context {
    pub(super) class: Class,
    moment: Moment,
    seed: u64,
    serial: u64,
    outputs: Vec<Output>,
    events: VecDeque<Event>,
    timers: BTreeSet<(Timestamp, Ticket)>,
    holds: HashMap<Owner, usize>,
}

impl Context {
    pub(super) fn new(class: Class, seed: u64) -> Self {
        Self {
            class,
            moment: Moment::default(),
            seed,
            serial: 0,
            outputs: Vec::new(),
            events: VecDeque::new(),
            timers: BTreeSet::new(),
            holds: HashMap::new(),
        }
    }

    pub(super) fn advance(&mut self, now: Timestamp) {
        self.moment = Moment { input: self.moment.input + 1, time: now };
    }

    pub(super) fn now(&self) -> Timestamp {
        self.moment.time
    }

    pub(super) fn moment(&self) -> Moment {
        self.moment
    }

    pub(super) fn new_id(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    /// An ID that no other letter has.
    pub(super) fn new_letter_id(&mut self) -> LetterId {
        let serial = self.new_id();
        LetterId::new(format!("{:016x}{serial:016x}", self.seed))
    }

    pub(super) fn output(&mut self, output: Output) {
        self.outputs.push(output);
    }

    pub(super) fn drain_outputs(&mut self) -> impl Iterator<Item = Output> + '_ {
        self.outputs.drain(..)
    }

    pub(super) fn emit(&mut self, event: Event) {
        self.events.push_back(event);
    }

    pub(super) fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub(super) fn call(&mut self, target: Target, id: u64, steps: Vec<Vec<Op>>) {
        let (ticket, makes_only_copy) = (Ticket { target, id }, target == Target::Deposit);
        self.outputs.push(Output::Call(Call { ticket, steps, makes_only_copy }));
    }

    /// Makes a call whose replies are not needed, and releases the hold when it has ended.
    pub(super) fn call_and_release(&mut self, hold: Hold, steps: Vec<Vec<Op>>) {
        if steps.iter().all(Vec::is_empty) {
            self.release(hold);
        } else {
            self.call(Target::Release(hold.0), 0, steps);
        }
    }

    /// A timer cannot be cancelled, so whoever gets one checks that it still applies.
    pub(super) fn wake_after(&mut self, target: Target, id: u64, delay: Duration) {
        self.timers.insert((self.now() + delay, Ticket { target, id }));
    }

    pub(super) fn deadline(&self) -> Option<Timestamp> {
        self.timers.first().map(|(at, _)| *at)
    }

    pub(super) fn next_due(&mut self) -> Option<Ticket> {
        self.deadline().filter(|at| *at <= self.now())?;
        self.timers.pop_first().map(|(_, ticket)| ticket)
    }

    pub(super) fn hold(&mut self, owner: Owner) -> Hold {
        *self.holds.entry(owner).or_default() += 1;
        Hold(owner)
    }

    /// Another hold on the same owner.
    pub(super) fn share(&mut self, hold: &Hold) -> Hold {
        self.hold(hold.0)
    }

    pub(super) fn release(&mut self, hold: Hold) {
        self.release_owner(hold.0);
    }

    pub(super) fn release_owner(&mut self, owner: Owner) {
        if let Entry::Occupied(mut count) = self.holds.entry(owner) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
                self.emit(Event::Idle(owner));
            }
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.holds.is_empty()
    }
}
