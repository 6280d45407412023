//! Drives the clients' outboxes: it queues the runs that fanout offers, starts what may go, and collects the answers.

use std::{
    collections::{HashMap, HashSet, hash_map::Entry},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::Arc,
    time::Duration,
};

use mcdata_model::{Binding, DeliveryResult, Timestamp, UserId};
use mcdata_platform::telemetry::Span;
use parking_lot::Mutex;
use tokio::{
    sync::oneshot,
    time::{Instant, sleep, sleep_until, timeout_at},
};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    answers::FinalAnswers,
    outbox::{Next, Outbox},
    outgoing::{Destination, Offer, Outgoing},
};
use crate::shutdown::Shutdown;

/// A letter that has been sent is waited for this much longer than its run's patience, so that its answer is
/// seldom known to this process alone.
const ANSWER_GRACE: Duration = Duration::from_secs(1);
const LAST_ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
const LAST_ANSWER_CHECK_INTERVAL: Duration = Duration::from_millis(20);

/// Sends letters to clients.
pub(crate) trait Transport: Send + Sync {
    /// Starts to send a letter, and gives `completion` the future of the client's answer. It is called under a lock,
    /// which keeps the order of sending, so it must not block.
    fn send(&self, offer: &Offer, completion: Completion);
}

/// Takes the answer to one letter back to its outbox.
pub(crate) struct Completion {
    delivery: Arc<Delivery>,
    offer: Offer,
}

impl Completion {
    /// Waits for the answer in a task of its own. The wait is dropped if the letter is abandoned.
    pub(crate) fn spawn(self, answer: impl Future<Output = DeliveryResult> + Send + 'static) {
        let Self { delivery, offer } = self;
        tokio::spawn(async move {
            let answer = match offer.abandoned() {
                Some(abandoned) => abandoned.run_until_cancelled(answer).await.unwrap_or_default(),
                None => answer.await,
            };
            delivery.with_outbox(offer.binding().attachment, |outbox, answers| {
                outbox.finish(&offer, answer, answers)
            });
        });
    }
}

/// Whom some letters are for, and how long the caller waits for them.
pub(crate) struct Run {
    pub(crate) user: UserId,
    pub(crate) binding: Binding,
    /// No letter starts after this.
    pub(crate) patience: Duration,
    /// Whether a letter that is under way is given up when the patience ends, because it is going to someone else.
    pub(crate) abandon: bool,
    pub(crate) span: Span,
}

/// A run whose letters have been queued. Dropping it withdraws those that have not started.
pub(crate) struct QueuedRun {
    answers: Vec<oneshot::Receiver<DeliveryResult>>,
    deadline: Instant,
    _abandon: Option<DropGuard>,
    _span: Span,
}

impl QueuedRun {
    /// Waits for what becomes of each letter.
    pub(crate) async fn results(mut self) -> Vec<DeliveryResult> {
        let mut results = Vec::with_capacity(self.answers.len());
        for answer in &mut self.answers {
            let Ok(result) = timeout_at(self.deadline, answer).await else { break };
            results.push(result.unwrap_or(DeliveryResult::Unreachable));
        }
        self.withdraw();
        let unheard = &mut self.answers[results.len()..];
        results.extend(unheard.iter_mut().map(|answer| answer.try_recv().unwrap_or_default()));
        results
    }

    /// Withdraws the last letter first, or a later one could start just as the one before it is withdrawn.
    fn withdraw(&mut self) {
        self.answers.iter_mut().rev().for_each(oneshot::Receiver::close);
    }
}

impl Drop for QueuedRun {
    fn drop(&mut self) {
        self.withdraw();
    }
}

/// Keeps letters from a client until it is dropped.
pub(crate) struct Pause {
    delivery: Arc<Delivery>,
    flow: u64,
}

impl Drop for Pause {
    fn drop(&mut self) {
        self.delivery.with_outbox(self.flow, |outbox, _| outbox.set_paused(false));
    }
}

#[derive(Default)]
struct State {
    /// Only a flow with something going on has an outbox.
    outboxes: HashMap<u64, Outbox>,
    /// The flows for which a task is waiting to end a hold.
    held: HashSet<u64>,
    answers: FinalAnswers,
}

/// The outboxes of this process's clients.
pub(crate) struct Delivery {
    state: Mutex<State>,
    transport: Box<dyn Transport>,
    shutdown: Shutdown,
}

impl Delivery {
    pub(crate) fn new(transport: Box<dyn Transport>, shutdown: &Shutdown) -> Self {
        Self { state: Mutex::default(), transport, shutdown: shutdown.clone() }
    }

    /// Queues letters for one client, in order, and starts those that may go.
    pub(crate) fn deliver(
        self: &Arc<Self>,
        run: Run,
        letters: impl Iterator<Item = Arc<Outgoing>>,
    ) -> QueuedRun {
        let Run { user, mut binding, patience, abandon, span } = run;
        if binding.is_remote() {
            // Each of a peer's users has an outbox of its own.
            binding.attachment = BuildHasherDefault::<DefaultHasher>::new().hash_one(&user);
        }
        let (start_by, abandoned) = (Instant::now() + patience, abandon.then(CancellationToken::new));
        let mut queued = QueuedRun {
            answers: Vec::with_capacity(letters.size_hint().1.unwrap_or_default()),
            deadline: if abandon { start_by } else { start_by + ANSWER_GRACE },
            _abandon: abandoned.clone().map(CancellationToken::drop_guard),
            _span: span,
        };
        let destination = Arc::new(Destination { user, binding, abandoned });
        self.with_outbox(destination.binding.attachment, |outbox, answers| {
            for outgoing in letters {
                let (waiter, answer) = oneshot::channel();
                outbox.offer(Offer::new(outgoing, destination.clone()), waiter, start_by, answers);
                queued.answers.push(answer);
            }
        });
        queued
    }

    /// Keeps letters from a flow for a while, since a handset may refuse what arrives before the answer to its log-on.
    pub(crate) fn pause(self: &Arc<Self>, flow: u64) -> Pause {
        self.with_outbox(flow, |outbox, _| outbox.set_paused(true));
        Pause { delivery: self.clone(), flow }
    }

    /// Waits briefly for a client that is about to be cut off, which would get again what it has not answered.
    pub(crate) async fn await_last_answers(&self, flow: u64) {
        let deadline = Instant::now() + LAST_ANSWER_TIMEOUT;
        while self.state.lock().outboxes.get(&flow).is_some_and(Outbox::awaits_answer)
            && Instant::now() < deadline
        {
            sleep(LAST_ANSWER_CHECK_INTERVAL).await;
        }
    }

    /// Forgets the answers to letters that have expired.
    pub(crate) fn expire(&self, now: Timestamp) {
        self.state.lock().answers.expire(now);
    }

    /// Changes an outbox, and sends whatever may then go. The lock keeps the order of sending.
    fn with_outbox(self: &Arc<Self>, flow: u64, change: impl FnOnce(&mut Outbox, &mut FinalAnswers)) {
        let State { outboxes, held, answers } = &mut *self.state.lock();
        let mut entry = match outboxes.entry(flow) {
            Entry::Occupied(entry) => entry,
            Entry::Vacant(entry) => entry.insert_entry(Outbox::default()),
        };
        let outbox = entry.get_mut();
        change(outbox, answers);
        if self.shutdown.has_begun() {
            outbox.send_all_back();
        }
        loop {
            match outbox.start_next(Instant::now(), answers) {
                Next::Send(offer) => {
                    self.transport.send(&offer, Completion { delivery: self.clone(), offer: offer.clone() })
                }
                Next::HeldUntil(until) if held.insert(flow) => break self.resume_at(flow, until),
                Next::HeldUntil(_) | Next::Blocked => break,
            }
        }
        if outbox.is_idle() {
            entry.remove();
        }
    }

    fn resume_at(self: &Arc<Self>, flow: u64, until: Instant) {
        let delivery = self.clone();
        tokio::spawn(async move {
            sleep_until(until).await;
            delivery.state.lock().held.remove(&flow);
            delivery.with_outbox(flow, |_, _| {});
        });
    }
}

#[cfg(test)]
mod tests {
    use mcdata_model::{Letter, LetterId, Priority, Urgency};

    use super::*;

    /// A client that takes ordinary letters, and never answers an urgent one.
    struct DeafToUrgent;

    impl Transport for DeafToUrgent {
        fn send(&self, offer: &Offer, completion: Completion) {
            match offer.letter().rank().is_urgent() {
                true => completion.spawn(std::future::pending()),
                false => completion.spawn(async { DeliveryResult::Delivered }),
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn an_ordinary_letter_goes_a_second_after_an_unanswered_emergency_with_nothing_to_prompt_it() {
        let delivery = Arc::new(Delivery::new(Box::new(DeafToUrgent), &Shutdown::default()));
        let run = |ids: &[&str], urgency: Urgency| {
            let priority = Priority { urgency, ..Priority::default() };
            let letter = |id: &str| Letter {
                priority: priority.clone(),
                ..Letter::new(LetterId::new(id), UserId::new("a"))
            };
            let run = Run {
                user: UserId::new("b"),
                binding: Binding::default(),
                patience: Duration::from_secs(10),
                abandon: false,
                span: Span::default(),
            };
            delivery.deliver(run, ids.iter().map(|id| Outgoing::new(letter(id)).into()))
        };
        let (start, _urgent) = (Instant::now(), run(&["1", "2"], Urgency::Emergency));
        assert_eq!(run(&["3"], Urgency::Ordinary).results().await, [DeliveryResult::Delivered]);
        assert_eq!(start.elapsed().as_secs(), 1);
    }
}
