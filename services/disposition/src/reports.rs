//! Takes a report in (TS 24.282 12.2.2.1 and 12.2.3).

use mcdata_contracts::{OrUnavailable, keys};
use mcdata_proto::{
    Timestamp,
    api::{Denial, Refusal},
    internal::{Failure, FailureReason, Letter, PendingReport, Reported, Summary},
};
use mcdata_wire::binary::{self, Notification, Signalling};

use crate::{
    Disposition,
    forward::Forward,
    history::{ANYONE, addressee_name, addressees},
    progress,
};

impl Disposition {
    pub(crate) async fn take_report(&self, report: Reported, trace: &str) -> Result<(), Denial> {
        let Ok(Signalling::Notification(notification)) = Signalling::decode(&report.notification) else {
            return Err(Refusal::ReportUncorrelated.because("the notification cannot be read"));
        };
        let notifier = report.notifier.clone().unwrap_or_default();
        let (letter, recipient_count) = self.correlate(&report, &notifier.user, &notification).await?;
        let now = Timestamp::now();
        let record = |progress: &mut _| {
            progress::report(progress, notification.disposition, now);
            progress.alias.clone_from(&report.notifier_alias);
        };
        self.advance(&letter, &notifier.user, record).await.or_unavailable()?;
        self.reports.get_or_create(&[("disposition", notification.disposition.into())]).inc();

        if report.in_band {
            return Ok(());
        }
        if notification.disposition == binary::Disposition::Undelivered {
            // The user's own server has done the re-delivering, and has given up.
            if notifier.is_remote() {
                let failure =
                    Failure { client: notifier.client, reason: FailureReason::Undelivered.into(), at: now.0 };
                return Ok(self
                    .record_failure(&letter, &notifier.user, failure, 1, trace)
                    .await
                    .or_unavailable()?);
            }
            return Ok(self.plan_redelivery(&letter, &notifier, now).await.or_unavailable()?);
        }
        let name = format!("{} {}", notifier.user, notification.disposition as u8);
        // In an aggregate, only the notification itself can say whose it is, and nothing can show an alias.
        if letter.terms().aggregation_delay_ms > 0
            && notification.sender.is_some()
            && report.notifier_alias.is_empty()
        {
            let pending =
                PendingReport { notifier: notifier.user, notification: report.notification, at: now.0 };
            return Ok(self
                .hold_for_aggregate(&letter, recipient_count, name, pending)
                .await
                .or_unavailable()?);
        }
        let forward = Forward {
            name: &name,
            notifier: &notifier.user,
            alias: &report.notifier_alias,
            notifications: vec![report.notification],
        };
        Ok(self.forward(&letter, forward, trace).await.or_unavailable()?)
    }

    /// The letter that the sender sent to this user with these IDs, and how many users it was for.
    async fn correlate(
        &self,
        report: &Reported,
        user: &str,
        notification: &Notification,
    ) -> Result<(Letter, u32), Denial> {
        let addressees = addressees(&report.sender, notification.message.as_bytes());
        let summary_under = async |name: &str| match self.store.map_get(&addressees, name).await? {
            Some(addressee) => self.store.get(&keys::disposition::summary(&addressee.letter_id)).await,
            None => Ok(None),
        };
        let mut found = summary_under(&addressee_name(user, &report.group)).await.or_unavailable()?;
        // A report need not say which group the message was for.
        if found.is_none()
            && let Some(latest) = summary_under(ANYONE).await.or_unavailable()?
        {
            let name = addressee_name(user, latest.letter.as_ref().map_or("", |letter| &letter.group));
            found = if report.outside_group {
                Some(latest)
            } else {
                summary_under(&name).await.or_unavailable()?
            };
        }
        let Summary { letter, recipient_count } = found.ok_or(Refusal::ReportUncorrelated)?;
        let letter =
            letter.filter(|letter| letter.conversation_id == notification.conversation.as_bytes()[..]);
        let letter = letter.ok_or(Refusal::ReportUncorrelated)?;
        Refusal::NotAMember.unless(!report.outside_group)?;
        Ok((letter, recipient_count))
    }
}
