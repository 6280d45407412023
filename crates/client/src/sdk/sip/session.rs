//! A handset's calls, as the SDK's sessions.

use std::sync::Arc;

use mcdata_proto::{Timestamp, api::*};
use mcdata_sip::{Reason, Status};
use mcdata_wire::{
    binary::{Data, SdsSignalling},
    xml::Info,
};

use super::convert::{self, non_empty, text};
use crate::{
    Handset, InvitationKind, Packets, SessionRequest, TunnelAnswer, TunnelCall,
    sdk::{
        Error, Message, Result, SessionEvent,
        transport::{Arrival, Opened, PendingInvitation, SessionTransport},
    },
};

enum Call {
    Session(crate::Session),
    Tunnel(TunnelCall),
}

struct SipSession {
    call: Call,
    established: Established,
    handset: Arc<Handset>,
}

impl SipSession {
    fn start(
        handset: Arc<Handset>,
        call: Call,
        mut established: Established,
    ) -> (Established, Box<dyn SessionTransport>) {
        if let Call::Tunnel(TunnelCall { info, packets, .. }) = &call {
            let address = packets.relay_addr().map(|relay| relay.to_string()).unwrap_or_default();
            (established.tunnel, established.conversation_id) =
                (Some(Tunnel { address, ..convert::tunnel(info) }), String::new());
        }
        (established.clone(), Box::new(Self { call, established, handset }))
    }

    fn session(&self) -> Result<&crate::Session> {
        if let Call::Session(session) = &self.call {
            Ok(session)
        } else {
            Err(Refusal::MediaNotAcceptable.because("this is not an SDS session").into())
        }
    }
}

pub(super) async fn open(
    handset: Arc<Handset>,
    request: SessionRequest,
    kind: open::Kind,
) -> std::result::Result<Opened, crate::Error> {
    let group =
        if let crate::Target::Group(group) = &request.target { group.to_string() } else { String::new() };
    let (call, conversation_id) = match kind {
        open::Kind::Conversation(heading) => match handset.open_session(&request).await? {
            crate::Opened::Open(session) => (Call::Session(session), heading.conversation_id),
            crate::Opened::Redirected(holder) => return Ok(Opened::Redirected(holder.into())),
        },
        open::Kind::Tunnel(tunnel) => {
            let request = SessionRequest {
                time_limit: convert::time_limit(&tunnel),
                application_data: non_empty(tunnel.application_data),
                establishment_reason: non_empty(tunnel.establishment_reason),
                ..request
            };
            match handset.open_tunnel(&request).await? {
                crate::Opened::Open(tunnel) => (Call::Tunnel(tunnel), String::new()),
                crate::Opened::Redirected(holder) => return Ok(Opened::Redirected(holder.into())),
            }
        }
    };
    let (Call::Session(crate::Session { info, .. }) | Call::Tunnel(TunnelCall { info, .. })) = &call;
    let established = Established {
        conversation_id,
        initiator: handset.config().user.to_string(),
        responder: text(&info.called_party),
        responder_alias: text(&info.alias),
        group,
        ..Established::default()
    };
    let (established, session) = SipSession::start(handset, call, established);
    Ok(Opened::Open(established.into(), session))
}

pub(super) struct SipInvitation(Arc<Handset>, crate::Invitation);

impl SipInvitation {
    pub(super) fn arrival(handset: Arc<Handset>, ringing: crate::Invitation) -> Arrival {
        let kind = (ringing.kind == InvitationKind::Tunnel)
            .then(|| invitation::Kind::Tunnel(convert::tunnel(&ringing.info)));
        let invitation = Invitation {
            origin: Some(convert::origin(&ringing.info, ringing.location)),
            kind,
            ..Invitation::default()
        };
        Arrival::Invitation(invitation, Box::new(Self(handset, ringing)))
    }
}

#[tonic::async_trait]
impl PendingInvitation for SipInvitation {
    async fn withdrawn(&self) {
        self.1.withdrawn().await;
    }

    async fn join(
        self: Box<Self>,
        alias: String,
        tunnel: Tunnel,
    ) -> Result<(Established, Box<dyn SessionTransport>)> {
        let Self(handset, ringing) = *self;
        let Info { calling_user, calling_group, .. } = &ringing.info;
        let established = Established {
            conversation_id: uuid::Uuid::new_v4().to_string(),
            initiator: text(calling_user),
            responder: handset.config().user.to_string(),
            group: text(calling_group),
            ..Established::default()
        };
        let answer = TunnelAnswer {
            time_limit: convert::time_limit(&tunnel),
            application_data: non_empty(tunnel.application_data),
            alias: alias.parse().ok(),
        };
        let call = match ringing.kind {
            InvitationKind::Session => Call::Session(ringing.accept_session().await?),
            InvitationKind::Tunnel => Call::Tunnel(ringing.accept_tunnel(&answer).await?),
        };
        Ok(SipSession::start(handset, call, established))
    }

    async fn decline(self: Box<Self>, reason: String, application_data: String) -> Result<()> {
        self.1.refuse(Status(603), &reason, non_empty(application_data).as_deref());
        Ok(())
    }
}

#[tonic::async_trait]
impl SessionTransport for SipSession {
    async fn say(&self, sender_alias: String, content: say::Content) -> Result<()> {
        let (session, user, alias) =
            (self.session()?, &self.handset.config().user, sender_alias.parse().ok());
        match content {
            say::Content::Data(data) => {
                let anyone =
                    SessionRequest { alias, ..SessionRequest::new(crate::Target::User(user.clone())) };
                session.send(&convert::message(anyone, &data)?).await
            }
            say::Content::Report(report) => {
                let report = report.notification(user.as_str(), Timestamp::now())?;
                let original = SdsSignalling {
                    conversation: report.conversation,
                    message: report.message,
                    application: report.application,
                    ..SdsSignalling::default()
                };
                session.report(&original, report.disposition, alias.as_ref()).await
            }
        }
        .map_err(Error::from)
    }

    /// Over SIP, a correction follows as an event.
    async fn change(&self, change: Change) -> Result<Option<Indicators>> {
        let flags =
            Indicators::of_change(change.indicators, change.cancel, !self.established.group.is_empty())?;
        let location = change.location.map(Location::point).transpose()?;
        self.session()?
            .change(crate::Change {
                emergency: flags.emergency,
                imminent_peril: flags.imminent_peril,
                alert: flags.alert,
                location,
            })
            .await?;
        Ok(None)
    }

    async fn next(&self) -> SessionEvent {
        let ended =
            |reason: Reason| SessionEvent::Ended(Hangup { cause: reason.cause.into(), text: reason.text });
        let session = match &self.call {
            Call::Session(session) => session,
            Call::Tunnel(tunnel) => return ended(tunnel.ended().await),
        };
        match session.next().await {
            crate::SessionEvent::Message { sender, sender_alias, signalling, payload } => {
                let origin = Origin {
                    sender: text(&sender),
                    sender_alias: text(&sender_alias),
                    group: self.established.group.clone(),
                    recipient: self.handset.config().user.to_string(),
                    ..Origin::default()
                };
                let data = match payload {
                    Data::Clear(payloads) => ShortData::from_wire(&signalling, &payloads.0),
                    Data::Opaque { .. } => ShortData {
                        protected: Some(Protected::default()),
                        ..ShortData::from_wire(&signalling, &[])
                    },
                };
                SessionEvent::Message(Message { origin, data })
            }
            crate::SessionEvent::Report { sender, report, .. } => {
                SessionEvent::Report(Report::from_wire(report, &text(&sender)))
            }
            crate::SessionEvent::Changed(info) => SessionEvent::Changed(Changed {
                conversation_id: self.established.conversation_id.clone(),
                origin: Some(convert::origin(&info, None)),
                notice: Some(convert::notice(&info)),
            }),
            crate::SessionEvent::Ended(reason) => ended(reason),
        }
    }

    async fn hang_up(&self) {
        match &self.call {
            Call::Session(session) => session.hang_up().await,
            Call::Tunnel(tunnel) => tunnel.hang_up().await,
        }
    }

    fn packets(&self) -> Option<&Packets> {
        if let Call::Tunnel(tunnel) = &self.call { Some(&tunnel.packets) } else { None }
    }
}
