//! Tells fanout which clients have heard a group's emergency, imminent peril, alert or cancellation in the session.
//!
//! Fanout sends the notice to those that have not, and corrects those that heard something out of date.

use std::{sync::Arc, time::Duration};

use mcdata_contracts::Post;
use mcdata_model::{Client, Envelope, Letter};
use mcdata_platform::bus::Bus;
use tokio::{sync::mpsc, time::sleep};

/// How long the first client waits for others, so that a large group needs few records.
const BATCH_DELAY: Duration = Duration::from_millis(50);
/// A client beyond this is not recorded, so it gets the notice from fanout as well.
const MAX_QUEUED: usize = 65_536;
const MAX_PER_RECORD: usize = 4096;
const MAX_ATTEMPTS: u32 = 5;
const RETRY_DELAY: Duration = Duration::from_secs(1);

type Heard = (Arc<Letter>, Client);

/// Where the members' tasks note what their clients have heard.
pub(super) struct HeardQueue(mpsc::Sender<Heard>);

/// Publishes what is in a [`HeardQueue`].
pub(super) struct HeardPublisher {
    queue: mpsc::Receiver<Heard>,
    bus: Bus,
    traceparent: String,
}

pub(super) fn queue(bus: &Bus, traceparent: &str) -> (HeardQueue, HeardPublisher) {
    let (sender, queue) = mpsc::channel(MAX_QUEUED);
    (HeardQueue(sender), HeardPublisher { queue, bus: bus.clone(), traceparent: traceparent.into() })
}

impl HeardQueue {
    /// Notes that a client has accepted a request with the indicators of `notice`, if there is one.
    pub(super) fn note(&self, notice: Option<&Arc<Letter>>, client: &Client) {
        if let Some(notice) = notice {
            let _ = self.0.try_send((notice.clone(), client.clone()));
        }
    }
}

impl HeardPublisher {
    /// Runs until the queue has been dropped and is empty. Each client's notices keep their order.
    pub(super) async fn run(mut self) {
        while let Some(first) = self.queue.recv().await {
            sleep(BATCH_DELAY).await;
            let queued = std::iter::from_fn(|| self.queue.try_recv().ok());
            let batch: Vec<Heard> = std::iter::once(first).chain(queued).take(MAX_PER_RECORD).collect();
            for run in batch.chunk_by(|one, next| Arc::ptr_eq(&one.0, &next.0)) {
                let heard = run.iter().map(|(_, client)| client.clone().into()).collect();
                self.publish(&Envelope { heard, ..Envelope::new(Letter::clone(&run[0].0), Vec::new()) })
                    .await;
            }
        }
    }

    async fn publish(&self, envelope: &Envelope) {
        for attempt in 1..=MAX_ATTEMPTS {
            match self.bus.post(envelope, &self.traceparent).await {
                Ok(()) => return,
                Err(error) if attempt == MAX_ATTEMPTS => {
                    tracing::warn!(%error, "could not record who has heard a notice in a session");
                }
                Err(_) => sleep(RETRY_DELAY).await,
            }
        }
    }
}
