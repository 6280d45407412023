//! Direct delivery. A lane is one sender's letters of one rank for one client. It offers them in order, and leaves in
//! the mailbox whatever the client does not take promptly.
//!
//! Letters that are held for a user have a lane of their own, whose mailbox is the held one. That lane and those of the
//! user's clients take turns, so that the sender's order holds between them.

use std::{
    collections::{HashMap, VecDeque},
    mem::take,
    sync::Arc,
    time::Duration,
};

use mcdata_model::{
    Binding, Client, ClientId, DeliveryResult, FailureReason, Letter, Rank, Recipient, Timestamp, UserId,
};

use super::{
    Addressee, Assignment, Mailbox, Offer, Op, Reply, Scope, Token,
    context::{Context, Dispatch, Event, Hold, Moment, Owner, Target},
    group::Offered,
    io::{replies, reply},
    mailbox::{Deposit, Deposited, PATIENCE, run_length},
    outcome,
    partitions::{LaneState, Partitions},
};

/// An older route hint is not used, since the client may have moved or logged off.
const MAX_HINT_AGE: Duration = Duration::from_millis(500);
const COPY_CHECK_INTERVAL: Duration = Duration::from_millis(50);

/// One letter on its way to one client, or to one user who has letters held.
struct Delivery {
    /// Its place among all deliveries.
    number: u64,
    letter: Arc<Letter>,
    /// For a held letter, the clients that were logged on when it was accepted.
    takers: Vec<ClientId>,
    client_count: u32,
    hint: Option<Box<Binding>>,
    assignment: Assignment,
    queued_at: Timestamp,
    hold: Hold,
}

enum Step {
    /// For the turn of its next letter.
    Waiting,
    Locating,
    /// The client may be yet to get its copies of the sender's earlier held letters.
    AwaitingCopies,
    /// Since then, and on this flow.
    Offering(Moment, u64),
    /// With the flow on which the client was unreachable, if it was. Held letters are then copied to their clients.
    Depositing(Option<u64>),
}

struct Lane {
    sender: UserId,
    rank: Rank,
    mailbox: Mailbox,
    queue: VecDeque<Delivery>,
    /// The deliveries that `step` is about, and the number of the first.
    run: Vec<Delivery>,
    run_number: Option<u64>,
    /// When the held lane last ended a run before this lane's turn.
    held_at: Timestamp,
    step: Step,
}

/// A lane exists while it has letters. Those are bounded by the records that the bus hands out.
#[derive(Default)]
pub(super) struct Lanes {
    /// By sender, rank and recipient: the lanes of the recipient's clients, and its held one.
    siblings: HashMap<(UserId, Rank, UserId), Vec<u64>>,
    lanes: HashMap<u64, Lane>,
}

impl Lanes {
    pub(super) fn dispatch(&mut self, cx: &mut Context, partitions: &mut Partitions, dispatch: Dispatch) {
        let Dispatch { letter, recipients, assignment, hold } = dispatch;
        for Recipient { user, clients, holds, mut routes } in recipients {
            let mut enqueue = |client: Option<ClientId>, takers: Vec<ClientId>, client_count| {
                let first = client.as_ref().or(takers.first());
                let hint =
                    routes.iter().position(|route| first.is_some_and(|id| route.client == id.as_str()));
                let delivery = Delivery {
                    number: cx.new_id(),
                    letter: letter.clone(),
                    takers,
                    client_count,
                    hint: hint.map(|index| routes.swap_remove(index).into()),
                    assignment,
                    queued_at: cx.now(),
                    hold: cx.share(&hold),
                };
                self.enqueue(cx, partitions, Mailbox { user: user.clone(), client }, delivery);
            };
            if holds || clients.is_empty() {
                enqueue(None, clients, 1);
            } else {
                let count = clients.len() as u32;
                clients.into_iter().for_each(|client| enqueue(Some(client), Vec::new(), count));
            }
        }
        cx.release(hold);
    }

    fn enqueue(
        &mut self,
        cx: &mut Context,
        partitions: &mut Partitions,
        mailbox: Mailbox,
        delivery: Delivery,
    ) {
        let (sender, rank) = (delivery.letter.sender.clone(), delivery.letter.rank());
        let siblings = self.siblings.entry((sender.clone(), rank, mailbox.user.clone())).or_default();
        let known = siblings.iter().find(|id| self.lanes.get(id).is_some_and(|lane| lane.mailbox == mailbox));
        if let Some(lane) = known.and_then(|id| self.lanes.get_mut(id)) {
            return lane.queue.push_back(delivery);
        }
        let (id, queue, step) = (delivery.number, VecDeque::with_capacity(0), Step::Waiting);
        siblings.push(id);
        let mut lane = Lane {
            sender,
            rank,
            mailbox,
            queue,
            run: Vec::new(),
            run_number: None,
            held_at: Timestamp(0),
            step,
        };
        if siblings.len() == 1 {
            lane.start(cx, partitions, id, vec![delivery]);
            self.lanes.insert(id, lane);
        } else {
            lane.queue.push_back(delivery);
            let siblings = siblings.clone();
            self.lanes.insert(id, lane);
            self.start_if_in_turn(cx, partitions, id, &siblings);
        }
    }

    /// Starts a waiting lane on as many of its letters as come before all those that it must take turns with.
    fn start_if_in_turn(&mut self, cx: &mut Context, partitions: &mut Partitions, id: u64, siblings: &[u64]) {
        let Some(lane) = self.lanes.get(&id).filter(|lane| matches!(lane.step, Step::Waiting)) else {
            return;
        };
        let others = siblings.iter().filter_map(|other| self.lanes.get(other));
        let rivals = others.filter(|other| other.mailbox.client.is_none() != lane.mailbox.client.is_none());
        let before = rivals.filter_map(Lane::first_number).min().unwrap_or(u64::MAX);
        let Some(first) = lane.queue.front().filter(|first| first.number < before) else { return };
        let is_alike = |next: &&Delivery| {
            next.number < before && (&next.takers, next.assignment) == (&first.takers, first.assignment)
        };
        let length =
            run_length(lane.queue.iter().take_while(is_alike).map(|next| next.letter.content_bytes()));
        if let Some(lane) = self.lanes.get_mut(&id) {
            let run = lane.queue.drain(..length).collect();
            lane.start(cx, partitions, id, run);
        }
    }

    /// The lane's run has ended. With no letters left, the lane ends too.
    fn end_run(&mut self, cx: &mut Context, partitions: &mut Partitions, id: u64) {
        let Some(lane) = self.lanes.get_mut(&id) else { return };
        (lane.step, lane.run_number) = (Step::Waiting, None);
        let key = (lane.sender.clone(), lane.rank, lane.mailbox.user.clone());
        let mut siblings = self.siblings.remove(&key).unwrap_or_default();
        let is_held = lane.mailbox.client.is_none();
        if lane.queue.is_empty() {
            self.lanes.remove(&id);
            siblings.retain(|other| *other != id);
        }
        for sibling in siblings.iter().filter(|_| is_held) {
            self.lanes.entry(*sibling).and_modify(|sibling| sibling.held_at = cx.now());
        }
        siblings.iter().for_each(|sibling| self.start_if_in_turn(cx, partitions, *sibling, &siblings));
        if !siblings.is_empty() {
            self.siblings.insert(key, siblings);
        }
    }

    pub(super) fn resume(
        &mut self,
        cx: &mut Context,
        partitions: &mut Partitions,
        id: u64,
        mut replies: Vec<Reply>,
    ) {
        let Some(lane) = self.lanes.get_mut(&id) else { return };
        match lane.step {
            Step::Locating => lane.located(cx, partitions, id, replies),
            Step::AwaitingCopies => {
                let run = take(&mut lane.run);
                lane.start(cx, partitions, id, run);
            }
            Step::Offering(offered_at, flow) => {
                let results = reply!(replies, Results);
                let failed_flow = results.contains(&DeliveryResult::Unreachable).then_some(flow);
                lane.answered(cx, offered_at, results);
                if lane.run.is_empty() {
                    self.end_run(cx, partitions, id);
                } else {
                    lane.deposit(cx, partitions, id, failed_flow);
                }
            }
            Step::Waiting | Step::Depositing(_) => {}
        }
    }

    /// A held letter that found no room is not copied, since copies are exempt from the bounds in bytes.
    pub(super) fn not_deposited(&mut self, cx: &mut Context, id: u64, letter: &Arc<Letter>) {
        let Some(lane) = self.lanes.get_mut(&id) else { return };
        let refused = lane.run.extract_if(.., |delivery| Arc::ptr_eq(&delivery.letter, letter));
        refused.for_each(|delivery| cx.release(delivery.hold));
    }

    pub(super) fn deposited(&mut self, cx: &mut Context, partitions: &mut Partitions, id: u64) {
        match self.lanes.get_mut(&id) {
            Some(lane) if !lane.run.is_empty() => lane.copy_to_takers(cx, partitions, id),
            _ => self.end_run(cx, partitions, id),
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.lanes.is_empty() && self.siblings.is_empty()
    }
}

impl Lane {
    fn first_number(&self) -> Option<u64> {
        self.run_number.or(self.queue.front().map(|first| first.number))
    }

    fn token(&self, client: Option<&ClientId>) -> Token {
        Token::of_lane(&self.sender, self.rank, &self.mailbox.user, client)
    }

    /// Whom to offer the run to. A held letter for several clients, or for none yet, goes by way of the mailboxes. So
    /// does a repeat, since a visit knows who has its copy.
    fn client(&self) -> Option<&ClientId> {
        let has_repeat = || self.run.iter().any(|delivery| delivery.letter.first_accepted_at.is_some());
        match (&self.mailbox.client, self.run.first().map(|first| &first.takers[..])) {
            (Some(client), _) => Some(client),
            (None, Some([client])) if !has_repeat() => Some(client),
            (None, _) => None,
        }
    }

    /// Finds out where the client is, and whether earlier letters wait, unless both are known.
    fn start(&mut self, cx: &mut Context, partitions: &mut Partitions, id: u64, run: Vec<Delivery>) {
        (self.run_number, self.run) = (run.first().map(|first| first.number), run);
        let (now, hint) = (cx.now(), self.run.last_mut().and_then(|last| last.hint.take()));
        let (Some(client), Some(Delivery { letter, assignment, .. })) = (self.client(), self.run.last())
        else {
            return self.deposit(cx, partitions, id, None);
        };
        let state =
            partitions.lane_state(*assignment, letter, now, || [self.token(Some(client)), self.token(None)]);
        let is_fresh = state == LaneState::Clear && letter.accepted_at.until(now) < MAX_HINT_AGE;
        if let Some(binding) = hint.filter(|hint| is_fresh && hint.expires_at > now.0) {
            return self.offer(cx, partitions, id, *binding);
        }
        let (user, sender) =
            (&self.mailbox.user, (state != LaneState::Unknown).then(|| Token::of_sender(&self.sender)));
        let ask = |client: Option<&ClientId>| {
            let mailbox = Mailbox { user: user.clone(), client: client.cloned() };
            Op::IsWaiting { mailbox, ranks: self.rank..=self.rank, sender }
        };
        let read = Op::ReadBindings(user.clone());
        let steps = match (state, &self.mailbox.client) {
            (LaneState::Clear, _) => vec![vec![read]],
            (LaneState::MayWait | LaneState::Unknown, Some(_)) => vec![vec![read, ask(Some(client))]],
            // The held mailbox is asked first, because letters go from it to the client's.
            _ => vec![vec![read, ask(None)], vec![ask(Some(client))]],
        };
        self.step = Step::Locating;
        cx.call(Target::Lane, id, steps);
    }

    fn located(&mut self, cx: &mut Context, partitions: &mut Partitions, id: u64, mut replies: Vec<Reply>) {
        let (Some(client), Some(first)) = (self.client(), self.run.first()) else { return };
        let mut waiting: Vec<_> = replies!(replies, IsWaiting).collect();
        let (has_own, has_held) = (waiting.pop(), waiting.pop() == Some(true));
        // The held lane stays marked, since the user's other clients may still have copies waiting.
        if has_own == Some(false) {
            partitions.mark_clear(first.assignment, self.token(Some(client)));
        }
        let (is_held, is_patient) =
            (self.mailbox.client.is_none(), first.queued_at.max(self.held_at).until(cx.now()) < PATIENCE);
        match reply!(replies, Bindings).of_client(client.as_str(), cx.now()) {
            Some(_) if has_held && !is_held && is_patient => {
                self.step = Step::AwaitingCopies;
                cx.wake_after(Target::Lane, id, COPY_CHECK_INTERVAL);
            }
            Some(binding) if has_own != Some(true) && !(has_held && is_held) => {
                self.offer(cx, partitions, id, binding.clone())
            }
            _ => self.deposit(cx, partitions, id, None),
        }
    }

    fn offer(&mut self, cx: &mut Context, partitions: &mut Partitions, id: u64, binding: Binding) {
        let (now, is_urgent) = (cx.now(), self.rank.is_urgent());
        let Some(first) = self.run.first() else { return };
        let waited = first.queued_at.until(now);
        // A client that takes letters more slowly than they come must not keep the bus's records in hand.
        // A late letter about a group's state goes by way of the mailbox too. Another process may have finished its
        // record, and only an entry would then see to its correction if this one died.
        let tells_of_state = |delivery: &Delivery| Scope::of(&delivery.letter, &self.mailbox.user).is_some();
        if (waited >= PATIENCE && (!is_urgent || self.run.iter().any(tells_of_state)))
            || self.run.iter().any(|delivery| delivery.letter.expires_at <= now)
        {
            return self.deposit(cx, partitions, id, None);
        }
        self.step = Step::Offering(cx.moment(), binding.flow());
        let offer = Offer {
            user: self.mailbox.user.clone(),
            binding,
            letters: self.run.iter().map(|delivery| delivery.letter.clone()).collect(),
            patience: PATIENCE,
            abandon: false,
            unhindered_since: (!is_urgent).then(|| first.letter.accepted_at + waited),
            from_mailbox: false,
        };
        cx.call(Target::Lane, id, vec![vec![Op::Offer(offer.into())]]);
    }

    /// Leaves in the run what the client has not answered.
    fn answered(&mut self, cx: &mut Context, offered_at: Moment, results: Vec<DeliveryResult>) {
        let Some(id) = self.client().cloned() else { return };
        let (client, mut results) = (Client { user: self.mailbox.user.clone(), id }, results.into_iter());
        for delivery in take(&mut self.run) {
            match results.next().unwrap_or_default() {
                DeliveryResult::Delivered => {
                    outcome::delivered(
                        cx,
                        &delivery.letter,
                        &client,
                        Offered::First(offered_at),
                        delivery.hold,
                    );
                }
                DeliveryResult::Refused => {
                    let addressee = match self.mailbox.client {
                        Some(_) => Addressee::of(&self.mailbox, delivery.client_count),
                        None => Addressee::of_taker(client.clone(), 1),
                    };
                    outcome::failed(
                        cx,
                        &delivery.letter,
                        addressee,
                        FailureReason::Refused,
                        Vec::new(),
                        delivery.hold,
                    );
                }
                DeliveryResult::Unanswered | DeliveryResult::Unreachable => self.run.push(delivery),
            }
        }
    }

    /// Held letters that have takers stay in the run, to be copied.
    fn deposit(&mut self, cx: &mut Context, partitions: &mut Partitions, id: u64, failed_flow: Option<u64>) {
        let is_last = self.run.first().is_none_or(|first| first.takers.is_empty());
        self.step = Step::Depositing(failed_flow);
        self.deposit_in(cx, partitions, id, vec![self.mailbox.clone()], is_last);
    }

    /// The copies go in before the sender's next letters to those clients do.
    fn copy_to_takers(&mut self, cx: &mut Context, partitions: &mut Partitions, id: u64) {
        let mailbox =
            |client: &ClientId| Mailbox { user: self.mailbox.user.clone(), client: Some(client.clone()) };
        let mailboxes = self.run.first().into_iter().flat_map(|first| &first.takers).map(mailbox).collect();
        self.deposit_in(cx, partitions, id, mailboxes, true);
    }

    fn deposit_in(
        &mut self,
        cx: &mut Context,
        partitions: &mut Partitions,
        id: u64,
        mailboxes: Vec<Mailbox>,
        is_last: bool,
    ) {
        let Step::Depositing(failed_flow) = self.step else { return };
        let (token, mut letters) =
            (self.token(self.mailbox.client.as_ref()), Vec::with_capacity(self.run.len()));
        for Delivery { letter, client_count, assignment, hold, .. } in &self.run {
            partitions.mark_waiting(*assignment, token, letter, cx.now());
            letters.push(Deposited {
                letter: letter.clone(),
                client_count: *client_count,
                hold: cx.share(hold),
            });
        }
        if is_last {
            self.run.drain(..).for_each(|delivery| cx.release(delivery.hold));
        }
        let (are_copies, hold) = (!mailboxes.contains(&self.mailbox), cx.hold(Owner::Lane(id)));
        let copier = (!is_last).then_some(id);
        cx.emit(Event::Deposit(Deposit { mailboxes, letters, failed_flow, are_copies, copier, hold }));
    }
}
