//! One client in a session.

use std::{
    future::pending,
    iter::from_fn,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures::{
    FutureExt,
    future::{BoxFuture, OptionFuture},
};
use mcdata_model::{Caller, Client, DeliveryResult};
use mcdata_msrp::SendError;
use mcdata_proto::{
    api::Refusal,
    internal::{
        Acceptance, Change, ChangeRequest, Hangup, Rejection, answer::Outcome, change::Direction,
        signal::Kind,
    },
};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SetOnce, mpsc, oneshot};

use super::{
    SdsSession,
    absentees::Missed,
    change::Announcement,
    link::{Link, Renewal},
};
use crate::{
    content::{ContentReader, ContentWriter, Inbound, OutboundMessage},
    invite::AcceptedLeg,
    leg::Leg,
    plane::{Agreement, MsrpPort, Port},
};

/// A member that falls further behind than this is dropped. What waits is shared with the other members.
const MAX_BEHIND_BYTES: usize = 8 << 20;
/// What a message counts for at least, which bounds their number.
const LEAST_COST: usize = 1024;
const MAX_PENDING_CHANGES: usize = 8;

/// Where the first members' answers to their invitations go.
pub(super) type Answers = mpsc::UnboundedSender<Result<Acceptance, Rejection>>;
/// A message for a member, with its share of what may wait for that member.
type Queued = (Arc<OutboundMessage>, OwnedSemaphorePermit);
/// A change for a member, with where its answer goes.
type PendingChange = (Arc<Announcement>, oneshot::Sender<Outcome>);

/// A member, as the others see it. Dropping it has the member leave once it has had what was sent to it.
pub(super) struct Member {
    /// Bounded by `capacity`.
    queue: mpsc::UnboundedSender<Queued>,
    capacity: Arc<Semaphore>,
    changes: mpsc::Sender<PendingChange>,
    status: Arc<Status>,
}

#[derive(Default)]
struct Status {
    has_joined: AtomicBool,
    /// Set when the server drops the member.
    hangup: SetOnce<Hangup>,
}

impl Member {
    /// Queues a message. It waits for a member that is still being invited or is still connecting.
    pub(super) fn send(&self, message: &Arc<OutboundMessage>) {
        match self.capacity.clone().try_acquire_many_owned(message.body.len().max(LEAST_COST) as u32) {
            Ok(permit) => drop(self.queue.send((message.clone(), permit))),
            Err(_) => self.hang_up(Hangup::new(480, "too slow to keep up with the session")),
        }
    }

    /// Queues a change, and returns where the client's answer will come.
    pub(super) fn change(&self, change: &Arc<Announcement>) -> oneshot::Receiver<Outcome> {
        let (waiter, answer) = oneshot::channel();
        let _ = self.changes.try_send((change.clone(), waiter));
        answer
    }

    pub(super) fn hang_up(&self, hangup: Hangup) {
        let _ = self.status.hangup.set(hangup);
    }
}

/// A member, as its own task sees it.
pub(super) struct MemberTask {
    membership: Membership,
    queue: mpsc::UnboundedReceiver<Queued>,
    changes: mpsc::Receiver<PendingChange>,
}

/// An entry in the session's list of members. Dropping it removes the entry.
struct Membership {
    shared: Arc<SdsSession>,
    client: Client,
    status: Arc<Status>,
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.leave();
    }
}

impl Membership {
    fn leave(&self) {
        let mut members = self.shared.members.lock();
        if members.get(&self.client).is_some_and(|member| Arc::ptr_eq(&member.status, &self.status)) {
            members.remove(&self.client);
        }
    }
}

impl SdsSession {
    /// From now on, messages and changes are queued for the client.
    pub(super) fn add_member(self: &Arc<Self>, client: Client) -> MemberTask {
        let ((to_queue, queue), (to_changes, changes), status) =
            (mpsc::unbounded_channel(), mpsc::channel(MAX_PENDING_CHANGES), Arc::<Status>::default());
        let member = Member {
            queue: to_queue,
            capacity: Arc::new(Semaphore::new(MAX_BEHIND_BYTES)),
            changes: to_changes,
            status: status.clone(),
        };
        self.members.lock().insert(client.clone(), member);
        MemberTask { membership: Membership { shared: self.clone(), client, status }, queue, changes }
    }

    /// Someone is in, and there is someone else to talk to or to wait for.
    pub(super) fn is_viable(&self) -> bool {
        let members = self.members.lock();
        members.len() >= 2 && members.values().any(|member| member.status.has_joined.load(Ordering::Relaxed))
    }
}

impl MemberTask {
    /// Invites the client, and serves it until it leaves. Returns something if the invitation did not reach it, or
    /// if it dropped out without meaning to.
    pub(super) async fn invite(mut self, answers: Option<Answers>) -> Option<Missed> {
        let Membership { shared, client, status } = &self.membership;
        let SdsSession { media, session, plain, .. } = &**shared;
        let (announcement, tried, mut latest_change) = (shared.current(), Mutex::new(None), None);
        let mut invitation = pin!(media.reach(session, client, |binding| {
            *tried.lock() = Some(binding.clone());
            media.invite_at(session, &announcement.letter, &client.user, binding, *plain)
        }));
        let outcome = loop {
            tokio::select! {
                outcome = &mut invitation => break outcome,
                change = self.changes.recv() => latest_change = Some(change?),
                _ = status.hangup.wait() => return None,
            }
        };
        if let Some(answers) = answers {
            let _ = answers.send(outcome.as_ref().map(|leg| leg.acceptance.clone()).map_err(Clone::clone));
        }
        match outcome {
            Ok(AcceptedLeg { leg, port, .. }) => {
                shared.heard.note(announcement.notice.as_ref(), client);
                let serving =
                    self.membership.serve(leg, port, &mut self.queue, &mut self.changes, latest_change);
                (serving.await == Departure::Lost).then(|| Missed { client: client.clone(), binding: None })
            }
            Err(rejection) => (DeliveryResult::of_rejection(&rejection) == DeliveryResult::Unreachable)
                .then(|| Missed { client: client.clone(), binding: tried.lock().take() }),
        }
    }

    /// Serves a client that has its leg already. It counts as having joined before this returns.
    pub(super) fn join(mut self, leg: Leg, port: Port) -> impl Future<Output = ()> {
        self.membership.status.has_joined.store(true, Ordering::Relaxed);
        async move { _ = self.membership.serve(leg, port, &mut self.queue, &mut self.changes, None).await }
    }
}

/// Which side has ended a member's call.
enum Ending {
    Here(Hangup),
    There(Hangup),
}

/// How a member has gone.
#[derive(PartialEq, Eq)]
enum Departure {
    /// It has left, or the server has dropped it.
    Meant,
    /// A SIP client was away for too long, or has come back without its call.
    Lost,
}

impl Membership {
    async fn serve(
        &self,
        mut leg: Leg,
        port: Port,
        queue: &mut mpsc::UnboundedReceiver<Queued>,
        changes: &mut mpsc::Receiver<PendingChange>,
        first_change: Option<PendingChange>,
    ) -> Departure {
        self.status.has_joined.store(true, Ordering::Relaxed);
        let (caller, can_move, agreed) = (leg.client.clone(), leg.address.is_some(), port.agreement());
        let patience = if can_move { self.shared.media.return_timeout } else { Duration::ZERO };
        let (renewer, renewals) = mpsc::channel(1);
        let link = Link::new(Box::pin(leg.connect(port)), renewals, patience);
        let mut unsent = None;
        let ending = tokio::select! {
            biased;
            hangup = self.status.hangup.wait() => Ending::Here(hangup.clone()),
            hangup = self.exchange_content(&caller, link, &mut unsent, queue) => Ending::Here(hangup),
            left = self.exchange_changes(&mut leg, changes, first_change, agreed, renewer) => Ending::There(left),
        };
        let is_lost = match ending {
            Ending::There(left) => matches!(left.cause, 408 | 430),
            Ending::Here(hangup) => {
                leg.hang_up(hangup.clone()).await;
                hangup == media_lost()
            }
        };
        if !(can_move && is_lost) {
            return Departure::Meant;
        }
        self.leave();
        let backlog = unsent.into_iter().chain(from_fn(|| queue.try_recv().ok()));
        self.shared.post_backlog(&self.client, backlog.map(|(message, _)| message).collect()).await;
        Departure::Lost
    }

    /// Passes messages both ways, on one connection after another. One that has had no answer is sent again.
    async fn exchange_content(
        &self,
        caller: &Caller,
        mut link: Link,
        unsent: &mut Option<Queued>,
        queue: &mut mpsc::UnboundedReceiver<Queued>,
    ) -> Hangup {
        loop {
            // A member that has nothing to receive need not connect just to be told that the session is over.
            let is_over = async {
                if next_unsent(unsent, queue).await.is_some() {
                    pending().await
                }
            };
            let connection = tokio::select! {
                connection = link.connect() => connection,
                () = is_over => return everyone_left(),
            };
            let Some((mut writer, mut reader)) = connection else { return media_lost() };
            let mut writing = pin!(self.write_messages(&mut writer, unsent, queue));
            let written = tokio::select! {
                biased;
                // The answer to the last message may have come just before the end.
                () = self.read_messages(caller, &mut reader) => writing.now_or_never(),
                written = &mut writing => Some(written),
                () = link.replaced() => None,
            };
            if written == Some(Ok(())) {
                return everyone_left();
            }
        }
    }

    async fn read_messages(&self, caller: &Caller, reader: &mut ContentReader) {
        reader.skip_progress();
        while let Some(inbound) = reader.next().await {
            if let Inbound::Whole(message) = inbound {
                self.shared.media.metrics.count_message("in");
                let outcome =
                    self.shared.receive(caller, message.named_sender.as_ref(), message.proposal).await;
                message.reply.send(outcome).await;
            }
        }
    }

    /// Resolves when the session has nothing more to send, or the connection has failed.
    async fn write_messages(
        &self,
        writer: &mut ContentWriter,
        unsent: &mut Option<Queued>,
        queue: &mut mpsc::UnboundedReceiver<Queued>,
    ) -> Result<(), SendError> {
        while let Some(message) = next_unsent(unsent, queue).await {
            let outcome = writer.send(message).await;
            let _ = message.first_answer.set(outcome.clone());
            if outcome.as_ref().is_err_and(|error| !error.is_refusal()) {
                return outcome;
            }
            self.shared.media.metrics.count_message("out");
            *unsent = None;
        }
        Ok(())
    }

    /// Passes changes both ways, and returns how the client left.
    async fn exchange_changes(
        &self,
        leg: &mut Leg,
        changes: &mut mpsc::Receiver<PendingChange>,
        mut next: Option<PendingChange>,
        mut agreed: Option<Agreement>,
        renewer: mpsc::Sender<Renewal>,
    ) -> Hangup {
        let caller = leg.client.clone();
        let (mut unanswered, mut own): (Option<PendingChange>, Option<BoxFuture<_>>) = (None, None);
        loop {
            if let Some((change, waiter)) = next.take() {
                leg.send(Kind::Change(Change {
                    direction: Some(Direction::Notice((&change.letter).into())),
                }))
                .await;
                unanswered = Some((change, waiter));
            }
            tokio::select! {
                signal = leg.next() => match signal {
                    Ok(Kind::Answer(answer)) => self.take_answer(unanswered.take(), answer.outcome),
                    Ok(Kind::Change(Change { direction: Some(Direction::Request(request)) })) => {
                        own = Some(Box::pin(self.carry_out(&caller, request, agreed.clone())));
                    }
                    Ok(_) => {}
                    Err(hangup) => return hangup,
                },
                Some((outcome, port)) = OptionFuture::from(own.as_mut()) => {
                    own = None;
                    if let Some(port) = port {
                        let has_moved = agreed.replace(port.agreement()) != agreed;
                        drop(renewer.send(Renewal { port, has_moved }).await);
                    }
                    leg.send(Kind::answer(outcome)).await;
                }
                Some(change) = changes.recv(), if unanswered.is_none() => next = Some(change),
            }
        }
    }

    /// Returns the answer to the client's request, and the port to use from now on if it made an offer. A refusal
    /// leaves both the media and the priority as they were (RFC 3261 14.1).
    async fn carry_out(
        &self,
        caller: &Caller,
        mut request: ChangeRequest,
        agreed: Option<Agreement>,
    ) -> (Outcome, Option<MsrpPort>) {
        let SdsSession { media, session, .. } = &*self.shared;
        let renewed = match (request.media.take(), agreed) {
            (None, _) => Ok(None),
            (Some(_), None) => Err(Refusal::MediaNotAcceptable.because("this leg has no MSRP")),
            (Some(offer), Some(agreed)) => {
                media.plane.answer_again(&agreed, &offer, session.terms.max_payload_bytes).await.map(Some)
            }
        };
        let (port, local) = match renewed {
            Ok(renewed) => renewed.unzip(),
            Err(denial) => return (denial.into(), None),
        };
        let outcome = match request.facts {
            Some(_) => self.shared.change(caller, request).await,
            None => Acceptance::default().into(),
        };
        match outcome {
            Outcome::Acceptance(acceptance) => (Acceptance { media: local, ..acceptance }.into(), port),
            refusal => (refusal, None),
        }
    }

    fn take_answer(&self, change: Option<PendingChange>, outcome: Option<Outcome>) {
        let (Some((change, waiter)), Some(outcome)) = (change, outcome) else { return };
        if let Outcome::Acceptance(_) = outcome {
            self.shared.heard.note(change.notice.as_ref(), &self.client);
        }
        let _ = waiter.send(outcome);
    }
}

/// Returns the message that is next to be sent, which stays in `unsent` until it has been answered.
async fn next_unsent<'a>(
    unsent: &'a mut Option<Queued>,
    queue: &mut mpsc::UnboundedReceiver<Queued>,
) -> Option<&'a OutboundMessage> {
    if unsent.is_none() {
        *unsent = queue.recv().await;
    }
    unsent.as_ref().map(|(message, _permit)| &**message)
}

fn everyone_left() -> Hangup {
    Hangup::new(200, "no one else is left in the session")
}

fn media_lost() -> Hangup {
    Hangup::new(480, "the media connection failed")
}
