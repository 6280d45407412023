//! The requests that a handset receives.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use mcdata_sip::{Flow, Incoming, Method, Reply, Request, Responder, Status};
use mcdata_wire::{
    Point,
    binary::{self, Data, SdsSignalling, Signalling},
    media_type,
    multipart::Body,
    xml::{Info, LocationReport, Presence},
};
use tokio::{
    sync::mpsc,
    time::{Instant, interval_at},
};

use super::{Notification, Shared, Step};
use crate::Error;

/// Below the time for which a NAT commonly keeps a UDP binding.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(25);

/// A MESSAGE from the server: short data, reports, or a notice that has only its `info`.
pub struct Received {
    pub request: Request,
    pub info: Info,
    pub body: Body,
    unanswered: Option<(Responder, Arc<Shared>)>,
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
        LocationReport::parse(self.body.first(media_type::LOCATION)?).ok()?.point
    }

    /// Does nothing if there has been an answer already.
    pub fn answer(&mut self, status: Status) {
        if let Some((responder, shared)) = self.unanswered.take() {
            reply(&shared, responder, status);
        }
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
) {
    let mut keepalive = interval_at(Instant::now() + KEEPALIVE_INTERVAL, KEEPALIVE_INTERVAL);
    loop {
        tokio::select! {
            biased;
            Some(incoming) = requests.recv() => on_request(&shared, incoming, &unread),
            _ = keepalive.tick() => flow.ping(),
            () = flow.closed() => return,
            () = unread.closed() => return,
        }
    }
}

fn on_request(
    shared: &Arc<Shared>,
    Incoming { request, responder, .. }: Incoming,
    unread: &mpsc::Sender<Received>,
) {
    let Ok((body, info)) = read(&request) else { return reply(shared, responder, Status::BAD_REQUEST) };
    shared.observe(Step::Received(request.method, &body));
    match request.method {
        Method::Message => {
            let Ok(slot) = unread.try_reserve() else {
                return reply(shared, responder, Status::TEMPORARILY_UNAVAILABLE);
            };
            let mut received =
                Received { request, info, body, unanswered: Some((responder, shared.clone())) };
            if shared.answers_by_itself.load(Ordering::Relaxed) {
                received.answer(Status::OK);
            }
            slot.send(received);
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

fn read(request: &Request) -> Result<(Body, Info), Error> {
    let body = Body::parse(request.header("Content-Type").as_deref(), &request.body)?;
    let info = body.first(media_type::INFO).map(|xml| Info::parse(xml)).transpose()?;
    Ok((body, info.unwrap_or_default()))
}

fn reply(shared: &Shared, responder: Responder, status: Status) {
    shared.observe(Step::Replied(status));
    responder.send(&Reply::new(status));
}
