//! Three Apache Kafka brokers, each also a controller.

use std::{env, fs, process::Command, time::Duration};

use mcdata_contracts::topics::CONSUMER_GROUP;
use mcdata_platform::bus::{Bus, KafkaConfig, Topic};
use rdkafka::{
    ClientConfig, Offset, TopicPartitionList,
    consumer::{BaseConsumer, CommitMode, Consumer},
};
use tokio::task::block_in_place;

use super::{NAMESPACE, Process, Site, until};

pub(super) const PARTITIONS: u16 = 6;
const TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Kafka {
    pub(crate) brokers: Vec<Process>,
    pub(crate) bus: Bus,
    pub(super) config: KafkaConfig,
    /// Has the group ID of fanout's ordinary consumers, but never joins them.
    observer: BaseConsumer,
}

fn java(class: &str) -> Command {
    let jars = env::var("KAFKA_JARS").expect("start these tests with tests/faults/run");
    let mut java = Command::new("java");
    java.args([
        "-Xmx512m",
        "-XX:+UseSerialGC",
        "-XX:TieredStopAtLevel=1",
        "-cp",
        &format!("{jars}/*"),
        class,
    ]);
    java
}

impl Kafka {
    pub(super) async fn start(site: &Site) -> Self {
        let list = |entry: &dyn Fn(u8) -> String| [1, 2, 3].map(entry).join(",");
        let voters = list(&|node| format!("{node}@{}:9093", site.host(node)));
        let mut brokers = Vec::new();
        for node in 1..=3 {
            let (host, name) = (site.host(node), format!("kafka-{node}"));
            // The defaults for new topics are left at one replica, so that mcdata has to ask for more.
            let settings = format!(
                "process.roles=broker,controller\nnode.id={node}\ncontroller.quorum.voters={voters}\n\
                 controller.listener.names=CONTROLLER\nlisteners=PLAINTEXT://{host}:9092,CONTROLLER://{host}:9093\n\
                 log.dirs={name}\nlog.index.size.max.bytes=65536\nauto.create.topics.enable=false\n\
                 offsets.topic.num.partitions=3\ngroup.initial.rebalance.delay.ms=0\n\
                 broker.session.timeout.ms=6000\nbroker.heartbeat.interval.ms=1000\n"
            );
            let file = format!("{name}.properties");
            fs::write(site.folder.join(&file), settings).unwrap();
            let mut format = java("kafka.tools.StorageTool");
            format.args(["format", "--cluster-id", "bWNkYXRhLXRlc3Qtc3RhYw", "--config", &file]);
            let output = block_in_place(|| format.current_dir(&site.folder).output()).unwrap();
            assert!(output.status.success(), "{output:?}");
            let mut broker = java("kafka.Kafka");
            broker.arg(file);
            brokers.push(Process::start(broker, &site.folder, &name));
        }
        let addresses = list(&|node| format!("{}:9092", site.host(node)));
        let config = KafkaConfig {
            brokers: addresses,
            namespace: NAMESPACE.into(),
            partitions: PARTITIONS,
            consumer_group: CONSUMER_GROUP,
        };
        let observer = ClientConfig::new()
            .set("bootstrap.servers", &config.brokers)
            .set("group.id", format!("{}.fanout", config.topic_name(Topic::Ordinary)))
            .set("enable.auto.commit", "false")
            .set("reconnect.backoff.max.ms", "500")
            .create()
            .unwrap();
        let kafka = Self { brokers, bus: Bus::kafka(config.clone()).unwrap(), config, observer };
        let all_there = |metadata: rdkafka::metadata::Metadata| metadata.brokers().len() == 3;
        until("three brokers", async || {
            block_in_place(|| kafka.observer.fetch_metadata(None, TIMEOUT)).is_ok_and(all_there)
        })
        .await;
        until("the topics", async || kafka.bus.check().await.is_ok()).await;
        kafka.in_sync().await;
        kafka
    }

    /// Until every partition has three replicas in sync.
    pub(crate) async fn in_sync(&self) {
        until("three replicas in sync", async || {
            block_in_place(|| self.observer.fetch_metadata(None, TIMEOUT)).is_ok_and(|metadata| {
                let mut partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
                metadata.brokers().len() == 3 && partitions.all(|partition| partition.isr().len() == 3)
            })
        })
        .await;
    }

    /// Until every partition of every topic has a leader that answers.
    pub(crate) async fn serving(&self) {
        for topic in [Topic::Ordinary, Topic::Urgent] {
            until("Kafka to serve", async || self.ends(topic).is_some()).await;
        }
    }

    /// The index of the broker that leads a partition of the ordinary topic.
    pub(crate) fn leader(&self, partition: usize) -> usize {
        let topic = self.config.topic_name(Topic::Ordinary);
        let metadata = block_in_place(|| self.observer.fetch_metadata(Some(&topic), 10 * TIMEOUT)).unwrap();
        metadata.topics()[0].partitions()[partition].leader() as usize - 1
    }

    /// The offset after the last record of each partition.
    pub(crate) fn ends(&self, topic: Topic) -> Option<Vec<i64>> {
        let (name, count) =
            (self.config.topic_name(topic), if topic == Topic::DeadLetter { 1 } else { PARTITIONS });
        let end =
            |partition: u16| Some(self.observer.fetch_watermarks(&name, partition.into(), TIMEOUT).ok()?.1);
        block_in_place(|| {
            // A client that neither produces nor consumes does not notice by itself that a leader has changed.
            self.observer.fetch_metadata(Some(&name), TIMEOUT).ok()?;
            (0..count).map(end).collect()
        })
    }

    /// Stores the position that fanout would if it did so on reading a record. Kafka allows this only once the
    /// group is empty.
    pub(crate) async fn store_offsets_early(&self) {
        let topic = self.config.topic_name(Topic::Ordinary);
        until("the offsets to be stored", async || {
            let Some(ends) = self.ends(Topic::Ordinary) else { return false };
            let mut offsets = TopicPartitionList::new();
            for (partition, end) in (0..).zip(ends) {
                offsets.add_partition_offset(&topic, partition, Offset::Offset(end)).unwrap();
            }
            block_in_place(|| self.observer.commit(&offsets, CommitMode::Sync)).is_ok()
        })
        .await;
    }
}
