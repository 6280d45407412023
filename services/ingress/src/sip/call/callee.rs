//! An INVITE to a client (TS 24.282 9.2.3.4.3, 9.2.4.4.3, 20.4.1).

use std::sync::Arc;

use mcdata_contracts::SignalStream;
use mcdata_model::{Binding, Caller, Letter, Scope, UserId};
use mcdata_proto::{
    api::Denial,
    internal::{Acceptance, Invitation, Rejection, SessionKind, signal::Kind},
};
use mcdata_sip::{
    Call, CallError, Dialog, Draft, Flow, Reason, RequestError, Response,
    sdp::{Direction, Sdp},
};
use mcdata_wire::xml::Info;
use tokio_util::sync::CancellationToken;

use super::{
    bridge::Bridge,
    calls::Calls,
    negotiation::Negotiation,
    replies::{body_with_sdp, contact, icsi_of, reasons_in, rejection_in},
    sdp,
};
use crate::{
    peers::{PeerDirectory, owner_of},
    session::usage_of,
    settings::Settings,
    shutdown::Shutdown,
    sip::{
        body::{read_body, text},
        core, render,
        routing::Router,
    },
};

/// Invites SIP clients and peers to sessions.
pub(crate) struct Inviter {
    router: Arc<Router>,
    peers: Arc<PeerDirectory>,
    calls: Arc<Calls>,
    settings: Arc<Settings>,
    shutdown: Shutdown,
}

impl Inviter {
    pub(crate) fn new(
        router: &Arc<Router>,
        peers: &Arc<PeerDirectory>,
        calls: &Arc<Calls>,
        settings: &Arc<Settings>,
        shutdown: &Shutdown,
    ) -> Self {
        Self {
            router: router.clone(),
            peers: peers.clone(),
            calls: calls.clone(),
            settings: settings.clone(),
            shutdown: shutdown.clone(),
        }
    }

    pub(crate) async fn invite(&self, invitation: Invitation, mut stream: SignalStream) {
        let (kind, user) = (invitation.kind(), UserId::new(&invitation.user));
        let binding = invitation.binding.clone().unwrap_or_default();
        let Ok(about) = Letter::try_from(invitation.about.clone().unwrap_or_default()) else { return };
        let offer = sdp::media_of(invitation.media.as_ref(), kind, Direction::SendOnly);
        let reachable = self.open_to_callee(&binding, &about, &user).await;
        // Ending the stream tells the media service that the client cannot be reached.
        let (Some((flow, dialog)), Some(settings), Some(offer)) = (reachable, self.settings.get(), offer)
        else {
            return;
        };
        let (mut sdp, mut info) = (Sdp::offer(offer), invitation_info(kind, &about, &user));
        sdp::show_particulars(invitation.particulars.as_ref(), &mut info, &mut sdp);
        let Invitation { session_id, particulars, leg, .. } = invitation;
        let config = self.calls.replies().config(contact(&flow, &session_id, kind), &sdp, leg.is_some());
        let (content_type, body) = body_with_sdp(&config.sdp, &info, render::other_parts(&about));
        // A caller on the gRPC API has no public identity, so its MCData ID stands in.
        let referred_by = particulars.map(|said| said.referred_by).filter(|identity| !identity.is_empty());
        let referred_by = referred_by.as_deref().unwrap_or(about.sender.as_str());
        let complete = |draft: Draft| {
            let mut draft = draft
                .header("Referred-By", format_args!("<{referred_by}>"))
                .body(&content_type, body.clone());
            draft.headers.extend(&render::headers(&about, icsi_of(kind), &settings.psi));
            draft.urgent = about.rank().is_urgent();
            draft
        };

        let cancel = CancellationToken::new();
        let mut inviting = std::pin::pin!(Call::invite(flow.clone(), dialog, complete, config, &cancel));
        let answered = tokio::select! {
            answered = &mut inviting => Some(answered),
            _ = stream.next() => None,
            () = self.shutdown.begun() => None,
        };
        let Some(answered) = answered else {
            drop(stream);
            cancel.cancel();
            // An answer that crosses the CANCEL is acknowledged and ended.
            if let Ok((call, _)) = inviting.await {
                call.hang_up(Reason::new(487, "the invitation was withdrawn")).await;
            }
            return;
        };
        let rejection = match answered.map(|(call, response)| (read_acceptance(&response, kind), call)) {
            Ok((Ok((acceptance, remote)), call)) => {
                stream.send(Kind::answer(acceptance)).await;
                let (movable, media) =
                    (self.calls.movable(leg, &user, &binding), Negotiation { kind, local: sdp, remote });
                let client = Caller::of_binding(user, &binding);
                return self
                    .calls
                    .run(Bridge { call, stream, flow, client, session_id, media, movable })
                    .await;
            }
            Ok((Err(denial), call)) => {
                drop(call.hang_up(Reason::new(488, &denial.detail)));
                Rejection::new(488, &denial.detail)
            }
            Err(CallError::Refused(response)) => rejection_in(&response),
            Err(CallError::Request(RequestError::Timeout)) => Rejection::new(408, "the user did not answer"),
            Err(CallError::Request(RequestError::Closed)) => return,
        };
        stream.send(Kind::answer(rejection)).await;
    }

    async fn open_to_callee(
        &self,
        binding: &Binding,
        about: &Letter,
        user: &UserId,
    ) -> Option<(Flow, Dialog)> {
        let Some(contact) = binding.sip() else {
            return self.peers.open_to(|peers| owner_of(peers, about, user)).await;
        };
        self.router.await_route(binding).await;
        let flow = self.router.flow_to(contact)?;
        let dialog = core::dialog_with(contact, &self.settings.get()?.psi, &flow);
        Some((flow, dialog))
    }
}

fn invitation_info(kind: SessionKind, about: &Letter, user: &UserId) -> Info {
    let ((service, form), scope) =
        (usage_of(kind), if about.group.is_some() { Scope::Group } else { Scope::OneToOne });
    let request_type = service.mode(form, scope).map(|mode| mode.request_type.clone());
    Info { request_type, used_priority: Some(about.priority.level.into()), ..render::info_for(about, user) }
}

fn read_acceptance(response: &Response, kind: SessionKind) -> Result<(Acceptance, Sdp), Denial> {
    let (body, info) = read_body(response)?;
    let sdp = sdp::sdp_in(&body)?;
    let acceptance = Acceptance {
        media: Some(sdp::end_in(&sdp, kind)?),
        particulars: Some(sdp::particulars_in(&info, &sdp)?),
        alias: text(info.alias),
        warnings: reasons_in(response),
        ..Acceptance::default()
    };
    Ok((acceptance, sdp))
}
