//! Measures what is waiting, on the bus and in mailboxes. Every process reports the whole system's figures.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use mcdata_contracts::keys::{self, split_client_name};
use mcdata_platform::{
    Outage, Platform,
    bus::{Bus, Topic},
    store::{Store, StoreError},
    telemetry::{Gauge, Gauges},
};
use mcdata_proto::Timestamp;
use tokio::time::sleep;

const INTERVAL: Duration = Duration::from_secs(5);
/// With more mailboxes than this, the figures are those of the ones that are next to be tried.
const MAX_MAILBOXES: usize = 5000;
const MAX_CONCURRENT_READS: usize = 32;

pub(crate) struct Backlog {
    bus: Bus,
    store: Store,
    lag: Gauges<1>,
    mailboxes: Gauge,
    letters: Gauge,
    deepest: Gauge,
    oldest: Gauge,
}

impl Backlog {
    pub(crate) fn new(Platform { bus, store, metrics, .. }: &Platform) -> Self {
        Self {
            bus: bus.clone(),
            store: store.clone(),
            lag: metrics.gauges("consumer_lag", "Records on the bus that fanout has not finished"),
            mailboxes: metrics.gauge("mailboxes", "Mailboxes in which letters wait"),
            letters: metrics.gauge("mailbox_letters", "Letters that wait in mailboxes"),
            deepest: metrics.gauge("mailbox_max_depth", "Letters in the fullest mailbox"),
            oldest: metrics
                .gauge("mailbox_max_age_seconds", "The longest wait of a letter at the front of a mailbox"),
        }
    }

    pub(crate) async fn keep_measuring(&self) {
        loop {
            // The readiness checks already report a dependency that is away.
            for outcome in [self.measure_mailboxes().await, self.measure_lag().await] {
                outcome.unwrap_or_else(|outage| tracing::debug!(%outage, "could not measure the backlog"));
            }
            sleep(INTERVAL).await;
        }
    }

    async fn measure_lag(&self) -> Result<(), Outage> {
        for topic in [Topic::Urgent, Topic::Ordinary] {
            let lag = self.bus.lag(topic).await?;
            self.lag.get_or_create(&[("topic", topic.into())]).set(lag as i64);
        }
        Ok(())
    }

    async fn measure_mailboxes(&self) -> Result<(), Outage> {
        let names = mcdata_contracts::mailbox_names(&self.store, MAX_MAILBOXES).await?;
        let measured: Vec<(usize, Duration)> = stream::iter(names)
            .map(|name| self.depth_and_age(name))
            .buffer_unordered(MAX_CONCURRENT_READS)
            .try_collect()
            .await?;
        let depths = measured.iter().map(|(depth, _)| *depth as i64).filter(|depth| *depth > 0);
        self.mailboxes.set(depths.clone().count() as i64);
        self.letters.set(depths.clone().sum());
        self.deepest.set(depths.max().unwrap_or(0));
        self.oldest.set(measured.iter().map(|(_, age)| age.as_secs() as i64).max().unwrap_or(0));
        Ok(())
    }

    async fn depth_and_age(&self, name: String) -> Result<(usize, Duration), StoreError> {
        let (user, client) = split_client_name(&name);
        let mailbox = keys::fanout::mailbox(user, client);
        let front = self.store.queue_first(&mailbox).await?;
        let age = front.map(|(_, entry)| Timestamp(entry.accepted_at).until(Timestamp::now()));
        Ok((self.store.queue_length(&mailbox).await?, age.unwrap_or_default()))
    }
}
