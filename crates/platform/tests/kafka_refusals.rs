//! Publishing to a broker that refuses requests. A real one cannot be made to at will, so this is librdkafka's mock.
#![cfg(test)]

use std::time::Duration;

use mcdata_platform::bus::{Bus, KafkaConfig, Topic};
use rdkafka::{
    ClientConfig,
    mocking::MockCluster,
    producer::{BaseProducer, DefaultProducerContext, Producer},
    types::{RDKafkaApiKey, RDKafkaRespErr},
};
use strum::VariantArray;
use tokio::time::{sleep, timeout};

const LONG: Duration = Duration::from_secs(60);
const NOT_LEADER: RDKafkaRespErr = RDKafkaRespErr::RD_KAFKA_RESP_ERR_NOT_LEADER_FOR_PARTITION;

struct Rig {
    bus: Bus,
    config: KafkaConfig,
    broker: MockCluster<'static, DefaultProducerContext>,
}

impl Rig {
    fn new() -> Self {
        let broker = MockCluster::new(1).unwrap();
        let config = KafkaConfig {
            brokers: broker.bootstrap_servers(),
            namespace: "a".into(),
            partitions: 1,
            consumer_group: "test",
        };
        for topic in Topic::VARIANTS {
            broker.create_topic(&config.topic_name(*topic), 1, 1).unwrap();
        }
        Self { bus: Bus::kafka(config.clone()).unwrap(), config, broker }
    }

    async fn ready(&self) {
        let passes = async {
            while self.bus.check().await.is_err() {
                sleep(Duration::from_millis(50)).await;
            }
        };
        timeout(LONG, passes).await.expect("the bus never became ready");
    }

    fn stored(&self, topic: Topic) -> i64 {
        let reader: BaseProducer =
            ClientConfig::new().set("bootstrap.servers", &self.config.brokers).create().unwrap();
        reader.client().fetch_watermarks(&self.config.topic_name(topic), 0, LONG).unwrap().1
    }
}

#[tokio::test]
async fn a_refused_record_is_not_confirmed_because_the_next_one_was_taken() {
    let rig = Rig::new();
    rig.ready().await;
    rig.bus.publish(Topic::Urgent, "a", "opens the connection".into(), "").await.unwrap();
    rig.broker.broker_round_trip_time(1, Duration::from_millis(500)).unwrap();
    rig.broker.request_errors(RDKafkaApiKey::Produce, &[NOT_LEADER]);
    // Too large to share a batch, so two requests are under way at once.
    let publish = || rig.bus.publish(Topic::Urgent, "a", vec![0; 600_000].into(), "");
    let (first, second) = tokio::join!(publish(), publish());
    second.unwrap();
    rig.broker.broker_round_trip_time(1, Duration::ZERO).unwrap();
    assert_eq!(rig.stored(Topic::Urgent), 2 + i64::from(first.is_ok()));
}

#[tokio::test]
async fn publishing_goes_on_after_an_error_that_ends_a_producer() {
    let rig = Rig::new();
    rig.ready().await;
    let out_of_sequence = RDKafkaRespErr::RD_KAFKA_RESP_ERR_OUT_OF_ORDER_SEQUENCE_NUMBER;
    for topic in [Topic::Ordinary, Topic::Urgent] {
        rig.broker.request_errors(RDKafkaApiKey::Produce, &[out_of_sequence]);
        rig.bus.publish(topic, "a", "refused".into(), "").await.unwrap_err();
        rig.bus.publish(topic, "a", "taken".into(), "").await.unwrap();
        assert_eq!(rig.stored(topic), 1);
    }
}

#[tokio::test]
async fn the_bus_is_not_ready_until_a_named_leader_knows_that_it_leads() {
    let rig = Rig::new();
    rig.broker.request_errors(RDKafkaApiKey::ListOffsets, &[NOT_LEADER; 1000]);
    rig.bus.check().await.unwrap_err();
    rig.broker.clear_request_errors(RDKafkaApiKey::ListOffsets);
    rig.ready().await;
}
