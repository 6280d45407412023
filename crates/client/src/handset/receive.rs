//! The requests that a handset receives.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use mcdata_sip::{Fields, Flow, Incoming, Method, Reply, Request, Responder, Status};
use mcdata_wire::{
    Point,
    binary::{self, Data, SdsSignalling, Signalling},
    media_type,
    multipart::Body,
    xml::{Info, LocationReport, Presence, RequestType},
};
use tokio::{
    sync::mpsc,
    time::{Instant, interval_at},
};

use super::{
    Invitation, InvitationKind, Notification, Shared, Step,
    transfer::{self, LastChunk},
};
use crate::Error;

/// Below the time for which a NAT commonly keeps a UDP binding.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(25);

/// Short data, reports, or a notice that has only its `info`.
pub struct Received {
    /// A MESSAGE, or the INVITE of a transfer on the media plane.
    pub request: Request,
    pub info: Info,
    pub body: Body,
    pub(super) unanswered: Option<Unanswered>,
}

pub(super) enum Unanswered {
    Sip(Responder, Arc<Shared>),
    Msrp(LastChunk),
}

impl Received {
    pub fn sds(&self) -> Option<SdsSignalling> {
        self.signalling()
            .find_map(|signalling| if let Signalling::Sds(sds) = signalling { Some(sds) } else { None })
    }

    pub fn reports(&self) -> Vec<binary::Notification> {
        self.signalling()
            .filter_map(
                |signalling| {
                    if let Signalling::Notification(report) = signalling { Some(report) } else { None }
                },
            )
            .collect()
    }

    /// The payloads, joined. `None` when there are none, or they are protected.
    pub fn data(&self) -> Option<Vec<u8>> {
        match Data::decode(self.body.first(media_type::PAYLOAD)?) {
            Ok(Data::Clear(payloads)) => Some(payloads.joined()),
            _ => None,
        }
    }

    pub fn location(&self) -> Option<Point> {
        location_in(&self.body)
    }

    /// Does nothing if there has been an answer already.
    pub fn answer(&mut self, status: Status) {
        match self.unanswered.take() {
            Some(Unanswered::Sip(responder, shared)) => reply(&shared, responder, status),
            Some(Unanswered::Msrp(chunk)) => chunk.answer(status),
            None => {}
        }
    }

    pub(super) fn deliver(mut self, shared: &Shared, slot: mpsc::Permit<Self>) {
        if shared.answers_by_itself.load(Ordering::Relaxed) {
            self.answer(Status::OK);
        }
        slot.send(self);
    }

    fn signalling(&self) -> impl Iterator<Item = Signalling> {
        self.body.all(media_type::SIGNALLING).filter_map(|part| Signalling::decode(part).ok())
    }
}

pub(super) async fn run(
    shared: Arc<Shared>,
    flow: Flow,
    mut requests: mpsc::Receiver<Incoming>,
    unread: mpsc::Sender<Received>,
    ringing: mpsc::Sender<Invitation>,
) {
    let mut keepalive = interval_at(Instant::now() + KEEPALIVE_INTERVAL, KEEPALIVE_INTERVAL);
    loop {
        tokio::select! {
            biased;
            Some(incoming) = requests.recv() => on_request(&shared, incoming, &unread, &ringing),
            _ = keepalive.tick() => flow.ping(),
            () = flow.closed() => return,
            () = unread.closed() => return,
        }
    }
}

fn on_request(
    shared: &Arc<Shared>,
    Incoming { request, flow, responder }: Incoming,
    unread: &mpsc::Sender<Received>,
    ringing: &mpsc::Sender<Invitation>,
) {
    if request.method == Method::Ack {
        return;
    }
    let Ok((body, info)) = read(&request) else { return reply(shared, responder, Status::BAD_REQUEST) };
    shared.observe(Step::Received(request.method, &body));
    match request.method {
        Method::Message => {
            let Ok(slot) = unread.try_reserve() else {
                return reply(shared, responder, Status::TEMPORARILY_UNAVAILABLE);
            };
            let unanswered = Some(Unanswered::Sip(responder, shared.clone()));
            Received { request, info, body, unanswered }.deliver(shared, slot);
        }
        // One that belongs to a call would have gone to that call.
        Method::Invite | Method::Bye | Method::Info | Method::Update if request.to.tag.is_some() => {
            reply(shared, responder, Status::DOES_NOT_EXIST);
        }
        Method::Invite => {
            if let Some(refusal) = shared.config.media.timers.refusal(&request) {
                return responder.send(&refusal);
            }
            let incoming = Incoming { request, flow, responder };
            let kind = match info.request_type {
                Some(RequestType::OneToOneSdsSession | RequestType::GroupSdsSession) => {
                    InvitationKind::Session
                }
                Some(RequestType::OneToOneIpconn) => InvitationKind::Tunnel,
                _ => return transfer::take(shared, incoming, info, body, unread),
            };
            match ringing.try_reserve() {
                Ok(slot) => slot.send(Invitation::ring(shared.clone(), incoming, kind, info, body)),
                Err(_) => reply(shared, incoming.responder, Status::BUSY_HERE),
            }
        }
        Method::Notify => {
            let Ok(presence) = Presence::parse(&request.body) else {
                return reply(shared, responder, Status::BAD_REQUEST);
            };
            reply(shared, responder, Status::OK);
            let state = request.header("Subscription-State").unwrap_or_default().into();
            let _ = shared.notifications.send(Notification { presence, state, cseq: request.cseq });
        }
        Method::Options => reply(shared, responder, Status::OK),
        _ => reply(shared, responder, Status::NOT_IMPLEMENTED),
    }
}

pub(super) fn location_in(body: &Body) -> Option<Point> {
    LocationReport::parse(body.first(media_type::LOCATION)?).ok()?.point
}

pub(super) fn read(request: &Fields) -> Result<(Body, Info), Error> {
    let body = Body::parse(request.header("Content-Type").as_deref(), &request.body)?;
    let info = body.first(media_type::INFO).map(|xml| Info::parse(xml)).transpose()?;
    Ok((body, info.unwrap_or_default()))
}

pub(super) fn reply(shared: &Shared, responder: Responder, status: Status) {
    shared.observe(Step::Replied(status));
    responder.send(&Reply::new(status));
}
