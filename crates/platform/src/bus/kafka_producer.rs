//! The bus on Kafka: producing.

use std::{future::ready, mem, thread};

use parking_lot::{Mutex, MutexGuard};
use rdkafka::{
    ClientConfig,
    error::{KafkaError, KafkaResult},
    message::{Header, OwnedHeaders},
    producer::{FutureProducer, FutureRecord, Producer as _},
};

use super::{
    BusError, Publication,
    kafka::{MAX_RECORD_BYTES, TRACEPARENT},
};

pub(super) struct Producer {
    config: ClientConfig,
    current: Mutex<FutureProducer>,
}

impl Producer {
    pub(super) fn new(mut config: ClientConfig) -> KafkaResult<Self> {
        config
            .set("acks", "all")
            .set("enable.idempotence", "true")
            .set("linger.ms", "0")
            // The sender is waiting, and is better told to try again than left in doubt.
            .set("message.timeout.ms", "5000")
            .set("message.max.bytes", MAX_RECORD_BYTES)
            .set("queue.buffering.max.kbytes", "131072")
            // The partitioner of the Java client, so that one key means one partition for every tool.
            .set("partitioner", "murmur2_random");
        Ok(Self { current: Mutex::new(config.create()?), config })
    }

    /// A client that disagrees with a broker about sequence numbers refuses all further work, and so is replaced.
    pub(super) fn working(&self) -> KafkaResult<MutexGuard<'_, FutureProducer>> {
        let mut current = self.current.lock();
        if let Some((_, reason)) = current.client().fatal_error() {
            let failed = mem::replace(&mut *current, self.config.create()?);
            tracing::warn!(reason, "replaced a Kafka producer that had failed for good");
            // Closing blocks.
            thread::spawn(move || drop(failed));
        }
        Ok(current)
    }

    pub(super) fn publish(&self, topic: &str, key: &str, payload: &[u8], traceparent: &str) -> Publication {
        let mut record = FutureRecord::to(topic).key(key).payload(payload);
        if !traceparent.is_empty() {
            record = record
                .headers(OwnedHeaders::new().insert(Header { key: TRACEPARENT, value: Some(traceparent) }));
        }
        match self.working().and_then(|producer| producer.send_result(record).map_err(|(error, _)| error)) {
            Err(error) => Box::pin(ready(Err(error.into()))),
            Ok(delivery) => Box::pin(async move {
                let delivery =
                    delivery.await.map_err(|_| KafkaError::Canceled)?.map_err(|(error, _)| error)?;
                // librdkafka takes one batch's success for that of all before it. But a partition that does not
                // know the producer takes any batch, even behind one that it has just refused (KAFKA-15591).
                if delivery.offset < 0 { Err(BusError::Unconfirmed) } else { Ok(()) }
            }),
        }
    }
}
