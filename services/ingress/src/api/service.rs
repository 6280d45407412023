//! The users' service, method by method.

use std::sync::Arc;

use mcdata_platform::rpc::Answers;
use mcdata_proto::api::{mcdata_service_server::McdataService, *};
use tonic::{Request, Response, Status, Streaming};

use super::{
    callers::ApiCallers, lookup::Lookups, receive::ReceiveHandler, requests::RequestHandler,
    session::SessionHandler, status::ClientStatuses, streams::Streams, tokens::Principal,
};

/// This is more than an outbox has unanswered at once, with space for invitations.
const MAX_UNSENT_EVENTS: usize = 128;
const MAX_UNSENT_SIGNALS: usize = 8;

type Reply<T> = Result<Response<T>, Status>;

/// Passes each call on to the part that handles it.
pub(crate) struct UserApi {
    callers: Arc<ApiCallers>,
    status: Arc<ClientStatuses>,
    requests: RequestHandler,
    lookups: Lookups,
    streams: Streams,
    receive: Arc<ReceiveHandler>,
    sessions: Arc<SessionHandler>,
}

impl UserApi {
    pub(crate) fn new(
        callers: &Arc<ApiCallers>,
        status: &Arc<ClientStatuses>,
        requests: RequestHandler,
        lookups: Lookups,
        streams: Streams,
        receive: ReceiveHandler,
        sessions: SessionHandler,
    ) -> Self {
        Self {
            callers: callers.clone(),
            status: status.clone(),
            requests,
            lookups,
            streams,
            receive: Arc::new(receive),
            sessions: Arc::new(sessions),
        }
    }
}

#[tonic::async_trait]
impl McdataService for UserApi {
    async fn describe(&self, request: Request<DescribeRequest>) -> Reply<DescribeResponse> {
        let (principal, request) = Principal::of(request)?;
        Ok(Response::new(self.lookups.describe(&principal, request).await?))
    }

    async fn log_on(&self, request: Request<LogOnRequest>) -> Reply<LogOnResponse> {
        let (principal, _) = Principal::of(request)?;
        let (_, binding) = self.callers.require(&principal).await?;
        Ok(Response::new(LogOnResponse {
            client: self.status.statuses_of(principal.user(), vec![binding]).await?.pop(),
        }))
    }

    async fn log_off(&self, request: Request<LogOffRequest>) -> Reply<LogOffResponse> {
        let (principal, _) = Principal::of(request)?;
        self.callers.unbind(&principal).await?;
        Ok(Response::new(LogOffResponse {}))
    }

    async fn send(&self, request: Request<SendRequest>) -> Reply<SendResponse> {
        let (principal, request) = Principal::of(request)?;
        Ok(Response::new(self.requests.send(&principal, request).await?))
    }

    type ReceiveStream = Answers<ReceiveResponse>;

    async fn receive(&self, request: Request<Streaming<ReceiveRequest>>) -> Reply<Self::ReceiveStream> {
        let peer = request.extensions().get().cloned().unwrap_or_default();
        let ((principal, requests), handler) = (Principal::of(request)?, self.receive.clone());
        Ok(self.streams.start(MAX_UNSENT_EVENTS, &principal.clone(), |responses| async move {
            handler.run(&principal, peer, requests, &responses).await
        }))
    }

    async fn send_report(&self, request: Request<SendReportRequest>) -> Reply<SendReportResponse> {
        let (principal, request) = Principal::of(request)?;
        self.requests.report(&principal, request).await?;
        Ok(Response::new(SendReportResponse {}))
    }

    type SessionStream = Answers<SessionResponse>;

    async fn session(&self, request: Request<Streaming<SessionRequest>>) -> Reply<Self::SessionStream> {
        let ((principal, requests), handler) = (Principal::of(request)?, self.sessions.clone());
        Ok(self.streams.start(MAX_UNSENT_SIGNALS, &principal.clone(), |responses| async move {
            handler.run(&principal, requests, &responses).await
        }))
    }

    async fn affiliate(&self, request: Request<AffiliateRequest>) -> Reply<AffiliateResponse> {
        let (principal, request) = Principal::of(request)?;
        Ok(Response::new(AffiliateResponse {
            groups: self.status.affiliate(&principal, &request.groups).await?,
        }))
    }

    async fn activate_aliases(
        &self,
        request: Request<ActivateAliasesRequest>,
    ) -> Reply<ActivateAliasesResponse> {
        let (principal, request) = Principal::of(request)?;
        Ok(Response::new(self.status.activate(&principal, request).await?))
    }

    async fn get_status(&self, request: Request<GetStatusRequest>) -> Reply<GetStatusResponse> {
        let (principal, _) = Principal::of(request)?;
        Ok(Response::new(GetStatusResponse {
            clients: self.status.clients_of(principal.user()).await?,
            client_id: (&principal.client).into(),
        }))
    }

    async fn alert(&self, request: Request<AlertRequest>) -> Reply<AlertResponse> {
        let (principal, request) = Principal::of(request)?;
        self.requests.alert(&principal, request).await?;
        Ok(Response::new(AlertResponse {}))
    }

    async fn cancel_priority(
        &self,
        request: Request<CancelPriorityRequest>,
    ) -> Reply<CancelPriorityResponse> {
        let (principal, request) = Principal::of(request)?;
        Ok(Response::new(self.requests.cancel(&principal, request).await?))
    }

    async fn report_location(
        &self,
        request: Request<ReportLocationRequest>,
    ) -> Reply<ReportLocationResponse> {
        let (principal, request) = Principal::of(request)?;
        self.requests.locate(&principal, request).await?;
        Ok(Response::new(ReportLocationResponse {}))
    }

    async fn list_history(&self, request: Request<ListHistoryRequest>) -> Reply<ListHistoryResponse> {
        let (principal, request) = Principal::of(request)?;
        Ok(Response::new(self.lookups.history(&principal, request).await?))
    }
}
