//! Tells a message that was sent twice from one that is new, or that is worth trying again.

use std::time::Duration;

use mcdata_contracts::keys;
use mcdata_platform::{
    Ticket, retry,
    store::{Change, StoreError},
};
use mcdata_proto::internal::{Claim, Letter};

use crate::{Fanout, job::Parcel};

/// No acceptance has this number, so a record that is read again does not start a second hunt.
const TAKEN: Claim = Claim { acceptance: 0 };

impl Fanout {
    /// False when the sender has sent this before. A record that is read again after a crash has the
    /// acceptance that made the claim, and so is delivered again rather than risk its loss.
    pub(crate) async fn claim(
        &self,
        Parcel { letter, span, .. }: &Parcel,
        (turn, claim): (Ticket<String>, Claim),
    ) -> bool {
        turn.wait().await;
        let key = keys::fanout::claim(letter.delivery_id());
        let create = || self.store.create(&key, &claim, window(letter));
        let is_first = retry("check for a duplicate", create).await.is_none_or(|earlier| earlier == claim);
        if !is_first {
            self.ledger.count_duplicate(letter, span);
        }
        is_first
    }

    pub(crate) async fn mark_taken(&self, letter: &Letter) -> Result<(), StoreError> {
        self.store.put(&keys::fanout::claim(letter.delivery_id()), &TAKEN, window(letter)).await
    }

    /// For a letter that has reached no one and never will. It has to come before the sender hears of the
    /// failure, or what the sender then sends again would be dropped as a duplicate.
    pub(crate) async fn release_claim(&self, letter: &Letter) -> Result<(), StoreError> {
        self.store.update(&keys::fanout::claim(letter.delivery_id()), |_| (Change::Delete, ())).await
    }
}

fn window(letter: &Letter) -> Duration {
    Duration::from_millis(letter.terms().duplicate_window_ms)
}
