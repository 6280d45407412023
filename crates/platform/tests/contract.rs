//! What services may rely on, checked on both back ends. `make test` starts the real servers.
#![cfg(test)]

use std::{
    env,
    time::{Duration, SystemTime},
};

use mcdata_platform::{
    bus::{Bus, Consumer, KafkaConfig, Record, Topic},
    store::{
        Change, Flow, JournalKey, LogKey, MapKey, MeterKey, Push, Pushed, QueueKey, RecordKey, RedisConfig,
        Selection, Size, Store, TimerKey, Topology,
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
        a_queue_is_read_by_flow_and_knows_its_largest,
        a_copy_is_made_only_of_what_the_source_still_has,
        a_shared_record_goes_with_its_last_holder,
        a_meter_adds_up_what_has_not_ended,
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
    let record = |name: &str| RecordKey::<u64>::new(format!("{{record-{name}}}"));
    let map = |name: &str| MapKey::<u64>::new(format!("map-{name}"));
    let queue = |name: &str| QueueKey::<u64>::new(format!("{{queue-{name}}}"));
    store.put(&record("put"), &1, BRIEF).await.unwrap();
    store.swap(&record("swap"), None, Change::Put(1, Some(BRIEF))).await.unwrap();
    for (name, lifetime) in [("brief", BRIEF), ("long", LONG), ("long", BRIEF)] {
        store.map_put(&map(name), vec![("field".into(), 1)], Some(lifetime)).await.unwrap();
        store
            .queue_push(&[queue(name)], None, &[(1, 1)], &Push { lifetime, ..to_flow(0, 1, 9) })
            .await
            .unwrap();
        store.share(&record(name), &1, &["holder".into()], lifetime).await.unwrap();
    }
    sleep(BRIEF * 3).await;
    assert_eq!(store.get_many(vec![record("put"), record("swap")]).await.unwrap(), [None, None]);
    for (name, left) in [("brief", 0), ("long", 1)] {
        assert_eq!(store.map_all(&map(name)).await.unwrap().len(), left);
        assert_eq!(front(&store, &queue(name), &[], 9, 9).await.len(), left);
        assert_eq!(store.get(&record(name)).await.unwrap().iter().count(), left);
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
    for (at, value, kept) in [(10, 4, 4), (9, 5, 4), (10, 6, 6), (1 << 45, 7, 7), ((1 << 45) - 1, 8, 7)] {
        store.map_put_latest(&key, vec![("a".into(), at, value)], None).await.unwrap();
        assert_eq!(store.map_get(&key, "a").await.unwrap(), Some(kept), "the latest time wins");
    }
}

fn to_flow(priority: u16, id: u64, count: usize) -> Push {
    let limit = Size { count, weight: 100 };
    Push { flow: Flow { priority, id }, note: "note".into(), limit, band: 0..=255, lifetime: LONG }
}

/// Each value weighs as much as it is.
async fn push(store: &Store, name: &str, values: &[u64], how: Push) -> Vec<Pushed> {
    let values: Vec<_> = values.iter().map(|value| (*value, *value)).collect();
    store.queue_push(&[QueueKey::new(name.into())], None, &values, &how).await.unwrap().remove(0).0
}

/// The priorities and values at the front.
async fn front(
    store: &Store,
    key: &QueueKey<u64>,
    skip: &[Flow],
    per_flow: usize,
    limit: usize,
) -> Vec<(u16, u64)> {
    let selection = Selection { band: 0..=u16::MAX, skip: skip.to_vec(), per_flow, limit };
    let values = store.queue_read(key, &selection).await.unwrap().values;
    values.into_iter().map(|queued| (queued.flow.priority, queued.value)).collect()
}

async fn a_queue_orders_by_priority_then_arrival(store: Store) {
    use Pushed::{AlreadyThere, Behind, First, Full};
    let key = QueueKey::<u64>::new("{queue}".into());
    let push = async |priority, values: &[u64], limit| {
        push(&store, "{queue}", values, to_flow(priority, 1, limit)).await
    };
    assert_eq!(push(0, &[9, 3, 9, 7, 1], 3).await, [First, Behind, AlreadyThere, Behind, Full]);
    assert_eq!(push(767, &[8, 2, 91], 9).await, [First, Behind, Full]);
    assert_eq!(push(1, &[500], 9).await, [First], "an empty flow takes any weight");
    assert_eq!(store.queue_remove(&key, &[9, 8, 4]).await.unwrap(), 2);
    assert_eq!(push(0, &[9], 9).await, [Behind]);
    let all = [(767, 2), (1, 500), (0, 3), (0, 7), (0, 9)];
    assert_eq!(front(&store, &key, &[], 9, 9).await, all);
    assert_eq!(store.queue_length(&key).await.unwrap(), 5);
    assert_eq!(front(&store, &key, &[], 9, 2).await, all[..2]);
    assert_eq!(store.queue_first(&key).await.unwrap(), Some(all[0]));
}

async fn a_queue_is_read_by_flow_and_knows_its_largest(store: Store) {
    let key = QueueKey::<u64>::new("{queue}".into());
    for (priority, id, values) in
        [(0, u64::MAX, &[1, 2][..]), (0, 7, &[3, 4, 5]), (0, u64::MAX, &[6]), (9, 7, &[50]), (300, 7, &[8])]
    {
        push(&store, "{queue}", values, to_flow(priority, id, 9)).await;
    }
    assert_eq!(front(&store, &key, &[], 1, 9).await, [(300, 8), (9, 50), (0, 1), (0, 3)]);
    let skip = [Flow { priority: 300, id: 7 }, Flow { priority: 0, id: u64::MAX }];
    assert_eq!(front(&store, &key, &skip, 9, 3).await, [(9, 50), (0, 3), (0, 4)]);
    let band = store
        .queue_read(&key, &Selection { band: 0..=255, skip: vec![], per_flow: 1, limit: 1 })
        .await
        .unwrap();
    assert_eq!((band.size, band.has_higher), (Size { count: 7, weight: 71 }, true));
    assert_eq!((band.values[0].flow, &band.values[0].note[..]), (Flow { priority: 9, id: 7 }, &b"note"[..]));

    let largest = async || {
        let tails = store.queue_largest(&key, 0..=255, 2, 2).await.unwrap().1.into_iter();
        tails
            .map(|(size, newest)| (size.weight, newest.iter().map(|queued| queued.value).collect()))
            .collect::<Vec<(_, Vec<_>)>>()
    };
    assert_eq!(largest().await, [(12, vec![5, 4]), (9, vec![6, 2])]);
    store.queue_remove(&key, &[3, 4, 5]).await.unwrap();
    assert_eq!(largest().await, [(9, vec![6, 2]), (50, vec![50])]);
    assert_eq!(store.queue_largest(&key, 0..=255, 1, 1).await.unwrap().0, Size { count: 4, weight: 59 });
    for (band, id, expected) in
        [(0..=0, Some(7), false), (9..=9, Some(7), true), (1..=8, None, false), (256..=999, None, true)]
    {
        assert_eq!(store.queue_has(&key, band, id).await.unwrap(), expected);
    }
}

async fn a_copy_is_made_only_of_what_the_source_still_has(store: Store) {
    use Pushed::{AlreadyThere, Behind, First, NotInSource};
    let key = |name: &str| QueueKey::<u64>::new(format!("{{slot}}{name}"));
    push(&store, "{slot}source", &[2], to_flow(0, 1, 9)).await;
    push(&store, "{slot}a", &[1], to_flow(0, 2, 9)).await;
    let copied = store
        .queue_push(&[key("a"), key("b")], Some(&key("source")), &[(1, 1), (2, 2)], &to_flow(0, 1, 9))
        .await;
    let size = |count, weight| Size { count, weight };
    assert_eq!(
        copied.unwrap(),
        [(vec![AlreadyThere, First], size(2, 3)), (vec![NotInSource, First], size(1, 2))]
    );

    push(&store, "{slot}source", &[3, 4], to_flow(0, 1, 9)).await;
    for (values, expected) in [(&[(4, 4)][..], &[NotInSource][..]), (&[(3, 3), (4, 4)], &[Behind, Behind])] {
        let copied = store.queue_push(&[key("a")], Some(&key("source")), values, &to_flow(0, 1, 9)).await;
        assert_eq!(copied.unwrap()[0].0, expected, "no copy overtakes another");
    }
}

async fn a_shared_record_goes_with_its_last_holder(store: Store) {
    let (key, [a, b]) = (RecordKey::<u64>::new("{shared}".into()), ["a", "b"].map(|name| [name.to_owned()]));
    assert_eq!(store.share(&key, &1, &a, LONG).await.unwrap(), 1);
    assert_eq!(store.share(&key, &2, &b, LONG).await.unwrap(), 2);
    for _ in 0..2 {
        assert_eq!((store.unshare(&key, &a).await.unwrap(), store.get(&key).await.unwrap()), (1, Some(1)));
    }
    assert_eq!((store.unshare(&key, &b).await.unwrap(), store.get(&key).await.unwrap()), (0, None));

    // Whoever writes it plainly, before or after, is a holder that is not listed.
    store.share(&key, &3, &a, LONG).await.unwrap();
    store.put(&key, &3, LONG).await.unwrap();
    for _ in 0..2 {
        assert_eq!((store.unshare(&key, &a).await.unwrap(), store.get(&key).await.unwrap()), (0, Some(3)));
        store.share(&key, &3, &a, LONG).await.unwrap();
    }
}

async fn a_meter_adds_up_what_has_not_ended(store: Store) {
    let key = MeterKey("{meter}".into());
    for (name, value, lifetime) in [("a", 1, LONG), ("a", 2, BRIEF), ("b", 10, LONG), ("c", 100, BRIEF)] {
        store.meter_put(&key, name, value, lifetime).await.unwrap();
    }
    // A meter goes by the system's clock, which a paused test does not move.
    std::thread::sleep(2 * BRIEF);
    assert_eq!(store.meter_sum(&key).await.unwrap(), 12);
    for (name, value, sum) in [("b", 5, 7), ("c", 100, 7), ("a", 0, 5), ("a", 9, 5), ("b", 0, 0)] {
        store.meter_update(&key, name, value).await.unwrap();
        assert_eq!(store.meter_sum(&key).await.unwrap(), sum);
    }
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
