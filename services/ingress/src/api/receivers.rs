//! The receive streams of this process, and delivery on them.

use std::{collections::HashMap, sync::Arc, time::Duration};

use mcdata_model::{Binding, Caller, ClientId, Content, DeliveryResult, Letter, UserId};
use mcdata_platform::rpc::Peer;
use mcdata_proto::api::{
    Acknowledgement, Delivery, ReceiveResponse, Report, Reports, ShortData, StatusChanged, delivery,
    receive_response::Kind,
};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot},
    time::sleep,
};
use tokio_util::sync::CancellationToken;

use super::streams::ResponseSender;

const ACKNOWLEDGEMENT_TIMEOUT: Duration = Duration::from_secs(30);

/// The open receive streams, by user and then by client. This is the transport for gRPC clients.
#[derive(Default)]
pub(crate) struct Receivers(Mutex<HashMap<UserId, HashMap<ClientId, Arc<Receiver>>>>);

/// One client's receive stream.
pub(crate) struct Receiver {
    events: ResponseSender<ReceiveResponse>,
    /// The last number that was given to a delivery, and those that are not yet acknowledged.
    unacknowledged: Mutex<(u64, HashMap<u64, oneshot::Sender<DeliveryResult>>)>,
    ended: CancellationToken,
    may_be_superseded: Notify,
    peer: Peer,
}

impl Receiver {
    pub(super) fn new(events: ResponseSender<ReceiveResponse>, peer: Peer) -> Self {
        Self {
            events,
            unacknowledged: Mutex::default(),
            ended: CancellationToken::new(),
            may_be_superseded: Notify::new(),
            peer,
        }
    }

    /// Resolves when the stream has ended, or a newer one has replaced it.
    pub(super) async fn ended(&self) {
        self.ended.cancelled().await;
    }

    /// Resolves when there is reason to think that the client has a newer stream at another process.
    pub(super) async fn may_be_superseded(&self) {
        self.may_be_superseded.notified().await;
    }

    /// Queues an event. Returns `false` when the stream has ended or is not being read.
    pub(super) fn tell(&self, kind: Kind) -> bool {
        self.events.try_send(Ok(ReceiveResponse { kind: Some(kind) })).is_ok()
    }

    pub(super) fn acknowledge(&self, Acknowledgement { number, refuse }: Acknowledgement) {
        if let Some(waiter) = self.unacknowledged.lock().1.remove(&number) {
            let _ = waiter.send(if refuse { DeliveryResult::Refused } else { DeliveryResult::Delivered });
        }
    }
}

/// Forgets a delivery that is no longer waited for.
struct Awaited(Arc<Receiver>, u64);

impl Drop for Awaited {
    fn drop(&mut self) {
        self.0.unacknowledged.lock().1.remove(&self.1);
    }
}

/// Keeps a stream among the [`Receivers`] until it is dropped.
pub(crate) struct Listing<'a> {
    receivers: &'a Receivers,
    user: &'a UserId,
    receiver: Arc<Receiver>,
}

impl Drop for Listing<'_> {
    fn drop(&mut self) {
        self.receiver.ended.cancel();
        let mut users = self.receivers.0.lock();
        let Some(clients) = users.get_mut(self.user) else { return };
        clients.retain(|_, receiver| !Arc::ptr_eq(receiver, &self.receiver));
        if clients.is_empty() {
            users.remove(self.user);
        }
    }
}

impl Receivers {
    /// Lists a client's stream in place of any older one. `first` goes before any delivery.
    pub(super) fn insert<'a>(
        &'a self,
        caller: &'a Caller,
        receiver: &Arc<Receiver>,
        first: Kind,
    ) -> Listing<'a> {
        let mut users = self.0.lock();
        receiver.tell(first);
        if let Some(older) =
            users.entry(caller.user.clone()).or_default().insert(caller.client.clone(), receiver.clone())
        {
            older.ended.cancel();
        }
        Listing { receivers: self, user: &caller.user, receiver: receiver.clone() }
    }

    pub(super) fn get(&self, user: &UserId, client: &str) -> Option<Arc<Receiver>> {
        self.0.lock().get(user)?.get(client).cloned()
    }

    /// Whether a client has a receive stream open at this process.
    pub(crate) fn is_listening(&self, user: &UserId, client: &str) -> bool {
        self.get(user, client).is_some()
    }

    /// Has each of the user's streams check that it is still its client's, so that letters leave one that is not.
    pub(crate) fn review(&self, user: &UserId) {
        for receiver in self.0.lock().get(user).into_iter().flat_map(HashMap::values) {
            receiver.may_be_superseded.notify_one();
        }
    }

    /// Tells a user's clients that its groups or aliases have changed.
    pub(crate) fn announce(&self, user: &UserId) {
        for receiver in self.0.lock().get(user).into_iter().flat_map(HashMap::values) {
            receiver.tell(Kind::StatusChanged(StatusChanged {}));
        }
    }

    /// Sends before it returns.
    pub(crate) fn deliver(
        &self,
        letter: &Letter,
        user: &UserId,
        binding: &Binding,
    ) -> impl Future<Output = DeliveryResult> + use<> {
        let receiver = self.get(user, &binding.client).filter(|receiver| !receiver.peer.is_dismissed());
        let sent = receiver.and_then(|receiver| {
            let (waiter, answer) = oneshot::channel();
            let number = {
                let (last, waiters) = &mut *receiver.unacknowledged.lock();
                *last += 1;
                waiters.insert(*last, waiter);
                *last
            };
            let awaited = Awaited(receiver, number);
            awaited.0.tell(Kind::Delivery(to_api(number, letter, user))).then_some((awaited, answer))
        });
        async move {
            let Some((awaited, answer)) = sent else { return DeliveryResult::Unreachable };
            tokio::select! {
                biased;
                answer = answer => answer.unwrap_or(DeliveryResult::Unreachable),
                () = awaited.0.ended.cancelled() => DeliveryResult::Unreachable,
                () = sleep(ACKNOWLEDGEMENT_TIMEOUT) => DeliveryResult::Unreachable,
            }
        }
    }
}

fn to_api(number: u64, letter: &Letter, user: &UserId) -> Delivery {
    let content = letter.content.as_ref().map(|content| match content {
        Content::Sds(sds) => delivery::Content::Data(ShortData::from_parts(&sds.signalling, &sds.payload)),
        Content::Reports(reports) => delivery::Content::Reports(Reports {
            reports: reports
                .iter()
                .filter_map(|part| Report::from_part(part, letter.sender.as_str()))
                .collect(),
        }),
        Content::Notice(_) => delivery::Content::Notice(letter.api_notice()),
    });
    Delivery {
        number,
        origin: Some(letter.api_origin(user.as_str())),
        accepted_at: Some(letter.accepted_at.into()),
        content,
    }
}
