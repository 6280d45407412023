//! An INVITE from a client (TS 24.282 9.2.3.3.3, 9.2.4.3.3, 20.3.1).

use std::sync::Arc;

use mcdata_contracts::{OrUnavailable, SignalStream};
use mcdata_platform::telemetry::Span;
use mcdata_proto::{
    Proposal,
    api::{Denial, Refusal},
    internal::{self, Acceptance, Action, Caller, SessionKind, answer::Outcome, signal::Kind},
};
use mcdata_sip::{
    Call, Incoming, Method, Reply, Request, Status,
    sdp::{Direction, Sdp},
};
use mcdata_wire::xml::{Info, RequestType};

use super::{Bridge, body_with_sdp, correction_content, media};
use crate::{
    Ingress,
    admission::Pass,
    sip::{Origin, Place, message, peer, read_body},
};

/// An INVITE that has reached the media service, and its answer.
struct Answered {
    client: Caller,
    kind: SessionKind,
    offer: Sdp,
    line: SignalStream,
    outcome: Outcome,
}

impl Ingress {
    pub(in crate::sip) async fn on_invite(
        self: Arc<Self>,
        mut incoming: Incoming,
        origin: Option<Origin>,
        place: Place,
        span: Span,
        room: Pass,
    ) {
        if let Some(refusal) = self.sip.timers.refusal(&incoming.request) {
            return self.respond(Method::Invite, incoming.responder, &incoming.flow, Ok(refusal), &span);
        }
        incoming.responder.proceed(Status::TRYING);
        let (Incoming { request, flow, .. }, cancelled) = (&incoming, incoming.responder.cancellation());
        let answered = tokio::select! {
            answered = self.open_session(request, origin, place, &span) => answered.map(Some),
            () = cancelled.cancelled() => Ok(None),
            () = flow.closed() => Ok(None),
            () = self.stop.cancelled() => Err(Refusal::Unavailable.because("this server is stopping")),
        };
        let reply = match answered {
            Ok(Some(Answered { outcome: Outcome::Acceptance(acceptance), client, kind, offer, line })) => {
                drop((span, room));
                return self.accept(incoming, acceptance, client, kind, offer, line).await;
            }
            Ok(Some(refused)) => Ok(self.reply_to_refusal(refused.outcome, &request.uri, flow, &span)),
            Ok(None) => Ok(Reply::new(Status::REQUEST_TERMINATED)),
            Err(denial) => Err(denial),
        };
        self.respond(Method::Invite, incoming.responder, &incoming.flow, reply, &span);
    }

    async fn open_session(
        &self,
        request: &Request,
        origin: Option<Origin>,
        place: Place,
        span: &Span,
    ) -> Result<Answered, Denial> {
        place.wait().await;
        drop(place);
        let client = match origin.as_ref().and_then(Origin::remote_caller) {
            Some(remote) => remote,
            None => self.require_caller(origin.as_ref()).await?.0,
        };
        let (body, info) = read_body(request)?;
        let (kind, action) = match info.request_type {
            Some(RequestType::OneToOneSdsSession | RequestType::GroupSdsSession) => {
                (SessionKind::Conversation, Action::OpenConversation)
            }
            Some(RequestType::OneToOneIpconn) => (SessionKind::Tunnel, Action::OpenTunnel),
            _ => (SessionKind::Standalone, Action::OpenTransfer),
        };
        let (offer, mut proposal) = (media::sdp_in(&body)?, Proposal::bare(action));
        let (end, particulars) = (media::end_in(&offer, kind)?, media::particulars_in(&info, &offer)?);
        message::check_service(request, &proposal)?;
        message::address(&mut proposal, &body, info.clone())?;
        if let Some(speaker) = origin.as_ref().and_then(Origin::speaker) {
            peer::adapt(&mut proposal, &info, speaker);
        }
        proposal.sign(&client, span.traceparent())?;
        let call = internal::Call {
            kind: kind.into(),
            facts: Some(proposal.facts),
            media: Some(end),
            particulars: Some(particulars),
            attachments: proposal.attachments,
        };
        let mut line = self.media.open(call).await.or_unavailable()?;
        match line.next().await {
            Some(Kind::Answer(internal::Answer { outcome: Some(outcome) })) => {
                Ok(Answered { client, kind, offer, line, outcome })
            }
            _ => Err(Refusal::Unavailable.because("the media server was lost")),
        }
    }

    async fn accept(
        &self,
        incoming: Incoming,
        acceptance: Acceptance,
        client: Caller,
        kind: SessionKind,
        offer: Sdp,
        line: SignalStream,
    ) {
        // Dropping the request answers it 500.
        let Some(local) = media::media_of(acceptance.media.as_ref(), kind, Direction::RecvOnly) else {
            return;
        };
        let (mut sdp, flow) = (offer.answer(local), incoming.flow.clone());
        let mut info = Info {
            called_party: acceptance.user.parse().ok(),
            alias: acceptance.alias.parse().ok(),
            ..Info::default()
        };
        media::show_particulars(acceptance.particulars.as_ref(), &mut info, &mut sdp);
        let config = self.call_config(&flow, &acceptance.session_id, kind, &sdp);
        let (content_type, body) = body_with_sdp(&config.sdp, &info, Vec::new());
        let psi = self.identity.load().as_ref().map(|identity| identity.psi.clone()).unwrap_or_default();
        let reply = Reply::new(Status::OK)
            .header("P-Asserted-Identity", format_args!("<{psi}>"))
            .body(&content_type, body);
        self.metrics.sip_requests_with(Method::Invite, Status::OK).inc();
        let (local_sdp, call) = (
            config.sdp.clone(),
            Call::answer(incoming, self.with_correction(reply, acceptance.correction, &flow), config),
        );
        acceptance.correction.into_iter().for_each(|in_force| call.inform(correction_content(in_force)));
        self.run_bridge(Bridge { call, line, flow, client, local_sdp, remote_sdp: offer }).await;
    }
}
