//! Letters that wait for a client. Any process may fill a mailbox; a timer's lease lets one at a time drain it.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use mcdata_contracts::keys::{self, client_name, split_client_name};
use mcdata_platform::{
    Outage, retry,
    store::{Change, Pushed, StoreError},
    telemetry::Span,
};
use mcdata_proto::{
    Rank, Timestamp,
    internal::{Binding, Bindings, FailureReason, Handover, Letter, MailboxEntry, Run},
};
use tokio::time::timeout;
use tonic::Status;

use crate::{
    Fanout, MAX_RUN, PATIENCE,
    job::{Job, Parcel},
    ledger::Target,
    run_length,
};

pub(crate) const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
const LONGEST_URGENT_RETRY: Duration = Duration::from_secs(2);
/// A letter stays this long past its expiry, so that the expiry is recorded even after an outage.
const RECORDING_GRACE: Duration = Duration::from_secs(3600);
/// A mailbox waits this long for a failure to be recorded. Then it turns to its other letters, and tries again.
const RECORDING_WAIT: Duration = Duration::from_secs(2);

/// An entry whose letter has been read.
struct Waiting {
    entry: MailboxEntry,
    letter: Arc<Letter>,
    span: Span,
}

impl Fanout {
    /// Whether a letter of this rank would overtake one that is waiting.
    pub(crate) async fn has_earlier(&self, user: &str, client: &str, rank: Rank) -> Result<bool, StoreError> {
        let first = self.store.queue_peek(&keys::fanout::mailbox(user, client), 1).await?;
        Ok(first.first().is_some_and(|(waiting, _)| *waiting >= rank.0))
    }

    /// Puts jobs of one rank in a mailbox, in order. The first attempt at them is made after `delay`.
    pub(crate) async fn park(self: &Arc<Self>, user: &str, client: &str, jobs: Vec<Job>, delay: Duration) {
        join_all(jobs.iter().map(|job| self.store_letter(&job.parcel))).await;
        let letters: Vec<_> = jobs.iter().map(|job| (job.letter(), job.client_count)).collect();
        let push = || self.store.replicated(self.push(user, client, &letters, delay));
        let outcomes = retry("put letters in a mailbox", push).await;
        for (job, outcome) in jobs.into_iter().zip(outcomes) {
            if outcome == Pushed::Full {
                if job.parcel.is_for_one {
                    let key = keys::fanout::waiting_letter(job.letter().delivery_id());
                    // If this fails, the letter expires later.
                    let _ = self.store.update(&key, |_| (Change::Delete, ())).await;
                }
                self.fail(job, user, client, FailureReason::MailboxFull);
            } else {
                self.ledger.parked(job.letter(), user, &job.parcel.span);
                job.finish();
            }
        }
    }

    async fn store_letter(&self, parcel: &Parcel) {
        let key = keys::fanout::waiting_letter(parcel.letter.delivery_id());
        let put = || self.store.replicated(self.store.put(&key, &*parcel.letter, lifetime(&parcel.letter)));
        parcel.stored.get_or_init(|| retry("store a letter", put)).await;
    }

    /// `letters` are of one rank, each with its client count. Pushing one twice changes nothing.
    async fn push(
        &self,
        user: &str,
        client: &str,
        letters: &[(&Letter, u32)],
        delay: Duration,
    ) -> Result<Vec<Pushed>, StoreError> {
        let Some((last, _)) = letters.last() else { return Ok(Vec::new()) };
        let entry = |(letter, client_count): &(&Letter, u32)| MailboxEntry {
            delivery_id: letter.delivery_id().into(),
            accepted_at: letter.accepted_at,
            expires_at: letter.expires_at,
            client_count: *client_count,
            bytes: letter.content_bytes() as u32,
        };
        let entries: Vec<_> = letters.iter().map(entry).collect();
        // Ordinary letters can fill only half of it, so they never keep an urgent one out.
        let limit = last.terms().mailbox_capacity as usize * if last.rank().is_urgent() { 2 } else { 1 };
        let mailbox = keys::fanout::mailbox(user, client);
        let outcomes =
            self.store.queue_push(&mailbox, last.rank().0, &entries, limit, lifetime(last)).await?;
        // Whoever pushed the first entry sets the timer. One that is already there may be our own, from an
        // attempt that got no further.
        if outcomes.iter().any(|outcome| matches!(outcome, Pushed::First | Pushed::AlreadyThere)) {
            self.mailbox_timers.set(&client_name(user, client), Timestamp::now() + delay).await?;
        }
        Ok(outcomes)
    }

    /// Tries at once whatever waits for a user who has just logged on.
    pub(crate) async fn wake_mailboxes(&self, user: &str, bindings: &Bindings) -> Result<(), StoreError> {
        let now = Timestamp::now();
        for client in
            bindings.live(now).map(|binding| binding.client.as_str()).chain([""]).collect::<Vec<_>>()
        {
            if self.has_earlier(user, client, Rank::default()).await? {
                self.mailbox_timers.set(&client_name(user, client), now).await?;
            }
        }
        Ok(())
    }

    /// Makes one attempt at the front of a mailbox, and says when to make the next.
    pub(crate) async fn drain(self: Arc<Self>, name: String) -> Result<Option<Timestamp>, Outage> {
        let (user, client) = split_client_name(&name);
        let mailbox = keys::fanout::mailbox(user, client);
        let mut front = self.store.queue_peek(&mailbox, MAX_RUN).await?;
        front.truncate(run_length(front.iter().map(|(_, entry)| entry.bytes as usize)));
        let now = Timestamp::now();
        let Some(retry_at) = next_attempt(&front, now) else { return Ok(None) };
        let bindings = self.store.read(&keys::ingress::bindings(user)).await?;
        let takers: Vec<_> = match client {
            "" => bindings.live(now).filter(|binding| binding.takes_sds()).collect(),
            _ => bindings.of_client(client, now).into_iter().collect(),
        };

        let (expired, current): (Vec<_>, Vec<_>) =
            front.into_iter().map(|(_, entry)| entry).partition(|entry| entry.expires_at <= now.0);
        let mut progress = !expired.is_empty();
        if let Some(first_taker) = takers.first() {
            let current = self.read_letters(user, client, current).await?;
            progress |= match client {
                "" => self.release_held(user, &takers, current).await?,
                _ => self.redeliver(user, first_taker, current).await?,
            };
        }
        // Last, so that no letter waits for disposition to record the others.
        let expired = self.read_letters(user, client, expired).await?;
        self.give_up(user, client, expired.iter().collect(), FailureReason::Expired).await?;
        Ok(Some(if progress { now } else { retry_at }))
    }

    /// Removes entries whose letter is gone, which takes an outage longer than the grace or a store that evicts.
    async fn read_letters(
        &self,
        user: &str,
        client: &str,
        entries: Vec<MailboxEntry>,
    ) -> Result<Vec<Waiting>, StoreError> {
        let keys = entries.iter().map(|entry| keys::fanout::waiting_letter(&entry.delivery_id)).collect();
        let (mut waiting, mut missing) = (Vec::new(), Vec::new());
        for (letter, entry) in self.store.get_many(keys).await?.into_iter().zip(entries) {
            match letter {
                Some(letter) => {
                    let span = Span::start("fanout.drain", &letter.traceparent);
                    waiting.push(Waiting { entry, letter: Arc::new(letter), span });
                }
                None => missing.push(entry),
            }
        }
        self.store.queue_remove(&keys::fanout::mailbox(user, client), &missing).await?;
        missing.iter().for_each(|entry| self.ledger.missing(user, &entry.delivery_id));
        Ok(waiting)
    }

    /// Returns whether to try again at once.
    async fn redeliver(&self, user: &str, binding: &Binding, waiting: Vec<Waiting>) -> Result<bool, Outage> {
        let run = Run {
            user: user.into(),
            binding: Some(binding.clone()),
            patience_ms: PATIENCE.as_millis() as u64,
            traceparent: waiting.first().map_or("", |item| item.span.traceparent()).into(),
            ..Run::default()
        };
        let letters: Vec<_> = waiting.iter().map(|item| item.letter.clone()).collect();
        let handovers = self.ingress.deliver(run, &letters).await;
        let with = |wanted| {
            waiting
                .iter()
                .zip(&handovers)
                .filter(move |(_, handover)| **handover == wanted)
                .map(|(item, _)| item)
        };
        for item in with(Handover::Delivered).collect::<Vec<_>>() {
            self.confirm_for_peer(&item.letter).await;
        }
        self.remove(user, &binding.client, with(Handover::Delivered).collect()).await?;
        with(Handover::Delivered).for_each(|item| self.ledger.delivered(&item.letter, user, &item.span));
        self.give_up(user, &binding.client, with(Handover::Refused).collect(), FailureReason::Refused)
            .await?;
        Ok(!handovers.contains(&Handover::Unreachable))
    }

    /// Moves held letters to the mailboxes of the clients that are now logged on.
    async fn release_held(
        &self,
        user: &str,
        takers: &[&Binding],
        held: Vec<Waiting>,
    ) -> Result<bool, Outage> {
        for of_one_rank in held.chunk_by(|one, next| one.letter.rank() == next.letter.rank()) {
            let letters: Vec<_> =
                of_one_rank.iter().map(|item| (&*item.letter, takers.len() as u32)).collect();
            for Binding { client, .. } in takers {
                let outcomes = self.push(user, client, &letters, Duration::ZERO).await?;
                for ((letter, client_count), outcome) in letters.iter().zip(outcomes) {
                    if outcome == Pushed::Full {
                        let target = Target { user, client, client_count: *client_count };
                        self.record_failure(letter, target, FailureReason::MailboxFull, &Span::default())
                            .await?;
                    }
                }
            }
            self.remove(user, "", of_one_rank.iter().collect()).await?;
        }
        Ok(true)
    }

    async fn give_up(
        &self,
        user: &str,
        client: &str,
        items: Vec<&Waiting>,
        reason: FailureReason,
    ) -> Result<(), Outage> {
        let record = async |Waiting { entry, letter, span }: &Waiting| {
            let target = Target { user, client, client_count: entry.client_count };
            let outcome = timeout(RECORDING_WAIT, self.record_failure(letter, target, reason, span)).await;
            outcome.unwrap_or_else(|_| Err(Status::deadline_exceeded("disposition is slow").into()))
        };
        let mut recordings = Vec::new();
        for item in &items {
            recordings.push(record(item));
        }
        let outcomes = join_all(recordings).await;
        let recorded = items.iter().zip(&outcomes).filter(|(_, outcome)| outcome.is_ok());
        let recorded = recorded.map(|(item, _)| *item).collect();
        self.remove(user, client, recorded).await?;
        outcomes.into_iter().collect()
    }

    async fn remove(&self, user: &str, client: &str, items: Vec<&Waiting>) -> Result<(), StoreError> {
        let entries: Vec<_> = items.into_iter().map(|item| item.entry.clone()).collect();
        self.store.queue_remove(&keys::fanout::mailbox(user, client), &entries).await
    }
}

fn lifetime(letter: &Letter) -> Duration {
    Timestamp::now().until(Timestamp(letter.expires_at)) + RECORDING_GRACE
}

/// When to try again if this attempt fails: the longer the first letter has waited, the later, but no later
/// than the next expiry. `None` for an empty mailbox.
fn next_attempt(front: &[(u16, MailboxEntry)], now: Timestamp) -> Option<Timestamp> {
    let (rank, first) = front.first()?;
    let longest = if Rank(*rank).is_urgent() { LONGEST_URGENT_RETRY } else { LONGEST_RETRY };
    let backoff = (Timestamp(first.accepted_at).until(now) / 2).clamp(FIRST_RETRY, longest);
    front.iter().map(|(_, entry)| Timestamp(entry.expires_at)).chain([now + backoff]).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retries_slow_down_but_never_pass_an_expiry_and_stay_quick_for_an_emergency() {
        let delay = |rank, waited: u64| {
            let entry = MailboxEntry { expires_at: 1_000_000, ..MailboxEntry::default() };
            next_attempt(&[(rank, entry)], Timestamp(waited)).unwrap().0 - waited
        };
        assert_eq!([0, 10_000, 500_000, 999_900].map(|waited| delay(0, waited)), [1000, 5000, 30_000, 100]);
        assert_eq!(delay(0x200, 500_000), 2000);
        assert_eq!(next_attempt(&[], Timestamp(0)), None);
    }
}
