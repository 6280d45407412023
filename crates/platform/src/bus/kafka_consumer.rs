//! The bus on Kafka: consuming. A thread of its own polls, so that a rebalance can wait for records in hand.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use bytes::Bytes;
use rdkafka::{
    ClientConfig, ClientContext, Message, Offset, TopicPartitionList,
    consumer::{BaseConsumer, CommitMode, Consumer as _, ConsumerContext, Rebalance},
    error::KafkaResult,
    message::{BorrowedMessage, Headers},
};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::{
    Consumer, Membership, Record,
    kafka::TRACEPARENT,
    window::{HANDOVER_WAIT, Window},
};
use crate::telemetry::may_log_outage;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A full window is waited for this long. After that, fetching pauses and polling goes on, because a consumer
/// that stops polling is put out of its group.
const PAUSE_AFTER: Duration = Duration::from_secs(1);
/// How long a consumer that is stopping waits for its last position to be committed.
const LAST_COMMIT_WAIT: Duration = Duration::from_secs(5);
/// A dead consumer's partitions wait this long. It must also outlast the replacement of a dead coordinator,
/// or every consumer gives its own up, and then waits as long again for its former self to expire.
const SESSION_TIMEOUT: Duration = Duration::from_secs(11);
/// How long a rebalance, and so all delivery, waits for a member. A coordinator that has restarted can list former
/// members whose sessions never expire, and the default is five minutes.
const REJOIN_WAIT: Duration = Duration::from_secs(30);
// A live member may wait for room, then for its records, and then for a coordinator to take its commit.
const _: () = assert!(
    REJOIN_WAIT.as_secs() > PAUSE_AFTER.as_secs() + HANDOVER_WAIT.as_secs() + SESSION_TIMEOUT.as_secs()
);

pub(super) fn start(
    mut client: ClientConfig,
    topic: String,
    partition_count: Arc<AtomicU32>,
    stop: CancellationToken,
) -> KafkaResult<Consumer> {
    let membership = Membership::default();
    let context = Context { topic, partition_count, window: Arc::default(), membership: membership.clone() };
    let consumer: BaseConsumer<Context> = client
        .set("group.protocol", "classic")
        .set("partition.assignment.strategy", "cooperative-sticky")
        .set("session.timeout.ms", SESSION_TIMEOUT.as_millis().to_string())
        .set("max.poll.interval.ms", REJOIN_WAIT.as_millis().to_string())
        .set("heartbeat.interval.ms", "500")
        .set("auto.offset.reset", "earliest")
        .set("enable.auto.offset.store", "false")
        .set("auto.commit.interval.ms", "200")
        .set("fetch.queue.backoff.ms", "10")
        // A partition that has just been assigned waits for the fetch that is under way.
        .set("fetch.wait.max.ms", "200")
        .set("topic.metadata.refresh.interval.ms", "10000")
        .create_with_context(context)?;
    consumer.subscribe(&[&consumer.context().topic])?;
    let (sender, records) = mpsc::unbounded_channel();
    // Closing blocks while the brokers are away. It happens on this thread, which nothing joins.
    thread::spawn(move || {
        hand_out(&consumer, &sender, &stop);
        consumer.context().leave(&consumer);
        drop(consumer);
    });
    Ok(Consumer { records, membership })
}

fn hand_out(
    consumer: &BaseConsumer<Context>,
    records: &mpsc::UnboundedSender<Record>,
    stop: &CancellationToken,
) {
    let context = consumer.context();
    let (mut paused, mut stored_at) = (false, Instant::now());
    while !stop.is_cancelled() && !records.is_closed() {
        let has_room = context.window.has_room(if paused { Duration::ZERO } else { PAUSE_AFTER });
        if paused || !has_room {
            let apply = |all| if has_room { consumer.resume(&all) } else { consumer.pause(&all) };
            paused = consumer.assignment().and_then(apply).is_err() || !has_room;
        }
        match consumer.poll(POLL_INTERVAL) {
            Some(Ok(message)) => drop(records.send(context.record(&message))),
            Some(Err(error)) if may_log_outage() => {
                tracing::warn!(%error, topic = context.topic, "cannot consume")
            }
            _ => {}
        }
        if stored_at.elapsed() >= POLL_INTERVAL {
            stored_at = Instant::now();
            // This fails for a partition that has been taken away, whose next owner reads the records again.
            let _ =
                context.offsets(context.window.advanced()).map(|offsets| consumer.store_offsets(&offsets));
        }
    }
}

struct Context {
    topic: String,
    /// 0 until the first check of the topic.
    partition_count: Arc<AtomicU32>,
    window: Arc<Window>,
    membership: Membership,
}

impl Context {
    fn record(&self, message: &BorrowedMessage) -> Record {
        let payload = Bytes::copy_from_slice(message.payload().unwrap_or_default());
        let header =
            message.headers().and_then(|headers| headers.iter().find(|header| header.key == TRACEPARENT));
        let traceparent =
            String::from_utf8_lossy(header.and_then(|header| header.value).unwrap_or_default()).into();
        Record {
            receipt: self.window.admit(message.partition(), message.offset(), payload.len()),
            payload,
            traceparent,
            partition_count: Some(self.partition_count.load(Ordering::Relaxed)).filter(|count| *count > 0),
        }
    }

    fn offsets(&self, positions: Vec<(i32, i64)>) -> Option<TopicPartitionList> {
        let mut list = TopicPartitionList::new();
        for (partition, position) in positions {
            list.add_partition_offset(&self.topic, partition, Offset::Offset(position)).ok()?;
        }
        (list.count() > 0).then_some(list)
    }

    /// Finishes and commits first, so that the next owner repeats nothing and overtakes nothing.
    fn give_up(&self, consumer: &BaseConsumer<Self>, chosen: impl Fn(i32) -> bool) {
        let Some(offsets) = self.offsets(self.window.give_up(chosen, HANDOVER_WAIT)) else { return };
        // Stored as well, or the automatic commit on losing a partition would put an older position back.
        let _ = consumer.store_offsets(&offsets);
        if let Err(error) = consumer.commit(&offsets, CommitMode::Sync) {
            tracing::warn!(%error, topic = self.topic, "could not commit; some records may be read twice");
        }
    }

    /// Like [`Self::give_up`] for all partitions, but a stop can come in the middle of a rebalance. Kafka then
    /// refuses a commit and puts its sender out of the group, so this leaves it to the automatic one, which waits.
    fn leave(&self, consumer: &BaseConsumer<Self>) {
        let Some(offsets) = self.offsets(self.window.give_up(|_| true, HANDOVER_WAIT)) else { return };
        let _ = consumer.store_offsets(&offsets);
        let has_caught_up = |committed: TopicPartitionList| {
            let mut pairs = committed.elements().into_iter().zip(offsets.elements());
            pairs.all(|(committed, stored)| committed.offset().to_raw() >= stored.offset().to_raw())
        };
        let deadline = Instant::now() + LAST_COMMIT_WAIT;
        while Instant::now() < deadline {
            // Polling moves a rebalance on. The records that it yields are for the next owner.
            let next_look = Instant::now() + POLL_INTERVAL;
            while Instant::now() < next_look {
                drop(consumer.poll(POLL_INTERVAL));
            }
            if consumer.committed_offsets(offsets.clone(), LAST_COMMIT_WAIT).is_ok_and(has_caught_up) {
                return;
            }
        }
        tracing::warn!(topic = self.topic, "could not commit; some records may be read twice");
    }
}

impl ClientContext for Context {}

impl ConsumerContext for Context {
    fn pre_rebalance(&self, consumer: &BaseConsumer<Self>, rebalance: &Rebalance<'_>) {
        if let Rebalance::Revoke(partitions) = rebalance {
            if consumer.assignment_lost() {
                self.membership.set(false);
            }
            self.give_up(consumer, |number| partitions.find_partition(&self.topic, number).is_some());
        }
    }

    fn post_rebalance(&self, consumer: &BaseConsumer<Self>, rebalance: &Rebalance<'_>) {
        if let Rebalance::Assign(partitions) = rebalance {
            // A partition remembers having been paused under an earlier assignment.
            let _ = consumer.resume(partitions);
            self.membership.set(true);
        }
    }
}
