//! What services may rely on, checked on both back ends. `make test` starts the real servers.
#![cfg(test)]

use std::{
    env,
    time::{Duration, SystemTime},
};

use mcdata_platform::{
    bus::{Bus, Consumer, KafkaConfig, Record, Topic},
    store::{
        Change, JournalKey, LogKey, MapKey, Pushed, QueueKey, RecordKey, RedisConfig, Store, TimerKey,
        Topology,
    },
};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

const LONG: Duration = Duration::from_secs(60);
const BRIEF: Duration = Duration::from_millis(50);

fn time(millis: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(millis)
}

fn namespace() -> String {
    format!("contract-{}", uuid::Uuid::new_v4().simple())
}

fn redis() -> Store {
    let url = env::var("MCDATA_TEST_REDIS").unwrap_or("redis://127.0.0.1:16379".into());
    let is_cluster = env::var_os("MCDATA_TEST_REDIS_CLUSTER").is_some();
    let topology = if is_cluster { Topology::Cluster } else { Topology::Standalone };
    Store::redis_with(&RedisConfig { url, topology, ..RedisConfig::default() }, &namespace()).unwrap()
}

async fn kafka(partitions: u16) -> Bus {
    let brokers = env::var("MCDATA_TEST_KAFKA").unwrap_or("127.0.0.1:19092".into());
    let bus = Bus::kafka(KafkaConfig { brokers, namespace: namespace(), partitions, consumer_group: "test" })
        .unwrap();
    let created = async {
        while bus.check().await.is_err() {
            sleep(BRIEF).await;
        }
    };
    timeout(LONG, created).await.expect("Kafka is not there");
    bus
}

/// Runs each case on the in-process back end, with virtual time if asked, and on the real one.
macro_rules! contract {
    ($module:ident, $paused:literal, $embedded:expr, $real:expr, [$($case:ident),* $(,)?]) => {
        mod $module {
            mod embedded {
                use crate::*;
                $(#[tokio::test(start_paused = $paused)]
                async fn $case() {
                    crate::$case($embedded).await;
                })*
            }

            mod real {
                use crate::*;
                $(#[tokio::test]
                #[ignore = "needs Kafka and Redis"]
                async fn $case() {
                    crate::$case($real).await;
                })*
            }
        }
    };
}

contract!(
    store,
    true,
    Store::in_memory(),
    redis(),
    [
        a_swap_needs_the_current_version,
        concurrent_updates_all_count,
        the_first_creator_wins,
        things_expire_and_a_lifetime_is_never_shortened,
        a_map_holds_fields,
        a_queue_orders_by_priority_then_arrival,
        a_journal_numbers_and_forgets,
        a_log_is_read_newest_first_and_forgets_the_old,
        a_timer_has_one_holder_at_a_time,
        a_timer_set_during_its_lease_is_not_lost,
    ]
);

contract!(
    bus,
    false,
    Bus::in_memory(),
    kafka(3).await,
    [
        records_of_one_key_keep_their_order_and_their_trace,
        lag_counts_from_the_oldest_unfinished_record,
        the_next_consumer_starts_at_the_oldest_unfinished_record,
        a_backlog_is_handed_out_within_bounds_and_topics_are_apart,
    ]
);

async fn a_swap_needs_the_current_version(store: Store) {
    let key = RecordKey::<u64>::new("record".into());
    assert!(store.swap(&key, None, Change::Put(0, None)).await.unwrap());
    assert!(!store.swap(&key, None, Change::Put(2, None)).await.unwrap());
    let (first, value) = store.get_versioned(&key).await.unwrap().unwrap();
    assert_eq!(value, 0);
    assert!(store.swap(&key, Some(first), Change::Put(0, None)).await.unwrap());
    assert!(!store.swap(&key, Some(first), Change::Delete).await.unwrap(), "the same value is a new version");
    let (second, _) = store.get_versioned(&key).await.unwrap().unwrap();
    assert!(store.swap(&key, Some(second), Change::Delete).await.unwrap());
    assert_eq!(store.get(&key).await.unwrap(), None);
}

async fn concurrent_updates_all_count(store: Store) {
    let key = RecordKey::<u64>::new("counter".into());
    let updates = (0..30).map(|_| store.update(&key, |count| (Change::Put(count + 1, None), ())));
    futures::future::try_join_all(updates).await.unwrap();
    assert_eq!(store.read(&key).await.unwrap(), 30);
}

async fn the_first_creator_wins(store: Store) {
    let key = |name: &str| RecordKey::<u64>::new(name.into());
    assert_eq!(store.create(&key("a"), &1, LONG).await.unwrap(), None);
    assert_eq!(store.create(&key("a"), &2, LONG).await.unwrap(), Some(1));
    assert_eq!(store.get_many(vec![key("b"), key("a")]).await.unwrap(), [None, Some(1)]);
}

async fn things_expire_and_a_lifetime_is_never_shortened(store: Store) {
    let record = |name: &str| RecordKey::<u64>::new(format!("record-{name}"));
    let map = |name: &str| MapKey::<u64>::new(format!("map-{name}"));
    let queue = |name: &str| QueueKey::<u64>::new(format!("queue-{name}"));
    store.put(&record("put"), &1, BRIEF).await.unwrap();
    store.swap(&record("swap"), None, Change::Put(1, Some(BRIEF))).await.unwrap();
    for (name, lifetime) in [("brief", BRIEF), ("long", LONG), ("long", BRIEF)] {
        store.map_put(&map(name), vec![("field".into(), 1)], Some(lifetime)).await.unwrap();
        store.queue_push(&queue(name), 0, &[1], 9, lifetime).await.unwrap();
    }
    sleep(BRIEF * 3).await;
    assert_eq!(store.get_many(vec![record("put"), record("swap")]).await.unwrap(), [None, None]);
    for (name, left) in [("brief", 0), ("long", 1)] {
        assert_eq!(store.map_all(&map(name)).await.unwrap().len(), left);
        assert_eq!(store.queue_peek(&queue(name), 9).await.unwrap().len(), left);
    }
}

async fn a_map_holds_fields(store: Store) {
    let key = MapKey::<u64>::new("map".into());
    assert_eq!(store.map_put(&key, vec![("a".into(), 1), ("b".into(), 0)], None).await.unwrap(), 2);
    assert_eq!(store.map_put(&key, vec![("a".into(), 3)], None).await.unwrap(), 2);
    assert_eq!(store.map_get(&key, "b").await.unwrap(), Some(0), "an empty encoding is still a value");
    store.map_remove(&key, &["b".into(), "c".into()]).await.unwrap();
    assert_eq!(store.map_get(&key, "b").await.unwrap(), None);
    assert_eq!(store.map_all(&key).await.unwrap(), [("a".to_owned(), 3)]);
}

async fn a_queue_orders_by_priority_then_arrival(store: Store) {
    use Pushed::{AlreadyThere, Behind, First, Full};
    let key = QueueKey::<u64>::new("queue".into());
    let push = async |priority, values: &[u64], limit| {
        store.queue_push(&key, priority, values, limit, LONG).await.unwrap()
    };
    assert_eq!(push(0, &[9, 3, 9, 7, 1], 3).await, [First, Behind, AlreadyThere, Behind, Full]);
    assert_eq!(push(767, &[8, 2], 9).await, [First, Behind]);
    assert_eq!(push(1, &[5], 9).await, [Behind]);
    store.queue_remove(&key, &[9, 8]).await.unwrap();
    assert_eq!(push(0, &[9], 9).await, [Behind]);
    let all = [(767, 2), (1, 5), (0, 3), (0, 7), (0, 9)];
    assert_eq!(store.queue_peek(&key, 9).await.unwrap(), all);
    assert_eq!(store.queue_length(&key).await.unwrap(), 5);
    assert_eq!(store.queue_peek(&key, 2).await.unwrap(), all[..2]);
}

async fn a_journal_numbers_and_forgets(store: Store) {
    let key = JournalKey::<u64>::new("journal".into());
    assert_eq!(store.journal_end(&key).await.unwrap(), 0);
    for value in [7, 32, 32, 0] {
        store.journal_append(&key, &value, 3).await.unwrap();
    }
    assert_eq!(store.journal_end(&key).await.unwrap(), 4);
    assert_eq!(store.journal_read(&key, 0).await.unwrap(), [(2, 32), (3, 32), (4, 0)]);
    assert_eq!(store.journal_read(&key, 3).await.unwrap(), [(4, 0)]);
}

async fn a_log_is_read_newest_first_and_forgets_the_old(store: Store) {
    let key = LogKey::<u64>::new("log".into());
    for (at, value) in [(1, 1), (70_000, 2), (50_000, 3), (70_000, 4), (80_000, 3)] {
        store.log_add(&key, time(at), &value, LONG).await.unwrap();
    }
    let read =
        async |until, skip, count| store.log_read(&key, time(0)..=time(until), skip, count).await.unwrap();
    let all = [(70_000, 4), (70_000, 2), (50_000, 3)].map(|(at, value)| (time(at), value));
    assert_eq!(read(u64::MAX, 0, 9).await, all);
    assert_eq!(read(70_000, 1, 1).await, all[1..2]);
    assert_eq!(read(69_999, 0, 9).await, all[2..]);
}

const TIMERS: TimerKey = TimerKey("contract");
const TERM: Duration = Duration::from_millis(100);

async fn leased(store: &Store, now: u64, limit: usize) -> Vec<String> {
    store.lease(&TIMERS, time(now), TERM, limit).await.unwrap().into_iter().map(|lease| lease.name).collect()
}

async fn a_timer_has_one_holder_at_a_time(store: Store) {
    for (name, at) in [("a", 30), ("b", 20), ("a", 10), ("b", 40), ("c", 5000)] {
        store.schedule(&TIMERS, name, time(at)).await.unwrap();
    }
    assert_eq!(leased(&store, 9, 9).await, [""; 0]);
    let first = store.lease(&TIMERS, time(20), TERM, 1).await.unwrap().remove(0);
    assert_eq!(first.name, "a");
    assert_eq!(store.timer_names(&TIMERS, 9).await.unwrap(), ["a", "b", "c"]);
    assert_eq!(store.timer_count(&TIMERS).await.unwrap(), 3);
    assert_eq!(leased(&store, 20, 9).await, ["b"]);
    assert_eq!(leased(&store, 119, 9).await, [""; 0]);
    assert_eq!(leased(&store, 120, 9).await, ["a", "b"], "leases run out");
    store.release(&TIMERS, &first, None).await.unwrap();
    assert_eq!(leased(&store, 220, 9).await, ["a", "b"], "a lapsed holder releases nothing");
}

async fn a_timer_set_during_its_lease_is_not_lost(store: Store) {
    store.schedule(&TIMERS, "a", time(10)).await.unwrap();
    let lease = store.lease(&TIMERS, time(10), TERM, 9).await.unwrap().remove(0);
    store.schedule(&TIMERS, "a", time(11)).await.unwrap();
    store.schedule(&TIMERS, "b", time(12)).await.unwrap();
    assert_eq!(leased(&store, 20, 1).await, ["b"], "a leased timer waits, and hides no other");
    store.release(&TIMERS, &lease, Some(time(90))).await.unwrap();
    let again = store.lease(&TIMERS, time(20), TERM, 9).await.unwrap().remove(0);
    store.release(&TIMERS, &again, None).await.unwrap();
    assert_eq!(leased(&store, 1000, 9).await, ["b"]);
}

async fn publish(bus: &Bus, topic: Topic, key: &str, numbers: std::ops::Range<u32>) {
    let publications =
        numbers.map(|n| bus.publish(topic, key, format!("{key}{n}").into(), &format!("trace-{key}")));
    futures::future::try_join_all(publications.collect::<Vec<_>>()).await.unwrap();
}

async fn next(consumer: &mut Consumer) -> Record {
    timeout(LONG, consumer.records.recv()).await.expect("no record came").unwrap()
}

async fn records_of_one_key_keep_their_order_and_their_trace(bus: Bus) {
    for key in ["a", "b", "c", "d"] {
        publish(&bus, Topic::Ordinary, key, 0..100).await;
    }
    let mut consumer = bus.consume(Topic::Ordinary, CancellationToken::new()).unwrap();
    let mut counts = std::collections::HashMap::new();
    for _ in 0..400 {
        let record = next(&mut consumer).await;
        let key = record.traceparent.strip_prefix("trace-").unwrap();
        let count: &mut u32 = counts.entry(key.to_owned()).or_default();
        assert_eq!(record.payload, format!("{key}{count}"));
        *count += 1;
    }
    assert!(consumer.membership.is_joined());
}

async fn the_next_consumer_starts_at_the_oldest_unfinished_record(bus: Bus) {
    publish(&bus, Topic::Ordinary, "a", 0..4).await;
    // For each consumer: the records it must see, and which of them it finishes.
    for (expected, finished) in [(0..4, &[0, 1, 3][..]), (2..5, &[2, 3, 4]), (5..6, &[])] {
        let stop = CancellationToken::new();
        let mut consumer = bus.consume(Topic::Ordinary, stop.clone()).unwrap();
        for number in expected.clone() {
            let record = next(&mut consumer).await;
            assert_eq!(record.payload, format!("a{number}"));
            if finished.contains(&number) {
                record.receipt.finish();
            }
        }
        stop.cancel();
        assert!(timeout(LONG, consumer.records.recv()).await.unwrap().is_none());
        publish(&bus, Topic::Ordinary, "a", expected.end..expected.end + 1).await;
    }
}

async fn a_backlog_is_handed_out_within_bounds_and_topics_are_apart(bus: Bus) {
    const WINDOW: u32 = 32_768;
    publish(&bus, Topic::Ordinary, "a", 0..WINDOW + 2).await;
    let [mut ordinary, mut urgent] =
        [Topic::Ordinary, Topic::Urgent].map(|topic| bus.consume(topic, CancellationToken::new()).unwrap());
    let mut in_hand = Vec::new();
    for _ in 0..WINDOW {
        in_hand.push(next(&mut ordinary).await);
    }
    publish(&bus, Topic::Urgent, "u", 0..1).await;
    assert_eq!(next(&mut urgent).await.payload, "u0");
    // Long enough for the consumer to pause its partitions.
    assert!(timeout(Duration::from_millis(1500), ordinary.records.recv()).await.is_err());
    in_hand.into_iter().for_each(|record| record.receipt.finish());
    assert_eq!(next(&mut ordinary).await.payload, format!("a{WINDOW}"));
}

#[tokio::test]
#[ignore = "needs Kafka and Redis"]
async fn a_consumer_that_joins_repeats_nothing() {
    let bus = kafka(4).await;
    let (sender, mut seen) = tokio::sync::mpsc::unbounded_channel();
    let start_consumer = |name: &'static str| {
        let (mut consumer, sender) =
            (bus.consume(Topic::Ordinary, CancellationToken::new()).unwrap(), sender.clone());
        tokio::spawn(async move {
            while let Some(record) = consumer.records.recv().await {
                let _ = sender.send((name, record.payload));
                tokio::spawn(async move {
                    sleep(BRIEF * 4).await;
                    record.receipt.finish();
                });
            }
        });
    };
    start_consumer("first");
    let (mut payloads, mut taken_by_second) = (std::collections::HashSet::new(), 0);
    for round in 0..2000 {
        for key in ["a", "b", "c", "d", "e", "f", "g", "h"] {
            publish(&bus, Topic::Ordinary, key, round..round + 1).await;
            let (consumer, payload) = timeout(LONG, seen.recv()).await.unwrap().unwrap();
            assert!(payloads.insert(payload), "a record came twice");
            taken_by_second += u32::from(consumer == "second");
        }
        match (round, taken_by_second) {
            (0, _) => start_consumer("second"),
            (_, 50..) => return,
            _ => {}
        }
    }
    panic!("the second consumer never got a share");
}

async fn lag_counts_from_the_oldest_unfinished_record(bus: Bus) {
    publish(&bus, Topic::Ordinary, "a", 0..5).await;
    let lag = async |topic| {
        // A broker that has just started needs a while to find a group's coordinator.
        let answered = async {
            loop {
                match bus.lag(topic).await {
                    Ok(lag) => return lag,
                    Err(_) => sleep(BRIEF).await,
                }
            }
        };
        timeout(LONG, answered).await.expect("the lag was never told")
    };
    assert_eq!([lag(Topic::Ordinary).await, lag(Topic::Urgent).await], [5, 0]);
    let stop = CancellationToken::new();
    let mut consumer = bus.consume(Topic::Ordinary, stop.clone()).unwrap();
    for finishes in [true, true, false, true, true] {
        let record = next(&mut consumer).await;
        if finishes {
            record.receipt.finish();
        }
    }
    stop.cancel();
    assert!(timeout(LONG, consumer.records.recv()).await.unwrap().is_none());
    assert_eq!(lag(Topic::Ordinary).await, 3);
}
