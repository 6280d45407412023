//! The users' service, method by method.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use mcdata_platform::rpc::Answers;
use mcdata_proto::{
    Names,
    api::{mcdata_service_server::McdataService, *},
    internal::{ListNamesRequest, SearchRequest},
    parse_uuid,
};
use tokio::{sync::mpsc, time::timeout};
use tonic::{Request, Response, Status, Streaming};

use super::{access::Visitor, page_size, receive, session};
use crate::Ingress;

pub(super) const FIRST_MESSAGE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long the status that ends a stream waits behind what the client has not read.
const LAST_WORD_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_DESCRIBED_NAMES: usize = 100;

pub(super) type Outlet<T> = mpsc::Sender<Result<T, Status>>;
type Reply<T> = Result<Response<T>, Status>;

pub(super) struct Service(pub(super) Arc<Ingress>);

impl Service {
    /// Runs `work` until it ends or the client goes, and ends the stream with its status.
    fn stream<T: Send + 'static, F: Future<Output = Result<(), Status>> + Send + 'static>(
        &self,
        capacity: usize,
        visitor: &Visitor,
        work: impl FnOnce(Outlet<T>) -> F,
    ) -> Response<Answers<T>> {
        let (outlet, mut unsent) = mpsc::channel(capacity);
        let (work, ingress, span) = (work(outlet.clone()), self.0.clone(), visitor.span.clone());
        self.0.sip.track(async move {
            let outcome = tokio::select! {
                biased;
                outcome = work => outcome,
                () = outlet.closed() => return,
            };
            if let Err(status) = outcome {
                Denial::of(&status).iter().for_each(|denial| ingress.note_refusal(denial, &span));
                let _ = timeout(LAST_WORD_TIMEOUT, outlet.send(Err(status))).await;
            }
        });
        Response::new(stream::poll_fn(move |context| unsent.poll_recv(context)).boxed())
    }
}

#[tonic::async_trait]
impl McdataService for Service {
    async fn describe(&self, request: Request<DescribeRequest>) -> Reply<DescribeResponse> {
        let ((visitor, request), settings) = (Visitor::of(request)?, self.0.settings()?);
        if request.names.len() > MAX_DESCRIBED_NAMES {
            return Err(
                Denial::invalid("names", format!("must have at most {MAX_DESCRIBED_NAMES} entries")).into()
            );
        }
        let ids = Names(&settings.domain).list("names", &request.names)?;
        let mut targets = Vec::new();
        if !ids.is_empty() {
            let known = self
                .0
                .policy
                .client()
                .list_names(ListNamesRequest { among: ids.clone() })
                .await
                .map_err(unavailable)?
                .into_inner();
            targets.extend(ids.into_iter().map(|id| match id {
                id if known.groups.contains(&id) => Target::group(id),
                id if known.aliases.contains(&id) => Target::alias(id),
                id => Target::user(id),
            }));
        }
        Ok(Response::new(DescribeResponse {
            user: visitor.user().into(),
            domain: settings.domain.clone(),
            max_signalling_payload_bytes: settings.max_signalling_payload_bytes,
            targets,
        }))
    }

    async fn log_on(&self, request: Request<LogOnRequest>) -> Reply<LogOnResponse> {
        let (visitor, _) = Visitor::of(request)?;
        let (_, binding) = self.0.caller(&visitor).await?;
        Ok(Response::new(LogOnResponse {
            client: self.0.statuses_of(visitor.user(), vec![binding]).await?.pop(),
        }))
    }

    async fn log_off(&self, request: Request<LogOffRequest>) -> Reply<LogOffResponse> {
        let (visitor, _) = Visitor::of(request)?;
        self.0.log_off(visitor.user(), |binding| binding.client == visitor.client, visitor.trace()).await?;
        Ok(Response::new(LogOffResponse {}))
    }

    async fn send(&self, request: Request<SendRequest>) -> Reply<SendResponse> {
        let (visitor, request) = Visitor::of(request)?;
        Ok(Response::new(self.0.send_by_api(&visitor, request).await?))
    }

    type ReceiveStream = Answers<ReceiveResponse>;

    async fn receive(&self, request: Request<Streaming<ReceiveRequest>>) -> Reply<Self::ReceiveStream> {
        let peer = request.extensions().get().cloned().unwrap_or_default();
        let ((visitor, requests), ingress) = (Visitor::of(request)?, self.0.clone());
        Ok(self.stream(receive::MAX_UNSENT, &visitor.clone(), |outlet| async move {
            ingress.receive(&visitor, peer, requests, &outlet).await
        }))
    }

    async fn send_report(&self, request: Request<SendReportRequest>) -> Reply<SendReportResponse> {
        let (visitor, request) = Visitor::of(request)?;
        self.0.report_by_api(&visitor, request).await?;
        Ok(Response::new(SendReportResponse {}))
    }

    type SessionStream = Answers<SessionResponse>;

    async fn session(&self, request: Request<Streaming<SessionRequest>>) -> Reply<Self::SessionStream> {
        let ((visitor, requests), ingress) = (Visitor::of(request)?, self.0.clone());
        Ok(self.stream(session::MAX_UNSENT, &visitor.clone(), |outlet| async move {
            ingress.session(&visitor, requests, &outlet).await
        }))
    }

    async fn affiliate(&self, request: Request<AffiliateRequest>) -> Reply<AffiliateResponse> {
        let (visitor, request) = Visitor::of(request)?;
        Ok(Response::new(AffiliateResponse {
            groups: self.0.affiliate_by_api(&visitor, &request.groups).await?,
        }))
    }

    async fn activate_aliases(
        &self,
        request: Request<ActivateAliasesRequest>,
    ) -> Reply<ActivateAliasesResponse> {
        let (visitor, request) = Visitor::of(request)?;
        Ok(Response::new(self.0.activate_by_api(&visitor, request).await?))
    }

    async fn get_status(&self, request: Request<GetStatusRequest>) -> Reply<GetStatusResponse> {
        let (visitor, _) = Visitor::of(request)?;
        Ok(Response::new(GetStatusResponse {
            clients: self.0.clients_of(visitor.user()).await?,
            client_id: visitor.client,
        }))
    }

    async fn alert(&self, request: Request<AlertRequest>) -> Reply<AlertResponse> {
        let (visitor, request) = Visitor::of(request)?;
        self.0.alert_by_api(&visitor, request).await?;
        Ok(Response::new(AlertResponse {}))
    }

    async fn cancel_priority(
        &self,
        request: Request<CancelPriorityRequest>,
    ) -> Reply<CancelPriorityResponse> {
        let (visitor, request) = Visitor::of(request)?;
        Ok(Response::new(self.0.cancel_by_api(&visitor, request).await?))
    }

    async fn report_location(
        &self,
        request: Request<ReportLocationRequest>,
    ) -> Reply<ReportLocationResponse> {
        let (visitor, request) = Visitor::of(request)?;
        self.0.locate_by_api(&visitor, request).await?;
        Ok(Response::new(ReportLocationResponse {}))
    }

    async fn list_history(&self, request: Request<ListHistoryRequest>) -> Reply<ListHistoryResponse> {
        let ((visitor, request), settings) = (Visitor::of(request)?, self.0.settings()?);
        let names = Names(&settings.domain);
        let mut sender = names.optional("sender", &request.sender)?;
        if !visitor.authorisation.may_read_history {
            Refusal::OtherUser.unless(["", visitor.user()].contains(&sender.as_str()))?;
            sender = visitor.user().into();
        }
        let id = |field, text: &str| {
            if text.is_empty() { Ok(String::new()) } else { parse_uuid(field, text).map(|id| id.to_string()) }
        };
        let query = ListHistoryRequest {
            sender,
            message_id: id("message_id", &request.message_id)?,
            conversation_id: id("conversation_id", &request.conversation_id)?,
            group: names.optional("group", &request.group)?,
            page_size: page_size(request.page_size),
            ..request
        };
        let found = self.0.api.history.clone().search(SearchRequest { query: Some(query) }).await;
        let page = found
            .map_err(|status| Denial::of(&status).unwrap_or_else(|| unavailable(status)))?
            .into_inner()
            .page;
        Ok(Response::new(page.unwrap_or_default()))
    }
}

/// Keeps the internal addresses in another service's status from the caller.
pub(super) fn unavailable(status: Status) -> Denial {
    mcdata_contracts::unavailable(status)
}
