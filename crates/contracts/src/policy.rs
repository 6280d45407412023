//! The client of the policy service.

use std::time::Duration;

use mcdata_model::{Caller, Request, Verdict};
use mcdata_platform::{
    Background,
    rpc::{Address, Batched, Batcher, Channel, MAX_MESSAGE_BYTES},
};
use mcdata_proto::{
    api::Denial,
    internal::{DecideRequest, DecideResponse, Submission, policy_service_client::PolicyServiceClient},
};
use prost::Message;
use tonic::{Response, Status, Streaming};

use crate::OrUnavailable;

const TIMEOUT: Duration = Duration::from_secs(8);
/// The first step of every letter, so what is decided together also reaches Kafka and fanout together.
const DECISION_INTERVAL: Duration = Duration::from_millis(4);

/// Asks for decisions, in batches. Urgent requests have a connection of their own.
#[derive(Clone)]
pub struct Policy {
    client: PolicyServiceClient<Channel>,
    ordinary: Batcher<Decide>,
    urgent: Batcher<Decide>,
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
            ordinary: Batcher::paced(Decide(client.clone()), DECISION_INTERVAL, background),
            urgent: Batcher::new(Decide(connect())),
            client,
        }
    }

    /// For the methods that are not batched.
    pub fn client(&self) -> PolicyServiceClient<Channel> {
        self.client.clone()
    }

    /// Has a request decided. An urgent one does not wait behind the others.
    pub async fn decide(
        &self,
        caller: &Caller,
        request: &Request,
        is_urgent: bool,
        traceparent: &str,
    ) -> Result<Verdict, Denial> {
        let submission = request.to_submission(Some(caller), traceparent);
        let batcher = if is_urgent { &self.urgent } else { &self.ordinary };
        let verdict = batcher.ask(submission, TIMEOUT).await.or_unavailable()?.verdict;
        let outcome = verdict
            .and_then(|verdict| verdict.outcome)
            .ok_or_else(|| Status::internal("the verdict is empty"));
        Verdict::from_outcome(outcome.or_unavailable()?)
    }
}

/// The `Decide` method, which takes a batch.
struct Decide(PolicyServiceClient<Channel>);

impl Batched for Decide {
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
        self.0.decide(DecideRequest { submissions }).await
    }
}
