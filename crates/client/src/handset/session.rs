//! An SDS session (TS 24.282 9.2.4.2, TS 24.582 6.1.2).

use std::sync::Arc;

use mcdata_msrp::{Event, Receiver, SendError, Sender};
use mcdata_sip::{
    Reason, random_token,
    sdp::{Direction, Sdp},
};
use mcdata_wire::{
    Identity, Service,
    binary::{self, Data, Disposition, SdsSignalling, Signalling},
    media_type,
    msrp::{SENDER, SENDER_ALIAS},
    multipart::{Body, Part},
    xml::{Info, RequestType},
};
use tokio::sync::{Mutex, mpsc};

use super::{
    Handset, Opened, Shared, Step,
    call::Answered,
    established::{EstablishedCall, released},
    info_part,
    media_plane::Port,
    send::{location_part, parts_of, report_part},
    success,
};
use crate::{Change, Error, Message, SessionRequest};

/// A further message is left unanswered, so the rest wait at the server.
const MAX_UNREAD: usize = 64;

#[derive(Debug)]
pub enum SessionEvent {
    Message {
        sender: Option<Identity>,
        sender_alias: Option<Identity>,
        signalling: SdsSignalling,
        payload: Data,
    },
    Report {
        sender: Option<Identity>,
        sender_alias: Option<Identity>,
        report: binary::Notification,
    },
    /// Another member has upgraded the session or cancelled that, or the server corrects a [`Change`].
    Changed(Box<Info>),
    /// Every later event is this one again.
    Ended(Reason),
}

/// Dropping it hangs up.
pub struct Session {
    /// What the other end said in calling or answering.
    pub info: Info,
    shared: Arc<Shared>,
    call: Arc<EstablishedCall>,
    sender: Sender,
    unread: Mutex<mpsc::Receiver<SessionEvent>>,
}

impl Handset {
    /// Resolves when the first callee has accepted. Dropping the future cancels the request.
    pub async fn open_session(&self, request: &SessionRequest) -> Result<Opened<Session>, Error> {
        let port = self.shared.plane.offer(Direction::SendRecv);
        let body = self.opening(request, [RequestType::OneToOneSdsSession, RequestType::GroupSdsSession]);
        Ok(match self.invite(Service::Sds, port.media(), body).await? {
            Opened::Open(Answered { call, info, sdp }) => {
                Opened::Open(Session::start(&self.shared, call, port, &sdp, info).await?)
            }
            Opened::Redirected(holder) => Opened::Redirected(holder),
        })
    }
}

impl Session {
    pub(super) async fn start(
        shared: &Arc<Shared>,
        call: EstablishedCall,
        port: Port,
        remote: &Sdp,
        info: Info,
    ) -> Result<Self, Error> {
        let (sender, receiver) = tokio::select! {
            biased;
            connected = port.connect(remote) => connected?,
            reason = call.ended() => return Err(Error::Ended(reason)),
        };
        let (call, (events, unread)) = (Arc::new(call), mpsc::channel(MAX_UNREAD));
        tokio::spawn(listen(shared.clone(), call.clone(), receiver, events));
        Ok(Self { info, shared: shared.clone(), call, sender, unread: unread.into() })
    }

    /// Resolves when the server has taken it. Of the message, only the content and the alias count.
    pub async fn send(&self, message: &Message) -> Result<(), Error> {
        self.send_parts(parts_of(message)?, message.alias.as_ref()).await
    }

    /// Reports on a message of this session, under `alias` if one is given.
    pub async fn report(
        &self,
        original: &SdsSignalling,
        disposition: Disposition,
        alias: Option<&Identity>,
    ) -> Result<(), Error> {
        self.send_parts(vec![report_part(original, disposition, &self.shared.config.user)?], alias).await
    }

    /// If it is granted only in part, a [`SessionEvent::Changed`] follows with what is in force.
    pub async fn change(&self, change: Change) -> Result<(), Error> {
        let Change { emergency, imminent_peril, alert, location } = change;
        let is_emergency = emergency == Some(true);
        // An upgrade to emergency must say whether it is also an alert (TS 24.282 6.3.7.1.9).
        let info = Info {
            emergency,
            imminent_peril,
            alert: alert.or(is_emergency.then_some(false)),
            ..Info::default()
        };
        let parts =
            [info_part(&info)].into_iter().chain(location.map(|point| location_part(point, is_emergency)));
        success(self.call.modify(Body(parts.collect())).await?).map(drop)
    }

    /// Safe to cancel.
    pub async fn next(&self) -> SessionEvent {
        let mut unread = self.unread.lock().await;
        tokio::select! {
            biased;
            Some(info) = self.call.next_change() => SessionEvent::Changed(info.into()),
            Some(event) = unread.recv() => event,
            else => SessionEvent::Ended(self.call.ended().await),
        }
    }

    pub async fn hang_up(&self) {
        self.call.hang_up(released()).await;
    }

    async fn send_parts(&self, parts: Vec<Part>, alias: Option<&Identity>) -> Result<(), Error> {
        let body = Body(parts);
        self.shared.observe(Step::Spoke(&body));
        let (content_type, body) = body.encode(&random_token());
        let headers = alias.map(|alias| (SENDER_ALIAS, alias.to_string())).into_iter().collect();
        match self.sender.send(&content_type, body, headers).await {
            Err(SendError::Closed) => Err(Error::Ended(self.call.after_failure().await)),
            outcome => Ok(outcome?),
        }
    }
}

/// Runs until the call ends or the session is dropped.
async fn listen(
    shared: Arc<Shared>,
    call: Arc<EstablishedCall>,
    mut receiver: Receiver,
    events: mpsc::Sender<SessionEvent>,
) {
    let pass_on = async {
        while let Some(event) = receiver.next().await {
            let Event::Message(mcdata_msrp::Message { content_type, body, responder, .. }) = event else {
                continue;
            };
            let named = |header| responder.header(header).and_then(|name| name.parse().ok());
            let (sender, body) = (named(SENDER), Body::parse(Some(&content_type), &body).unwrap_or_default());
            shared.observe(Step::Heard(sender.as_ref(), &body));
            let Some(event) = read_event(&body, sender, named(SENDER_ALIAS)) else {
                responder.send(400, "Bad Request");
                continue;
            };
            if events.send(event).await.is_ok() {
                responder.send(200, "OK");
            }
        }
        call.after_failure().await;
    };
    tokio::select! {
        biased;
        () = events.closed() => {}
        () = pass_on => {}
        _ = call.ended() => {}
    }
}

fn read_event(body: &Body, sender: Option<Identity>, sender_alias: Option<Identity>) -> Option<SessionEvent> {
    match Signalling::decode(body.first(media_type::SIGNALLING)?).ok()? {
        Signalling::Sds(signalling) => {
            let payload = Data::decode(body.first(media_type::PAYLOAD)?).ok()?;
            Some(SessionEvent::Message { sender, sender_alias, signalling, payload })
        }
        Signalling::Notification(report) => Some(SessionEvent::Report { sender, sender_alias, report }),
        _ => None,
    }
}
