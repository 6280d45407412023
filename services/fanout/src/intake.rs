//! From a record on the bus to a job for each client. A record is finished only when all its jobs are.

use std::{sync::Arc, time::Duration};

use futures::{FutureExt, future::MaybeDone, join};
use mcdata_platform::{
    BatchPacer, Sequencer, Ticket,
    bus::{Consumer, Record, Topic},
    retry,
    telemetry::Span,
};
use mcdata_proto::{
    Rank,
    internal::{Claim, Envelope, Recipient},
};
use prost::Message;
use tokio::sync::OnceCell;

use crate::{
    Fanout,
    job::{Jobs, Parcel},
    lanes::HELD,
};

/// A sender and a rank: the letters whose order is promised.
type Sequence = (String, Rank);

/// Where the letters of one consumer wait for those before them.
#[derive(Default)]
struct Order {
    /// By letter. Of two acceptances the first must win, or a later letter could overtake this one.
    claims: Sequencer<String>,
    dispatch: Sequencer<Sequence>,
    /// Also by alias. A hunt can be slow, and must not hold up what the sender sends to others.
    hunts: Sequencer<(Sequence, String)>,
}

enum Route {
    Everyone(Ticket<Sequence>),
    Hunt(Ticket<(Sequence, String)>),
}

impl Fanout {
    /// Under a steady load it takes records only every `interval`, so that they share their trips to the store.
    pub(crate) async fn take_in(self: Arc<Self>, mut consumer: Consumer, interval: Duration) {
        let (order, mut pace) = (Order::default(), BatchPacer::new(interval));
        loop {
            if consumer.records.is_empty() {
                pace.wait(|| consumer.records.len()).await;
            }
            let Some(record) = consumer.records.recv().await else { return };
            let Ok(Envelope { letter: Some(mut letter), recipients, hunt, acceptance, .. }) =
                Envelope::decode(record.payload.clone())
            else {
                tokio::spawn(self.clone().set_aside(record));
                continue;
            };
            let sequence = (letter.sender.clone(), letter.rank());
            let route = if hunt {
                Route::Hunt(order.hunts.enter((sequence, letter.called_alias.clone())))
            } else {
                Route::Everyone(order.dispatch.enter(sequence))
            };
            let claim = (order.claims.enter(letter.delivery_id().into()), Claim { acceptance });
            // A report or a re-delivery comes with the trace of the message that it is about.
            let parent =
                if letter.traceparent.is_empty() { &record.traceparent } else { &letter.traceparent };
            let span = Span::start("fanout.deliver", parent);
            letter.traceparent = span.traceparent().into();
            let is_for_one = matches!(&recipients[..], [only] if only.clients.len() == 1 && !only.holds);
            let parcel =
                Arc::new(Parcel { letter: Arc::new(letter), span, is_for_one, stored: OnceCell::new() });
            let fanout = self.clone();
            tokio::spawn(async move {
                if fanout.process(parcel, recipients, claim, route).await {
                    record.receipt.finish();
                }
            });
        }
    }

    async fn set_aside(self: Arc<Self>, record: Record) {
        let publish = || self.bus.publish(Topic::DeadLetter, "", record.payload.clone(), &record.traceparent);
        retry("move a record to the dead-letter topic", publish).await;
        self.ledger.count_dead_letter(&Span::start("fanout.set_aside", &record.traceparent));
        record.receipt.finish();
    }

    async fn process(
        self: &Arc<Self>,
        parcel: Arc<Parcel>,
        recipients: Vec<Recipient>,
        claim: (Ticket<String>, Claim),
        route: Route,
    ) -> bool {
        if !self.claim(&parcel, claim).await {
            return true;
        }
        let turn = match route {
            Route::Everyone(turn) => turn,
            Route::Hunt(turn) => {
                Box::pin(self.hunt(&parcel, &recipients, turn)).await;
                return true;
            }
        };
        let users = recipients.iter().map(|recipient| recipient.user.as_str());
        let mut recording = MaybeDone::Future(self.ledger.dispatched(&parcel, users).boxed());
        self.ledger.wait_for(&mut recording, parcel.letter.rank()).await;
        turn.wait().await;
        let changed = self.apply_to_group(&parcel.letter).await;
        let jobs = self.dispatch(&parcel, &recipients);
        drop(turn);
        let (finished, (), ()) =
            join!(jobs.all_finished(), recording, self.follow_up(&parcel, &recipients, changed));
        finished
    }

    fn dispatch(self: &Arc<Self>, parcel: &Arc<Parcel>, recipients: &[Recipient]) -> Jobs {
        let mut jobs = Jobs::new(parcel.clone());
        for Recipient { user, clients, holds, .. } in recipients {
            if clients.is_empty() {
                self.enqueue(user, HELD, jobs.make(1, true));
            }
            for client in clients {
                self.enqueue(user, client, jobs.make(clients.len(), *holds));
            }
        }
        jobs
    }
}
