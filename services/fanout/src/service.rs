//! The gRPC face of the fanout service.

use mcdata_contracts::keys;
use mcdata_platform::telemetry::Span;
use mcdata_proto::internal::{affiliate_request::Mode, fanout_service_server::FanoutService, *};
use tonic::{Request, Response, Status};

use crate::{
    Fanout,
    affiliation::{Wish, has},
};

#[tonic::async_trait]
impl FanoutService for Fanout {
    async fn affiliate(
        &self,
        request: Request<AffiliateRequest>,
    ) -> Result<Response<AffiliateResponse>, Status> {
        let AffiliateRequest { caller, groups, publication, traceparent, .. } = request.get_ref().clone();
        let caller = caller.ok_or_else(|| Status::invalid_argument("no caller"))?;
        let span = Span::start("fanout.affiliate", &traceparent);
        let client = &caller.client;
        let wish = match (request.get_ref().mode(), &groups[..]) {
            (Mode::Unspecified, _) => Wish::Replace { client, groups: &groups, publication: &publication },
            (Mode::Add, [group]) => Wish::Add { client, group },
            (Mode::Drop, _) => Wish::Drop(&groups),
            (Mode::Add, _) => return Err(Status::invalid_argument("one group is added at a time")),
        };
        self.reaffiliate(&caller.user, wish, span.traceparent()).await?;
        let mut refused = false;
        if let Wish::Add { group, .. } = wish {
            refused = !has(&self.store.read(&keys::fanout::affiliations(&caller.user)).await?, group, client);
        }
        Ok(Response::new(AffiliateResponse { refused }))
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
