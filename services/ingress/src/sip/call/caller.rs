//! An INVITE from a client (TS 24.282 9.2.3.3.3, 9.2.4.3.3, 20.3.1).

use std::sync::Arc;

use mcdata_contracts::SignalStream;
use mcdata_model::{Caller, Proposal, Service};
use mcdata_platform::telemetry::Span;
use mcdata_proto::{
    api::Denial,
    internal::{Acceptance, SessionKind, answer::Outcome},
};
use mcdata_sip::{
    Call, Incoming, Method, Reply, Request, Status,
    sdp::{Direction, Sdp},
};
use mcdata_wire::xml::Info;

use super::{
    bridge::{Bridge, Calls, body_with_sdp, correction_content},
    sdp,
};
use crate::{
    overload::Permit,
    pipeline::{Pipeline, SessionOffer},
    session::kind_of,
    settings::Settings,
    shutdown::{Shutdown, stopping},
    sip::{
        body::read_body, callers::Callers, origin::Origin, parse, peer::adapt, responses::Responses,
        transaction::SipTicket,
    },
};

/// An INVITE that has reached the media service, and its answer.
struct Answered {
    client: Caller,
    kind: SessionKind,
    offer: Sdp,
    stream: SignalStream,
    outcome: Outcome,
}

/// Takes an INVITE through the pipeline, and runs the call if it is accepted.
pub(crate) struct InviteHandler {
    pipeline: Arc<Pipeline>,
    callers: Arc<Callers>,
    calls: Arc<Calls>,
    responses: Arc<Responses>,
    settings: Arc<Settings>,
    shutdown: Shutdown,
}

impl InviteHandler {
    pub(crate) fn new(
        pipeline: &Arc<Pipeline>,
        callers: &Arc<Callers>,
        calls: &Arc<Calls>,
        responses: &Arc<Responses>,
        settings: &Arc<Settings>,
        shutdown: &Shutdown,
    ) -> Self {
        Self {
            pipeline: pipeline.clone(),
            callers: callers.clone(),
            calls: calls.clone(),
            responses: responses.clone(),
            settings: settings.clone(),
            shutdown: shutdown.clone(),
        }
    }

    pub(crate) async fn handle(
        &self,
        mut incoming: Incoming,
        origin: Option<Origin>,
        ticket: SipTicket,
        span: Span,
        permit: Permit,
    ) {
        if let Some(refusal) = self.calls.timer_refusal(&incoming.request) {
            return self.responses.respond(
                Method::Invite,
                incoming.responder,
                &incoming.flow,
                Ok(refusal),
                &span,
            );
        }
        incoming.responder.proceed(Status::TRYING);
        let (Incoming { request, flow, .. }, cancelled) = (&incoming, incoming.responder.cancellation());
        let answered = tokio::select! {
            answered = self.open_session(request, origin, ticket, &span) => answered.map(Some),
            () = cancelled.cancelled() => Ok(None),
            () = flow.closed() => Ok(None),
            () = self.shutdown.begun() => Err(stopping()),
        };
        let reply = match answered {
            Ok(Some(Answered { outcome: Outcome::Acceptance(acceptance), client, kind, offer, stream })) => {
                drop((span, permit));
                return self.accept(incoming, acceptance, client, kind, offer, stream).await;
            }
            Ok(Some(refused)) => Ok(self.calls.reply_to_refusal(refused.outcome, &request.uri, flow, &span)),
            Ok(None) => Ok(Reply::new(Status::REQUEST_TERMINATED)),
            Err(denial) => Err(denial),
        };
        self.responses.respond(Method::Invite, incoming.responder, &incoming.flow, reply, &span);
    }

    async fn open_session(
        &self,
        request: &Request,
        origin: Option<Origin>,
        ticket: SipTicket,
        span: &Span,
    ) -> Result<Answered, Denial> {
        ticket.wait().await;
        drop(ticket);
        let client = match origin.as_ref().and_then(Origin::remote_caller) {
            Some(remote) => remote,
            None => self.callers.require(origin.as_ref()).await?.0,
        };
        let (body, info) = read_body(request)?;
        let (service, procedure) = Service::of_invite(info.request_type.as_ref());
        let kind = kind_of(service, procedure);
        let (offer, mut proposal) = (sdp::sdp_in(&body)?, Proposal::bare(service, procedure));
        let (end, particulars) = (sdp::end_in(&offer, kind)?, sdp::particulars_in(&info, &offer)?);
        parse::check_service(request, &proposal)?;
        parse::address(&mut proposal, &body, info.clone())?;
        if let Some(peer_role) = origin.as_ref().and_then(Origin::peer_role) {
            adapt(&mut proposal, &info, peer_role);
        }
        let media = SessionOffer { kind, media: Some(end), particulars };
        let (stream, outcome) = self.pipeline.open_session(&client, proposal, media, span).await?;
        Ok(Answered { client, kind, offer, stream, outcome })
    }

    async fn accept(
        &self,
        incoming: Incoming,
        acceptance: Acceptance,
        client: Caller,
        kind: SessionKind,
        offer: Sdp,
        stream: SignalStream,
    ) {
        // Dropping the request answers it 500.
        let Some(local) = sdp::media_of(acceptance.media.as_ref(), kind, Direction::RecvOnly) else {
            return;
        };
        let (mut sdp, flow) = (offer.answer(local), incoming.flow.clone());
        let mut info = Info {
            called_party: acceptance.user.parse().ok(),
            alias: acceptance.alias.parse().ok(),
            ..Info::default()
        };
        sdp::show_particulars(acceptance.particulars.as_ref(), &mut info, &mut sdp);
        let config = self.calls.config(&flow, &acceptance.session_id, kind, &sdp);
        let (content_type, body) = body_with_sdp(&config.sdp, &info, Vec::new());
        let psi = self.settings.get().map(|settings| settings.psi.clone()).unwrap_or_default();
        let reply = Reply::new(Status::OK)
            .header("P-Asserted-Identity", format_args!("<{psi}>"))
            .body(&content_type, body);
        self.responses.counter(Method::Invite, Status::OK).inc();
        let (local_sdp, call) = (
            config.sdp.clone(),
            Call::answer(incoming, self.calls.with_correction(reply, acceptance.correction, &flow), config),
        );
        acceptance.correction.into_iter().for_each(|in_force| call.inform(correction_content(in_force)));
        self.calls.run(Bridge { call, stream, flow, client, local_sdp, remote_sdp: offer }).await;
    }
}
