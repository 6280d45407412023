//! Offers a letter to the holders of an alias in turn, until one takes it (TS 23.282 7.4.2.4.1).

use std::hash::Hash;

use futures::join;
use mcdata_contracts::keys;
use mcdata_platform::{Ticket, retry};
use mcdata_proto::{
    Timestamp,
    internal::{FailureReason, Handover, Recipient, Run},
};
use tokio::sync::{mpsc, oneshot};

use crate::{Fanout, job::Parcel, ledger::Target};

/// What disposition is to hear of. A hunt makes at most two for each holder, and one more.
enum Event<'a> {
    /// With whom to tell once it is on record.
    Offered(&'a str, oneshot::Sender<()>),
    NotTaken(Target<'a>),
}

impl Fanout {
    /// The records trail the offers, so that disposition holds up neither an urgent hunt nor the next one.
    pub(crate) async fn hunt<K: Hash + Eq>(&self, parcel: &Parcel, holders: &[Recipient], turn: Ticket<K>) {
        let (events, unrecorded) = mpsc::unbounded_channel();
        let offers = async {
            turn.wait().await;
            self.offer_in_turn(parcel, holders, events).await;
            drop(turn);
        };
        join!(offers, self.record_hunt(parcel, unrecorded));
    }

    async fn offer_in_turn<'a>(
        &self,
        parcel: &'a Parcel,
        holders: &'a [Recipient],
        events: mpsc::UnboundedSender<Event<'a>>,
    ) {
        let letter = &parcel.letter;
        for Recipient { user, clients, .. } in holders {
            let client = clients.first().map_or("", String::as_str);
            if letter.wants_reports() {
                let (waiter, recorded) = oneshot::channel();
                let _ = events.send(Event::Offered(user, waiter));
                self.ledger.wait_for(recorded, letter.rank()).await;
            }
            if self.offer_to_holder(parcel, user, client).await {
                self.ledger.delivered(letter, user, &parcel.span);
                return retry("end a hunt", || self.mark_taken(letter)).await;
            }
            if letter.wants_reports() {
                let _ = events.send(Event::NotTaken(Target { user, client, client_count: 1 }));
            }
        }
        retry("end a hunt", || self.release_claim(letter)).await;
        let _ =
            events.send(Event::NotTaken(Target { user: &letter.called_alias, client: "", client_count: 1 }));
    }

    async fn record_hunt(&self, parcel: &Parcel, mut events: mpsc::UnboundedReceiver<Event<'_>>) {
        while let Some(event) = events.recv().await {
            match event {
                Event::Offered(user, waiter) => {
                    self.ledger.dispatched(parcel, [user].into_iter()).await;
                    let _ = waiter.send(());
                }
                Event::NotTaken(target) => {
                    let record =
                        || self.ledger.failed(&parcel.letter, target, FailureReason::NotTaken, &parcel.span);
                    retry("record a hunt", record).await;
                }
            }
        }
    }

    async fn offer_to_holder(&self, parcel: &Parcel, user: &str, client: &str) -> bool {
        let key = keys::ingress::bindings(user);
        let bindings = retry("look a client up", || self.store.read(&key)).await;
        let now = Timestamp::now();
        let Some(binding) = bindings.of_client(client, now).filter(|_| parcel.letter.expires_at > now.0)
        else {
            return false;
        };
        // Letters that queued behind a silence do not each sit through one of their own.
        if self
            .hunt_silences
            .get(&(user.to_owned(), binding.attachment))
            .is_some_and(|ended| ended.0 > parcel.letter.accepted_at)
        {
            return false;
        }
        let run = Run {
            user: user.into(),
            binding: Some(binding.clone()),
            patience_ms: parcel.letter.terms().hunt_timeout_ms,
            abandon: true,
            traceparent: parcel.span.traceparent().into(),
            ..Run::default()
        };
        let handovers = self.ingress.deliver(run, std::slice::from_ref(&parcel.letter)).await;
        if handovers == [Handover::Unspecified] {
            self.hunt_silences.insert((user.into(), binding.attachment), Timestamp::now());
        }
        handovers == [Handover::Delivered]
    }
}
