//! Inviting a gRPC client. It hears of the invitation on its receive stream and answers on a Session stream,
//! which may reach another process; that one claims the invitation from this, and the two legs are joined.

use std::collections::HashMap;

use mcdata_contracts::SignalStream;
use mcdata_proto::{
    Names,
    api::{self, Decline, Denial, Established, Join, Origin, ShortData, invitation, receive_response},
    internal::{Acceptance, Caller, Invitation, Letter, Particulars, Rejection, SessionKind, signal::Kind},
};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tonic::Status;
use uuid::Uuid;

use super::{Bridge, check_reason, tunnel};
use crate::{
    Ingress,
    api::{access::Visitor, required, service::unavailable},
    legs::check_particulars,
};

/// User, client and invitation ID.
type Key = (String, String, String);

/// Each lasts no longer than the media service rings.
#[derive(Default)]
pub(in crate::api) struct Invitations(Mutex<HashMap<Key, oneshot::Sender<SignalStream>>>);

/// An INVITE has no conversation ID, so a handset's session is given one that all its members share.
fn heading_of(invitation: &Invitation) -> ShortData {
    let given = invitation.particulars.as_ref().and_then(|particulars| particulars.heading.clone());
    given.unwrap_or_else(|| {
        let id: Uuid = Letter::id_from([invitation.session_id.as_bytes()]).parse().unwrap_or_default();
        ShortData { conversation_id: id.to_string(), ..ShortData::default() }
    })
}

impl Ingress {
    /// Ending the line tells the media service that the client cannot be reached.
    pub(crate) async fn invite_by_api(&self, invitation: Invitation, mut line: SignalStream) {
        let (user, client) = (invitation.user.clone(), invitation.binding.clone().unwrap_or_default().client);
        if !invitation.claims.is_empty() {
            let waiting = self.api.invitations.0.lock().remove(&(user, client, invitation.claims));
            return waiting.into_iter().zip([line]).for_each(|(waiting, line)| drop(waiting.send(line)));
        }
        let Some(receiver) = self.api.receiver(&user, &client) else { return };
        let kind = match invitation.kind() {
            SessionKind::Conversation => Some(invitation::Kind::Conversation(heading_of(&invitation))),
            SessionKind::Tunnel => tunnel::show(invitation.media.as_ref(), invitation.particulars.as_ref())
                .map(invitation::Kind::Tunnel),
            // The leg is not kept: the message comes whole on the receive stream, once it has been accepted.
            SessionKind::Standalone | SessionKind::Unspecified => {
                return line.send(Kind::answer(Acceptance::default())).await;
            }
        };
        let (id, (claim, claimed)) = (Uuid::new_v4().to_string(), oneshot::channel());
        let (origin, key) =
            (invitation.about.as_ref().map(|about| Origin::of(about, &user)), (user, client, id.clone()));
        self.api.invitations.0.lock().insert(key.clone(), claim);
        let is_told = receiver.tell(receive_response::Kind::Invitation(api::Invitation {
            invitation_id: id.clone(),
            origin,
            kind,
        }));
        let claimer = tokio::select! {
            claimer = claimed => claimer.ok(),
            () = std::future::ready(()), if !is_told => None,
            _ = line.next() => None,
            () = receiver.ended.cancelled() => None,
        };
        self.api.invitations.0.lock().remove(&key);
        let Some(mut claimer) = claimer else {
            receiver.tell(receive_response::Kind::Withdrawn(id));
            return;
        };
        claimer.send(Kind::Invitation(invitation)).await;
        let (to_media, to_claimer) = (line.sender(), claimer.sender());
        let pump = async |from: &mut SignalStream, to: tokio::sync::mpsc::Sender<Kind>| {
            while let Some(signal) = from.next().await {
                let _ = to.send(signal).await;
            }
        };
        tokio::select! {
            () = pump(&mut line, to_claimer) => {}
            () = pump(&mut claimer, to_media) => {}
            () = self.stop.cancelled() => {}
        }
    }

    async fn claim(
        &self,
        visitor: &Visitor,
        field: &str,
        id: String,
    ) -> Result<(Caller, Invitation, SignalStream), Status> {
        if id.is_empty() {
            return Err(Denial::invalid(field, "is required").into());
        }
        let (caller, binding) = self.caller(visitor).await?;
        let gone = || Status::not_found("the invitation has been withdrawn or answered");
        if binding.sip().is_some() {
            return Err(gone());
        }
        let claim = Invitation {
            user: caller.user.clone(),
            binding: Some(binding),
            claims: id,
            ..Invitation::default()
        };
        let mut line = self.siblings.invite(claim).await.map_err(unavailable)?;
        match line.next().await {
            Some(Kind::Invitation(invitation)) => Ok((caller, invitation, line)),
            _ => Err(gone()),
        }
    }

    pub(super) async fn join(&self, visitor: &Visitor, join: Join) -> Result<Bridge, Status> {
        let alias = Names(&self.settings()?.domain).optional("join.alias", &join.alias)?;
        let answer = join.tunnel.map(tunnel::read).transpose().map_err(|fault| fault.within("join"))?;
        let (client, invitation, line) =
            self.claim(visitor, "join.invitation_id", join.invitation_id).await?;
        let mut relay = tunnel::show(invitation.media.as_ref(), invitation.particulars.as_ref());
        let (media, particulars) =
            relay.as_ref().map(|_| required("join.tunnel", answer)).transpose()?.unzip();
        if let Some((relay, own)) = relay.as_mut().zip(particulars.as_ref()) {
            relay.time_limit_seconds = [relay.time_limit_seconds, own.time_limit_seconds]
                .into_iter()
                .filter(|limit| *limit > 0)
                .min()
                .unwrap_or(0);
        }
        line.send(Kind::answer(Acceptance { media, particulars, alias, ..Acceptance::default() })).await;
        let about = invitation.about.clone().unwrap_or_default();
        let established = Established {
            conversation_id: if relay.is_some() {
                String::new()
            } else {
                heading_of(&invitation).conversation_id
            },
            session_id: invitation.session_id,
            initiator: about.sender,
            responder: client.user.clone(),
            group: about.group,
            tunnel: relay,
            ..Established::default()
        };
        Ok(Bridge { line, client, established })
    }

    pub(super) async fn decline(&self, visitor: &Visitor, decline: Decline) -> Result<(), Status> {
        check_reason("decline.reason", &decline.reason)?;
        let said = check_particulars(Particulars {
            application_data: decline.application_data,
            ..Particulars::default()
        })
        .map_err(|fault| fault.within("decline"))?;
        let (.., line) = self.claim(visitor, "decline.invitation_id", decline.invitation_id).await?;
        line.send(Kind::answer(Rejection {
            application_data: said.application_data,
            ..Rejection::new(603, &decline.reason)
        }))
        .await;
        Ok(())
    }
}
