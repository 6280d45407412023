//! The letters on their way to one client, and which may go next.
//!
//! A sender's next letter goes only when its last has been answered, which keeps the order on any transport.
//! Letters of different senders overlap, in order of rank and then of arrival.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, VecDeque},
};

use mcdata_proto::{
    Rank, Timestamp,
    internal::{Handover, Letter},
};
use tokio::{sync::oneshot, time::Instant};

/// Unanswered letters, for ordinary and again for urgent ones.
const WINDOW: usize = 16;
/// Beyond this, ordinary letters are sent back to wait in the mailbox.
const MAX_WAITING: usize = 8192;
/// An answer that no one was waiting for is kept until its letter expires, for the mailbox to ask again.
const MAX_LATE_ANSWERS: usize = MAX_WAITING;

pub(super) type Waiter = oneshot::Sender<Handover>;

struct Entry<T> {
    item: T,
    waiter: Waiter,
    start_by: Instant,
}

struct Answer {
    delivery_id: String,
    /// A message that is sent again after a refusal has the same ID, and must be offered afresh.
    accepted_at: u64,
    handover: Handover,
    kept_until: Timestamp,
}

impl Answer {
    fn new(letter: &Letter, handover: Handover) -> Self {
        Self {
            delivery_id: letter.delivery_id().into(),
            accepted_at: letter.accepted_at,
            handover,
            kept_until: Timestamp(letter.expires_at),
        }
    }

    fn is_to(&self, letter: &Letter) -> bool {
        self.accepted_at == letter.accepted_at && self.delivery_id == letter.delivery_id()
    }
}

pub(super) struct Outbox<T> {
    waiting: BTreeMap<(Reverse<Rank>, u64), Entry<T>>,
    arrivals: u64,
    unanswered: Vec<Entry<T>>,
    late_answers: VecDeque<Answer>,
    /// Nothing starts while this is set.
    pub(super) paused: bool,
}

impl<T> Default for Outbox<T> {
    fn default() -> Self {
        Self {
            waiting: BTreeMap::new(),
            arrivals: 0,
            unanswered: Vec::new(),
            late_answers: VecDeque::new(),
            paused: false,
        }
    }
}

impl<T: AsRef<Letter> + Clone> Outbox<T> {
    /// A letter that is under way, or was answered late, is not sent a second time. One that has not started
    /// by `start_by`, or whose waiter gives up first, is not sent at all.
    pub(super) fn offer(&mut self, item: T, waiter: Waiter, start_by: Instant) {
        let (id, rank) = (item.as_ref().delivery_id(), item.as_ref().rank());
        if let Some(answer) = self.late_answers.iter().find(|answer| answer.is_to(item.as_ref())) {
            let _ = waiter.send(answer.handover);
        } else if let Some(entry) =
            self.unanswered.iter_mut().find(|entry| entry.item.as_ref().delivery_id() == id)
        {
            entry.waiter = waiter;
        } else if self.waiting.len() >= MAX_WAITING * if rank.is_urgent() { 2 } else { 1 } {
            let _ = waiter.send(Handover::Unreachable);
        } else {
            self.arrivals += 1;
            self.waiting.insert((Reverse(rank), self.arrivals), Entry { item, waiter, start_by });
        }
    }

    /// The next letter to send, which counts as unanswered from now on.
    pub(super) fn start_next(&mut self, now: Instant) -> Option<T> {
        let is_wanted = |entry: &Entry<T>| !entry.waiter.is_closed() && now < entry.start_by;
        while !self.paused {
            let may_leave =
                |(_, entry): &(_, &Entry<T>)| !is_wanted(entry) || self.may_start(entry.item.as_ref());
            // An urgent letter that has to wait holds up ordinary ones, but no other urgent one.
            let urgent = self.waiting.iter().take_while(|((rank, _), _)| rank.0.is_urgent());
            let place = *urgent.chain(self.waiting.first_key_value()).find(may_leave)?.0;
            let entry = self.waiting.remove(&place)?;
            if is_wanted(&entry) {
                let item = entry.item.clone();
                self.unanswered.push(entry);
                return Some(item);
            }
            let _ = entry.waiter.send(Handover::Unspecified);
        }
        None
    }

    fn may_start(&self, letter: &Letter) -> bool {
        let unanswered = || self.unanswered.iter().map(|entry| entry.item.as_ref());
        unanswered().filter(|other| other.rank().is_urgent() == letter.rank().is_urgent()).count() < WINDOW
            && !unanswered().any(|other| other.sender == letter.sender && other.rank() == letter.rank())
    }

    pub(super) fn finish(&mut self, letter: &Letter, handover: Handover) {
        let is_this = |entry: &mut Entry<T>| entry.item.as_ref().delivery_id() == letter.delivery_id();
        let Some(entry) = self.unanswered.extract_if(.., is_this).next() else { return };
        let unheard = entry.waiter.send(handover).is_err();
        match handover {
            Handover::Delivered | Handover::Refused if unheard => {
                self.late_answers.push_front(Answer::new(letter, handover));
                self.late_answers.truncate(MAX_LATE_ANSWERS);
            }
            // The sender's later letters must not overtake this one.
            Handover::Unreachable => {
                self.send_back(|other| other.sender == letter.sender && other.rank() == letter.rank())
            }
            _ => {}
        }
    }

    /// Has the chosen letters that have not started wait in the mailbox.
    pub(super) fn send_back(&mut self, chosen: impl Fn(&Letter) -> bool) {
        for (_, entry) in self.waiting.extract_if(.., |_, entry| chosen(entry.item.as_ref())) {
            let _ = entry.waiter.send(Handover::Unreachable);
        }
    }

    pub(super) fn expire(&mut self, now: Timestamp) {
        self.late_answers.retain(|answer| answer.kept_until > now);
    }

    pub(super) fn awaits_answer(&self) -> bool {
        !self.unanswered.is_empty()
    }

    pub(super) fn is_idle(&self) -> bool {
        !self.paused && self.waiting.is_empty() && self.unanswered.is_empty() && self.late_answers.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use mcdata_proto::internal::{Priority, Urgency};

    use super::*;

    /// The first character of `id` is the sender, and an upper-case one sends an emergency.
    fn letter(id: &str) -> Arc<Letter> {
        let urgency =
            if id.starts_with(char::is_uppercase) { Urgency::Emergency } else { Urgency::Unspecified };
        let priority = Some(Priority { urgency: urgency.into(), ..Priority::default() });
        Arc::new(Letter {
            id: id.into(),
            sender: id[..1].to_lowercase(),
            priority,
            expires_at: 1000,
            ..Letter::default()
        })
    }

    fn offer(outbox: &mut Outbox<Arc<Letter>>, id: &str) -> oneshot::Receiver<Handover> {
        let (waiter, answer) = oneshot::channel();
        outbox.offer(letter(id), waiter, Instant::now() + std::time::Duration::from_secs(3600));
        answer
    }

    fn started(outbox: &mut Outbox<Arc<Letter>>) -> Vec<String> {
        std::iter::from_fn(|| outbox.start_next(Instant::now())).map(|letter| letter.id.clone()).collect()
    }

    #[test]
    fn one_senders_letters_go_one_at_a_time_and_an_emergency_waits_for_none_of_them() {
        let mut outbox = Outbox::default();
        let _answers = ["a1", "b1", "a2", "c1"].map(|id| offer(&mut outbox, id));
        assert_eq!(started(&mut outbox), ["a1", "b1"]);
        let _urgent = ["A1", "A2", "B1"].map(|id| offer(&mut outbox, id));
        assert_eq!(started(&mut outbox), ["A1", "B1"]);
        outbox.finish(&letter("a1"), Handover::Delivered);
        assert!(started(&mut outbox).is_empty());
        outbox.finish(&letter("A1"), Handover::Delivered);
        assert_eq!(started(&mut outbox), ["A2", "a2", "c1"]);
    }

    #[test]
    fn a_full_window_stops_ordinary_letters_alone() {
        let mut outbox = Outbox::default();
        let _answers: Vec<_> = ('a'..='z').map(|sender| offer(&mut outbox, &sender.to_string())).collect();
        assert_eq!(started(&mut outbox).len(), WINDOW);
        let _urgent = offer(&mut outbox, "Z");
        assert_eq!(started(&mut outbox), ["Z"]);
    }

    #[test]
    fn a_letter_that_could_not_be_delivered_holds_back_its_own_sender_alone() {
        let mut outbox = Outbox::default();
        let mut answers = ["a1", "a2", "b1"].map(|id| offer(&mut outbox, id));
        started(&mut outbox);
        outbox.finish(&letter("a1"), Handover::Unreachable);
        assert_eq!(answers[1].try_recv(), Ok(Handover::Unreachable));
        assert_eq!(started(&mut outbox), ["b1"]);
    }

    #[test]
    fn a_late_refusal_does_not_answer_for_the_message_sent_again() {
        let mut outbox = Outbox::default();
        let impatient = offer(&mut outbox, "a1");
        started(&mut outbox);
        drop(impatient);
        outbox.finish(&letter("a1"), Handover::Refused);
        assert_eq!(offer(&mut outbox, "a1").try_recv(), Ok(Handover::Refused));
        let (waiter, _answer) = oneshot::channel();
        let sent_again = Arc::new(Letter { accepted_at: 5, ..Letter::clone(&letter("a1")) });
        outbox.offer(sent_again, waiter, Instant::now() + std::time::Duration::from_secs(3600));
        assert_eq!(started(&mut outbox), ["a1"]);
    }

    #[test]
    fn asking_again_repeats_nothing() {
        let mut outbox = Outbox::default();
        let impatient = ["a1", "a2"].map(|id| offer(&mut outbox, id));
        assert_eq!(started(&mut outbox), ["a1"]);
        drop(impatient);
        drop(offer(&mut outbox, "a1"));
        outbox.finish(&letter("a1"), Handover::Delivered);
        assert_eq!(offer(&mut outbox, "a1").try_recv(), Ok(Handover::Delivered));
        assert!(started(&mut outbox).is_empty());
        outbox.expire(Timestamp(999));
        assert!(!outbox.is_idle());
        outbox.expire(Timestamp(1000));
        assert!(outbox.is_idle());
    }
}
