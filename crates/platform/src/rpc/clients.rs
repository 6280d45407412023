//! Clients of the services that are called once for each letter.

use std::time::Duration;

use mcdata_proto::{
    api::Denial,
    internal::{
        DecideRequest, DecideResponse, Event, RecordRequest, RecordResponse, Submission, Urgency,
        disposition_service_client::DispositionServiceClient, event,
        policy_service_client::PolicyServiceClient, verdict,
    },
};
use prost::Message;
use tonic::{Response, Status, Streaming};

use super::{Address, Batched, Batcher, Channel, MAX_MESSAGE_BYTES};
use crate::Background;

const PATIENCE: Duration = Duration::from_secs(8);
/// The first step of every letter, so what is decided together also reaches Kafka and fanout together.
const DECISION_INTERVAL: Duration = Duration::from_millis(4);

#[derive(Clone)]
pub struct Policy {
    client: PolicyServiceClient<Channel>,
    ordinary: Batcher<PolicyServiceClient<Channel>>,
    urgent: Batcher<PolicyServiceClient<Channel>>,
}

impl Policy {
    pub fn new(address: &Address) -> Self {
        Self::on(address, None)
    }

    /// For a caller whose ordinary requests run on `background`.
    pub fn on(address: &Address, background: Option<&Background>) -> Self {
        let connect =
            || PolicyServiceClient::new(address.channel()).max_decoding_message_size(MAX_MESSAGE_BYTES);
        let client = connect();
        Self {
            ordinary: Batcher::paced(client.clone(), DECISION_INTERVAL, background),
            urgent: Batcher::new(connect()),
            client,
        }
    }

    /// For the methods that are not batched.
    pub fn client(&self) -> PolicyServiceClient<Channel> {
        self.client.clone()
    }

    pub async fn decide(&self, submission: Submission) -> Result<verdict::Outcome, Status> {
        let is_urgent = submission.claimed_urgency() != Urgency::Unspecified;
        self.decide_as(is_urgent, submission).await
    }

    /// For a caller that knows better than the submission's own claim whether it should go first.
    pub async fn decide_as(
        &self,
        is_urgent: bool,
        submission: Submission,
    ) -> Result<verdict::Outcome, Status> {
        let batcher = if is_urgent { &self.urgent } else { &self.ordinary };
        let verdict = batcher.ask(submission, PATIENCE).await?.verdict;
        verdict.and_then(|verdict| verdict.outcome).ok_or_else(|| Status::internal("the verdict is empty"))
    }
}

impl Batched for PolicyServiceClient<Channel> {
    type Item = Submission;
    type Answer = DecideResponse;

    fn size(submission: &Submission, _: Option<&Submission>) -> usize {
        submission.encoded_len()
    }

    fn index(answer: &DecideResponse) -> u32 {
        answer.index
    }

    async fn call(
        &mut self,
        submissions: Vec<Submission>,
    ) -> Result<Response<Streaming<DecideResponse>>, Status> {
        self.decide(DecideRequest { submissions }).await
    }
}

#[derive(Clone)]
pub struct Disposition(Batcher<DispositionServiceClient<Channel>>);

impl Disposition {
    pub fn new(address: &Address) -> Self {
        Self(Batcher::new(DispositionServiceClient::new(address.channel())))
    }

    /// The outer error means that the service could not be asked.
    pub async fn record(&self, kind: event::Kind, traceparent: &str) -> Result<Result<(), Denial>, Status> {
        let answer =
            self.0.ask(Event { kind: Some(kind), traceparent: traceparent.into() }, PATIENCE).await?;
        Ok(answer.denial.map_or(Ok(()), Err))
    }
}

impl Batched for DispositionServiceClient<Channel> {
    type Item = Event;
    type Answer = RecordResponse;

    fn size(event: &Event, _: Option<&Event>) -> usize {
        event.encoded_len()
    }

    fn index(answer: &RecordResponse) -> u32 {
        answer.index
    }

    async fn call(&mut self, events: Vec<Event>) -> Result<Response<Streaming<RecordResponse>>, Status> {
        self.record(RecordRequest { events }).await
    }
}
