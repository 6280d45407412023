//! The contents of Redis and Kafka for one namespace. They are read and written without the product's code.

use std::{fs, time::Duration};

use base64::prelude::*;
use rdkafka::{
    ClientConfig, Message, Offset, TopicPartitionList,
    admin::{AdminClient, AdminOptions, NewTopic, TopicReplication},
    consumer::{BaseConsumer, Consumer},
    message::{Header, Headers, OwnedHeaders},
    producer::{FutureProducer, FutureRecord},
};
use redis::cmd;
use serde::{Deserialize, Serialize};

use super::{
    families::{Layout, family_of},
    fixture,
    times::{Shift, now_ms},
};
use crate::lab::{PATIENCE, kafka, redis};

/// Each topic, with its number of partitions.
const TOPICS: [(&str, i32); 3] = [("ordinary", 4), ("urgent", 4), ("dead-letter", 1)];

#[derive(Serialize, Deserialize)]
pub(super) struct Snapshot {
    /// When it was taken, in milliseconds since 1970.
    pub(super) taken_at: u64,
    pub(super) keys: Vec<Key>,
    pub(super) records: Vec<Record>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Key {
    /// The name has no namespace or `:v1:` before it.
    pub(super) name: String,
    ttl_ms: Option<u64>,
    /// Each value comes after its field in a hash, its score in a sorted set, or nothing in a string.
    pub(super) values: Vec<(String, Base64)>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) topic: String,
    partition: i32,
    key: Option<String>,
    headers: Vec<(String, String)>,
    pub(super) payload: Base64,
    /// Whether it was written after fanout had stopped. Only these records are restored.
    pub(super) is_unread: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Base64(String);

impl Base64 {
    fn of(bytes: &[u8]) -> Self {
        Self(BASE64_STANDARD.encode(bytes))
    }

    pub(super) fn bytes(&self) -> Vec<u8> {
        BASE64_STANDARD.decode(&self.0).unwrap()
    }
}

pub(super) fn redis_connection() -> redis::Connection {
    redis::Client::open(redis()).unwrap().get_connection().unwrap()
}

pub(super) fn kafka_config() -> ClientConfig {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", kafka());
    config
}

impl Snapshot {
    pub(super) fn load() -> Self {
        serde_json::from_slice(&fs::read(fixture("state.json")).unwrap()).unwrap()
    }

    /// Writes one line for each key and each record.
    pub(super) fn save(&self) {
        let text = serde_json::to_string(self).unwrap();
        let text = text.replace("{\"name\":", "\n{\"name\":").replace("{\"topic\":", "\n{\"topic\":");
        fs::write(fixture("state.json"), text + "\n").unwrap();
    }

    /// Records that were written at or after `unread_since` are marked as unread.
    pub(super) fn take(namespace: &str, unread_since: u64) -> Self {
        Self {
            taken_at: now_ms(),
            keys: read_keys(namespace),
            records: read_records(namespace, unread_since),
        }
    }

    /// Writes everything back, with its times moved as if the snapshot had been taken `age` ago.
    pub(super) async fn restore(&self, namespace: &str, age: Duration) {
        let shift = Shift { from: self.taken_at, to: now_ms() - age.as_millis() as u64 };
        self.restore_keys(namespace, shift);
        self.restore_records(namespace, shift).await;
    }

    fn restore_keys(&self, namespace: &str, shift: Shift) {
        let mut commands = redis::pipe();
        for Key { name, ttl_ms, values } in &self.keys {
            let (layout, key) = (family_of(name).layout, format!("{namespace}:v1:{name}"));
            for (label, value) in values {
                let stored = value.bytes();
                let (head, protobuf) = stored.split_at(layout.start_of_protobuf(&stored));
                let value = [head, &shift.message(protobuf).unwrap()].concat();
                match layout {
                    Layout::Record => commands.set(&key, value),
                    Layout::Map => commands.hset(&key, label, value),
                    Layout::Sorted | Layout::Journal | Layout::Timers => {
                        commands.zadd(&key, value, shift.number(label.parse().unwrap()))
                    }
                };
            }
            if let Some(ttl_ms) = ttl_ms {
                commands.pexpire(&key, *ttl_ms as i64);
            }
        }
        commands.exec(&mut redis_connection()).unwrap();
    }

    async fn restore_records(&self, namespace: &str, shift: Shift) {
        let admin: AdminClient<_> = kafka_config().create().unwrap();
        for (topic, partitions) in TOPICS {
            let name = format!("{namespace}.v1.{topic}");
            let topic = NewTopic::new(&name, partitions, TopicReplication::Fixed(1));
            admin.create_topics([&topic], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
        }
        let producer: FutureProducer = kafka_config().create().unwrap();
        for record in self.records.iter().filter(|record| record.is_unread) {
            let topic = format!("{namespace}.v1.{}", record.topic);
            let payload = shift.message(&record.payload.bytes()).unwrap();
            let headers = (record.headers.iter()).fold(OwnedHeaders::new(), |all, (key, value)| {
                all.insert(Header { key, value: Some(value) })
            });
            let copy =
                FutureRecord::to(&topic).partition(record.partition).payload(&payload).headers(headers);
            producer.send(FutureRecord { key: record.key.as_ref(), ..copy }, PATIENCE).await.unwrap();
        }
    }
}

fn read_keys(namespace: &str) -> Vec<Key> {
    let (mut redis, prefix) = (redis_connection(), format!("{namespace}:v1:"));
    let mut keys: Vec<String> = cmd("KEYS").arg(format!("{prefix}*")).query(&mut redis).unwrap();
    keys.sort();
    let read = |key: String| {
        let name = key[prefix.len()..].to_owned();
        let values: Vec<(String, Vec<u8>)> = match family_of(&name).layout {
            Layout::Record => vec![(String::new(), cmd("GET").arg(&key).query(&mut redis).unwrap())],
            Layout::Map => cmd("HGETALL").arg(&key).query(&mut redis).unwrap(),
            Layout::Sorted | Layout::Journal | Layout::Timers => {
                let members: Vec<(Vec<u8>, f64)> =
                    cmd("ZRANGE").arg(&key).arg(&["0", "-1", "WITHSCORES"]).query(&mut redis).unwrap();
                members.into_iter().map(|(member, score)| (score.to_string(), member)).collect()
            }
        };
        let ttl_ms: i64 = cmd("PTTL").arg(&key).query(&mut redis).unwrap();
        let values = values.into_iter().map(|(label, value)| (label, Base64::of(&value))).collect();
        Key { name, ttl_ms: ttl_ms.try_into().ok(), values }
    };
    keys.into_iter().map(read).collect()
}

fn read_records(namespace: &str, unread_since: u64) -> Vec<Record> {
    let consumer: BaseConsumer =
        kafka_config().set("group.id", format!("{namespace}.snapshot")).create().unwrap();
    let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
    let mut records = Vec::new();
    for (topic, partitions) in TOPICS {
        let name = format!("{namespace}.v1.{topic}");
        for partition in 0..partitions {
            let mut assignment = TopicPartitionList::new();
            assignment.add_partition_offset(&name, partition, Offset::Beginning).unwrap();
            consumer.assign(&assignment).unwrap();
            for _ in 0..consumer.fetch_watermarks(&name, partition, PATIENCE).unwrap().1 {
                // A poll also returns nothing when it has handled some other event.
                let message = (0..60).find_map(|_| consumer.poll(PATIENCE / 60)).unwrap().unwrap();
                let headers = message.headers().into_iter().flat_map(Headers::iter);
                records.push(Record {
                    topic: topic.into(),
                    partition,
                    key: message.key().map(text),
                    headers: headers.map(|header| (header.key.into(), text(header.value.unwrap()))).collect(),
                    payload: Base64::of(message.payload().unwrap()),
                    is_unread: message.timestamp().to_millis().unwrap() as u64 >= unread_since,
                });
            }
        }
    }
    records
}
