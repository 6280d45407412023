//! The gRPC face of the fanout service.

use std::sync::Arc;

use futures::future::try_join_all;
use mcdata_model::{ClientId, Timestamp, UserId};
use mcdata_platform::telemetry::Span;
use mcdata_proto::internal::{affiliate_request::Mode, fanout_service_server::FanoutService, *};
use tonic::{Request, Response, Status};

use crate::{
    affiliation::{Affiliator, Wish, has},
    handle::EngineHandle,
};

pub(crate) struct Service {
    affiliator: Arc<Affiliator>,
    engines: [EngineHandle; 2],
}

impl Service {
    pub(crate) fn new(affiliator: Arc<Affiliator>, engines: [EngineHandle; 2]) -> Self {
        Self { affiliator, engines }
    }
}

#[tonic::async_trait]
impl FanoutService for Service {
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
        self.affiliator.reaffiliate(&caller.user, wish, span.traceparent()).await?;
        let mut refused = false;
        if let Wish::Add { group, .. } = wish {
            refused = !has(&self.affiliator.record(&caller.user).await?, group, client);
        }
        Ok(Response::new(AffiliateResponse { refused }))
    }

    async fn follow_bindings(
        &self,
        request: Request<FollowBindingsRequest>,
    ) -> Result<Response<FollowBindingsResponse>, Status> {
        let FollowBindingsRequest { user, traceparent } = request.into_inner();
        let span = Span::start("fanout.follow_bindings", &traceparent);
        let bindings = self.affiliator.reaffiliate(&user, Wish::None, span.traceparent()).await?;
        let clients: Vec<_> =
            bindings.live(Timestamp::now()).map(|binding| ClientId::new(&binding.client)).collect();
        try_join_all(self.engines.iter().map(|engine| engine.logged_on(UserId::new(&user), clients.clone())))
            .await?;
        Ok(Response::new(FollowBindingsResponse {}))
    }

    async fn get_affiliations(
        &self,
        request: Request<GetAffiliationsRequest>,
    ) -> Result<Response<GetAffiliationsResponse>, Status> {
        let record = self.affiliator.record(&request.into_inner().user).await?;
        Ok(Response::new(GetAffiliationsResponse { clients: record.clients }))
    }
}
