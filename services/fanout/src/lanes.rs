//! Direct delivery. A lane is the letters of one sender and rank for one client; it has a task while it has
//! letters, offers them in order, and leaves in the mailbox whatever the client does not take promptly.

use std::{
    collections::{HashMap, VecDeque, hash_map::Entry},
    sync::Arc,
    time::Duration,
};

use futures::try_join;
use mcdata_contracts::keys;
use mcdata_platform::{Sequencer, Ticket, retry, store::StoreError};
use mcdata_proto::{
    Rank, Timestamp,
    internal::{Binding, FailureReason, Handover, Run},
};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::{Fanout, MAX_RUN, PATIENCE, job::Job, mailbox::FIRST_RETRY, run_length};

/// Keeps a large group from filling the store's connection ahead of everything else.
const MAX_ORDINARY_LOOKUPS: usize = 512;

/// In place of a client: the letter is held for whichever clients of the user log on next.
pub(crate) const HELD: &str = "";

#[derive(Clone, PartialEq, Eq, Hash)]
struct LaneKey {
    sender: String,
    rank: Rank,
    user: String,
    client: String,
}

/// A job's place among all those of its sender and rank for one user, whatever their lanes.
pub(crate) struct Place {
    turn: Ticket<LaneKey>,
    /// The job is held, or follows one that is, and so has to wait for those before it in other lanes.
    waits: bool,
}

fn turn_to_wait_for(job: &Job) -> Option<&Ticket<LaneKey>> {
    job.place.as_ref().filter(|place| place.waits).map(|place| &place.turn)
}

/// The jobs in here are bounded by the records that the bus hands out.
pub(crate) struct Lanes {
    waiting: Mutex<HashMap<LaneKey, VecDeque<Job>>>,
    /// By the key of the held lane.
    places: Sequencer<LaneKey>,
    ordinary_lookups: Semaphore,
}

impl Default for Lanes {
    fn default() -> Self {
        Self {
            waiting: Mutex::default(),
            places: Sequencer::default(),
            ordinary_lookups: Semaphore::new(MAX_ORDINARY_LOOKUPS),
        }
    }
}

impl Lanes {
    /// The next jobs of a lane. With none left, the lane is closed.
    fn next_run(&self, key: &LaneKey) -> Option<Vec<Job>> {
        let mut lanes = self.waiting.lock();
        let lane = lanes.get_mut(key)?;
        if lane.is_empty() {
            lanes.remove(key);
            return None;
        }
        // A job that waits starts a run, or it would wait for others of its own run.
        let together =
            1 + lane.iter().skip(1).take_while(|job| turn_to_wait_for(job).is_none()).take(MAX_RUN).count();
        let length = run_length(lane.iter().take(together).map(|job| job.letter().content_bytes()));
        Some(lane.drain(..length).collect())
    }
}

enum Way {
    Direct(Box<Binding>),
    /// The client is not logged on, or earlier letters wait for it.
    Mailbox,
    /// Earlier letters are still held for the user.
    Held,
}

impl Fanout {
    pub(crate) fn enqueue(self: &Arc<Self>, user: &str, client: &str, mut job: Job) {
        let key = LaneKey {
            sender: job.letter().sender.clone(),
            rank: job.letter().rank(),
            user: user.into(),
            client: client.into(),
        };
        let mut lanes = self.lanes.waiting.lock();
        if job.holds {
            let held = LaneKey { client: HELD.into(), ..key.clone() };
            let waits = client == HELD || lanes.contains_key(&held);
            job.place = Some(Place { turn: self.lanes.places.enter(held), waits });
        }
        match lanes.entry(key) {
            Entry::Occupied(lane) => lane.into_mut().push_back(job),
            Entry::Vacant(lane) => {
                tokio::spawn(self.clone().work(lane.key().clone()));
                lane.insert([job].into());
            }
        }
    }

    async fn work(self: Arc<Self>, key: LaneKey) {
        while let Some(jobs) = self.lanes.next_run(&key) {
            if let Some(turn) = jobs.first().and_then(turn_to_wait_for) {
                turn.wait().await;
            }
            let waited = jobs.first().map_or(Duration::ZERO, |job| job.queued_at.elapsed());
            let holds = jobs.iter().any(|job| job.holds);
            let way = retry("look a client up", || self.find_way(&key, holds)).await;
            let now = Timestamp::now();
            // A client that takes letters more slowly than they come must not keep the bus's records in hand.
            let keeps_up = key.rank.is_urgent() || jobs.iter().all(|job| job.queued_at.elapsed() < PATIENCE);
            let is_fresh = jobs.iter().all(|job| job.letter().expires_at > now.0);
            let (client, left, delay) = match way {
                Way::Direct(binding) if keeps_up && is_fresh => {
                    let (left, delay) = self.offer(&key, *binding, jobs, waited).await;
                    (key.client.as_str(), left, delay)
                }
                Way::Direct(_) | Way::Mailbox => (key.client.as_str(), jobs, Duration::ZERO),
                Way::Held => (HELD, jobs, Duration::ZERO),
            };
            if !left.is_empty() {
                Box::pin(self.park(&key.user, client, left, delay)).await;
            }
        }
    }

    async fn find_way(&self, key: &LaneKey, holds: bool) -> Result<Way, StoreError> {
        if key.client == HELD {
            return Ok(Way::Held);
        }
        let _permit =
            if key.rank.is_urgent() { None } else { self.lanes.ordinary_lookups.acquire().await.ok() };
        // In this order, because letters move from the held mailbox to the client's.
        if holds && self.has_earlier(&key.user, HELD, key.rank).await? {
            return Ok(Way::Held);
        }
        let bindings = keys::ingress::bindings(&key.user);
        let (bindings, has_earlier) =
            try_join!(self.store.read(&bindings), self.has_earlier(&key.user, &key.client, key.rank))?;
        let binding = bindings.of_client(&key.client, Timestamp::now()).filter(|_| !has_earlier);
        Ok(binding.map_or(Way::Mailbox, |binding| Way::Direct(binding.clone().into())))
    }

    /// Returns the jobs that are left, and how long to wait before trying them again.
    async fn offer(
        self: &Arc<Self>,
        key: &LaneKey,
        binding: Binding,
        jobs: Vec<Job>,
        waited: Duration,
    ) -> (Vec<Job>, Duration) {
        let letters: Vec<_> = jobs.iter().map(|job| job.parcel.letter.clone()).collect();
        let run = Run {
            user: key.user.clone(),
            binding: Some(binding),
            patience_ms: PATIENCE.as_millis() as u64,
            traceparent: jobs.first().map_or("", |job| job.parcel.span.traceparent()).into(),
            unhindered_since: letters
                .first()
                .filter(|_| !key.rank.is_urgent())
                .map_or(0, |letter| (Timestamp(letter.accepted_at) + waited).0),
            ..Run::default()
        };
        let handovers = self.ingress.deliver(run, &letters).await;
        let delay = if handovers.contains(&Handover::Unreachable) { FIRST_RETRY } else { Duration::ZERO };
        let mut left = Vec::new();
        for (job, handover) in jobs.into_iter().zip(handovers) {
            match handover {
                Handover::Delivered => {
                    self.ledger.delivered(job.letter(), &key.user, &job.parcel.span);
                    self.confirm_for_peer(job.letter()).await;
                    job.finish();
                }
                Handover::Refused => self.fail(job, &key.user, &key.client, FailureReason::Refused),
                Handover::Unreachable | Handover::Unspecified => left.push(job),
            }
        }
        (left, delay)
    }
}
