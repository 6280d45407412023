//! The gRPC face of the media service.

use std::sync::Arc;

use futures::{StreamExt, stream};
use mcdata_contracts::SignalStream;
use mcdata_model::{Client, ClientId, DeliveryResult, UserId};
use mcdata_platform::rpc::Answers;
use mcdata_proto::internal::{carry_request::What, media_service_server::MediaService, *};
use tonic::{Request, Response, Status, Streaming};

use crate::Media;

pub(crate) struct Service(pub(crate) Arc<Media>);

#[tonic::async_trait]
impl MediaService for Service {
    type OpenStream = Answers<OpenResponse>;

    async fn open(
        &self,
        request: Request<Streaming<OpenRequest>>,
    ) -> Result<Response<Self::OpenStream>, Status> {
        let (signals, response) = SignalStream::accept(
            request.into_inner(),
            |request| request.signal,
            |signal| OpenResponse { signal },
        );
        tokio::spawn(self.0.clone().open(signals));
        Ok(response)
    }

    type CarryStream = Answers<CarryResponse>;

    async fn carry(&self, request: Request<CarryRequest>) -> Result<Response<Self::CarryStream>, Status> {
        let (CarryRequest { user, binding: Some(binding), what: Some(what) }, media) =
            (request.into_inner(), self.0.clone())
        else {
            return Err(Status::invalid_argument("the request is incomplete"));
        };
        let carry = async move {
            let user = UserId::new(user);
            let result = match what {
                What::TransferId(transfer) => {
                    media
                        .pending_legs
                        .finish(
                            transfer,
                            Client { user, id: ClientId::new(binding.client) },
                            binding.attachment,
                        )
                        .await
                }
                What::Letter(letter) => match letter.try_into() {
                    Ok(letter) => media.carry(letter, &user, binding).await,
                    Err(_) => DeliveryResult::Refused,
                },
            };
            Ok(CarryResponse { handover: Handover::from(result).into() })
        };
        Ok(Response::new(stream::once(carry).boxed()))
    }

    async fn list_sessions(
        &self,
        _: Request<ListSessionsRequest>,
    ) -> Result<Response<ListSessionsResponse>, Status> {
        Ok(Response::new(ListSessionsResponse { sessions: self.0.sessions.list() }))
    }

    async fn end_session(
        &self,
        request: Request<EndSessionRequest>,
    ) -> Result<Response<EndSessionResponse>, Status> {
        Ok(Response::new(EndSessionResponse { found: self.0.sessions.end(&request.into_inner().id) }))
    }
}
