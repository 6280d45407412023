//! A dialog that an INVITE has set up. A task keeps it: it retransmits, refreshes, resolves glare and says BYE.

mod driver;
mod retry;
mod route;
mod timer;

use bytes::Bytes;
use driver::{CallDriver, Command, Modification};
pub use timer::{SessionTimer, TimerConfig};
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use crate::{
    Dialog, Draft, Fields, Flow, Headers, Incoming, Method, Reply, Request, RequestError, Response, Status,
};

/// The methods that a call takes.
const ALLOW: &str = "INVITE, ACK, CANCEL, BYE, UPDATE, INFO, OPTIONS";
/// A call that is resumed skips this many sequence numbers, which its last holder may have used since it was saved.
const CSEQ_MARGIN: u32 = 32;

/// The value of a Reason header (RFC 3326).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reason {
    pub cause: u16,
    pub text: String,
}

impl Reason {
    pub fn new(cause: u16, text: &str) -> Self {
        Self { cause, text: text.into() }
    }

    pub fn of(message: &Fields) -> Option<Self> {
        let value = message.header("Reason")?;
        let text = value
            .split_once("text=\"")
            .and_then(|(_, rest)| rest.rsplit_once('"'))
            .map_or("", |(text, _)| text);
        Some(Self::new(message.parameter("Reason", "cause").unwrap_or(200), text))
    }

    pub(crate) fn header_value(&self) -> String {
        format!("SIP;cause={};text={}", self.cause, Headers::quote(&self.text))
    }
}

#[derive(Clone)]
pub struct CallConfig {
    /// The value of the Contact header.
    pub contact: String,
    /// This end's SDP, for refreshes.
    pub sdp: Bytes,
    pub timers: TimerConfig,
    /// The call does not end with its flow. The application then moves it, releases it or hangs up.
    pub outlives_flow: bool,
}

/// What it takes to carry a call on, in this process or another.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CallState {
    pub dialog: Dialog,
    /// Of the last request received.
    pub remote_cseq: u32,
    /// This end sent the first INVITE.
    pub started_here: bool,
    pub timer: SessionTimer,
    /// The shortest session interval that both ends take, in seconds.
    pub min_interval: u32,
}

impl CallState {
    /// Whether the peer has sent a later request than this one.
    fn has_passed(&self, request: &Request) -> bool {
        request.cseq < self.remote_cseq
    }

    /// Returns the refusal of a request that has the call's Call-ID and local tag, but is not the peer's next.
    fn refusal(&self, request: &Request) -> Option<Reply> {
        let is_overtaken = request.method != Method::Ack && self.has_passed(request);
        match request.from.tag == self.dialog.remote_tag {
            true => is_overtaken.then(|| Reply::new(Status::SERVER_ERROR)),
            false => Some(Reply::new(Status::DOES_NOT_EXIST)),
        }
    }
}

pub enum CallEvent {
    /// A re-INVITE or UPDATE with a body. The reply needs no Contact and no timer headers.
    Offer(Box<Request>, oneshot::Sender<Reply>),
    /// The peer's answer to an offer of this end's: the 200 to a re-INVITE, or the ACK of one that made no offer.
    Answer(Box<Fields>),
    Info(Box<Request>),
    /// The last event.
    Ended(Reason),
}

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("refused with {}", .0.status)]
    Refused(Box<Response>),
    #[error(transparent)]
    Request(#[from] RequestError),
}

/// What a request within the call carries.
#[derive(Clone)]
pub struct Content {
    pub headers: Headers,
    pub content_type: String,
    pub body: Bytes,
}

/// Dropping it hangs up.
pub struct Call {
    events: mpsc::Receiver<CallEvent>,
    commands: mpsc::Sender<Command>,
    moves: mpsc::Sender<(Incoming, Option<String>)>,
    state: watch::Receiver<CallState>,
    sdp: watch::Sender<Bytes>,
    hang_up: oneshot::Sender<(Reason, oneshot::Sender<bool>)>,
    release: CancellationToken,
}

impl Call {
    /// Accepts an INVITE. `reply` needs no Contact and no timer headers.
    pub fn answer(Incoming { request, flow, responder }: Incoming, reply: Reply, config: CallConfig) -> Self {
        let mut reply = reply.header("Contact", &config.contact).header("Allow", ALLOW);
        let state = CallState {
            dialog: Dialog::accept(&request, responder.tag()),
            remote_cseq: request.cseq,
            started_here: false,
            timer: config.timers.answer(&request, &mut reply.headers),
            min_interval: config.timers.minimum,
        };
        let (mut driver, call) = CallDriver::new(flow, state, config);
        driver.confirm(&request, responder, &reply);
        tokio::spawn(driver.run());
        call
    }

    /// Carries on a call that has been released, or whose process is gone.
    pub fn resume(flow: Flow, mut state: CallState, config: CallConfig) -> Self {
        state.dialog.cseq = state.dialog.cseq.saturating_add(CSEQ_MARGIN);
        let (driver, call) = CallDriver::new(flow, state, config);
        tokio::spawn(driver.run());
        call
    }

    /// Sends an INVITE, which `complete` gives its body and its own headers. It may be called twice.
    pub async fn invite(
        flow: Flow,
        mut dialog: Dialog,
        complete: impl Fn(Draft) -> Draft,
        config: CallConfig,
        cancel: &CancellationToken,
    ) -> Result<(Self, Response), CallError> {
        let state = CallState {
            dialog: dialog.clone(),
            remote_cseq: 0,
            started_here: true,
            timer: SessionTimer { seconds: config.timers.expires, we_refresh: true },
            min_interval: config.timers.minimum,
        };
        // Routed from the start, as the peer's first request may be right behind its answer.
        let (mut driver, call) = CallDriver::new(flow.clone(), state, config.clone());
        let mut wanted = config.timers;
        loop {
            let draft = dialog
                .request(Method::Invite)
                .header("Contact", &config.contact)
                .header("Allow", ALLOW)
                .header("Supported", "timer");
            let draft =
                complete(draft.header("Session-Expires", wanted.expires).header("Min-SE", wanted.minimum));
            let response = flow.invite(&mut dialog, &draft, cancel).await?;
            let minimum = timer::seconds_in(&response, "Min-SE")
                .filter(|minimum| *minimum > wanted.expires && dialog.cseq == 1);
            match (response.status, minimum) {
                (Status::SESSION_INTERVAL_TOO_SMALL, Some(minimum)) => {
                    wanted = TimerConfig { expires: minimum, minimum }
                }
                (status, _) if status.is_success() => {
                    // What a 422 has taught holds for every refresh (RFC 4028 7.4).
                    driver.establish(
                        dialog,
                        wanted.minimum,
                        config.timers.answered(&response, wanted.expires),
                    );
                    tokio::spawn(driver.run());
                    return Ok((call, response));
                }
                _ => return Err(CallError::Refused(response.into())),
            }
        }
    }

    pub async fn next(&mut self) -> CallEvent {
        self.events.recv().await.unwrap_or_else(|| CallEvent::Ended(Reason::new(200, "the call has ended")))
    }

    /// Sends a re-INVITE when no other is under way, and again after a refusal that asks for that. `None` if the call ends first.
    pub fn modify(&self, content: Content) -> impl Future<Output = Option<Response>> + use<> {
        let (waiter, response) = oneshot::channel();
        let _ = self.commands.try_send(Command::Modify(Modification { content, waiter, attempts: 0 }));
        async move { response.await.ok() }
    }

    /// Sends an INFO, after the ACK of any INVITE that is being answered.
    pub fn inform(&self, content: Content) {
        let _ = self.commands.try_send(Command::Inform(content));
    }

    /// Sends an UPDATE, which tells the peer this end's Contact. The call ends if the peer no longer has it.
    pub fn refresh_target(&self) {
        let _ = self.commands.try_send(Command::RefreshTarget);
    }

    /// Replaces the SDP that this end offers in refreshes.
    pub fn set_sdp(&self, sdp: Bytes) {
        self.sdp.send_replace(sdp);
    }

    pub fn state(&self) -> watch::Receiver<CallState> {
        self.state.clone()
    }

    /// Takes a request that has the call's Call-ID and local tag, and that came on another flow. If it is the peer's
    /// latest, the call moves to that flow, where this end has `contact`. Returns whether it does.
    pub fn move_with(&self, incoming: Incoming, contact: String) -> bool {
        let refusal = self.state.borrow().refusal(&incoming.request);
        // An ACK that has been overtaken still confirms its INVITE.
        let contact = Some(contact).filter(|_| !self.state.borrow().has_passed(&incoming.request));
        let moves = contact.is_some();
        let Some(refusal) = refusal else { return self.moves.try_send((incoming, contact)).is_ok() && moves };
        incoming.responder.send(&refusal);
        false
    }

    /// Stops keeping the call without a BYE, so that it can be resumed.
    pub fn release(self) {
        self.release.cancel();
    }

    /// Resolves once the BYE has been answered or cannot be, with whether the peer is known to have ended the call.
    pub fn hang_up(self, reason: Reason) -> impl Future<Output = bool> + use<> {
        let (done, finished) = oneshot::channel();
        let _ = self.hang_up.send((reason, done));
        // The task drops `done` unused when the call has ended in another way.
        async move { finished.await.unwrap_or(true) }
    }
}
