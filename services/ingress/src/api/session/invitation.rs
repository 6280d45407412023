//! Inviting a gRPC client. It hears of the invitation on its receive stream and answers on a Session stream,
//! which may reach another process; that one claims the invitation from this, and the two legs are joined.

use std::{collections::HashMap, sync::Arc};

use mcdata_contracts::SignalStream;
use mcdata_model::{ClientId, Letter, LetterId, UserId};
use mcdata_proto::{
    api::{self, ShortData, invitation, receive_response},
    internal::{Acceptance, Invitation, SessionKind, signal::Kind},
};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use uuid::Uuid;

use super::tunnel;
use crate::{api::receivers::Receivers, shutdown::Shutdown};

/// User, client and invitation ID.
type Key = (UserId, ClientId, String);

/// Returns the heading of a conversation. An INVITE has no conversation ID, so a handset's session is
/// given one that all its members share.
pub(crate) fn heading_of(invitation: &Invitation) -> ShortData {
    let given = invitation.particulars.as_ref().and_then(|particulars| particulars.heading.clone());
    given.unwrap_or_else(|| {
        let id: Uuid =
            LetterId::digest([invitation.session_id.as_bytes()]).as_str().parse().unwrap_or_default();
        ShortData { conversation_id: id.to_string(), ..ShortData::default() }
    })
}

/// Invites gRPC clients to sessions.
pub(crate) struct Invitations {
    receivers: Arc<Receivers>,
    shutdown: Shutdown,
    /// The invitations that have not been claimed. Each lasts no longer than the media service rings.
    pending: Mutex<HashMap<Key, oneshot::Sender<SignalStream>>>,
}

impl Invitations {
    pub(crate) fn new(receivers: &Arc<Receivers>, shutdown: &Shutdown) -> Self {
        Self { receivers: receivers.clone(), shutdown: shutdown.clone(), pending: Mutex::default() }
    }

    /// Passes an invitation on, or a claim to one. Ending the stream tells the media service that the client
    /// cannot be reached.
    pub(crate) async fn invite(&self, invitation: Invitation, mut stream: SignalStream) {
        let (user, client) = (
            UserId::new(&invitation.user),
            ClientId::new(invitation.binding.clone().unwrap_or_default().client),
        );
        if !invitation.claims.is_empty() {
            let waiting = self.pending.lock().remove(&(user, client, invitation.claims));
            return waiting
                .into_iter()
                .zip([stream])
                .for_each(|(waiting, stream)| drop(waiting.send(stream)));
        }
        let Some(receiver) = self.receivers.get(&user, client.as_str()) else { return };
        let kind = match invitation.kind() {
            SessionKind::Conversation => Some(invitation::Kind::Conversation(heading_of(&invitation))),
            SessionKind::Tunnel => tunnel::show(invitation.media.as_ref(), invitation.particulars.as_ref())
                .map(invitation::Kind::Tunnel),
            // The leg is not kept: the message comes whole on the receive stream, once it has been accepted.
            SessionKind::Standalone | SessionKind::Unspecified => {
                return stream.send(Kind::answer(Acceptance::default())).await;
            }
        };
        let (id, (claim, claimed)) = (Uuid::new_v4().to_string(), oneshot::channel());
        let about = invitation.about.clone().and_then(|about| Letter::try_from(about).ok());
        let (origin, key) = (about.map(|about| about.api_origin(user.as_str())), (user, client, id.clone()));
        self.pending.lock().insert(key.clone(), claim);
        let is_told = receiver.tell(receive_response::Kind::Invitation(api::Invitation {
            invitation_id: id.clone(),
            origin,
            kind,
        }));
        let claimer = tokio::select! {
            claimer = claimed => claimer.ok(),
            () = std::future::ready(()), if !is_told => None,
            _ = stream.next() => None,
            () = receiver.ended() => None,
        };
        self.pending.lock().remove(&key);
        let Some(mut claimer) = claimer else {
            receiver.tell(receive_response::Kind::Withdrawn(id));
            return;
        };
        claimer.send(Kind::Invitation(invitation)).await;
        let (to_media, to_claimer) = (stream.sender(), claimer.sender());
        let pump = async |from: &mut SignalStream, to: tokio::sync::mpsc::Sender<Kind>| {
            while let Some(signal) = from.next().await {
                let _ = to.send(signal).await;
            }
        };
        tokio::select! {
            () = pump(&mut stream, to_claimer) => {}
            () = pump(&mut claimer, to_media) => {}
            () = self.shutdown.begun() => {}
        }
    }
}
