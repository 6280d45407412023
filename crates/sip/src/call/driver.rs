//! The task of one call.

use std::{future::pending, pin::Pin, time::Duration};

use mcdata_wire::media_type;
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, interval_at, sleep_until, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{Call, CallConfig, CallEvent, Content, Reason, timer::SessionTimer};
use crate::{
    Dialog, Draft, Flow, Headers, Incoming, Method, Reply, RequestError, Response, Status, Transport,
    routes::DialogKey, transaction::LIFETIME,
};

const MAX_QUEUED: usize = 8;
/// A core closes connections that are idle, and the media of a call does not pass through them.
const KEEP_ALIVE: Duration = Duration::from_secs(45);
const MAX_GLARES: u8 = 5;

type Task<T> = Option<Pin<Box<dyn Future<Output = T> + Send>>>;

pub(super) enum Command {
    /// A refresh has no waiter.
    Modify {
        content: Content,
        waiter: Option<oneshot::Sender<Response>>,
        attempts: u8,
    },
    Inform(Content),
}

pub(super) struct CallDriver {
    flow: Flow,
    key: DialogKey,
    pub(super) config: CallConfig,
    pub(super) dialog: Dialog,
    pub(super) timer: SessionTimer,
    pub(super) remote_cseq: u32,
    started_here: bool,
    refreshed_at: Instant,
    requests: mpsc::Receiver<Incoming>,
    commands: mpsc::Receiver<Command>,
    events: mpsc::Sender<CallEvent>,
    hang_up: oneshot::Receiver<(Reason, oneshot::Sender<()>)>,
    /// The peer's offer, until the application has replied.
    answering: Task<Option<(Incoming, Reply)>>,
    /// Our answer, until the peer has acknowledged it.
    confirming: Task<bool>,
    /// Our re-INVITE.
    asking: Task<(Result<Response, RequestError>, Command)>,
    /// Our re-INVITE, after it met the peer's.
    postponed: Option<(Instant, Command)>,
}

/// Resolves with the task if there is one, and never if not.
async fn finished<T>(task: &mut Task<T>) -> T {
    let Some(running) = task else { return pending().await };
    let output = running.await;
    *task = None;
    output
}

impl CallDriver {
    pub(super) fn new(flow: Flow, dialog: Dialog, config: CallConfig, timer: SessionTimer) -> (Self, Call) {
        let key = (flow.party(), dialog.call_id.clone(), dialog.local_tag.clone());
        let (route, requests) = mpsc::channel(MAX_QUEUED);
        flow.calls().0.lock().dialogs.insert(key.clone(), route);
        let ((commander, commands), (events, listener), (hanger, hang_up)) =
            (mpsc::channel(MAX_QUEUED), mpsc::channel(MAX_QUEUED), oneshot::channel());
        let driver = Self {
            flow,
            key,
            config,
            started_here: dialog.remote_tag.is_none(),
            dialog,
            timer,
            remote_cseq: 0,
            refreshed_at: Instant::now(),
            requests,
            commands,
            events,
            hang_up,
            answering: None,
            confirming: None,
            asking: None,
            postponed: None,
        };
        (driver, Call { events: listener, commands: commander, hang_up: hanger })
    }

    /// `confirming` resolves with whether the answer that set the call up was acknowledged.
    pub(super) async fn run(mut self, confirming: Task<bool>) {
        (self.confirming, self.refreshed_at) = (confirming, Instant::now());
        let mut keep_alive = interval_at(Instant::now() + KEEP_ALIVE, KEEP_ALIVE);
        let (reason, done, say_bye) = loop {
            let is_free = self.answering.is_none() && self.confirming.is_none() && self.asking.is_none();
            let retry_at = self.postponed.as_ref().map(|(at, _)| *at);
            let failure = tokio::select! {
                biased;
                acknowledged = finished(&mut self.confirming) => (!acknowledged).then(|| Reason::new(408, "no ACK came")),
                Some(incoming) = self.requests.recv() => match self.on_request(incoming) {
                    Some(reason) => break (reason, None, false),
                    None => None,
                },
                answer = finished(&mut self.answering) => {
                    answer.into_iter().for_each(|(incoming, reply)| self.reply_to_offer(incoming, reply));
                    None
                }
                (outcome, command) = finished(&mut self.asking) => self.on_outcome(outcome, command),
                () = self.flow.closed() => match self.flow.successor().await {
                    Some(flow) => {
                        self.flow = flow;
                        None
                    }
                    None => break (Reason::new(430, "the connection was lost"), None, false),
                },
                // A BYE must not overtake the answer that it follows (RFC 3261 section 15).
                wish = &mut self.hang_up, if self.confirming.is_none() => {
                    let (reason, done) = wish.ok().unzip();
                    break (reason.unwrap_or(Reason::new(200, "released")), done, true);
                }
                () = sleep_until(retry_at.unwrap_or(self.refreshed_at + self.timer.wait())), if is_free => self.on_time(),
                _ = keep_alive.tick(), if self.flow.is_core() && self.flow.id.transport != Transport::Udp => {
                    self.flow.ping();
                    None
                }
                Some(command) = self.commands.recv(), if is_free && retry_at.is_none() => {
                    self.start(command);
                    None
                }
            };
            if let Some(reason) = failure {
                break (reason, None, true);
            }
        };
        let bye = say_bye.then(|| {
            self.flow.request(&self.dialog.request(Method::Bye).header("Reason", reason.header_value()))
        });
        let _ = self.events.try_send(CallEvent::Ended(reason));
        drop(self);
        if let Some(bye) = bye {
            let _ = bye.await;
        }
        drop(done);
    }

    /// Returns the peer's reason if it has hung up.
    fn on_request(&mut self, incoming: Incoming) -> Option<Reason> {
        let request = &incoming.request;
        let status = match request.method {
            _ if request.from.tag != self.dialog.remote_tag => Status::DOES_NOT_EXIST,
            _ if request.cseq < self.remote_cseq => Status::SERVER_ERROR,
            Method::Bye => {
                let reason = Reason::of(request).unwrap_or(Reason::new(200, ""));
                incoming.responder.send(&Reply::new(Status::OK));
                return Some(reason);
            }
            Method::Invite | Method::Update => {
                self.remote_cseq = request.cseq;
                self.on_offer(incoming);
                return None;
            }
            // One slot is kept for the end of the call.
            Method::Info if self.events.capacity() > 1 => {
                let _ = self.events.try_send(CallEvent::Info(request.clone().into()));
                Status::OK
            }
            Method::Info | Method::Options => Status::OK,
            _ => Status::METHOD_NOT_ALLOWED,
        };
        incoming.responder.send(&Reply::new(status));
        None
    }

    fn on_offer(&mut self, mut incoming: Incoming) {
        let request = &incoming.request;
        let is_bare_update = request.method == Method::Update && request.body.is_empty();
        if let Some(refusal) = self.config.timers.refusal(request) {
            incoming.responder.send(&refusal);
        } else if is_bare_update {
            self.reply_to_offer(incoming, Reply::new(Status::OK));
        } else if self.asking.is_some() {
            incoming.responder.send(&Reply::new(Status::REQUEST_PENDING));
        } else if self.answering.is_some() || self.events.capacity() <= 1 {
            incoming.responder.send(&Reply::new(Status::SERVER_ERROR).header("Retry-After", 1));
        } else if request.body.is_empty() {
            self.reply_to_offer(
                incoming,
                Reply::new(Status::OK).body(media_type::SDP, self.config.sdp.clone()),
            );
        } else {
            let (replier, reply) = oneshot::channel();
            let _ = self.events.try_send(CallEvent::Offer(request.clone().into(), replier));
            incoming.responder.proceed(Status::TRYING);
            self.answering = Some(Box::pin(async move { Some((incoming, reply.await.ok()?)) }));
        }
    }

    fn reply_to_offer(&mut self, Incoming { request, responder, .. }: Incoming, reply: Reply) {
        if !reply.status.is_success() {
            return responder.send(&reply);
        }
        let mut reply = reply.header("Contact", &self.config.contact);
        (self.timer, self.refreshed_at) =
            (self.config.timers.answer(&request, &mut reply.headers), Instant::now());
        self.dialog.refresh_target(&request);
        if request.method == Method::Invite {
            self.confirming = Some(Box::pin(responder.send_until_acknowledged(&reply)));
        } else {
            responder.send(&reply);
        }
    }

    fn on_time(&mut self) -> Option<Reason> {
        match self.postponed.take() {
            Some((_, command)) => self.start(command),
            None if self.timer.we_refresh => {
                let content = Content {
                    headers: Headers::default(),
                    content_type: media_type::SDP.into(),
                    body: self.config.sdp.clone(),
                };
                self.start(Command::Modify { content, waiter: None, attempts: 0 });
            }
            None => return Some(Reason::new(408, "the session timer ran out")),
        }
        None
    }

    fn start(&mut self, command: Command) {
        match &command {
            Command::Inform(content) => {
                let info = self.draft(Method::Info, content);
                tokio::spawn(self.flow.request(&info));
            }
            Command::Modify { content, .. } => {
                let refresher = if self.timer.we_refresh { "uac" } else { "uas" };
                let draft = self
                    .draft(Method::Invite, content)
                    .header("Contact", &self.config.contact)
                    .header("Supported", "timer")
                    // Without it the peer may shorten the interval below what this end will keep to.
                    .header("Min-SE", self.config.timers.minimum.min(self.timer.seconds));
                let draft = draft
                    .header("Session-Expires", format_args!("{};refresher={refresher}", self.timer.seconds));
                let (flow, mut dialog) = (self.flow.clone(), self.dialog.clone());
                self.asking = Some(Box::pin(async move {
                    let outcome =
                        timeout(LIFETIME, flow.invite(&mut dialog, &draft, &CancellationToken::new())).await;
                    (outcome.unwrap_or(Err(RequestError::Timeout)), command)
                }));
            }
        }
    }

    fn draft(&mut self, method: Method, content: &Content) -> Draft {
        let mut draft = self.dialog.request(method).body(&content.content_type, content.body.clone());
        draft.headers.extend(&content.headers);
        draft.urgent = true;
        draft
    }

    /// Returns why the call is over, if the outcome of a re-INVITE shows that it is.
    fn on_outcome(&mut self, outcome: Result<Response, RequestError>, command: Command) -> Option<Reason> {
        let is_alive = |response: &Response| {
            ![Status::REQUEST_TIMEOUT, Status::DOES_NOT_EXIST].contains(&response.status)
        };
        let (Some(response), Command::Modify { content, waiter, attempts }) =
            (outcome.ok().filter(is_alive), command)
        else {
            return Some(Reason::new(408, "the other end no longer answers"));
        };
        self.refreshed_at = Instant::now();
        if response.status == Status::REQUEST_PENDING && attempts < MAX_GLARES {
            let again = Command::Modify { content, waiter, attempts: attempts + 1 };
            self.postponed = Some((Instant::now() + glare_delay(self.started_here), again));
            return None;
        }
        if response.status.is_success() {
            self.timer = self.config.timers.answered(&response, self.timer.seconds);
            self.dialog.refresh_target(&response);
        }
        waiter.into_iter().zip([response]).for_each(|(waiter, response)| drop(waiter.send(response)));
        None
    }
}

impl Drop for CallDriver {
    fn drop(&mut self) {
        self.flow.calls().0.lock().dialogs.remove(&self.key);
    }
}

/// The end that chose the Call-ID waits the longer (RFC 3261 14.1).
fn glare_delay(started_here: bool) -> Duration {
    let random = uuid::Uuid::new_v4().as_u64_pair().1 % 1900;
    Duration::from_millis(if started_here { 2100 + random } else { random })
}
