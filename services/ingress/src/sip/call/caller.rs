//! An INVITE from a client (TS 24.282 9.2.3.3.3, 9.2.4.3.3, 20.3.1).

use std::sync::Arc;

use mcdata_contracts::SignalStream;
use mcdata_model::{Binding, Caller, Proposal, Service};
use mcdata_platform::telemetry::Span;
use mcdata_proto::{
    api::Denial,
    internal::{Acceptance, SessionKind, answer::Outcome},
};
use mcdata_sip::{
    Call, Incoming, Method, Reply, Request, Status,
    sdp::{Direction, Sdp},
};
use mcdata_wire::{Identity, xml::Info};

use super::{
    bridge::Bridge,
    calls::Calls,
    negotiation::Negotiation,
    replies::{body_with_sdp, contact, correction_content},
    sdp,
};
use crate::{
    overload::Permit,
    pipeline::{Pipeline, SessionOffer},
    session::kind_of,
    shutdown::{Shutdown, stopping},
    sip::{
        body::read_body, callers::Callers, origin::Origin, parse, peer::adapt, responses::Responses,
        transaction::SipTicket, unoffered::check_is_offered,
    },
};

/// An INVITE that has reached the media service.
struct Opened {
    client: Caller,
    /// A peer's user has none.
    binding: Option<Binding>,
    kind: SessionKind,
    offer: Sdp,
    stream: SignalStream,
}

/// Takes an INVITE through the pipeline, and runs the call if it is accepted.
pub(crate) struct InviteHandler {
    pipeline: Arc<Pipeline>,
    callers: Arc<Callers>,
    calls: Arc<Calls>,
    responses: Arc<Responses>,
    shutdown: Shutdown,
}

impl InviteHandler {
    pub(crate) fn new(
        pipeline: &Arc<Pipeline>,
        callers: &Arc<Callers>,
        calls: &Arc<Calls>,
        responses: &Arc<Responses>,
        shutdown: &Shutdown,
    ) -> Self {
        Self {
            pipeline: pipeline.clone(),
            callers: callers.clone(),
            calls: calls.clone(),
            responses: responses.clone(),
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
        if let Some(refusal) = self.calls.replies().timer_refusal(&incoming.request) {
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
            Ok(Some((opened, Outcome::Acceptance(acceptance)))) => {
                drop((span, permit));
                return self.accept(incoming, opened, acceptance).await;
            }
            Ok(Some((_, refusal))) => Ok(self.calls.replies().refusal(refusal, &request.uri, flow, &span)),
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
    ) -> Result<(Opened, Outcome), Denial> {
        ticket.wait().await;
        drop(ticket);
        let (client, binding) = match origin.as_ref().and_then(Origin::remote_caller) {
            Some(remote) => (remote, None),
            None => self
                .callers
                .require(origin.as_ref())
                .await
                .map(|(client, binding)| (client, Some(binding)))?,
        };
        let (body, info) = read_body(request)?;
        check_is_offered(&body, &info)?;
        let (service, procedure) = Service::of_invite(info.request_type.as_ref());
        let kind = kind_of(service, procedure);
        let (offer, mut proposal) = (sdp::sdp_in(&body)?, Proposal::bare(service, procedure));
        let (end, mut particulars) = (sdp::end_in(&offer, kind)?, sdp::particulars_in(&info, &offer)?);
        particulars.referred_by = public_identity(request, binding.as_ref()).unwrap_or_default();
        parse::check_service(request, &proposal)?;
        parse::address(&mut proposal, &body, info.clone())?;
        if let Some(peer_role) = origin.as_ref().and_then(Origin::peer_role) {
            adapt(&mut proposal, &info, peer_role);
        }
        let media = SessionOffer { kind, media: Some(end), particulars };
        let (stream, outcome) = self.pipeline.open_session(&client, proposal, media, span).await?;
        Ok((Opened { client, binding, kind, offer, stream }, outcome))
    }

    async fn accept(&self, incoming: Incoming, opened: Opened, acceptance: Acceptance) {
        let Opened { client, binding, kind, offer, stream } = opened;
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
        let Acceptance { session_id, correction, warnings, leg, .. } = acceptance;
        let movable = binding.and_then(|binding| self.calls.movable(leg, &client.user, &binding));
        let replies = self.calls.replies();
        let config = replies.config(contact(&flow, &session_id, kind), &sdp, movable.is_some());
        let (content_type, body) = body_with_sdp(&config.sdp, &info, Vec::new());
        let reply = replies.acceptance(correction, &warnings, &flow).body(&content_type, body);
        self.responses.counter(Method::Invite, Status::OK).inc();
        let call = Call::answer(incoming, reply, config);
        correction.into_iter().for_each(|in_force| call.inform(correction_content(in_force)));
        let media = Negotiation { kind, local: sdp, remote: offer };
        self.calls.run(Bridge { call, stream, flow, client, session_id, media, movable }).await;
    }
}

/// Returns the caller's public identity. For a user of its own, a peer gives it in Referred-By.
fn public_identity(invite: &Request, binding: Option<&Binding>) -> Option<String> {
    match binding {
        Some(binding) => Some(binding.sip()?.public_identity.clone()),
        None => invite.addresses("Referred-By").first()?.uri.parse::<Identity>().ok().map(String::from),
    }
}
