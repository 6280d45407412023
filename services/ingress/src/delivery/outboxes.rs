//! Drives the clients' outboxes: it queues the runs that fanout offers, starts what may go, and collects the answers.

use std::{
    collections::{HashMap, HashSet, hash_map::Entry},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::Arc,
    time::Duration,
};

use mcdata_platform::telemetry::Span;
use mcdata_proto::{
    Timestamp,
    internal::{Handover, Run},
};
use parking_lot::Mutex;
use tokio::{
    sync::oneshot,
    time::{Instant, sleep, sleep_until, timeout_at},
};
use tokio_util::sync::CancellationToken;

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
    pub(crate) fn spawn(self, answer: impl Future<Output = Handover> + Send + 'static) {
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

/// The answers that a run waits for.
struct RunAnswers(Vec<oneshot::Receiver<Handover>>);

impl RunAnswers {
    /// Withdraws the letters that have not started. The last goes first, or a later letter could start just
    /// as the one before it is withdrawn.
    fn withdraw(&mut self) {
        self.0.iter_mut().rev().for_each(oneshot::Receiver::close);
    }
}

impl Drop for RunAnswers {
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

    /// Queues the letters of a run before it returns. The future gives what became of each.
    pub(crate) fn deliver(
        self: &Arc<Self>,
        run: Run,
        letters: Vec<Arc<Outgoing>>,
    ) -> impl Future<Output = Vec<Handover>> + use<> {
        let span = Span::start("ingress.deliver", &run.traceparent);
        let start_by = Instant::now() + Duration::from_millis(run.patience_ms);
        let deadline = if run.abandon { start_by } else { start_by + ANSWER_GRACE };
        let abandoned = run.abandon.then(CancellationToken::new);
        let abandon_at_the_end = abandoned.clone().map(CancellationToken::drop_guard);
        let mut binding = run.binding.unwrap_or_default();
        if binding.is_remote() {
            // Each of a peer's users has an outbox of its own.
            binding.attachment = BuildHasherDefault::<DefaultHasher>::new().hash_one(&run.user);
        }
        let destination = Arc::new(Destination { user: run.user, binding, abandoned });
        let mut answers = RunAnswers(Vec::with_capacity(letters.len()));
        self.with_outbox(destination.binding.attachment, |outbox, known| {
            for outgoing in letters {
                let (waiter, answer) = oneshot::channel();
                outbox.offer(Offer::new(outgoing, destination.clone()), waiter, start_by, known);
                answers.0.push(answer);
            }
        });
        async move {
            let mut handovers = Vec::with_capacity(answers.0.len());
            for answer in &mut answers.0 {
                let Ok(handover) = timeout_at(deadline, answer).await else { break };
                handovers.push(handover.unwrap_or(Handover::Unreachable));
            }
            answers.withdraw();
            let heard = handovers.len();
            handovers
                .extend(answers.0[heard..].iter_mut().map(|answer| answer.try_recv().unwrap_or_default()));
            drop((span, abandon_at_the_end));
            handovers
        }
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
    use mcdata_proto::internal::{Letter, Priority, Urgency};

    use super::*;

    /// A client that takes ordinary letters, and never answers an urgent one.
    struct DeafToUrgent;

    impl Transport for DeafToUrgent {
        fn send(&self, offer: &Offer, completion: Completion) {
            match offer.letter().rank().is_urgent() {
                true => completion.spawn(std::future::pending()),
                false => completion.spawn(async { Handover::Delivered }),
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn an_ordinary_letter_goes_a_second_after_an_unanswered_emergency_with_nothing_to_prompt_it() {
        let delivery = Arc::new(Delivery::new(Box::new(DeafToUrgent), &Shutdown::default()));
        let run = |ids: &[&str], urgency: Urgency| {
            let priority = Some(Priority { urgency: urgency.into(), ..Priority::default() });
            let letter =
                |id: &&str| Letter { id: (*id).into(), priority: priority.clone(), ..Letter::default() };
            let letters = ids.iter().map(|id| Outgoing::new(letter(id)).into()).collect();
            delivery.deliver(Run { patience_ms: 10_000, ..Run::default() }, letters)
        };
        let (start, _urgent) = (Instant::now(), run(&["1", "2"], Urgency::Emergency));
        assert_eq!(run(&["3"], Urgency::Unspecified).await, [Handover::Delivered]);
        assert_eq!(start.elapsed().as_secs(), 1);
    }
}
