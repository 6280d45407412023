//! The bus in this process, for development: one partition and one consumer for each topic.

use std::{collections::VecDeque, future::ready, sync::Arc, thread, time::Duration};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};
use strum::VariantArray;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::{
    Backend, BusError, Consumer, Membership, Publication, Record, Topic,
    window::{HANDOVER_WAIT, Window},
};

const MAX_RECORDS: usize = 250_000;
const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Memory([Arc<Log>; Topic::VARIANTS.len()]);

#[derive(Default)]
struct Log {
    unfinished: Mutex<Unfinished>,
    grown: Condvar,
}

#[derive(Default)]
struct Unfinished {
    first_offset: i64,
    records: VecDeque<(Bytes, String)>,
}

impl Log {
    fn read(&self, offset: i64) -> Option<(Bytes, String)> {
        let mut log = self.unfinished.lock();
        let index = (offset - log.first_offset) as usize;
        self.grown.wait_while_for(&mut log, |log| log.records.len() <= index, POLL_INTERVAL);
        log.records.get(index).cloned()
    }

    fn trim(&self, positions: Vec<(i32, i64)>) {
        for (_, position) in positions {
            let log = &mut *self.unfinished.lock();
            log.records.drain(..(position - log.first_offset) as usize);
            log.first_offset = position;
        }
    }

    fn hand_out(&self, records: &mpsc::UnboundedSender<Record>, stop: &CancellationToken) {
        let window = Arc::<Window>::default();
        let mut offset = self.unfinished.lock().first_offset;
        while !stop.is_cancelled() && !records.is_closed() {
            self.trim(window.advanced());
            if window.has_room(POLL_INTERVAL)
                && let Some((payload, traceparent)) = self.read(offset)
            {
                let receipt = window.admit(0, offset, payload.len());
                let _ = records.send(Record { payload, traceparent, partition_count: Some(1), receipt });
                offset += 1;
            }
        }
        self.trim(window.give_up(|_| true, HANDOVER_WAIT));
    }
}

#[async_trait::async_trait]
impl Backend for Memory {
    async fn check(&self) -> Result<(), BusError> {
        Ok(())
    }

    async fn lag(&self, topic: Topic) -> Result<u64, BusError> {
        Ok(self.0[topic as usize].unfinished.lock().records.len() as u64)
    }

    fn publish(&self, topic: Topic, _key: &str, payload: Bytes, traceparent: &str) -> Publication {
        let log = &self.0[topic as usize];
        let records = &mut log.unfinished.lock().records;
        if records.len() == MAX_RECORDS {
            return Box::pin(ready(Err(BusError::Full)));
        }
        records.push_back((payload, traceparent.into()));
        log.grown.notify_one();
        Box::pin(ready(Ok(())))
    }

    fn consume(&self, topic: Topic, stop: CancellationToken) -> Result<Consumer, BusError> {
        let (sender, records) = mpsc::unbounded_channel();
        let log = self.0[topic as usize].clone();
        thread::spawn(move || log.hand_out(&sender, &stop));
        let membership = Membership::default();
        membership.set(true);
        Ok(Consumer { records, membership })
    }
}
