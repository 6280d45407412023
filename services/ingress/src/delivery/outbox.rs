//! The letters on their way to one client, and which may go next. There is no IO and no clock here.
//!
//! A lane is one sender's letters of one rank. The next letter of a lane goes only when the last has been answered,
//! which keeps the order on any transport. Letters of different lanes overlap, in order of rank and then of arrival.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, VecDeque},
    iter::once,
    time::Duration,
};

use mcdata_model::{DeliveryResult, Rank};
use tokio::{sync::oneshot, time::Instant};

use super::{answers::FinalAnswers, outgoing::Offer};

/// The most unanswered letters, for ordinary and again for urgent ones.
const WINDOW: usize = 16;
/// Beyond this, ordinary letters are sent back to wait in the mailbox. Urgent ones may fill twice as much.
const MAX_WAITING: usize = 8192;
/// While a letter waits for the answer to another, ordinary letters of a lower rank wait too, but only this long
/// after that other was sent.
const MAX_HOLD: Duration = Duration::from_secs(1);
/// The most offers that may wait for a letter that is under way, beside the first.
const MAX_JOINED: usize = 16;

/// Takes the answer to one offer.
pub(crate) type Waiter = oneshot::Sender<DeliveryResult>;
/// The rank, highest first, and then the number of arrival.
type Position = (Reverse<Rank>, u64);

/// An offer that has not started.
struct Queued {
    offer: Offer,
    arrival: u64,
    waiter: Waiter,
    start_by: Instant,
}

impl Queued {
    fn is_wanted(&self, now: Instant) -> bool {
        !self.waiter.is_closed() && now < self.start_by
    }
}

/// The later letters of a lane, in order. They are set aside while an earlier one is in front of them, so that no
/// search has to pass over them again.
type Followers = VecDeque<Queued>;

/// A letter that has been sent.
struct Unanswered {
    offer: Offer,
    sent_at: Instant,
    waiter: Waiter,
    /// The waiters of the offers that came while it was under way.
    joined: Vec<Waiter>,
    followers: Followers,
}

/// The letters that wait for one client, and those that it has yet to answer.
#[derive(Default)]
pub(crate) struct Outbox {
    waiting: BTreeMap<Position, (Queued, Followers)>,
    /// How many letters have not started, followers included.
    queued: usize,
    arrivals: u64,
    unanswered: Vec<Unanswered>,
    is_paused: bool,
}

/// What an outbox wants done next.
pub(crate) enum Next {
    /// Send this letter. It counts as unanswered from now on.
    Send(Offer),
    /// Ask again at this time, if nothing happens before.
    HeldUntil(Instant),
    /// Nothing can start until something changes.
    Blocked,
}

fn is_same_lane(one: &Offer, other: &Offer) -> bool {
    one.letter().rank() == other.letter().rank() && one.letter().sender == other.letter().sender
}

fn is_urgent(offer: &Offer) -> bool {
    offer.letter().rank().is_urgent()
}

impl Outbox {
    /// Queues a letter. One that is under way, or has a final answer, is not sent a second time. One that has not
    /// started by `start_by`, or whose waiter gives up first, is not sent at all.
    pub(super) fn offer(&mut self, offer: Offer, waiter: Waiter, start_by: Instant, answers: &FinalAnswers) {
        if let Some(answer) = answers.get(&offer) {
            let _ = waiter.send(answer);
        } else if let Some(sent) = self.unanswered.iter_mut().find(|sent| sent.offer.key() == offer.key()) {
            sent.joined.retain(|waiter| !waiter.is_closed());
            if sent.joined.len() < MAX_JOINED {
                sent.joined.push(waiter)
            } else {
                _ = waiter.send(DeliveryResult::Unanswered)
            }
        } else if self.queued >= MAX_WAITING * if is_urgent(&offer) { 2 } else { 1 } {
            let _ = waiter.send(DeliveryResult::Unreachable);
        } else {
            (self.arrivals, self.queued) = (self.arrivals + 1, self.queued + 1);
            self.insert(Queued { offer, arrival: self.arrivals, waiter, start_by }, Followers::new());
        }
    }

    /// Chooses the next letter to send.
    pub(super) fn start_next(&mut self, now: Instant, answers: &FinalAnswers) -> Next {
        self.drop_unwanted_followers(now);
        while let Some(position) = self.next_candidate(now).filter(|_| !self.is_paused) {
            let Some((queued, mut followers)) = self.waiting.remove(&position) else { break };
            // The same letter may have been queued twice, and answered since.
            let answer = answers.get(&queued.offer);
            if answer.is_some() || !queued.is_wanted(now) {
                self.answer(queued, answer.unwrap_or(DeliveryResult::Unanswered));
                self.promote(followers);
            } else if let Some(sent) =
                self.unanswered.iter_mut().find(|sent| is_same_lane(&sent.offer, &queued.offer))
            {
                sent.followers.push_back(queued);
                sent.followers.append(&mut followers);
            } else if let Some(until) = self.held_until(position.0.0, now) {
                self.insert(queued, followers);
                return Next::HeldUntil(until);
            } else {
                self.queued -= 1;
                let Queued { offer, waiter, .. } = queued;
                self.unanswered.push(Unanswered {
                    offer: offer.clone(),
                    sent_at: now,
                    waiter,
                    joined: Vec::new(),
                    followers,
                });
                return Next::Send(offer);
            }
        }
        Next::Blocked
    }

    /// Passes the answer to a letter on to all who offered it.
    pub(super) fn finish(&mut self, offer: &Offer, answer: DeliveryResult, answers: &mut FinalAnswers) {
        let Some(index) = self.unanswered.iter().position(|sent| sent.offer.key() == offer.key()) else {
            return;
        };
        let Unanswered { waiter, joined, followers, .. } = self.unanswered.swap_remove(index);
        let heard = once(waiter).chain(joined).filter_map(|waiter| waiter.send(answer).ok()).count();
        answers.record(offer, answer, heard > 0);
        self.promote(followers);
        if answer == DeliveryResult::Unreachable {
            // The later letters of its lane must not overtake it.
            self.send_back(|other| is_same_lane(offer, other));
        }
    }

    /// Has all the letters that have not started wait in the mailbox.
    pub(super) fn send_all_back(&mut self) {
        for index in 0..self.unanswered.len() {
            let followers = std::mem::take(&mut self.unanswered[index].followers);
            self.promote(followers);
        }
        self.send_back(|_| true);
    }

    /// Nothing starts while the outbox is paused.
    pub(super) fn set_paused(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
    }

    pub(super) fn awaits_answer(&self) -> bool {
        !self.unanswered.is_empty()
    }

    pub(super) fn is_idle(&self) -> bool {
        !self.is_paused && self.queued == 0 && self.unanswered.is_empty()
    }

    /// Returns the first urgent letter, or else the first ordinary one, if its window has space or it is unwanted.
    fn next_candidate(&self, now: Instant) -> Option<Position> {
        let urgent = self.unanswered.iter().filter(|sent| is_urgent(&sent.offer)).count();
        let may_leave = |(_, (queued, _)): &(_, &(Queued, _))| {
            let unanswered = if is_urgent(&queued.offer) { urgent } else { self.unanswered.len() - urgent };
            unanswered < WINDOW || !queued.is_wanted(now)
        };
        let first_ordinary =
            || self.waiting.range((Reverse(Rank::HIGHEST_ORDINARY), 0)..).next().filter(may_leave);
        self.waiting
            .first_key_value()
            .filter(may_leave)
            .or_else(first_ordinary)
            .map(|(position, _)| *position)
    }

    /// Returns when a letter of this rank may start, if it has to leave the way clear for a higher one that waits.
    fn held_until(&self, rank: Rank, now: Instant) -> Option<Instant> {
        let urgent_waits = self.waiting.first_key_value().is_some_and(|((rank, _), _)| rank.0.is_urgent());
        let is_awaited =
            |sent: &Unanswered| !sent.followers.is_empty() || (urgent_waits && is_urgent(&sent.offer));
        self.unanswered
            .iter()
            .filter(|sent| !rank.is_urgent() && sent.offer.letter().rank() > rank && is_awaited(sent))
            .map(|sent| sent.sent_at + MAX_HOLD)
            .filter(|until| *until > now)
            .min()
    }

    fn drop_unwanted_followers(&mut self, now: Instant) {
        for index in 0..self.unanswered.len() {
            while let Some(queued) =
                self.unanswered[index].followers.pop_front_if(|queued| !queued.is_wanted(now))
            {
                self.answer(queued, DeliveryResult::Unanswered);
            }
        }
    }

    fn send_back(&mut self, chosen: impl Fn(&Offer) -> bool) {
        for (_, (first, followers)) in self.waiting.extract_if(.., |_, (queued, _)| chosen(&queued.offer)) {
            self.queued -= 1 + followers.len();
            once(first)
                .chain(followers)
                .for_each(|queued| _ = queued.waiter.send(DeliveryResult::Unreachable));
        }
    }

    /// Answers a letter that will not start.
    fn answer(&mut self, queued: Queued, answer: DeliveryResult) {
        self.queued -= 1;
        let _ = queued.waiter.send(answer);
    }

    /// Puts the first of the followers back in its position, with the rest behind it.
    fn promote(&mut self, mut followers: Followers) {
        if let Some(first) = followers.pop_front() {
            self.insert(first, followers);
        }
    }

    fn insert(&mut self, queued: Queued, followers: Followers) {
        self.waiting.insert((Reverse(queued.offer.letter().rank()), queued.arrival), (queued, followers));
    }
}

#[cfg(test)]
mod tests;
