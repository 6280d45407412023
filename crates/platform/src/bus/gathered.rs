//! Hands a back end the ordinary records of a busy process together.
//!
//! Kafka's client sends whatever it has as soon as it runs, and a request costs a broker as much as dozens of
//! records. A fixed linger would delay a lone record too.

use std::{future::ready, sync::Arc};

use bytes::Bytes;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::{Backend, BusError, Consumer, Publication, Topic};
use crate::{
    Background,
    batch::{BatchQueue, Linger},
};

const MAX_QUEUED: usize = 65_536;
/// Bounds how long urgent work waits for this.
const MAX_AT_ONCE: usize = 512;

struct Unsent {
    key: String,
    payload: Bytes,
    traceparent: String,
    waiter: oneshot::Sender<Publication>,
}

pub(super) struct Gathered {
    backend: Arc<dyn Backend>,
    queue: mpsc::Sender<Unsent>,
}

impl Gathered {
    /// The task waits its turn on `background`, behind the others that are about to publish.
    pub(super) fn new(backend: Arc<dyn Backend>, background: &Background) -> Self {
        let (queue, mut unsent) = BatchQueue::new(MAX_QUEUED, MAX_AT_ONCE, Linger::Never);
        let sink = backend.clone();
        background.spawn(async move {
            loop {
                let Some(records) = unsent.next().await else { return };
                for Unsent { key, payload, traceparent, waiter } in records {
                    drop(waiter.send(sink.publish(Topic::Ordinary, &key, payload, &traceparent)));
                }
                if !unsent.is_empty() {
                    tokio::task::yield_now().await;
                }
            }
        });
        Self { backend, queue }
    }
}

#[async_trait::async_trait]
impl Backend for Gathered {
    async fn check(&self) -> Result<(), BusError> {
        self.backend.check().await
    }

    async fn lag(&self, topic: Topic) -> Result<u64, BusError> {
        self.backend.lag(topic).await
    }

    fn publish(&self, topic: Topic, key: &str, payload: Bytes, traceparent: &str) -> Publication {
        if topic != Topic::Ordinary {
            return self.backend.publish(topic, key, payload, traceparent);
        }
        let (waiter, publication) = oneshot::channel();
        match self.queue.try_send(Unsent {
            key: key.into(),
            payload,
            traceparent: traceparent.into(),
            waiter,
        }) {
            Ok(()) => Box::pin(async move { publication.await.map_err(|_| BusError::Full)?.await }),
            Err(_) => Box::pin(ready(Err(BusError::Full))),
        }
    }

    fn consume(&self, topic: Topic, stop: CancellationToken) -> Result<Consumer, BusError> {
        self.backend.consume(topic, stop)
    }
}

#[cfg(test)]
mod tests {
    use futures::future::try_join_all;

    use super::*;
    use crate::bus::Bus;

    #[tokio::test]
    async fn ordinary_records_keep_their_order_and_an_urgent_one_does_not_wait_for_them() {
        let (background, stop) = (Background::start(), CancellationToken::new());
        let bus = Bus::in_memory().on(&background);
        let payloads: Vec<Bytes> = (0..3 * MAX_AT_ONCE).map(|number| number.to_string().into()).collect();
        let publish = |payload: &Bytes| bus.publish(Topic::Ordinary, "", payload.clone(), "");
        let publications = try_join_all(payloads.iter().map(publish).collect::<Vec<_>>());
        bus.publish(Topic::Urgent, "", "stop".into(), "").await.unwrap();
        assert_eq!([bus.lag(Topic::Urgent).await.unwrap(), bus.lag(Topic::Ordinary).await.unwrap()], [1, 0]);

        publications.await.unwrap();
        let (mut consumer, _stop) = (bus.consume(Topic::Ordinary, stop.clone()).unwrap(), stop.drop_guard());
        for payload in payloads {
            let record = consumer.records.recv().await.unwrap();
            assert_eq!(record.payload, payload);
            record.receipt.finish();
        }
    }
}
