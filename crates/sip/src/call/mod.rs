//! A dialog that an INVITE has set up. A task keeps it: it retransmits, refreshes, resolves glare and says BYE.

mod driver;
mod timer;

use bytes::Bytes;
use driver::{CallDriver, Command};
pub use timer::TimerConfig;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use crate::{
    Dialog, Draft, Fields, Flow, Headers, Incoming, Method, Reply, Request, RequestError, Response, Status,
};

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

    fn header_value(&self) -> String {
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
}

pub enum CallEvent {
    /// A re-INVITE or UPDATE with a body. The reply needs no Contact and no timer headers.
    Offer(Box<Request>, oneshot::Sender<Reply>),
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
    hang_up: oneshot::Sender<(Reason, oneshot::Sender<()>)>,
}

impl Call {
    /// Accepts an INVITE. `reply` needs no Contact and no timer headers.
    pub fn answer(Incoming { request, flow, responder }: Incoming, reply: Reply, config: CallConfig) -> Self {
        let mut reply = reply.header("Contact", &config.contact);
        let timer = config.timers.answer(&request, &mut reply.headers);
        let (mut driver, call) =
            CallDriver::new(flow, Dialog::accept(&request, responder.tag()), config, timer);
        driver.remote_cseq = request.cseq;
        tokio::spawn(driver.run(Some(Box::pin(responder.send_until_acknowledged(&reply)))));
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
        let timer = timer::SessionTimer { seconds: config.timers.expires, we_refresh: true };
        // Routed from the start, as the peer's first request may be right behind its answer.
        let (mut driver, call) = CallDriver::new(flow.clone(), dialog.clone(), config.clone(), timer);
        let mut wanted = config.timers;
        loop {
            let draft = dialog
                .request(Method::Invite)
                .header("Contact", &config.contact)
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
                    (driver.dialog, driver.timer) =
                        (dialog, config.timers.answered(&response, wanted.expires));
                    // What a 422 has taught holds for every refresh (RFC 4028 7.4).
                    driver.config.timers = wanted;
                    tokio::spawn(driver.run(None));
                    return Ok((call, response));
                }
                _ => return Err(CallError::Refused(response.into())),
            }
        }
    }

    pub async fn next(&mut self) -> CallEvent {
        self.events.recv().await.unwrap_or_else(|| CallEvent::Ended(Reason::new(200, "the call has ended")))
    }

    /// Sends a re-INVITE when no other is under way, and again after glare. `None` if the call ends first.
    pub fn modify(&self, content: Content) -> impl Future<Output = Option<Response>> + use<> {
        let (waiter, response) = oneshot::channel();
        let _ = self.commands.try_send(Command::Modify { content, waiter: Some(waiter), attempts: 0 });
        async move { response.await.ok() }
    }

    /// Sends an INFO, after the ACK of any INVITE that is being answered.
    pub fn inform(&self, content: Content) {
        let _ = self.commands.try_send(Command::Inform(content));
    }

    /// Resolves once the BYE has been answered, or cannot be.
    pub fn hang_up(self, reason: Reason) -> impl Future<Output = ()> + use<> {
        let (done, finished) = oneshot::channel();
        let _ = self.hang_up.send((reason, done));
        async move { drop(finished.await) }
    }
}
