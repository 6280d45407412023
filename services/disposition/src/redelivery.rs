//! Delivers a message again to a client that reported UNDELIVERED (TS 24.282 12.2.2.1 step 5, timer TDP1).

use std::{sync::Arc, time::Duration};

use mcdata_contracts::{
    Post,
    keys::{self, client_name, split_client_name},
};
use mcdata_platform::{Outage, store::StoreError};
use mcdata_proto::{
    Timestamp,
    internal::{Caller, Envelope, Failure, FailureReason, Letter, Recipient},
};

use crate::Disposition;

impl Disposition {
    pub(crate) async fn plan_redelivery(
        &self,
        letter: &Letter,
        client: &Caller,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let name = format!("{} {}", letter.id, client_name(&client.user, &client.client));
        self.redelivery_timers
            .set(&name, now + Duration::from_millis(letter.terms().redelivery_delay_ms))
            .await
    }

    pub(crate) async fn redeliver(self: Arc<Self>, name: String) -> Result<Option<Timestamp>, Outage> {
        let (letter_id, client) = name.split_once(' ').unwrap_or_default();
        let (user, client) = split_client_name(client);
        let progress = self.store.read(&keys::disposition::progress(letter_id, user)).await?;
        let summary = self.store.read(&keys::disposition::summary(letter_id)).await?;
        // Any good report stops the timer.
        let Some(letter) = summary.letter.filter(|_| progress.delivered_at == 0) else { return Ok(None) };
        let attempt = progress.redeliveries + 1;
        match self.store.get(&keys::disposition::copy(letter_id)).await? {
            Some(copy) if attempt <= letter.terms().redelivery_attempts => {
                let again = Letter {
                    redelivery_id: Letter::id_from([name.as_bytes(), &attempt.to_be_bytes()]),
                    ..copy
                };
                self.bus.post(&Envelope::new(again, vec![Recipient::one_client(user, client)]), "").await?;
                self.advance(&letter, user, |progress| progress.redeliveries = attempt).await?;
            }
            _ => {
                let failure = Failure {
                    client: client.into(),
                    reason: FailureReason::Undelivered.into(),
                    at: Timestamp::now().0,
                };
                self.record_failure(&letter, user, failure, 1, "").await?;
            }
        }
        Ok(None)
    }
}
