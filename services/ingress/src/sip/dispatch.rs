//! The way in for SIP: each request is admitted, takes its position in the order of arrival, and gets a task.

use std::{ops::ControlFlow, sync::Arc};

use futures::FutureExt;
use mcdata_model::Proposal;
use mcdata_platform::{Background, telemetry::Span};
use mcdata_proto::api::Denial;
use mcdata_sip::{Flow, Incoming, Method, Reply, Request};
use tokio::sync::mpsc;

use super::{
    body::read_body,
    call::{Calls, InviteHandler},
    callers::Callers,
    handlers::{Handlers, answer_at_once},
    mc_service,
    origin::Origin,
    parse,
    peer::{peer_origin, read_from_peer},
    responses::Responses,
    transaction::Transaction,
};
use crate::{
    overload::Permit,
    peers::PeerDirectory,
    pipeline::{Pipeline, RequestClass, RequestOrder, Requester},
    shutdown::{Shutdown, stopping},
};

/// What the tasks of requests call.
pub(crate) struct Workers {
    pub(crate) handlers: Handlers,
    pub(crate) invite: InviteHandler,
    pub(crate) calls: Arc<Calls>,
    pub(crate) responses: Arc<Responses>,
}

/// Takes requests from the endpoint, one at a time and without waiting.
pub(crate) struct Dispatcher {
    peers: Arc<PeerDirectory>,
    callers: Arc<Callers>,
    pipeline: Arc<Pipeline>,
    shutdown: Shutdown,
    /// Ordinary requests run here, so that urgent ones overtake them.
    background: Background,
    workers: Arc<Workers>,
    order: RequestOrder<Option<Origin>>,
}

impl Dispatcher {
    pub(crate) fn new(
        peers: &Arc<PeerDirectory>,
        callers: &Arc<Callers>,
        pipeline: &Arc<Pipeline>,
        shutdown: &Shutdown,
        background: Background,
        workers: Workers,
    ) -> Self {
        Self {
            peers: peers.clone(),
            callers: callers.clone(),
            pipeline: pipeline.clone(),
            shutdown: shutdown.clone(),
            background,
            workers: Arc::new(workers),
            order: RequestOrder::default(),
        }
    }

    pub(crate) async fn serve(&self, requests: &mut mpsc::Receiver<Incoming>) {
        while let Some(incoming) = requests.recv().await {
            self.dispatch(incoming);
        }
    }

    /// Refuses the requests that are still queued. If they were dropped they would be answered 500, which does not tell
    /// a client to go elsewhere.
    pub(crate) fn refuse_the_rest(&self, mut requests: mpsc::Receiver<Incoming>) {
        requests.close();
        while let Ok(incoming) = requests.try_recv() {
            self.answer(incoming, Err(stopping()));
        }
    }

    fn dispatch(&self, incoming: Incoming) {
        let Some(incoming) = self.workers.calls.route(incoming) else { return };
        let Incoming { request, flow, .. } = &incoming;
        let origin = match self.identify(request, flow) {
            ControlFlow::Continue(origin) => origin,
            ControlFlow::Break(outcome) => return self.answer(incoming, outcome),
        };
        let read = || {
            (request.method == Method::Message).then(|| match origin.as_ref().and_then(Origin::peer_role) {
                Some(peer_role) => read_from_peer(request, peer_role),
                None => parse::read(request),
            })
        };
        // What cannot be urgent is shed before its XML is read.
        let early = parse::may_be_urgent(&request.body).then(read).flatten();
        let permit = match self.admit(request, origin.as_ref(), class_of(early.as_ref())) {
            Ok(permit) => permit,
            Err(shed) => return self.answer(incoming, Err(shed)),
        };
        let is_urgent = permit.is_urgent();
        if is_urgent {
            // The right may be newer than the log-on.
            flow.carries_user(true);
        }
        let proposal = early.or_else(read);
        let classes = [RequestClass::Control, class_of(proposal.as_ref())];
        let [control, ticket] = classes.map(|class| self.order.enter((origin.clone(), class)));
        let (workers, span) = (self.workers.clone(), Span::start("ingress.request", ""));
        span.set("sip.method", request.method.into());
        if request.method == Method::Invite {
            return self
                .shutdown
                .spawn(async move { workers.invite.handle(incoming, origin, ticket, span, permit).await });
        }
        let Incoming { request, flow, responder } = incoming;
        let tag = responder.tag().into();
        let mut transaction =
            Transaction { request, flow, origin, tag, span, permit, until_answered: Vec::new() };
        // A MESSAGE leaves the control queue at once if it can, or an urgent one would wait for the background.
        let control =
            Some(control).filter(|control| proposal.is_none() || control.wait().now_or_never().is_none());
        let task = self.shutdown.track(async move {
            if let Some(control) = &control {
                control.wait().await;
            }
            let _in_control = proposal.is_none().then_some(control);
            let outcome = workers.handlers.handle(&mut transaction, proposal, ticket).await;
            let Transaction { request, flow, span, .. } = &transaction;
            workers.responses.respond(request.method, responder, flow, outcome, span);
            drop(transaction);
        });
        if is_urgent {
            tokio::spawn(task);
        } else {
            self.background.spawn(task);
        }
    }

    /// Returns whose a request is, or its answer if that needs nothing more.
    fn identify(&self, request: &Request, flow: &Flow) -> ControlFlow<Result<Reply, Denial>, Option<Origin>> {
        // Even OPTIONS is refused, since that is how a core or a peer learns to go elsewhere.
        if self.shutdown.has_begun() {
            return ControlFlow::Break(Err(stopping()));
        }
        let peer = self.peers.identify(request, flow);
        let is_for_subscription = request.method == Method::Notify && matches!(peer, Ok(Some(_)));
        if let Some(reply) = answer_at_once(request).filter(|_| !is_for_subscription) {
            return ControlFlow::Break(Ok(reply));
        }
        if let Err(denial) = mc_service::check_headers(request) {
            return ControlFlow::Break(Err(denial));
        }
        match peer.and_then(|peer| peer.map(|peer| peer_origin(&self.peers, peer, request)).transpose()) {
            Ok(origin) => ControlFlow::Continue(origin.or_else(|| Origin::of(request, flow))),
            Err(denial) => ControlFlow::Break(Err(denial)),
        }
    }

    fn admit(
        &self,
        request: &Request,
        origin: Option<&Origin>,
        class: RequestClass,
    ) -> Result<Permit, Denial> {
        // A REGISTER counts as a log-on even from a known client, which would lose its binding without it.
        let caller = origin
            .filter(|_| request.method != Method::Register)
            .and_then(|origin| self.callers.cached(origin));
        let requester = match &caller {
            None => Requester::Unknown,
            Some(caller) if caller.is_remote() => Requester::Remote(&caller.user),
            Some(caller) => Requester::User(&caller.user),
        };
        let is_urgent_call = caller.is_some()
            && request.method == Method::Invite
            && read_body(request)
                .is_ok_and(|(_, info)| [info.emergency, info.imminent_peril].contains(&Some(true)));
        self.pipeline.admit(
            requester,
            if is_urgent_call { RequestClass::Urgent } else { class },
            request.body.len(),
        )
    }

    /// Answers a request that gets no task.
    fn answer(&self, Incoming { request, flow, responder }: Incoming, outcome: Result<Reply, Denial>) {
        self.workers.responses.respond(request.method, responder, &flow, outcome, &Span::default());
    }
}

/// What is not a well-formed MESSAGE counts as ordinary.
fn class_of(proposal: Option<&Result<Proposal, Denial>>) -> RequestClass {
    proposal.and_then(|read| read.as_ref().ok()).map_or(RequestClass::Ordinary, RequestClass::of)
}
