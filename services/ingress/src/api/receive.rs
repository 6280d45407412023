//! The receive streams of this process, and delivery on them.

use std::{collections::HashMap, sync::Arc, time::Duration};

use mcdata_contracts::keys;
use mcdata_platform::rpc::Peer;
use mcdata_proto::{
    Timestamp,
    api::{
        Acknowledgement, Delivery, Denial, Notice, Origin, ReceiveRequest, ReceiveResponse, Refusal, Report,
        Reports, ShortData, StatusChanged, delivery, receive_request, receive_response::Kind,
    },
    internal::{ApiContact, Binding, Caller, Capabilities, Handover, Letter, binding, letter::Content},
    nonce,
};
use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, oneshot},
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tonic::{Status, Streaming};

use super::{
    Door,
    access::Visitor,
    service::{FIRST_MESSAGE_TIMEOUT, Outlet},
    stopping,
};
use crate::{
    Ingress,
    legs::{BINDING_CHECK_INTERVAL, Counted},
};

const ACKNOWLEDGEMENT_TIMEOUT: Duration = Duration::from_secs(30);
/// More than an outbox has unanswered at once, with room for invitations.
pub(super) const MAX_UNSENT: usize = 128;

/// By user, and then by client.
#[derive(Default)]
pub(super) struct Receivers(Mutex<HashMap<String, HashMap<String, Arc<Receiver>>>>);

pub(super) struct Receiver {
    events: mpsc::Sender<Result<ReceiveResponse, Status>>,
    /// The last number that was given to a delivery, and those that are not yet acknowledged.
    unacknowledged: Mutex<(u64, HashMap<u64, oneshot::Sender<Handover>>)>,
    pub(super) ended: CancellationToken,
    peer: Peer,
}

impl Receiver {
    /// `false` when the stream has ended or is not being read.
    pub(super) fn tell(&self, kind: Kind) -> bool {
        self.events.try_send(Ok(ReceiveResponse { kind: Some(kind) })).is_ok()
    }

    fn acknowledge(&self, Acknowledgement { number, refuse }: Acknowledgement) {
        if let Some(waiter) = self.unacknowledged.lock().1.remove(&number) {
            let _ = waiter.send(if refuse { Handover::Refused } else { Handover::Delivered });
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

/// Keeps a stream findable.
struct Listed<'a>(&'a Receivers, &'a Visitor, Arc<Receiver>);

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.2.ended.cancel();
        let mut users = self.0.0.lock();
        let Some(clients) = users.get_mut(self.1.user()) else { return };
        clients.retain(|_, receiver| !Arc::ptr_eq(receiver, &self.2));
        if clients.is_empty() {
            users.remove(self.1.user());
        }
    }
}

impl Door {
    pub(super) fn receiver(&self, user: &str, client: &str) -> Option<Arc<Receiver>> {
        self.receivers.0.lock().get(user)?.get(client).cloned()
    }

    pub(crate) fn announce(&self, user: &str) {
        for receiver in self.receivers.0.lock().get(user).into_iter().flat_map(HashMap::values) {
            receiver.tell(Kind::StatusChanged(StatusChanged {}));
        }
    }

    /// Sends before it returns.
    pub(crate) fn deliver(
        &self,
        letter: &Letter,
        user: &str,
        binding: &Binding,
    ) -> impl Future<Output = Handover> + use<> {
        let receiver = self.receiver(user, &binding.client).filter(|receiver| !receiver.peer.is_dismissed());
        let sent = receiver.and_then(|receiver| {
            let (waiter, answer) = oneshot::channel();
            let number = {
                let (last, waiters) = &mut *receiver.unacknowledged.lock();
                *last += 1;
                waiters.insert(*last, waiter);
                *last
            };
            let awaited = Awaited(receiver, number);
            awaited.0.tell(Kind::Delivery(delivery(number, letter, user))).then_some((awaited, answer))
        });
        async move {
            let Some((awaited, answer)) = sent else { return Handover::Unreachable };
            tokio::select! {
                biased;
                answer = answer => answer.unwrap_or(Handover::Unreachable),
                () = awaited.0.ended.cancelled() => Handover::Unreachable,
                () = sleep(ACKNOWLEDGEMENT_TIMEOUT) => Handover::Unreachable,
            }
        }
    }
}

fn delivery(number: u64, letter: &Letter, user: &str) -> Delivery {
    let content = letter.content.as_ref().map(|content| match content {
        Content::Sds(sds) => delivery::Content::Data(ShortData::from_parts(&sds.signalling, &sds.payload)),
        Content::Reports(reports) => delivery::Content::Reports(Reports {
            reports: reports
                .notifications
                .iter()
                .filter_map(|part| Report::from_part(part, &letter.sender))
                .collect(),
        }),
        Content::Notice(_) => delivery::Content::Notice(Notice::of(letter)),
    });
    Delivery {
        number,
        origin: Some(Origin::of(letter, user)),
        accepted_at: Some(Timestamp(letter.accepted_at).into()),
        content,
    }
}

impl Ingress {
    pub(super) async fn receive(
        self: &Arc<Self>,
        visitor: &Visitor,
        peer: Peer,
        mut requests: Streaming<ReceiveRequest>,
        outlet: &Outlet<ReceiveResponse>,
    ) -> Result<(), Status> {
        let first = timeout(FIRST_MESSAGE_TIMEOUT, requests.message()).await.unwrap_or(Ok(None))?;
        let Some(receive_request::Kind::Start(start)) = first.and_then(|request| request.kind) else {
            return Err(Denial::invalid("start", "must be the first message").into());
        };
        let _counted = Counted::new(&self.metrics.api_streams);
        let receiver = Arc::new(Receiver {
            events: outlet.clone(),
            unacknowledged: Mutex::default(),
            ended: CancellationToken::new(),
            peer,
        });
        // Nothing may be delivered before `listening`, yet what waits is tried as soon as the client is logged on.
        let (caller, _) = self.caller(visitor).await?;
        let pause = self.pause_deliveries(caller.attachment);
        let contact = ApiContact { stream: nonce() };
        let (caller, binding) = self
            .log_on_by_api(
                visitor,
                contact,
                Capabilities { sds: true, ip_connectivity: start.ip_connectivity },
            )
            .await?;
        let listening = self.statuses_of(&caller.user, vec![binding]).await?.pop().unwrap_or_default();
        let _listed = {
            let mut users = self.api.receivers.0.lock();
            receiver.tell(Kind::Listening(listening));
            if let Some(older) =
                users.entry(caller.user.clone()).or_default().insert(caller.client.clone(), receiver.clone())
            {
                older.ended.cancel();
            }
            Listed(&self.api.receivers, visitor, receiver.clone())
        };
        drop(pause);

        let acknowledgements = async {
            while let Some(request) = requests.message().await? {
                match request.kind {
                    Some(receive_request::Kind::Acknowledgement(acknowledgement)) => {
                        receiver.acknowledge(acknowledgement)
                    }
                    _ => {
                        return Err(Denial::invalid(
                            "acknowledgement",
                            "is required after the first message",
                        )
                        .into());
                    }
                }
            }
            Ok(())
        };
        let sent_away = async {
            receiver.peer.dismissed().await;
            self.outboxes.await_last_answers(caller.attachment).await;
        };
        tokio::select! {
            biased;
            ended = acknowledgements => ended,
            () = receiver.ended.cancelled() => Err(superseded()),
            status = self.binding_lost(&caller, contact, visitor) => Err(status),
            () = sent_away => Err(stopping().into()),
        }
    }

    async fn binding_lost(&self, caller: &Caller, contact: ApiContact, visitor: &Visitor) -> Status {
        loop {
            sleep(BINDING_CHECK_INTERVAL).await;
            // An outage of the store ends no stream.
            let Ok(bindings) = self.store.read(&keys::ingress::bindings(&caller.user)).await else {
                continue;
            };
            let now = Timestamp::now();
            return match bindings.of_client(&caller.client, now).map(|binding| &binding.door) {
                Some(Some(binding::Door::Api(current))) if *current == contact => continue,
                // It logged off, and a call that needs no stream has since logged it on.
                Some(Some(binding::Door::Api(ApiContact { stream: 0 }))) => {
                    Denial::from(Refusal::NotLoggedOn).into()
                }
                Some(_) => superseded(),
                None if visitor.authorisation.expires_at <= now.0 => {
                    Refusal::AuthorisationFailed.because("the token has expired").into()
                }
                None => Denial::from(Refusal::NotLoggedOn).into(),
            };
        }
    }
}

fn superseded() -> Status {
    Status::aborted("a newer stream with the same client ID has taken this one's place")
}
