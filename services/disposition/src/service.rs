//! The gRPC face of the disposition service.

use std::sync::Arc;

use mcdata_contracts::{OrUnavailable, unavailable};
use mcdata_platform::{
    rpc::{Answers, answer_each},
    store::StoreError,
    telemetry::Span,
};
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{disposition_service_server::DispositionService, *},
};
use tonic::{Request, Response, Status};

use crate::Disposition;

pub(crate) struct Service(pub(crate) Arc<Disposition>);

/// Why an event is not on record: it was refused, or the store failed.
struct NotRecorded(Denial);

impl From<StoreError> for NotRecorded {
    fn from(error: StoreError) -> Self {
        Self(unavailable(error))
    }
}

async fn record(disposition: &Disposition, event: Event) -> Result<(), Denial> {
    let span = Span::start("disposition.record", &event.traceparent);
    match event.kind {
        Some(event::Kind::Dispatched(Dispatched { letter: Some(letter), users })) => {
            Ok(disposition.open_history(&letter, users).await.or_unavailable()?)
        }
        Some(event::Kind::Failed(Failed {
            letter: Some(letter),
            user,
            failure: Some(failure),
            client_count,
        })) => Ok(disposition
            .record_failure(&letter, &user, failure, client_count, span.traceparent())
            .await
            .or_unavailable()?),
        Some(event::Kind::Reported(report)) => disposition.take_report(report, span.traceparent()).await,
        _ => Err(Refusal::Malformed.because("the event is incomplete")),
    }
}

#[tonic::async_trait]
impl DispositionService for Service {
    type RecordStream = Answers<RecordResponse>;

    async fn record(&self, request: Request<RecordRequest>) -> Result<Response<Self::RecordStream>, Status> {
        Ok(answer_each(request.into_inner().events, |index, event| {
            let disposition = self.0.clone();
            async move {
                let recording = async { record(&disposition, event).await.map_err(NotRecorded) };
                let outcome = disposition.store.replicated(recording).await;
                RecordResponse { index, denial: outcome.err().map(|NotRecorded(denial)| denial) }
            }
        }))
    }

    async fn get_history(
        &self,
        request: Request<GetHistoryRequest>,
    ) -> Result<Response<GetHistoryResponse>, Status> {
        let GetHistoryRequest { sender, message_id } = request.into_inner();
        Ok(Response::new(GetHistoryResponse {
            recipients: self.0.history(&sender, &message_id, None).await?,
        }))
    }

    async fn search(&self, request: Request<SearchRequest>) -> Result<Response<SearchResponse>, Status> {
        let page = self.0.search(&request.into_inner().query.unwrap_or_default()).await?;
        Ok(Response::new(SearchResponse { page: Some(page) }))
    }
}
