//! The gRPC face that ingress shows to the other services.

use std::sync::Arc;

use mcdata_contracts::SignalStream;
use mcdata_platform::{
    give_way,
    rpc::{Answers, answer_each},
};
use mcdata_proto::internal::{ingress_service_server::IngressService, *};
use tonic::{Request, Response, Status, Streaming};

use crate::{Ingress, delivery::Outgoing, sip::Occasion};

pub(crate) struct Service(pub(crate) Arc<Ingress>);

#[tonic::async_trait]
impl IngressService for Service {
    type DeliverStream = Answers<DeliverResponse>;

    async fn deliver(
        &self,
        request: Request<DeliverRequest>,
    ) -> Result<Response<Self::DeliverStream>, Status> {
        let DeliverRequest { letters, runs } = request.into_inner();
        if runs.iter().flat_map(|run| &run.letters).any(|index| *index as usize >= letters.len()) {
            return Err(Status::invalid_argument("a run refers to a letter that is not there"));
        }
        let is_urgent = letters.iter().any(|letter| letter.rank().is_urgent());
        let letters: Vec<_> = letters.into_iter().map(|letter| Arc::new(Outgoing::new(letter))).collect();
        let mut queued = Vec::with_capacity(runs.len());
        for run in runs {
            let letters = run.letters.iter().map(|index| letters[*index as usize].clone()).collect();
            queued.push(self.0.deliver(run, letters));
            if !is_urgent {
                give_way(queued.len()).await;
            }
        }
        Ok(answer_each(queued, async |index, handovers| DeliverResponse {
            index,
            handovers: handovers.await.into_iter().map(Into::into).collect(),
        }))
    }

    type InviteStream = Answers<InviteResponse>;

    async fn invite(
        &self,
        request: Request<Streaming<InviteRequest>>,
    ) -> Result<Response<Self::InviteStream>, Status> {
        let (line, response) = SignalStream::accept(
            request.into_inner(),
            |request| request.signal,
            |signal| InviteResponse { signal },
        );
        self.0.on_invitation(line);
        Ok(response)
    }

    async fn publish(&self, request: Request<PublishRequest>) -> Result<Response<PublishResponse>, Status> {
        self.0.publish_to_peer(request.into_inner()).await.map(Response::new)
    }

    type WatchAliasStream = Answers<WatchAliasResponse>;

    async fn watch_alias(
        &self,
        request: Request<WatchAliasRequest>,
    ) -> Result<Response<Self::WatchAliasStream>, Status> {
        let alias =
            request.into_inner().alias.parse().map_err(|_| Status::invalid_argument("no identity"))?;
        self.0.clone().watch_peers_alias(alias).await.map(Response::new)
    }

    async fn announce(
        &self,
        request: Request<AnnounceRequest>,
    ) -> Result<Response<AnnounceResponse>, Status> {
        let announcement = request.into_inner();
        let occasion = Occasion::Changed {
            topic: announcement.topic(),
            holder: announcement.holder,
            publication: announcement.publication,
        };
        self.0.api.announce(&announcement.user);
        self.0.notify(&announcement.user, occasion);
        Ok(Response::new(AnnounceResponse {}))
    }
}
