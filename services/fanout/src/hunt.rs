//! Offers a letter to the holders of an alias in turn, until one takes it (TS 23.282 7.4.2.4.1).

use std::time::Duration;

use mcdata_platform::{keys, persist};
use mcdata_proto::{
    Timestamp,
    internal::{Claim, FailureReason, Handover, Recipient, Run},
};

use crate::{Fanout, job::Parcel, ledger::Target};

/// No acceptance has this number, so a record that is read again does not start a second hunt.
const ENDED: Claim = Claim { acceptance: 0 };

impl Fanout {
    pub(crate) async fn hunt(&self, parcel: &Parcel, holders: &[Recipient]) {
        let letter = &parcel.letter;
        let record_failure = |target| {
            persist("record a hunt", move || {
                self.ledger.failed(letter, target, FailureReason::NotTaken, &parcel.span)
            })
        };
        let mut taken = false;
        for Recipient { user, clients, .. } in holders {
            let client = clients.first().map_or("", String::as_str);
            taken = self.offer_to_holder(parcel, user, client).await;
            if taken {
                self.ledger.delivered(letter, user, &parcel.span);
                break;
            }
            if letter.wants_reports() {
                record_failure(Target { user, client, client_count: 1 }).await;
            }
        }
        if !taken {
            record_failure(Target { user: &letter.called_alias, client: "", client_count: 1 }).await;
        }
        let (key, window) = (
            keys::fanout::claim(letter.delivery_id()),
            Duration::from_millis(letter.terms().duplicate_window_ms),
        );
        persist("end a hunt", || self.store.put(&key, &ENDED, window)).await;
    }

    async fn offer_to_holder(&self, parcel: &Parcel, user: &str, client: &str) -> bool {
        self.ledger.dispatched(parcel, [user].into_iter()).await;
        let key = keys::ingress::bindings(user);
        let bindings = persist("look a client up", || self.store.read(&key)).await;
        let now = Timestamp::now();
        let Some(binding) = bindings.of_client(client, now).filter(|_| parcel.letter.expires_at > now.0)
        else {
            return false;
        };
        // Letters that queued behind a silence do not each sit through one of their own.
        if self
            .hunt_silences
            .get(&binding.attachment)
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
            self.hunt_silences.insert(binding.attachment, Timestamp::now());
        }
        handovers == [Handover::Delivered]
    }
}
