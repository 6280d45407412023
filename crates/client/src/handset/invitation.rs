//! An invitation to an SDS session or a tunnel, which the application accepts or refuses.

use std::sync::Arc;

use mcdata_sip::{Incoming, Reply, Request, Status, sdp::Direction};
use mcdata_wire::{Point, media_type, multipart::Body, xml::Info};
use parking_lot::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    Handset, Session, Shared, Step, TunnelCall,
    call::sdp_in,
    receive::{location_in, reply},
    send::whole_seconds,
    tunnel_call::{media_of, relay_in},
};
use crate::{Error, Packets, TunnelAnswer};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum InvitationKind {
    Session,
    Tunnel,
}

/// Dropping it answers 480.
pub struct Invitation {
    pub kind: InvitationKind,
    pub info: Info,
    pub location: Option<Point>,
    pub request: Request,
    body: Body,
    shared: Arc<Shared>,
    /// Whoever takes it answers it: the application, or the task that waits for a CANCEL.
    incoming: Arc<Mutex<Option<Incoming>>>,
    over: CancellationToken,
    _over_when_dropped: DropGuard,
}

impl Handset {
    /// The next invitation that is still ringing. `None` once the connection has closed.
    pub async fn invitation(&self) -> Option<Invitation> {
        let mut invitations = self.invitations.lock().await;
        loop {
            let invitation = invitations.recv().await?;
            if !invitation.over.is_cancelled() {
                return Some(invitation);
            }
        }
    }
}

impl Invitation {
    pub(super) fn ring(
        shared: Arc<Shared>,
        mut incoming: Incoming,
        kind: InvitationKind,
        info: Info,
        body: Body,
    ) -> Self {
        incoming.responder.proceed(Status::RINGING);
        let (cancelled, flow, over) =
            (incoming.responder.cancellation(), incoming.flow.clone(), CancellationToken::new());
        let invitation = Self {
            kind,
            info,
            location: location_in(&body),
            request: incoming.request.clone(),
            body,
            shared: shared.clone(),
            incoming: Arc::new(Some(incoming).into()),
            over: over.clone(),
            _over_when_dropped: over.clone().drop_guard(),
        };
        let unanswered = invitation.incoming.clone();
        tokio::spawn(async move {
            let status = tokio::select! {
                () = cancelled.cancelled() => Status::REQUEST_TERMINATED,
                () = flow.closed() => Status::REQUEST_TERMINATED,
                () = over.cancelled() => Status::TEMPORARILY_UNAVAILABLE,
            };
            over.cancel();
            let incoming = unanswered.lock().take();
            incoming.into_iter().for_each(|incoming| reply(&shared, incoming.responder, status));
        });
        invitation
    }

    /// Resolves when the caller has given up, or another client has answered.
    pub async fn withdrawn(&self) {
        self.over.cancelled().await;
    }

    pub async fn accept_session(self) -> Result<Session, Error> {
        let offer = self.or_refuse(sdp_in(&self.body))?;
        let port = self.or_refuse(self.shared.plane.answer(&offer, Direction::SendRecv))?;
        let call = self.shared.accept(self.take()?, &offer.answer(port.media()), None);
        Session::start(&self.shared, call, port, &offer, self.info).await
    }

    pub async fn accept_tunnel(self, answer: &TunnelAnswer) -> Result<TunnelCall, Error> {
        let offer = self.or_refuse(sdp_in(&self.body))?;
        let (relay, source_port) = self.or_refuse(relay_in(&offer))?;
        let incoming = self.take()?;
        let packets = Packets::bind(incoming.flow.local_address().ip()).await?;
        packets.connect(relay, source_port);
        let (own, time_limit) = (media_of(&packets), answer.time_limit.map(whole_seconds));
        let said = Info {
            application_data: answer.application_data.clone(),
            alias: answer.alias.clone(),
            time_limit,
            ..Info::default()
        };
        let call = self.shared.accept(incoming, &offer.answer(own), Some(&said));
        let info = Info { time_limit: self.info.time_limit.into_iter().chain(time_limit).min(), ..self.info };
        Ok(TunnelCall { info, packets, call })
    }

    /// The caller is told all three. `reason` may be empty.
    pub fn refuse(self, status: Status, reason: &str, application_data: Option<&str>) {
        let Ok(incoming) = self.take() else { return };
        let mut reply = Reply::new(if status.0 < 400 { Status::DECLINE } else { status });
        if !reason.is_empty() {
            reply = reply.warning(incoming.flow.local_address(), reason);
        }
        if let Some(data) = application_data {
            reply = reply.body(
                media_type::INFO,
                Info { application_data: Some(data.into()), ..Info::default() }.encode(),
            );
        }
        self.shared.observe(Step::Replied(reply.status));
        incoming.responder.send(&reply);
    }

    fn take(&self) -> Result<Incoming, Error> {
        self.incoming.lock().take().ok_or(Error::Withdrawn)
    }

    /// Answers 488 if the offer cannot be used.
    fn or_refuse<T>(&self, media: Result<T, impl Into<Error>>) -> Result<T, Error> {
        if media.is_err() {
            reply(&self.shared, self.take()?.responder, Status::NOT_ACCEPTABLE_HERE);
        }
        media.map_err(Into::into)
    }
}
