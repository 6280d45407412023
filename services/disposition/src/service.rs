//! The gRPC face of the disposition service.

use std::sync::Arc;

use mcdata_contracts::{OrUnavailable, unavailable};
use mcdata_model::{ConvertError, UserId};
use mcdata_platform::{
    rpc::{Answers, answer_each},
    store::StoreError,
    telemetry::Span,
};
use mcdata_proto::{
    api::Denial,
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
    let letter_in = |letter: Option<Letter>| letter.ok_or(ConvertError::Missing("the letter"))?.try_into();
    match event.kind.ok_or(ConvertError::Unknown("the kind of event"))? {
        event::Kind::Dispatched(Dispatched { letter, users }) => {
            let users = users.iter().map(UserId::new).collect();
            disposition.open_history(&letter_in(letter)?, users).await.or_unavailable()
        }
        event::Kind::Failed(Failed { letter, user, failure, client_count }) => {
            let (letter, failure) =
                (letter_in(letter)?, failure.ok_or(ConvertError::Missing("the failure"))?);
            let user = UserId::new(user);
            disposition
                .record_failure(&letter, &user, failure, client_count, span.traceparent())
                .await
                .or_unavailable()
        }
        event::Kind::Reported(report) => {
            disposition.take_report(report.try_into()?, span.traceparent()).await
        }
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
            recipients: self.0.history(&UserId::new(sender), &message_id, None).await?,
        }))
    }

    async fn search(&self, request: Request<SearchRequest>) -> Result<Response<SearchResponse>, Status> {
        let page = self.0.search(&request.into_inner().query.unwrap_or_default()).await?;
        Ok(Response::new(SearchResponse { page: Some(page) }))
    }
}
