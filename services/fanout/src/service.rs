//! The gRPC face of the fanout service.

use mcdata_platform::{keys, telemetry::Span};
use mcdata_proto::internal::{fanout_service_server::FanoutService, *};
use tonic::{Request, Response, Status};

use crate::{Fanout, affiliation::Wish};

#[tonic::async_trait]
impl FanoutService for Fanout {
    async fn affiliate(
        &self,
        request: Request<AffiliateRequest>,
    ) -> Result<Response<AffiliateResponse>, Status> {
        let AffiliateRequest { caller, groups, publication, traceparent } = request.into_inner();
        let caller = caller.ok_or_else(|| Status::invalid_argument("no caller"))?;
        let span = Span::start("fanout.affiliate", &traceparent);
        let wish = Wish::Replace { client: &caller.client, groups: &groups, publication: &publication };
        self.reaffiliate(&caller.user, wish, span.traceparent()).await?;
        Ok(Response::new(AffiliateResponse {}))
    }

    async fn follow_bindings(
        &self,
        request: Request<FollowBindingsRequest>,
    ) -> Result<Response<FollowBindingsResponse>, Status> {
        let FollowBindingsRequest { user, traceparent } = request.into_inner();
        let span = Span::start("fanout.follow_bindings", &traceparent);
        let bindings = self.reaffiliate(&user, Wish::None, span.traceparent()).await?;
        self.wake_mailboxes(&user, &bindings).await?;
        Ok(Response::new(FollowBindingsResponse {}))
    }

    async fn get_affiliations(
        &self,
        request: Request<GetAffiliationsRequest>,
    ) -> Result<Response<GetAffiliationsResponse>, Status> {
        let record = self.store.read(&keys::fanout::affiliations(&request.into_inner().user)).await?;
        Ok(Response::new(GetAffiliationsResponse { clients: record.clients }))
    }
}
