//! One client in a session.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use futures::future::{BoxFuture, OptionFuture};
use mcdata_msrp::SendError;
use mcdata_proto::internal::{
    Acceptance, Caller, Change, Hangup, Letter, Rejection, answer::Outcome, change::Direction, signal::Kind,
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SetOnce, mpsc, oneshot};

use super::{Conversation, Name};
use crate::{
    content::{Arrival, Inlet, Outlet, Speech},
    leg::Leg,
    plane::Port,
    ringing::Joined,
};

/// A member that falls further behind than this is dropped. What waits is shared with the other members.
const MAX_BEHIND_BYTES: usize = 8 << 20;
/// What a message counts for at least, which bounds their number.
const LEAST_COST: usize = 1024;
const MAX_PENDING_CHANGES: usize = 8;

type ChangeOrder = (Letter, oneshot::Sender<Outcome>);

/// A member, as the others see it. Dropping it has the member leave once it has heard what was said.
pub(super) struct Member {
    /// Bounded by `room`.
    queue: mpsc::UnboundedSender<(Arc<Speech>, OwnedSemaphorePermit)>,
    room: Arc<Semaphore>,
    changes: mpsc::Sender<ChangeOrder>,
    presence: Arc<Presence>,
}

#[derive(Default)]
struct Presence {
    has_joined: AtomicBool,
    dismissed: SetOnce<Hangup>,
}

impl Member {
    /// It waits for a member that is still being invited or is still connecting.
    pub(super) fn tell(&self, speech: &Arc<Speech>) {
        match self.room.clone().try_acquire_many_owned(speech.body.len().max(LEAST_COST) as u32) {
            Ok(permit) => drop(self.queue.send((speech.clone(), permit))),
            Err(_) => self.dismiss(Hangup::new(480, "too slow to keep up with the session")),
        }
    }

    pub(super) fn change(&self, notice: Letter) -> oneshot::Receiver<Outcome> {
        let (waiter, answer) = oneshot::channel();
        let _ = self.changes.try_send((notice, waiter));
        answer
    }

    pub(super) fn dismiss(&self, hangup: Hangup) {
        let _ = self.presence.dismissed.set(hangup);
    }
}

/// A member, as its own task sees it.
pub(super) struct Seat {
    place: Place,
    queue: mpsc::UnboundedReceiver<(Arc<Speech>, OwnedSemaphorePermit)>,
    changes: mpsc::Receiver<ChangeOrder>,
}

/// Takes the member off the list when it is dropped.
struct Place {
    conversation: Arc<Conversation>,
    name: Name,
    presence: Arc<Presence>,
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut members = self.conversation.members.lock();
        if members.get(&self.name).is_some_and(|member| Arc::ptr_eq(&member.presence, &self.presence)) {
            members.remove(&self.name);
        }
    }
}

impl Conversation {
    pub(super) fn seat(self: &Arc<Self>, name: Name) -> Seat {
        let ((speaker, queue), (changer, changes), presence) =
            (mpsc::unbounded_channel(), mpsc::channel(MAX_PENDING_CHANGES), Arc::<Presence>::default());
        let member = Member {
            queue: speaker,
            room: Arc::new(Semaphore::new(MAX_BEHIND_BYTES)),
            changes: changer,
            presence: presence.clone(),
        };
        self.members.lock().insert(name.clone(), member);
        Seat { place: Place { conversation: self.clone(), name, presence }, queue, changes }
    }

    /// Someone is in, and there is someone else to talk to or to wait for.
    pub(super) fn is_viable(&self) -> bool {
        let members = self.members.lock();
        members.len() >= 2
            && members.values().any(|member| member.presence.has_joined.load(Ordering::Relaxed))
    }
}

impl Seat {
    pub(super) async fn invite_and_take_part(
        mut self,
        answers: Option<mpsc::UnboundedSender<Result<Acceptance, Rejection>>>,
    ) {
        let Place { conversation, name: (user, client), presence } = &self.place;
        let (about, mut missed) = (conversation.about.lock().clone(), None);
        let mut invitation = std::pin::pin!(conversation.media.invite(
            &conversation.session,
            &about,
            user,
            client,
            conversation.plain
        ));
        let outcome = loop {
            tokio::select! {
                outcome = &mut invitation => break outcome,
                order = self.changes.recv() => match order {
                    Some(order) => missed = Some(order),
                    None => return,
                },
                _ = presence.dismissed.wait() => return,
            }
        };
        answers.into_iter().for_each(|answers| {
            drop(answers.send(outcome.as_ref().map(|joined| joined.acceptance.clone()).map_err(Clone::clone)))
        });
        if let Ok(Joined { leg, port, .. }) = outcome {
            self.place.take_part(leg, port, &mut self.queue, &mut self.changes, missed).await;
        }
    }

    pub(super) fn take_part(mut self, leg: Leg, port: Port) -> impl Future<Output = ()> {
        self.place.presence.has_joined.store(true, Ordering::Relaxed);
        async move { self.place.take_part(leg, port, &mut self.queue, &mut self.changes, None).await }
    }
}

impl Place {
    async fn take_part(
        &self,
        mut leg: Leg,
        port: Port,
        queue: &mut mpsc::UnboundedReceiver<(Arc<Speech>, OwnedSemaphorePermit)>,
        changes: &mut mpsc::Receiver<ChangeOrder>,
        missed: Option<ChangeOrder>,
    ) {
        self.presence.has_joined.store(true, Ordering::Relaxed);
        let (client, connecting) = (leg.client.clone(), leg.connect(port));
        let media = async {
            let mut connecting = std::pin::pin!(connecting);
            // A member that has nothing to hear need not connect just to be told that the session is over.
            let first = tokio::select! {
                connected = &mut connecting => Err(connected),
                first = queue.recv() => Ok(first),
            };
            let (connected, first) = match first {
                Ok(None) => return everyone_left(),
                Ok(Some(first)) => (connecting.await, Some(first)),
                Err(connected) => (connected, None),
            };
            let Ok((mut outlet, mut inlet)) = connected else { return media_lost() };
            tokio::select! {
                biased;
                () = self.listen(&client, &mut inlet) => media_lost(),
                hangup = self.speak(&mut outlet, first, queue) => hangup,
            }
        };
        let hangup = tokio::select! {
            biased;
            hangup = self.presence.dismissed.wait() => hangup.clone(),
            hangup = media => hangup,
            () = self.signal(&mut leg, changes, missed) => return,
        };
        leg.hang_up(hangup).await;
    }

    async fn listen(&self, client: &Caller, inlet: &mut Inlet) {
        inlet.skip_progress();
        while let Some(arrival) = inlet.next().await {
            if let Arrival::Whole(whole) = arrival {
                self.conversation.media.metrics.count_message("in");
                whole
                    .reply
                    .send(self.conversation.hear(client, &whole.named_sender, whole.proposal).await)
                    .await;
            }
        }
    }

    async fn speak(
        &self,
        outlet: &mut Outlet,
        mut first: Option<(Arc<Speech>, OwnedSemaphorePermit)>,
        queue: &mut mpsc::UnboundedReceiver<(Arc<Speech>, OwnedSemaphorePermit)>,
    ) -> Hangup {
        loop {
            let next = if first.is_some() { first.take() } else { queue.recv().await };
            let Some((speech, _room)) = next else { return everyone_left() };
            let outcome = outlet.send(&speech).await;
            let _ = speech.first_answer.set(outcome.clone());
            match outcome {
                Ok(()) | Err(SendError::Refused { .. }) => {
                    self.conversation.media.metrics.count_message("out")
                }
                Err(SendError::Closed | SendError::Timeout) => return media_lost(),
            }
        }
    }

    /// Passes changes both ways, until the client leaves.
    async fn signal(
        &self,
        leg: &mut Leg,
        changes: &mut mpsc::Receiver<ChangeOrder>,
        mut order: Option<ChangeOrder>,
    ) {
        let client = leg.client.clone();
        let (mut asked, mut own): (Option<oneshot::Sender<Outcome>>, Option<BoxFuture<Outcome>>) =
            (None, None);
        loop {
            if let Some((notice, waiter)) = order.take() {
                leg.send(Kind::Change(Change { direction: Some(Direction::Notice(notice)) })).await;
                asked = Some(waiter);
            }
            tokio::select! {
                signal = leg.next() => match signal {
                    Ok(Kind::Answer(answer)) => asked.take().into_iter().zip(answer.outcome).for_each(|(waiter, outcome)| drop(waiter.send(outcome))),
                    Ok(Kind::Change(Change { direction: Some(Direction::Request(request)) })) => own = Some(Box::pin(self.conversation.change(&client, request))),
                    Ok(_) => {}
                    Err(_) => return,
                },
                Some(outcome) = OptionFuture::from(own.as_mut()) => {
                    own = None;
                    leg.send(Kind::answer(outcome)).await;
                }
                Some(next) = changes.recv(), if asked.is_none() => order = Some(next),
            }
        }
    }
}

fn everyone_left() -> Hangup {
    Hangup::new(200, "no one else is left in the session")
}

fn media_lost() -> Hangup {
    Hangup::new(480, "the media connection failed")
}
