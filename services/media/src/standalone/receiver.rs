//! One recipient of a transfer that is still arriving.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use mcdata_msrp::{Outgoing, SendError};
use mcdata_proto::internal::{Handover, Rejection};
use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, oneshot},
    time::{sleep, timeout},
};

use super::{Accepted, Answer, Head, Transfer, carry::handover_of, failed, succeeded};
use crate::{Media, content::Outlet, ringing::Joined};

/// How long a leg waits for fanout. After that the client gets the message in a new invitation.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(20);
/// How long fanout waits for an invitation that still rings. It may have gone to an address that the client has left.
const LATE_ACCEPTANCE_TIMEOUT: Duration = Duration::from_secs(4);
/// When a session is ended, a client that has its last chunk gets this long to answer. Otherwise it has it twice.
const LAST_ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
const STEP_BYTES: usize = 64 * 1024;

/// Fanout's word to finish, with where to say how that went.
type Release = oneshot::Sender<Handover>;
/// A transfer, a user and a client.
type Key = (String, String, String);

/// The recipients whose legs are waiting to be finished.
#[derive(Default)]
pub(crate) struct Receivers(Mutex<HashMap<Key, oneshot::Sender<Release>>>);

impl Receivers {
    /// Unspecified when the client has no leg, or its leg fails.
    pub(crate) async fn finish(&self, transfer: String, user: String, client: String) -> Handover {
        let (release, handover) = oneshot::channel();
        let waiting = self.0.lock().remove(&(transfer, user, client));
        drop(waiting.map(|leg| leg.send(release)));
        handover.await.unwrap_or_default()
    }

    fn enlist(&self, transfer: &str, user: &str, client: &str) -> Waiting<'_> {
        let (key, (sender, released)) =
            ((transfer.to_owned(), user.to_owned(), client.to_owned()), oneshot::channel());
        self.0.lock().insert(key.clone(), sender);
        Waiting { receivers: self, key, released, early_release: None }
    }
}

struct Waiting<'a> {
    receivers: &'a Receivers,
    key: Key,
    released: oneshot::Receiver<Release>,
    early_release: Option<Release>,
}

impl Waiting<'_> {
    async fn release(&mut self) -> Option<Release> {
        match self.early_release.take() {
            Some(release) => Some(release),
            None => timeout(RELEASE_TIMEOUT, &mut self.released).await.ok()?.ok(),
        }
    }

    /// For while the client is being invited.
    async fn is_overdue(&mut self) {
        if let Ok(release) = (&mut self.released).await {
            self.early_release = Some(release);
            sleep(LATE_ACCEPTANCE_TIMEOUT).await;
        }
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.receivers.0.lock().remove(&self.key);
    }
}

impl Media {
    pub(super) async fn serve_recipient(
        self: Arc<Self>,
        transfer: Arc<Transfer>,
        user: String,
        client: String,
        answers: mpsc::UnboundedSender<Answer>,
    ) {
        let (session, mut waiting) =
            (&transfer.session, self.receivers.enlist(&transfer.session.id, &user, &client));
        let outcome = tokio::select! {
            outcome = self.invite(session, &session.about, &user, &client, transfer.plain) => outcome,
            () = transfer.is_not_for(&user) => return,
            () = waiting.is_overdue() => return,
            _ = session.ended() => return,
        };
        match outcome {
            Ok(joined) => self.feed(&transfer, joined, waiting, answers).await,
            Err(rejection) => {
                let handover = rejection.handover();
                drop(answers.send(Err(rejection)));
                drop(answers);
                // A refusal stands. After any other failure, the client is to be invited again.
                if handover == Handover::Refused {
                    transfer.refuse_when_released(&mut waiting).await;
                }
            }
        }
    }

    pub(super) async fn hunt_recipient(
        self: Arc<Self>,
        transfer: Arc<Transfer>,
        answers: mpsc::UnboundedSender<Answer>,
    ) {
        let session = &transfer.session;
        let found: Result<Joined, Rejection> = session
            .find_one(|user, client| self.invite(session, &session.about, user, client, transfer.plain))
            .await;
        match found {
            Ok(joined) => {
                let waiting =
                    self.receivers.enlist(&session.id, &joined.leg.client.user, &joined.leg.client.client);
                self.feed(&transfer, joined, waiting, answers).await;
            }
            Err(rejection) => drop(answers.send(Err(rejection))),
        }
    }

    async fn feed(
        &self,
        transfer: &Transfer,
        Joined { mut leg, port, acceptance }: Joined,
        mut waiting: Waiting<'_>,
        answers: mpsc::UnboundedSender<Answer>,
    ) {
        drop(answers.send(Ok((acceptance, Some(leg.client.clone())))));
        drop(answers);
        let (user, connecting) = (leg.client.user.clone(), leg.connect(port));
        let (mut started, mut release, is_finishing) = (None, None, AtomicBool::new(false));
        let deliver = async {
            let (mut outlet, _) = connecting.await.map_err(|_| SendError::Closed)?;
            let accepted = transfer.forward(&outlet, &mut started, &user).await?;
            release = if accepted.is_some() { waiting.release().await } else { None };
            let (Some(accepted), Some(_)) = (accepted, &release) else {
                return abort(&mut started).await.and(Err(SendError::Closed));
            };
            is_finishing.store(true, Ordering::Relaxed);
            finish(&mut outlet, started.take(), &accepted).await
        };
        let ended = async {
            let hangup = transfer.session.ended().await;
            if is_finishing.load(Ordering::Relaxed) {
                sleep(LAST_ANSWER_TIMEOUT).await;
            }
            hangup
        };
        let (outcome, forced) = tokio::select! {
            biased;
            outcome = deliver => (outcome, None),
            () = super::gone_for_good(&mut leg) => (Err(SendError::Closed), None),
            hangup = ended => (Err(SendError::Closed), Some(hangup)),
        };
        leg.hang_up(forced.unwrap_or_else(|| if outcome.is_ok() { succeeded() } else { failed() })).await;
        match (handover_of(&outcome), release) {
            (Handover::Unreachable, _) => {}
            (handover, Some(release)) => {
                self.metrics.count_message("out");
                let _ = release.send(handover);
            }
            (_, None) => transfer.refuse_when_released(&mut waiting).await,
        }
    }
}

impl Transfer {
    /// What the message has come to for this user, once that is known.
    async fn outcome_for(&self, user: &str) -> Option<Arc<Accepted>> {
        let mut progress = self.progress.subscribe();
        let settled = progress.wait_for(|progress| progress.outcome.is_some()).await.ok()?;
        settled.outcome.clone().flatten().filter(|accepted| accepted.users.contains(user))
    }

    async fn is_not_for(&self, user: &str) {
        if self.outcome_for(user).await.is_some() {
            std::future::pending::<()>().await;
        }
    }

    async fn refuse_when_released(&self, waiting: &mut Waiting<'_>) {
        if self.outcome_for(&waiting.key.1).await.is_some()
            && let Some(release) = waiting.release().await
        {
            let _ = release.send(Handover::Refused);
        }
    }

    /// Passes bytes on as they come, until it is known whether the user is to have the message.
    async fn forward(
        &self,
        outlet: &Outlet,
        started: &mut Option<(Head, Outgoing)>,
        user: &str,
    ) -> Result<Option<Arc<Accepted>>, SendError> {
        let (Outlet::Msrp(sender), false) =
            (outlet, self.session.terms.undecided.iter().any(|undecided| undecided == user))
        else {
            return Ok(self.outcome_for(user).await);
        };
        let mut progress = self.progress.subscribe();
        loop {
            let (head, bytes, is_settled) = {
                let progress = progress.borrow_and_update();
                let sent = started
                    .as_ref()
                    .filter(|(head, _)| progress.head.as_ref() == Some(head))
                    .map_or(0, |(_, outgoing)| outgoing.sent());
                (
                    progress.head.clone(),
                    progress.bytes[sent..progress.bytes.len().min(sent + STEP_BYTES)].to_vec(),
                    progress.outcome.is_some(),
                )
            };
            if is_settled {
                return Ok(self.outcome_for(user).await);
            }
            if started.as_ref().is_some_and(|(current, _)| Some(current) != head.as_ref()) {
                abort(started).await?;
            }
            match head.filter(|_| !bytes.is_empty()) {
                Some(head) => {
                    started
                        .get_or_insert_with(|| (head.clone(), sender.begin(&head.content_type, head.total)))
                        .1
                        .write(bytes.into())
                        .await?
                }
                None => tokio::select! {
                    _ = progress.changed() => {}
                    () = sender.closed() => return Err(SendError::Closed),
                },
            }
        }
    }
}

async fn abort(started: &mut Option<(Head, Outgoing)>) -> Result<(), SendError> {
    match started.take() {
        Some((_, outgoing)) => outgoing.abort().await,
        None => Ok(()),
    }
}

/// Completes the message that was started, if that is the one that was accepted.
async fn finish(
    outlet: &mut Outlet,
    mut started: Option<(Head, Outgoing)>,
    accepted: &Accepted,
) -> Result<(), SendError> {
    if let Some((whole, body)) = &accepted.as_sent
        && let Some((_, outgoing)) = started.take_if(|(head, _)| head == whole)
    {
        let rest = body.slice(outgoing.sent().min(body.len())..);
        return outgoing.finish(rest).await;
    }
    abort(&mut started).await?;
    outlet.send(&accepted.speech).await
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    /// What fanout hears, and after how many seconds, if the client rings for this many.
    async fn finish_while_ringing(seconds: u64) -> (Handover, u64) {
        let (receivers, start) = (Receivers::default(), Instant::now());
        let mut waiting = receivers.enlist("transfer", "user", "client");
        let leg = async move {
            if timeout(Duration::from_secs(seconds), waiting.is_overdue()).await.is_err() {
                waiting.release().await.unwrap().send(Handover::Delivered).unwrap();
            }
        };
        let (handover, ()) =
            tokio::join!(receivers.finish("transfer".into(), "user".into(), "client".into()), leg);
        (handover, start.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn an_invitation_that_still_rings_holds_a_letter_up_only_briefly() {
        assert_eq!(finish_while_ringing(2).await, (Handover::Delivered, 2));
        assert_eq!(finish_while_ringing(32).await, (Handover::Unspecified, 4));
    }
}
