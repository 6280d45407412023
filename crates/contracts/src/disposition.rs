//! The client of the disposition service.

use std::time::Duration;

use mcdata_platform::rpc::{Address, Batched, Batcher, Channel};
use mcdata_proto::{
    api::Denial,
    internal::{
        Event, RecordRequest, RecordResponse, disposition_service_client::DispositionServiceClient, event,
    },
};
use prost::Message;
use tonic::{Response, Status, Streaming};

const TIMEOUT: Duration = Duration::from_secs(8);

/// Records events in the history, in batches.
#[derive(Clone)]
pub struct Disposition(Batcher<Record>);

impl Disposition {
    pub fn new(address: &Address) -> Self {
        Self(Batcher::new(Record(DispositionServiceClient::new(address.channel()))))
    }

    /// The outer error means that the service could not be asked.
    pub async fn record(&self, kind: event::Kind, traceparent: &str) -> Result<Result<(), Denial>, Status> {
        let answer = self.0.ask(Event { kind: Some(kind), traceparent: traceparent.into() }, TIMEOUT).await?;
        Ok(answer.denial.map_or(Ok(()), Err))
    }
}

/// The `Record` method, which takes a batch.
struct Record(DispositionServiceClient<Channel>);

impl Batched for Record {
    type Item = Event;
    type Answer = RecordResponse;

    fn size(event: &Event, _: Option<&Event>) -> usize {
        event.encoded_len()
    }

    fn index(answer: &RecordResponse) -> u32 {
        answer.index
    }

    async fn call(&mut self, events: Vec<Event>) -> Result<Response<Streaming<RecordResponse>>, Status> {
        self.0.record(RecordRequest { events }).await
    }
}
