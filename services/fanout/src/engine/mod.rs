//! The delivery engine: every rule about how an accepted letter reaches its clients. It does no IO and reads no clock.
//!
//! The caller gives [`Engine::handle`] each [`Input`] with the time, carries out the [`Output`]s, and gives it
//! [`Input::Timer`] at [`Engine::deadline`]. A process has one engine for each [`Class`], so that urgent letters share
//! no queue and no limit with ordinary ones.
//!
//! Each part owns its state, and none calls another. A part asks for work with an event, which this file routes.

mod context;
mod group;
mod hunts;
mod intake;
mod io;
mod lanes;
mod mailbox;
mod outcome;
mod partitions;
mod recording;
mod repeats;
mod token;

use context::{Context, Event, Owner, Target};
pub use group::{Belief, Believed, GroupState, Mark, Scope, Subject};
pub use io::{
    Assignment, Call, Class, Input, Journal, LaneTail, MailboxView, Offer, Op, Outcome, Output, Push,
    PushResult, Pushed, Record, Repeat, Reply, Tails, Ticket, Usage,
};
pub use mailbox::{ENTRY_OVERHEAD, Entry, LETTER_OVERHEAD, Mailbox, Note, WOKEN, Waiting};
use mcdata_model::Timestamp;
pub use outcome::Addressee;
pub use partitions::{Checkpoint, Claim, JournalBatch};
pub use token::Token;

pub struct Engine {
    context: Context,
    partitions: partitions::Partitions,
    intake: intake::Intake,
    lanes: lanes::Lanes,
    hunts: hunts::Hunts,
    deposits: mailbox::Deposits,
    visits: mailbox::Visits,
    log_ons: mailbox::LogOns,
    checks: group::Checks,
    catch_ups: group::CatchUps,
    announcements: group::Announcements,
}

impl Engine {
    /// `seed` must differ from that of every other engine. It makes the IDs of the engine's own notices.
    pub fn new(class: Class, seed: u64) -> Self {
        Self {
            context: Context::new(class, seed),
            partitions: Default::default(),
            intake: Default::default(),
            lanes: Default::default(),
            hunts: Default::default(),
            deposits: Default::default(),
            visits: Default::default(),
            log_ons: Default::default(),
            checks: Default::default(),
            catch_ups: Default::default(),
            announcements: Default::default(),
        }
    }

    pub fn handle(&mut self, now: Timestamp, input: Input) -> impl Iterator<Item = Output> + '_ {
        let cx = &mut self.context;
        cx.advance(now);
        match input {
            Input::Record(record) => self.partitions.receive(cx, *record),
            Input::PartitionLost(assignment) => {
                self.partitions.lose(cx, assignment);
                self.intake.lose(cx, assignment);
            }
            Input::MailboxDue { mailbox, lease, woken } => self.visits.start(cx, mailbox, lease, woken),
            Input::LoggedOn { request, user, clients } => self.log_ons.start(cx, request, user, clients),
            Input::Affiliated { request, client, group } => {
                let hold = cx.hold(Owner::Request(request));
                cx.emit(Event::CatchUp { user: client.user, joined: Some((client.id, group)), hold });
            }
            Input::Replies(ticket, replies) => self.resume(ticket, Some(replies)),
            Input::StoreCapacity(bytes) => self.deposits.set_store_capacity(bytes),
            Input::Stop => self.visits.stop(),
            Input::Timer => {
                while let Some(ticket) = self.context.next_due() {
                    self.resume(ticket, None);
                    self.route_events();
                }
            }
        }
        self.route_events();
        self.context.drain_outputs()
    }

    /// When to give it [`Input::Timer`].
    pub fn deadline(&self) -> Option<Timestamp> {
        self.context.deadline()
    }

    /// Whether it has no work in hand.
    pub fn is_idle(&self) -> bool {
        self.context.is_idle()
            && self.partitions.is_idle()
            && self.intake.is_idle()
            && self.lanes.is_idle()
            && self.hunts.is_idle()
            && self.deposits.is_idle()
            && self.visits.is_idle()
    }

    /// Gives a part the replies to its call or, with `None`, its timer.
    fn resume(&mut self, ticket: Ticket, replies: Option<Vec<Reply>>) {
        let (cx, id) = (&mut self.context, ticket.id);
        match ticket.target {
            Target::Partition => self.partitions.resume(cx, id, replies),
            Target::Intake(call) => self.intake.resume(cx, &mut self.partitions, id, call, replies),
            Target::Lane => self.lanes.resume(cx, &mut self.partitions, id, replies.unwrap_or_default()),
            Target::Hunt(call) => self.hunts.resume(cx, id, call, replies),
            Target::Deposit => self.deposits.resume(cx, id, replies.unwrap_or_default()),
            Target::Visit(call) => self.visits.resume(cx, id, call, replies),
            Target::LogOn => self.log_ons.resume(cx, id, replies.unwrap_or_default()),
            Target::Check => self.checks.resume(cx, id, replies),
            Target::CatchUp => self.catch_ups.resume(cx, id, replies.unwrap_or_default()),
            Target::Announcement => self.announcements.resume(cx, id, replies),
            Target::Release(owner) => cx.release_owner(owner),
        }
    }

    fn route_events(&mut self) {
        while let Some(event) = self.context.next_event() {
            let cx = &mut self.context;
            match event {
                Event::Admit(record) => self.intake.admit(cx, &mut self.partitions, *record),
                Event::Deliver(dispatch) => self.lanes.dispatch(cx, &mut self.partitions, dispatch),
                Event::Hunt(dispatch) => self.hunts.dispatch(cx, dispatch),
                Event::Deposit(deposit) => self.deposits.add(cx, deposit),
                Event::NotDeposited { lane, letter } => self.lanes.not_deposited(cx, lane, &letter),
                Event::Heard(hearing) => self.checks.add(cx, hearing),
                Event::CatchUp { user, joined, hold } => self.catch_ups.add(cx, user, joined, hold),
                Event::Announce(announcement) => self.announcements.add(cx, announcement),
                Event::Idle(Owner::Record(id)) => self.partitions.finish(cx, id),
                Event::Idle(Owner::Lane(id)) => self.lanes.deposited(cx, &mut self.partitions, id),
                Event::Idle(Owner::Visit(id)) => self.visits.work_done(cx, id),
                Event::Idle(Owner::VisitEnd(id)) => self.visits.caught_up(cx, id),
                Event::Idle(Owner::Removal(id)) => self.visits.remove(cx, id),
                Event::Idle(Owner::Doubts(id)) => self.catch_ups.doubts_stored(cx, id),
                Event::Idle(Owner::Request(request)) => cx.output(Output::RequestDone(request)),
                Event::Doubt(doubt) => self.catch_ups.doubt(cx, doubt),
            }
        }
    }
}
