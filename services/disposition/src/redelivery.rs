//! Delivers a message again to a client that reported UNDELIVERED (TS 24.282 12.2.2.1 step 5, timer TDP1).

use std::sync::Arc;

use mcdata_contracts::{
    Post,
    keys::{self, client_name, split_client_name},
};
use mcdata_model::{Caller, Client, ClientId, Envelope, FailureReason, Letter, LetterId, Timestamp, UserId};
use mcdata_platform::{Outage, store::StoreError};
use mcdata_proto::internal::Failure;

use crate::{Disposition, history::Sent};

impl Disposition {
    pub(crate) async fn plan_redelivery(
        &self,
        letter: &Letter,
        client: &Caller,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let name = format!("{} {}", letter.id, client_name(client.user.as_str(), client.client.as_str()));
        self.redelivery_timers.set(&name, now + letter.terms.redelivery_delay).await
    }

    pub(crate) async fn redeliver(self: Arc<Self>, name: String) -> Result<Option<Timestamp>, Outage> {
        let (letter_id, client) = name.split_once(' ').unwrap_or_default();
        let (user, client) = split_client_name(client);
        let progress = self.store.read(&keys::disposition::progress(letter_id, user)).await?;
        let sent = self.sent(&LetterId::new(letter_id)).await?;
        // Any good report stops the timer.
        let Some(Sent { letter, .. }) = sent.filter(|_| progress.delivered_at == 0) else { return Ok(None) };
        let (attempt, user) = (progress.redeliveries + 1, &UserId::new(user));
        let copy = self.store.get(&keys::disposition::copy(letter_id)).await?;
        match copy.and_then(|copy| Letter::try_from(copy).ok()) {
            Some(copy) if attempt <= letter.terms.redelivery_attempts => {
                let redelivery_id = Some(LetterId::digest([name.as_bytes(), &attempt.to_be_bytes()]));
                let recipient = Client { user: user.clone(), id: ClientId::new(client) }.into();
                self.bus.post(&Envelope::new(Letter { redelivery_id, ..copy }, vec![recipient]), "").await?;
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
