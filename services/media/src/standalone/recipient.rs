//! One recipient of a transfer that is still arriving.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use mcdata_model::{Binding, Client, DeliveryResult, UserId};
use mcdata_msrp::{Outgoing, SendError};
use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, oneshot},
    time::{sleep, timeout},
};

use super::{Accepted, Answer, Head, Transfer, carry::result_of, failed, succeeded};
use crate::{Media, content::ContentWriter, invite::AcceptedLeg};

/// How long a leg waits for fanout. After that the client gets the message in a new invitation.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(20);
/// How long fanout waits for an invitation that still rings. It may have gone to an address that the client has left.
const LATE_ACCEPTANCE_TIMEOUT: Duration = Duration::from_secs(4);
/// When a session is ended, a client that has its last chunk gets this long to answer. Otherwise it has it twice.
const LAST_ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
const STEP_BYTES: usize = 64 * 1024;

/// Fanout's request to send the last chunk, with where the result goes.
type FinishRequest = oneshot::Sender<DeliveryResult>;
/// The ID of a transfer, and one of its recipients.
type Key = (String, Client);

struct Entry {
    release: oneshot::Sender<FinishRequest>,
    /// Where the client was invited, once that is known.
    attachment: Option<u64>,
}

/// The recipients whose legs are waiting to be finished.
#[derive(Default)]
pub(crate) struct PendingLegs(Mutex<HashMap<Key, Entry>>);

impl PendingLegs {
    /// Has the last chunk sent. The result is `Unanswered` when the client has no leg, its leg fails, or it has left
    /// the attachment at which it was invited.
    pub(crate) async fn finish(&self, transfer: String, client: Client, attachment: u64) -> DeliveryResult {
        let (release, result) = oneshot::channel();
        let pending = self.0.lock().remove(&(transfer, client));
        let current = pending.filter(|leg| leg.attachment.is_none_or(|invited| invited == attachment));
        drop(current.map(|leg| leg.release.send(release)));
        result.await.unwrap_or_default()
    }

    fn note_invitation(&self, transfer: &str, client: &Client, attachment: u64) {
        if let Some(entry) = self.0.lock().get_mut(&(transfer.to_owned(), client.clone())) {
            entry.attachment = Some(attachment);
        }
    }

    fn add(&self, transfer: &str, client: Client) -> PendingLeg<'_> {
        let (key, (sender, released)) = ((transfer.to_owned(), client), oneshot::channel());
        self.0.lock().insert(key.clone(), Entry { release: sender, attachment: None });
        PendingLeg { pending_legs: self, key, released, early_release: None }
    }
}

/// One entry in [`PendingLegs`]. Dropping it removes the entry.
struct PendingLeg<'a> {
    pending_legs: &'a PendingLegs,
    key: Key,
    released: oneshot::Receiver<FinishRequest>,
    early_release: Option<FinishRequest>,
}

impl PendingLeg<'_> {
    async fn release(&mut self) -> Option<FinishRequest> {
        match self.early_release.take() {
            Some(release) => Some(release),
            None => timeout(RELEASE_TIMEOUT, &mut self.released).await.ok()?.ok(),
        }
    }

    /// For while the client is being invited.
    async fn is_overdue(&mut self) {
        if let Ok(release) = (&mut self.released).await {
            let _ = timeout(LATE_ACCEPTANCE_TIMEOUT, self.early_release.insert(release).closed()).await;
        }
    }
}

impl Drop for PendingLeg<'_> {
    fn drop(&mut self) {
        self.pending_legs.0.lock().remove(&self.key);
    }
}

impl Media {
    pub(super) async fn serve_recipient(
        self: Arc<Self>,
        transfer: Arc<Transfer>,
        client: Client,
        answers: mpsc::UnboundedSender<Answer>,
    ) {
        let (session, mut pending) =
            (&transfer.session, self.pending_legs.add(&transfer.session.id, client.clone()));
        let invite = |binding: Binding| {
            self.pending_legs.note_invitation(&session.id, &client, binding.attachment);
            self.invite_at(session, &session.about, &client.user, binding, transfer.plain)
        };
        let outcome = tokio::select! {
            outcome = self.reach(session, &client, invite) => outcome,
            () = transfer.is_not_for(&client.user) => return,
            () = pending.is_overdue() => return,
            _ = session.ended() => return,
        };
        match outcome {
            Ok(accepted_leg) => self.feed(&transfer, accepted_leg, pending, answers).await,
            Err(rejection) => {
                let result = DeliveryResult::of_rejection(&rejection);
                drop(answers.send(Err(rejection)));
                drop(answers);
                // A refusal stands. After any other failure, the client is to be invited again.
                if result == DeliveryResult::Refused {
                    transfer.refuse_when_released(&mut pending).await;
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
        match session.find_one(|client| self.invite(session, client, transfer.plain)).await {
            Ok(accepted_leg) => {
                let pending = self.pending_legs.add(&session.id, accepted_leg.leg.client.to_client());
                self.feed(&transfer, accepted_leg, pending, answers).await;
            }
            Err(rejection) => drop(answers.send(Err(rejection))),
        }
    }

    async fn feed(
        &self,
        transfer: &Transfer,
        AcceptedLeg { mut leg, port, acceptance }: AcceptedLeg,
        mut pending: PendingLeg<'_>,
        answers: mpsc::UnboundedSender<Answer>,
    ) {
        drop(answers.send(Ok((acceptance, Some(leg.client.to_client())))));
        drop(answers);
        let (user, connecting) = (leg.client.user.clone(), leg.connect(port));
        let (mut started, mut release, is_finishing) = (None, None::<FinishRequest>, AtomicBool::new(false));
        let deliver = async {
            let (mut writer, _) = connecting.await.map_err(|_| SendError::Closed)?;
            let accepted = transfer.forward(&writer, &mut started, &user).await?;
            release = if accepted.is_some() { pending.release().await } else { None };
            let (Some(accepted), Some(release)) = (accepted, &mut release) else {
                return abort(&mut started).await.and(Err(SendError::Closed));
            };
            is_finishing.store(true, Ordering::Relaxed);
            tokio::select! {
                biased;
                // The letter has gone on to the next holder or to the client's new flow, so the rest must not follow.
                () = release.closed() => Err(SendError::Closed),
                outcome = finish(&mut writer, started.take(), &accepted) => outcome,
            }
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
        match (result_of(&outcome), release) {
            (DeliveryResult::Unreachable, _) => {}
            (result, Some(release)) => {
                self.metrics.count_message("out");
                let _ = release.send(result);
            }
            (_, None) => transfer.refuse_when_released(&mut pending).await,
        }
    }
}

impl Transfer {
    /// What the message has come to for this user, once that is known.
    async fn outcome_for(&self, user: &UserId) -> Option<Arc<Accepted>> {
        let mut progress = self.progress.subscribe();
        let settled = progress.wait_for(|progress| progress.outcome.is_some()).await.ok()?;
        settled.outcome.clone().flatten().filter(|accepted| accepted.users.contains(user))
    }

    async fn is_not_for(&self, user: &UserId) {
        if self.outcome_for(user).await.is_some() {
            std::future::pending::<()>().await;
        }
    }

    async fn refuse_when_released(&self, pending: &mut PendingLeg<'_>) {
        if self.outcome_for(&pending.key.1.user).await.is_some()
            && let Some(release) = pending.release().await
        {
            let _ = release.send(DeliveryResult::Refused);
        }
    }

    /// Passes bytes on as they come, until it is known whether the user is to have the message.
    async fn forward(
        &self,
        writer: &ContentWriter,
        started: &mut Option<(Head, Outgoing)>,
        user: &UserId,
    ) -> Result<Option<Arc<Accepted>>, SendError> {
        let (ContentWriter::Msrp(sender), false) =
            (writer, self.session.terms.undecided.iter().any(|undecided| undecided == user))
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
    writer: &mut ContentWriter,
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
    writer.send(&accepted.message).await
}

#[cfg(test)]
mod tests {
    use mcdata_model::ClientId;
    use tokio::time::Instant;

    use super::*;

    /// What fanout hears, and after how many seconds, if the client rings for this many.
    async fn finish_while_ringing(seconds: u64) -> (DeliveryResult, u64) {
        let (pending_legs, start) = (PendingLegs::default(), Instant::now());
        let client = Client { user: UserId::new("user"), id: ClientId::new("client") };
        let mut pending = pending_legs.add("transfer", client.clone());
        let leg = async move {
            if timeout(Duration::from_secs(seconds), pending.is_overdue()).await.is_err() {
                pending.release().await.unwrap().send(DeliveryResult::Delivered).unwrap();
            }
        };
        let (result, ()) = tokio::join!(pending_legs.finish("transfer".into(), client, 7), leg);
        (result, start.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn a_leg_to_an_attachment_that_the_client_has_left_is_not_finished() {
        let (pending_legs, start) = (PendingLegs::default(), Instant::now());
        let client = Client { user: UserId::new("user"), id: ClientId::new("client") };
        let mut pending = pending_legs.add("transfer", client.clone());
        pending_legs.note_invitation("transfer", &client, 6);
        let (result, release) =
            tokio::join!(pending_legs.finish("transfer".into(), client, 7), pending.release());
        assert_eq!(
            (result, release.is_none(), start.elapsed().as_secs()),
            (DeliveryResult::Unanswered, true, 0)
        );
    }

    #[tokio::test(start_paused = true)]
    async fn an_invitation_that_still_rings_holds_a_letter_up_only_briefly() {
        assert_eq!(finish_while_ringing(2).await, (DeliveryResult::Delivered, 2));
        assert_eq!(finish_while_ringing(32).await, (DeliveryResult::Unanswered, 4));
    }
}
