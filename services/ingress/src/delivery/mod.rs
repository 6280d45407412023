//! Hands letters to the clients that this process can reach.

mod answered;
mod outbox;

use std::{
    collections::{HashMap, hash_map::Entry},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::{Arc, OnceLock},
    time::Duration,
};

use answered::Answered;
use futures::{FutureExt, future::Either};
use mcdata_platform::telemetry::Span;
use mcdata_proto::Timestamp;
use mcdata_proto::internal::{Binding, Handover, Letter, Run};
use outbox::Outbox;
use parking_lot::Mutex;
use tokio::{
    sync::oneshot,
    time::{Instant, sleep, timeout_at},
};
use tokio_util::sync::CancellationToken;

use crate::{Ingress, admission::Stage, sip::Rendered};

/// A letter that has been sent is waited for this much longer than its run's patience, so that its answer is
/// seldom known to this process alone.
const ANSWER_GRACE: Duration = Duration::from_secs(1);
const LAST_ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
const LAST_ANSWER_CHECK_INTERVAL: Duration = Duration::from_millis(20);

/// A letter, and what its recipients share of its encoding.
pub(crate) struct Outgoing {
    pub(crate) letter: Letter,
    pub(crate) as_sip: OnceLock<Rendered>,
}

impl Outgoing {
    pub(crate) fn new(letter: Letter) -> Self {
        Self { letter, as_sip: OnceLock::new() }
    }
}

/// What the letters of one run share.
struct Destination {
    user: String,
    binding: Binding,
    /// Cancelled when the letters are no longer wanted at this client.
    abandoned: Option<CancellationToken>,
}

#[derive(Clone)]
struct Item {
    outgoing: Arc<Outgoing>,
    destination: Arc<Destination>,
}

impl AsRef<Letter> for Item {
    fn as_ref(&self) -> &Letter {
        &self.outgoing.letter
    }
}

#[derive(Default)]
pub(crate) struct Outboxes {
    /// By attachment. Only a client with something going on has one.
    open: Mutex<HashMap<u64, Outbox<Item>>>,
    answered: Mutex<Answered>,
}

impl Outboxes {
    pub(crate) fn sweep(&self, now: Timestamp) {
        self.open.lock().retain(|_, outbox| {
            outbox.expire(now);
            !outbox.is_idle()
        });
    }

    /// For a client that is about to be cut off, and would get again what it has not answered.
    pub(crate) async fn await_last_answers(&self, attachment: u64) {
        let deadline = Instant::now() + LAST_ANSWER_TIMEOUT;
        while self.open.lock().get(&attachment).is_some_and(Outbox::awaits_answer)
            && Instant::now() < deadline
        {
            sleep(LAST_ANSWER_CHECK_INTERVAL).await;
        }
    }
}

/// The answers that a run waits for.
struct Answers(Vec<oneshot::Receiver<Handover>>);

impl Answers {
    /// Last first, or a later letter could start just as the one before it is withdrawn.
    fn withdraw(&mut self) {
        self.0.iter_mut().rev().for_each(oneshot::Receiver::close);
    }
}

impl Drop for Answers {
    fn drop(&mut self) {
        self.withdraw();
    }
}

/// Keeps letters from a client until it is dropped.
pub(crate) struct Pause {
    ingress: Arc<Ingress>,
    attachment: u64,
}

impl Drop for Pause {
    fn drop(&mut self) {
        self.ingress.with_outbox(self.attachment, |outbox| outbox.paused = false);
    }
}

impl Ingress {
    /// Queues the letters before it returns.
    pub(crate) fn deliver(
        self: &Arc<Self>,
        run: Run,
        letters: Vec<Arc<Outgoing>>,
    ) -> impl Future<Output = Vec<Handover>> + use<> {
        let span = Span::start("ingress.deliver", &run.traceparent);
        if run.unhindered_since != 0 {
            self.admission.observe(Stage::Transit, Timestamp(run.unhindered_since).until(Timestamp::now()));
        }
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
        self.adopt(&destination.user, &destination.binding);
        let mut answers = Answers(Vec::with_capacity(letters.len()));
        self.with_outbox(destination.binding.attachment, |outbox| {
            for outgoing in letters {
                let (waiter, answer) = oneshot::channel();
                outbox.offer(Item { outgoing, destination: destination.clone() }, waiter, start_by);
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

    /// A handset may refuse what arrives before the answer to its log-on.
    pub(crate) fn pause_deliveries(self: &Arc<Self>, attachment: u64) -> Pause {
        self.with_outbox(attachment, |outbox| outbox.paused = true);
        Pause { ingress: self.clone(), attachment }
    }

    /// Changes an outbox, and sends whatever may then go. The lock keeps the order of sending.
    fn with_outbox(self: &Arc<Self>, attachment: u64, change: impl FnOnce(&mut Outbox<Item>)) {
        let mut outboxes = self.outboxes.open.lock();
        let mut entry = match outboxes.entry(attachment) {
            Entry::Occupied(entry) => entry,
            Entry::Vacant(entry) => entry.insert_entry(Outbox::default()),
        };
        change(entry.get_mut());
        if self.stop.is_cancelled() {
            entry.get_mut().send_back(|_| true);
        }
        while let Some(item) = entry.get_mut().start_next(Instant::now()) {
            let earlier_answer = self.outboxes.answered.lock().get(attachment, item.as_ref());
            match earlier_answer {
                Some(handover) => entry.get_mut().finish(item.as_ref(), handover),
                None => self.send(item),
            }
        }
        if entry.get().is_idle() {
            entry.remove();
        }
    }

    fn send(self: &Arc<Self>, Item { outgoing, destination }: Item) {
        let Destination { user, binding, .. } = &*destination;
        let answer = match (binding.speaks_sip(), outgoing.letter.media_plane()) {
            (true, None) if binding.is_remote() => {
                Either::Left(self.clone().send_to_peer(outgoing.clone(), user.clone()).boxed())
            }
            (true, None) if self.lacks_route(binding) => {
                let (ingress, outgoing, destination) = (self.clone(), outgoing.clone(), destination.clone());
                let routed = async move {
                    ingress.await_route(&destination.binding).await;
                    ingress.send_by_sip(&outgoing, &destination.user, &destination.binding).await
                };
                Either::Left(routed.boxed())
            }
            (true, None) => Either::Right(self.send_by_sip(&outgoing, user, binding)),
            (true, Some(_)) => {
                Either::Left(self.clone().carry(outgoing.clone(), user.clone(), binding.clone()).boxed())
            }
            (false, _) => Either::Left(self.api.deliver(&outgoing.letter, user, binding).boxed()),
        };
        let ingress = self.clone();
        tokio::spawn(async move {
            let handover = match &destination.abandoned {
                Some(abandoned) => abandoned.run_until_cancelled(answer).await.unwrap_or_default(),
                None => answer.await,
            };
            let (attachment, letter) = (destination.binding.attachment, &outgoing.letter);
            ingress.outboxes.answered.lock().note(attachment, letter, handover);
            ingress.with_outbox(attachment, |outbox| outbox.finish(letter, handover));
        });
    }
}
