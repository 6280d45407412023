//! The life of one receive stream: its log-on, its acknowledgements and its end.

use std::sync::Arc;

use mcdata_model::{Caller, Timestamp};
use mcdata_platform::{
    rpc::Peer,
    telemetry::{Gauge, Metrics},
};
use mcdata_proto::{
    api::{Denial, ReceiveRequest, ReceiveResponse, Refusal, receive_request, receive_response::Kind},
    internal::{ApiContact, Capabilities, binding},
    nonce,
};
use tokio::time::timeout;
use tonic::{Status, Streaming};

use super::{
    callers::ApiCallers,
    receivers::{Receiver, Receivers},
    status::ClientStatuses,
    streams::{FIRST_MESSAGE_TIMEOUT, ResponseSender},
    tokens::Principal,
};
use crate::{
    delivery::Delivery, metrics::Counted, registration::Registrar, session::BINDING_CHECK_INTERVAL,
    shutdown::stopping,
};

/// Runs receive streams.
pub(crate) struct ReceiveHandler {
    receivers: Arc<Receivers>,
    callers: Arc<ApiCallers>,
    status: Arc<ClientStatuses>,
    registrar: Arc<Registrar>,
    delivery: Arc<Delivery>,
    open: Gauge,
}

impl ReceiveHandler {
    pub(crate) fn new(
        receivers: &Arc<Receivers>,
        callers: &Arc<ApiCallers>,
        status: &Arc<ClientStatuses>,
        registrar: &Arc<Registrar>,
        delivery: &Arc<Delivery>,
        metrics: &Metrics,
    ) -> Self {
        Self {
            receivers: receivers.clone(),
            callers: callers.clone(),
            status: status.clone(),
            registrar: registrar.clone(),
            delivery: delivery.clone(),
            open: metrics.gauge("api_streams", "Open receive streams of the public gRPC API"),
        }
    }

    pub(super) async fn run(
        &self,
        principal: &Principal,
        peer: Peer,
        mut requests: Streaming<ReceiveRequest>,
        responses: &ResponseSender<ReceiveResponse>,
    ) -> Result<(), Status> {
        let first = timeout(FIRST_MESSAGE_TIMEOUT, requests.message()).await.unwrap_or(Ok(None))?;
        let Some(receive_request::Kind::Start(start)) = first.and_then(|request| request.kind) else {
            return Err(Denial::invalid("start", "must be the first message").into());
        };
        let _counted = Counted::new(&self.open);
        let receiver = Arc::new(Receiver::new(responses.clone(), peer.clone()));
        // Nothing may be delivered before `listening`, yet what waits is tried as soon as the client is logged on.
        let (caller, _) = self.callers.require(principal).await?;
        let pause = self.delivery.pause(caller.attachment);
        let contact = ApiContact { stream: nonce() };
        let (caller, binding) = self
            .callers
            .bind(principal, contact, Capabilities { sds: true, ip_connectivity: start.ip_connectivity })
            .await?;
        let listening = self.status.statuses_of(&caller.user, vec![binding]).await?.pop().unwrap_or_default();
        let _listing = self.receivers.insert(&caller, &receiver, Kind::Listening(listening));
        drop(pause);

        let acknowledgements = async {
            while let Some(request) = requests.message().await? {
                match request.kind {
                    Some(receive_request::Kind::Acknowledgement(acknowledgement)) => {
                        receiver.acknowledge(acknowledgement)
                    }
                    _ => {
                        return Err(Denial::invalid(
                            "acknowledgement",
                            "is required after the first message",
                        )
                        .into());
                    }
                }
            }
            Ok(())
        };
        let sent_away = async {
            peer.dismissed().await;
            self.delivery.await_last_answers(caller.attachment).await;
        };
        tokio::select! {
            biased;
            ended = acknowledgements => ended,
            () = receiver.ended() => Err(superseded()),
            status = self.binding_lost(&receiver, &caller, contact, principal) => Err(status),
            () = sent_away => Err(stopping().into()),
        }
    }

    /// Resolves when the client's binding no longer names this stream, with the status that says why.
    async fn binding_lost(
        &self,
        receiver: &Receiver,
        caller: &Caller,
        contact: ApiContact,
        principal: &Principal,
    ) -> Status {
        loop {
            let _ = timeout(BINDING_CHECK_INTERVAL, receiver.may_be_superseded()).await;
            // An outage of the store ends no stream.
            let Ok(bindings) = self.registrar.bindings(&caller.user).await else {
                continue;
            };
            let now = Timestamp::now();
            return match bindings.of_client(caller.client.as_str(), now).map(|binding| &binding.door) {
                Some(Some(binding::Door::Api(current))) if *current == contact => continue,
                // It logged off, and a call that needs no stream has since logged it on.
                Some(Some(binding::Door::Api(ApiContact { stream: 0 }))) => {
                    Denial::from(Refusal::NotLoggedOn).into()
                }
                Some(_) => superseded(),
                None if principal.authorisation.expires_at <= now => {
                    Refusal::AuthorisationFailed.because("the token has expired").into()
                }
                None => Denial::from(Refusal::NotLoggedOn).into(),
            };
        }
    }
}

fn superseded() -> Status {
    Status::aborted("a newer stream with the same client ID has taken this one's place")
}
