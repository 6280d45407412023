//! The gRPC service that ingress offers to the other services.

use std::{sync::Arc, time::Duration};

use mcdata_contracts::SignalStream;
use mcdata_model::{Binding, DeliveryResult, Letter, Timestamp, UserId};
use mcdata_platform::{
    give_way,
    rpc::{Answers, answer_each},
    telemetry::Span,
};
use mcdata_proto::internal::{ingress_service_server::IngressService, *};
use tokio::time::timeout;
use tonic::{Request, Response, Status, Streaming};

use crate::{
    api::{Invitations, Receivers},
    delivery::{self, Delivery, Outgoing, QueuedRun},
    overload::{Admission, Stage},
    registration::Registrar,
    shutdown::Shutdown,
    sip::{AliasClient, Calls, Inviter, MessageSender, Notifier, NotifyTrigger, PeerClient},
};

const FIRST_SIGNAL_TIMEOUT: Duration = Duration::from_secs(5);

/// The parts that start something towards a SIP client or a peer.
pub(crate) struct SipOutbound {
    pub(crate) sender: Arc<MessageSender>,
    pub(crate) inviter: Arc<Inviter>,
    pub(crate) calls: Arc<Calls>,
    pub(crate) notifier: Arc<Notifier>,
    pub(crate) peers: Arc<PeerClient>,
    pub(crate) aliases: Arc<AliasClient>,
}

/// The parts that start something towards a gRPC client.
pub(crate) struct ApiOutbound {
    pub(crate) invitations: Arc<Invitations>,
    pub(crate) receivers: Arc<Receivers>,
}

/// Passes each call on to the part that handles it.
pub(crate) struct InternalService {
    delivery: Arc<Delivery>,
    admission: Arc<Admission>,
    registrar: Arc<Registrar>,
    shutdown: Shutdown,
    sip: SipOutbound,
    api: ApiOutbound,
}

impl InternalService {
    pub(crate) fn new(
        delivery: &Arc<Delivery>,
        admission: &Arc<Admission>,
        registrar: &Arc<Registrar>,
        shutdown: &Shutdown,
        sip: SipOutbound,
        api: ApiOutbound,
    ) -> Self {
        Self {
            delivery: delivery.clone(),
            admission: admission.clone(),
            registrar: registrar.clone(),
            shutdown: shutdown.clone(),
            sip,
            api,
        }
    }

    /// Hands a run to delivery. A run with a letter that only a later version can read is not taken, so it waits in the
    /// mailbox.
    fn queue(&self, run: Run, letters: &[Option<Arc<Outgoing>>]) -> Option<QueuedRun> {
        let own = run.letters.iter().map(|index| &letters[*index as usize]);
        if own.clone().any(Option::is_none) {
            return None;
        }
        if run.unhindered_since != 0 {
            self.admission.observe(Stage::Transit, Timestamp(run.unhindered_since).until(Timestamp::now()));
        }
        let terms = delivery::Run {
            user: UserId::new(run.user),
            binding: run.binding.unwrap_or_default(),
            patience: Duration::from_millis(run.patience_ms),
            abandon: run.abandon,
            span: Span::start("ingress.deliver", &run.traceparent),
        };
        self.registrar.adopt(&terms.user, &terms.binding, &self.shutdown);
        Some(self.delivery.deliver(terms, own.filter_map(Option::clone)))
    }

    /// Waits for the signal with which the media service opens or resumes a leg, and passes it to the client's API.
    fn on_invitation(&self, mut stream: SignalStream) {
        let (sip, calls, api) =
            (self.sip.inviter.clone(), self.sip.calls.clone(), self.api.invitations.clone());
        self.shutdown.spawn(async move {
            match timeout(FIRST_SIGNAL_TIMEOUT, stream.next()).await {
                Ok(Some(signal::Kind::Invitation(invitation))) => {
                    match invitation.binding.as_ref().is_some_and(Binding::speaks_sip) {
                        true => sip.invite(invitation, stream).await,
                        false => api.invite(invitation, stream).await,
                    }
                }
                Ok(Some(signal::Kind::Resumption(resumption))) => calls.resume(resumption, stream).await,
                _ => {}
            }
        });
    }
}

#[tonic::async_trait]
impl IngressService for InternalService {
    type DeliverStream = Answers<DeliverResponse>;

    async fn deliver(
        &self,
        request: Request<DeliverRequest>,
    ) -> Result<Response<Self::DeliverStream>, Status> {
        let DeliverRequest { letters, runs } = request.into_inner();
        if runs.iter().flat_map(|run| &run.letters).any(|index| *index as usize >= letters.len()) {
            return Err(Status::invalid_argument("a run refers to a letter that is not there"));
        }
        let read = |letter| Letter::try_from(letter).ok().map(|letter| Arc::new(Outgoing::new(letter)));
        let is_urgent = letters.iter().any(|letter| {
            letter.priority.as_ref().is_some_and(|priority| priority.urgency() != Urgency::Unspecified)
        });
        let letters: Vec<_> = letters.into_iter().map(read).collect();
        let mut queued = Vec::with_capacity(runs.len());
        for run in runs {
            queued.push((run.letters.len(), self.queue(run, &letters)));
            if !is_urgent {
                give_way(queued.len()).await;
            }
        }
        Ok(answer_each(queued, async |index, (count, run): (_, Option<QueuedRun>)| {
            let results = match run {
                Some(run) => run.results().await,
                None => vec![DeliveryResult::Unreachable; count],
            };
            DeliverResponse {
                index,
                handovers: results.into_iter().map(|result| Handover::from(result).into()).collect(),
            }
        }))
    }

    type InviteStream = Answers<InviteResponse>;

    async fn invite(
        &self,
        request: Request<Streaming<InviteRequest>>,
    ) -> Result<Response<Self::InviteStream>, Status> {
        let (stream, response) = SignalStream::accept(
            request.into_inner(),
            |request| request.signal,
            |signal| InviteResponse { signal },
        );
        self.on_invitation(stream);
        Ok(response)
    }

    async fn publish(&self, request: Request<PublishRequest>) -> Result<Response<PublishResponse>, Status> {
        self.sip.peers.publish(request.into_inner()).await.map(Response::new)
    }

    type WatchAliasStream = Answers<WatchAliasResponse>;

    async fn watch_alias(
        &self,
        request: Request<WatchAliasRequest>,
    ) -> Result<Response<Self::WatchAliasStream>, Status> {
        let alias =
            request.into_inner().alias.parse().map_err(|_| Status::invalid_argument("no identity"))?;
        self.sip.aliases.clone().watch(alias).await.map(Response::new)
    }

    async fn announce(
        &self,
        request: Request<AnnounceRequest>,
    ) -> Result<Response<AnnounceResponse>, Status> {
        let announcement = request.into_inner();
        let trigger = NotifyTrigger::Changed {
            topic: announcement.topic(),
            holder: announcement.holder,
            publication: announcement.publication,
            for_detours: announcement.for_detours,
        };
        let user = UserId::new(announcement.user);
        self.api.receivers.announce(&user);
        self.sip.notifier.notify(&user, trigger);
        Ok(Response::new(AnnounceResponse {}))
    }

    async fn follow_move(
        &self,
        request: Request<FollowMoveRequest>,
    ) -> Result<Response<FollowMoveResponse>, Status> {
        let FollowMoveRequest { user, left, arrived } = request.into_inner();
        if left != 0 {
            self.sip.sender.leave(left);
            self.api.receivers.review(&UserId::new(&user));
        }
        if arrived != 0 {
            self.sip.notifier.notify(&UserId::new(user), NotifyTrigger::Moved { log_on: arrived });
        }
        Ok(Response::new(FollowMoveResponse {}))
    }

    async fn probe(&self, request: Request<ProbeRequest>) -> Result<Response<ProbeResponse>, Status> {
        let ProbeRequest { user, binding } = request.into_inner();
        let binding = binding.ok_or_else(|| Status::invalid_argument("no binding"))?;
        let is_reachable = match binding.sip() {
            Some(contact) => self.sip.sender.probe(contact).await,
            None => self.api.receivers.is_listening(&UserId::new(user), &binding.client),
        };
        Ok(Response::new(ProbeResponse { is_reachable }))
    }
}
