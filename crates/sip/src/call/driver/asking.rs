//! The requests that this end makes within a call, and what follows from their outcomes.

use std::time::Duration;

use mcdata_wire::media_type;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::{CallDriver, Command, Modification, Outcome};
use crate::{
    Content, Draft, Method, Reason, RequestError, Response, Status,
    call::{ALLOW, retry::Retry},
    transaction::LIFETIME,
};

/// The application's re-INVITE is sent again this often at most, and not after a longer pause than this.
const MAX_RETRIES: u8 = 5;
const MAX_PAUSE: Duration = Duration::from_secs(10);
/// A peer that has used a new flow may still answer on its old one. After this, the request is sent on the new one.
const OLD_FLOW_GRACE: Duration = Duration::from_secs(1);

impl CallDriver {
    pub(super) fn on_time(&mut self) -> Option<Reason> {
        match self.postponed.take() {
            Some((_, modification)) => self.ask(Some(modification)),
            None if self.countdown.has_run_out(Instant::now()) => {
                return Some(Reason::new(408, "the session timer ran out"));
            }
            None => self.ask(None),
        }
        None
    }

    pub(super) fn start(&mut self, command: Command) {
        match command {
            Command::Modify(modification) => self.ask(Some(modification)),
            Command::Inform(content) => {
                let info = content.add_to(self.state.dialog.request(Method::Info));
                tokio::spawn(self.route.flow.request(&info));
            }
            Command::RefreshTarget => {
                let update = self.refresh(Method::Update);
                self.updating = Some(Box::pin(self.route.flow.request(&update)));
            }
        }
    }

    /// The session interval that this end asks for.
    fn interval(&self) -> u32 {
        self.state.timer.seconds.max(self.state.min_interval)
    }

    /// Starts a request that refreshes the target and the session.
    fn refresh(&mut self, method: Method) -> Draft {
        let refresher = if self.state.timer.we_refresh { "uac" } else { "uas" };
        let mut draft = self.state.dialog.request(method);
        draft.urgent = true;
        draft
            .header("Contact", &self.contact)
            .header("Allow", ALLOW)
            .header("Supported", "timer")
            // Without it the peer may shorten the interval below what this end will keep to.
            .header("Min-SE", self.state.min_interval)
            .header("Session-Expires", format_args!("{};refresher={refresher}", self.interval()))
    }

    fn ask(&mut self, modification: Option<Modification>) {
        let draft = self.refresh(Method::Invite);
        let draft = match &modification {
            Some(modification) => modification.content.add_to(draft),
            None => draft.body(media_type::SDP, self.sdp.borrow().clone()),
        };
        let (flow, left, mut dialog) =
            (self.route.flow.clone(), self.route.left.clone(), self.state.dialog.clone());
        self.asking = Some(Box::pin(async move {
            let never_cancelled = CancellationToken::new();
            let has_moved = async {
                left.cancelled().await;
                sleep(OLD_FLOW_GRACE).await;
            };
            let outcome = tokio::select! {
                outcome = flow.invite(&mut dialog, &draft, &never_cancelled) => outcome,
                () = sleep(LIFETIME) => Err(RequestError::Timeout),
                () = has_moved => Err(RequestError::Closed),
            };
            (outcome, modification)
        }));
    }

    /// Returns why the call is over, if the outcome of a re-INVITE shows that it is.
    pub(super) fn on_outcome(
        &mut self,
        outcome: Outcome,
        modification: Option<Modification>,
    ) -> Option<Reason> {
        let response = match outcome {
            // It is sent again on the call's next flow, if there is one. A refresh is still due then.
            Err(RequestError::Closed) => {
                modification.into_iter().for_each(|again| self.postponed = Some((Instant::now(), again)));
                return None;
            }
            Ok(response) if !ends_call(&response) => response,
            _ => return Some(no_longer_answers()),
        };
        let retry = if response.status.is_success() {
            self.on_refreshed(&response);
            self.tell_answer(&response);
            None
        } else {
            let random = uuid::Uuid::new_v4().as_u64_pair().1;
            Some(Retry::of(&response, self.interval(), self.state.started_here, random))
        };
        let pause = match retry {
            Some(Retry::WithInterval(seconds)) => {
                self.state.min_interval = seconds;
                Some(Duration::ZERO)
            }
            Some(Retry::After(pause)) => Some(pause),
            Some(Retry::Sometime | Retry::Never) | None => None,
        };
        match (modification, pause) {
            (Some(again), Some(pause)) if again.attempts < MAX_RETRIES && pause <= MAX_PAUSE => {
                let again = Modification { attempts: again.attempts + 1, ..again };
                self.postponed = Some((Instant::now() + pause, again));
            }
            (Some(modification), _) => drop(modification.waiter.send(response)),
            // The peer is there, and knows the call. If it keeps a timer, it will end the call itself.
            (None, _) if retry == Some(Retry::Never) => self.restart_timer(self.state.timer),
            (None, _) if retry.is_some() => self.countdown.retry(Instant::now(), pause),
            (None, _) => {}
        }
        None
    }

    /// Returns why the call is over, if the outcome of an UPDATE shows that it is.
    pub(super) fn on_updated(&mut self, outcome: Outcome) -> Option<Reason> {
        match outcome {
            Ok(response) if response.status.is_success() => self.on_refreshed(&response),
            // A re-INVITE does the same for a peer that does not take the UPDATE.
            Ok(response) if !ends_call(&response) => {
                if self.asking.is_none() && self.answering.is_none() {
                    self.ask(None);
                }
            }
            Err(RequestError::Closed) => {}
            _ => return Some(no_longer_answers()),
        }
        None
    }

    fn on_refreshed(&mut self, response: &Response) {
        self.restart_timer(self.timers().answered(response, self.interval()));
        self.state.dialog.refresh_target(response);
    }
}

impl Content {
    fn add_to(&self, draft: Draft) -> Draft {
        let mut draft = draft.body(&self.content_type, self.body.clone());
        draft.headers.extend(&self.headers);
        draft.urgent = true;
        draft
    }
}

/// By RFC 3261 12.2.1.2.
fn ends_call(response: &Response) -> bool {
    [Status::REQUEST_TIMEOUT, Status::DOES_NOT_EXIST].contains(&response.status)
}

fn no_longer_answers() -> Reason {
    Reason::new(408, "the other end no longer answers")
}
