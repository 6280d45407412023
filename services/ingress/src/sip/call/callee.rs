//! An INVITE to a client (TS 24.282 9.2.3.4.3, 9.2.4.4.3, 20.4.1).

use mcdata_contracts::SignalStream;
use mcdata_proto::{
    api::Denial,
    internal::{Acceptance, Binding, Caller, Invitation, Letter, Rejection, SessionKind, signal::Kind},
};
use mcdata_sip::{
    Call, CallError, Dialog, Draft, Flow, Reason, RequestError, Response,
    sdp::{Direction, Sdp},
};
use mcdata_wire::xml::{Info, RequestType};
use tokio_util::sync::CancellationToken;

use super::{Bridge, body_with_sdp, media, rejection_in, service_of};
use crate::{
    Ingress,
    sip::{core, message::text, read_body, render},
};

impl Ingress {
    async fn open_to_callee(&self, binding: &Binding, about: &Letter, user: &str) -> Option<(Flow, Dialog)> {
        let Some(contact) = binding.sip() else { return self.open_to_owner(about, user).await };
        self.await_route(binding).await;
        let flow = self.flow_to(contact)?;
        let dialog = core::dialog_with(contact, &self.identity.load_full()?.psi, &flow);
        Some((flow, dialog))
    }

    pub(crate) async fn invite_by_sip(&self, invitation: Invitation, mut line: SignalStream) {
        let (kind, binding, about) = (
            invitation.kind(),
            invitation.binding.clone().unwrap_or_default(),
            invitation.about.clone().unwrap_or_default(),
        );
        let offer = media::media_of(invitation.media.as_ref(), kind, Direction::SendOnly);
        let reachable = self.open_to_callee(&binding, &about, &invitation.user).await;
        // Ending the line tells the media service that the client cannot be reached.
        let (Some((flow, dialog)), Some(identity), Some(offer)) =
            (reachable, self.identity.load_full(), offer)
        else {
            return;
        };
        let (mut sdp, mut info) = (Sdp::offer(offer), invitation_info(kind, &about, &invitation.user));
        media::show_particulars(invitation.particulars.as_ref(), &mut info, &mut sdp);
        let config = self.call_config(&flow, &invitation.session_id, kind, &sdp);
        let ((content_type, body), local_sdp) =
            (body_with_sdp(&config.sdp, &info, render::other_parts(&about)), config.sdp.clone());
        let complete = |draft: Draft| {
            let mut draft = draft
                .header("Referred-By", format_args!("<{}>", about.sender))
                .body(&content_type, body.clone());
            draft.headers.extend(&render::headers(&about, service_of(kind), &identity.psi));
            draft.urgent = about.rank().is_urgent();
            draft
        };

        let cancel = CancellationToken::new();
        let mut placing = std::pin::pin!(Call::invite(flow.clone(), dialog, complete, config, &cancel));
        let placed = tokio::select! {
            placed = &mut placing => Some(placed),
            _ = line.next() => None,
            () = self.stop.cancelled() => None,
        };
        let Some(placed) = placed else {
            drop(line);
            cancel.cancel();
            // An answer that crosses the CANCEL is acknowledged and ended.
            if let Ok((call, _)) = placing.await {
                call.hang_up(Reason::new(487, "the invitation was withdrawn")).await;
            }
            return;
        };
        let rejection = match placed.map(|(call, response)| (read_acceptance(&response, kind), call)) {
            Ok((Ok((acceptance, remote_sdp)), call)) => {
                line.send(Kind::answer(acceptance)).await;
                let client = Caller {
                    user: invitation.user.clone(),
                    client: binding.client.clone(),
                    attachment: binding.attachment,
                };
                return self.run_bridge(Bridge { call, line, flow, client, local_sdp, remote_sdp }).await;
            }
            Ok((Err(denial), call)) => {
                drop(call.hang_up(Reason::new(488, &denial.detail)));
                Rejection::new(488, &denial.detail)
            }
            Err(CallError::Refused(response)) => rejection_in(&response),
            Err(CallError::Request(RequestError::Timeout)) => Rejection::new(408, "the user did not answer"),
            Err(CallError::Request(RequestError::Closed)) => return,
        };
        line.send(Kind::answer(rejection)).await;
    }
}

fn invitation_info(kind: SessionKind, about: &Letter, user: &str) -> Info {
    let request_type = match (kind, about.group.is_empty()) {
        (SessionKind::Tunnel, _) => RequestType::OneToOneIpconn,
        (SessionKind::Conversation, true) => RequestType::OneToOneSdsSession,
        (SessionKind::Conversation, false) => RequestType::GroupSdsSession,
        (_, true) => RequestType::OneToOneSds,
        (_, false) => RequestType::GroupSds,
    };
    let used_priority = about.priority.as_ref().map(|priority| priority.level.into());
    Info { request_type: Some(request_type), used_priority, ..render::info_for(about, user) }
}

fn read_acceptance(response: &Response, kind: SessionKind) -> Result<(Acceptance, Sdp), Denial> {
    let (body, info) = read_body(response)?;
    let sdp = media::sdp_in(&body)?;
    let acceptance = Acceptance {
        media: Some(media::end_in(&sdp, kind)?),
        particulars: Some(media::particulars_in(&info, &sdp)?),
        alias: text(info.alias),
        ..Acceptance::default()
    };
    Ok((acceptance, sdp))
}
