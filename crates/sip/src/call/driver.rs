//! The task of one call.

mod asking;

use std::{future::pending, pin::Pin, time::Duration};

use bytes::Bytes;
use mcdata_wire::media_type;
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{Instant, interval_at, sleep_until},
};
use tokio_util::sync::CancellationToken;

use super::{
    ALLOW, Call, CallConfig, CallEvent, CallState, Content, Reason, SessionTimer, TimerConfig, route::Route,
    timer::Countdown,
};
use crate::{
    Dialog, Fields, Flow, Incoming, Method, Reply, Request, RequestError, Responder, Response, Status,
    Transport,
};

const MAX_QUEUED: usize = 8;
/// A core closes connections that are idle, and the media of a call does not pass through them.
const KEEP_ALIVE: Duration = Duration::from_secs(45);

type Task<T> = Option<Pin<Box<dyn Future<Output = T> + Send>>>;
type Outcome = Result<Response, RequestError>;

pub(super) enum Command {
    Modify(Modification),
    Inform(Content),
    RefreshTarget,
}

/// A re-INVITE of the application's.
pub(super) struct Modification {
    pub(super) content: Content,
    pub(super) waiter: oneshot::Sender<Response>,
    pub(super) attempts: u8,
}

pub(super) struct CallDriver {
    route: Route,
    contact: String,
    timers: TimerConfig,
    outlives_flow: bool,
    state: CallState,
    countdown: Countdown,
    shown_state: watch::Sender<CallState>,
    sdp: watch::Receiver<Bytes>,
    requests: mpsc::Receiver<Incoming>,
    /// Requests on other flows. One that moves the call has this end's Contact there.
    moves: mpsc::Receiver<(Incoming, Option<String>)>,
    commands: mpsc::Receiver<Command>,
    events: mpsc::Sender<CallEvent>,
    hang_up: oneshot::Receiver<(Reason, oneshot::Sender<bool>)>,
    release: CancellationToken,
    /// The peer's offer, until the application has replied.
    answering: Task<Option<(Incoming, Reply)>>,
    /// Our 200, until the peer has acknowledged it.
    confirming: Task<bool>,
    /// The CSeq of the last INVITE that was accepted, until its ACK has come.
    accepted: Option<u32>,
    /// Our re-INVITE. Without a modification it is a refresh.
    asking: Task<(Outcome, Option<Modification>)>,
    /// A modification that is to be sent again.
    postponed: Option<(Instant, Modification)>,
    /// Our UPDATE.
    updating: Task<Outcome>,
}

/// Resolves with the task if there is one, and never if not.
async fn finished<T>(task: &mut Task<T>) -> T {
    let Some(running) = task else { return pending().await };
    let output = running.await;
    *task = None;
    output
}

impl CallDriver {
    pub(super) fn new(flow: Flow, state: CallState, config: CallConfig) -> (Self, Call) {
        let ((route, requests), (mover, moves)) = (mpsc::channel(MAX_QUEUED), mpsc::channel(MAX_QUEUED));
        let ((commander, commands), (events, listener), (hanger, hang_up)) =
            (mpsc::channel(MAX_QUEUED), mpsc::channel(MAX_QUEUED), oneshot::channel());
        let ((sdp_setter, sdp), (shown_state, seen_state)) =
            (watch::channel(config.sdp), watch::channel(state.clone()));
        let release = CancellationToken::new();
        let call = Call {
            events: listener,
            commands: commander,
            moves: mover,
            state: seen_state,
            sdp: sdp_setter,
            hang_up: hanger,
            release: release.clone(),
        };
        let driver = Self {
            route: Route::new(flow, &state.dialog, route),
            contact: config.contact,
            timers: config.timers,
            outlives_flow: config.outlives_flow,
            countdown: Countdown::new(state.timer, Instant::now()),
            shown_state,
            state,
            sdp,
            requests,
            moves,
            commands,
            events,
            hang_up,
            release,
            answering: None,
            confirming: None,
            accepted: None,
            asking: None,
            postponed: None,
            updating: None,
        };
        (driver, call)
    }

    /// Takes what the peer's 200 to the first INVITE has settled.
    pub(super) fn establish(&mut self, dialog: Dialog, min_interval: u32, timer: SessionTimer) {
        (self.state.dialog, self.state.min_interval) = (dialog, min_interval);
        self.restart_timer(timer);
        self.show_state();
    }

    /// Sends the 200 to an INVITE until it is acknowledged.
    pub(super) fn confirm(&mut self, invite: &Request, responder: Responder, reply: &Reply) {
        self.accepted = Some(invite.cseq);
        self.confirming = Some(Box::pin(responder.send_until_acknowledged(reply)));
    }

    pub(super) async fn run(mut self) {
        let mut keep_alive = interval_at(Instant::now() + KEEP_ALIVE, KEEP_ALIVE);
        let (reason, done, say_bye) = loop {
            self.show_state();
            let flow = self.route.flow.clone();
            let is_busy = self.answering.is_some() || self.confirming.is_some() || self.asking.is_some();
            let may_ask = !is_busy && !flow.is_closed();
            let retry_at = self.postponed.as_ref().map(|(at, _)| *at);
            let failure = tokio::select! {
                biased;
                () = self.release.cancelled() => return,
                acknowledged = finished(&mut self.confirming) => (!acknowledged).then(|| Reason::new(408, "no ACK came")),
                Some((incoming, contact)) = self.moves.recv() => {
                    if let Some(contact) = contact {
                        self.contact = contact;
                        self.move_to(incoming.flow.clone());
                    }
                    match self.on_request(incoming) {
                        Some(reason) => break (reason, None, false),
                        None => None,
                    }
                }
                Some(incoming) = self.requests.recv() => match self.on_request(incoming) {
                    Some(reason) => break (reason, None, false),
                    None => None,
                },
                answer = finished(&mut self.answering) => {
                    answer.into_iter().for_each(|(incoming, reply)| self.reply_to_offer(incoming, reply));
                    None
                }
                (outcome, modification) = finished(&mut self.asking) => self.on_outcome(outcome, modification),
                outcome = finished(&mut self.updating) => self.on_updated(outcome),
                () = flow.closed(), if !self.outlives_flow => match flow.successor().await {
                    Some(flow) => {
                        self.move_to(flow);
                        None
                    }
                    None => break (Reason::new(430, "the connection was lost"), None, false),
                },
                // A BYE must not overtake the answer that it follows (RFC 3261 section 15).
                wish = &mut self.hang_up, if self.confirming.is_none() => {
                    // Releasing a call also drops it.
                    if self.release.is_cancelled() {
                        return;
                    }
                    let (reason, done) = wish.ok().unzip();
                    break (reason.unwrap_or(Reason::new(200, "released")), done, true);
                }
                () = sleep_until(retry_at.unwrap_or(self.countdown.due())), if may_ask => self.on_time(),
                _ = keep_alive.tick(), if flow.is_core() && flow.id.transport != Transport::Udp => {
                    flow.ping();
                    None
                }
                Some(command) = self.commands.recv(), if may_ask && retry_at.is_none() => {
                    self.start(command);
                    None
                }
            };
            if let Some(reason) = failure {
                break (reason, None, true);
            }
        };
        let bye = say_bye.then(|| {
            let bye = self.state.dialog.request(Method::Bye).header("Reason", reason.header_value());
            self.route.flow.request(&bye)
        });
        let _ = self.events.try_send(CallEvent::Ended(reason));
        drop(self);
        if let Some(bye) = bye {
            let is_answered = bye.await.is_ok();
            done.into_iter().for_each(|done| _ = done.send(is_answered));
        }
    }

    fn show_state(&self) {
        if *self.shown_state.borrow() != self.state {
            self.shown_state.send_replace(self.state.clone());
        }
    }

    fn timers(&self) -> TimerConfig {
        let minimum = self.state.min_interval;
        TimerConfig { expires: self.timers.expires.max(minimum), minimum }
    }

    fn restart_timer(&mut self, timer: SessionTimer) {
        (self.state.timer, self.countdown) = (timer, Countdown::new(timer, Instant::now()));
    }

    /// One slot is kept for the end of the call.
    fn has_room_for_event(&self) -> bool {
        self.events.capacity() > 1
    }

    fn tell(&self, event: CallEvent) {
        if self.has_room_for_event() {
            let _ = self.events.try_send(event);
        }
    }

    fn move_to(&mut self, flow: Flow) {
        if flow.id == self.route.flow.id {
            return;
        }
        let (requests, receiver) = mpsc::channel(MAX_QUEUED);
        self.route = Route::new(flow, &self.state.dialog, requests);
        let mut earlier = std::mem::replace(&mut self.requests, receiver);
        while let Ok(waiting) = earlier.try_recv() {
            drop(self.route.requests.try_send(waiting));
        }
        self.updating = None;
    }

    /// Returns the peer's reason if it has hung up.
    fn on_request(&mut self, incoming: Incoming) -> Option<Reason> {
        let request = &incoming.request;
        if let Some(refusal) = self.state.refusal(request) {
            incoming.responder.send(&refusal);
            return None;
        }
        self.state.remote_cseq = self.state.remote_cseq.max(request.cseq);
        let reply = match request.method {
            Method::Ack => {
                self.on_ack(request);
                return None;
            }
            Method::Bye => {
                let reason = Reason::of(request).unwrap_or(Reason::new(200, ""));
                incoming.responder.send(&Reply::new(Status::OK));
                return Some(reason);
            }
            Method::Invite | Method::Update => {
                self.on_offer(incoming);
                return None;
            }
            Method::Info => {
                self.tell(CallEvent::Info(request.clone().into()));
                Reply::new(Status::OK)
            }
            Method::Options => Reply::new(Status::OK).header("Allow", ALLOW),
            _ => Reply::new(Status::METHOD_NOT_ALLOWED).header("Allow", ALLOW),
        };
        incoming.responder.send(&reply);
        None
    }

    fn on_ack(&mut self, ack: &Request) {
        if self.accepted.take_if(|cseq| *cseq == ack.cseq).is_some() {
            self.confirming = None;
            self.tell_answer(ack);
        }
    }

    fn tell_answer(&self, message: &Fields) {
        if !message.body.is_empty() {
            self.tell(CallEvent::Answer(message.clone().into()));
        }
    }

    fn on_offer(&mut self, mut incoming: Incoming) {
        let request = &incoming.request;
        let is_bare_update = request.method == Method::Update && request.body.is_empty();
        if let Some(refusal) = self.timers().refusal(request) {
            incoming.responder.send(&refusal);
        } else if is_bare_update {
            self.reply_to_offer(incoming, Reply::new(Status::OK));
        } else if self.asking.is_some() {
            incoming.responder.send(&Reply::new(Status::REQUEST_PENDING));
        } else if self.answering.is_some() || !self.has_room_for_event() {
            incoming.responder.send(&Reply::new(Status::SERVER_ERROR).header("Retry-After", 1));
        } else if request.body.is_empty() {
            let offer = self.sdp.borrow().clone();
            self.reply_to_offer(incoming, Reply::new(Status::OK).body(media_type::SDP, offer));
        } else {
            let (replier, reply) = oneshot::channel();
            self.tell(CallEvent::Offer(request.clone().into(), replier));
            if request.method == Method::Invite {
                incoming.responder.proceed(Status::TRYING);
            }
            self.answering = Some(Box::pin(async move { Some((incoming, reply.await.ok()?)) }));
        }
    }

    fn reply_to_offer(&mut self, Incoming { request, responder, .. }: Incoming, reply: Reply) {
        if !reply.status.is_success() {
            return responder.send(&reply);
        }
        let mut reply = reply.header("Contact", &self.contact);
        self.restart_timer(self.timers().answer(&request, &mut reply.headers));
        self.state.dialog.refresh_target(&request);
        if request.method == Method::Invite {
            self.confirm(&request, responder, &reply);
        } else {
            responder.send(&reply);
        }
    }
}
