//! A letter that one client will never get.

use std::sync::Arc;

use mcdata_platform::{Outage, retry, telemetry::Span};
use mcdata_proto::internal::{FailureReason, Letter};

use crate::{Fanout, job::Job, ledger::Target};

impl Fanout {
    /// Finishes the job once its failure is on record. The letters behind it do not wait for that.
    pub(crate) fn fail(self: &Arc<Self>, mut job: Job, user: &str, client: &str, reason: FailureReason) {
        let (fanout, user, client) = (self.clone(), user.to_owned(), client.to_owned());
        job.place = None;
        tokio::spawn(async move {
            let target = Target { user: &user, client: &client, client_count: job.client_count };
            let record = || fanout.record_failure(job.letter(), target, reason, &job.parcel.span);
            retry("record a failed delivery", record).await;
            job.finish();
        });
    }

    pub(crate) async fn record_failure(
        &self,
        letter: &Letter,
        target: Target<'_>,
        reason: FailureReason,
        span: &Span,
    ) -> Result<(), Outage> {
        if letter.group.is_empty() && target.client_count == 1 {
            self.release_claim(letter).await?;
        }
        Ok(self.ledger.failed(letter, target, reason, span).await?)
    }
}
