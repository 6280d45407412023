//! Takes a report in (TS 24.282 12.2.2.1 and 12.2.3).

use mcdata_contracts::OrUnavailable;
use mcdata_model::{FailureReason, LetterId, Reported, Timestamp};
use mcdata_platform::store::StoreError;
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{Failure, PendingReport, Progress},
};
use mcdata_wire::binary::{self, Notification, Signalling};

use crate::{
    Disposition,
    forward::Forward,
    history::{ANYONE, Sent, addressee_name, addressees},
    progress,
};

impl Disposition {
    pub(crate) async fn take_report(&self, report: Reported, trace: &str) -> Result<(), Denial> {
        let Ok(Signalling::Notification(notification)) = Signalling::decode(&report.notification) else {
            return Err(Refusal::ReportUncorrelated.because("the notification cannot be read"));
        };
        let notifier = &report.notifier;
        let Sent { letter, recipient_count } = self.correlate(&report, &notification).await?;
        let now = Timestamp::now();
        let record = |progress: &mut Progress| {
            progress::report(progress, notification.disposition, now);
            progress.alias = report.notifier_alias.as_ref().map(Into::into).unwrap_or_default();
        };
        let progress = self.advance(&letter, &notifier.user, record).await.or_unavailable()?;
        if progress.delivered_at != 0 {
            self.release_copy(&letter, &notifier.user).await.or_unavailable()?;
        }
        self.reports.get_or_create(&[("disposition", notification.disposition.into())]).inc();

        if report.in_band {
            return Ok(());
        }
        if notification.disposition == binary::Disposition::Undelivered {
            // The user's own server has done the re-delivering, and has given up.
            if notifier.is_remote() {
                let failure = Failure {
                    client: (&notifier.client).into(),
                    reason: FailureReason::Undelivered.into(),
                    at: now.0,
                };
                return self
                    .record_failure(&letter, &notifier.user, failure, 1, trace)
                    .await
                    .or_unavailable();
            }
            return self.plan_redelivery(&letter, notifier, now).await.or_unavailable();
        }
        let name = format!("{} {}", notifier.user, notification.disposition as u8);
        // In an aggregate, only the notification itself can say whose it is, and nothing can show an alias.
        if !letter.terms.aggregation_delay.is_zero()
            && notification.sender.is_some()
            && report.notifier_alias.is_none()
        {
            let pending = PendingReport {
                notifier: (&notifier.user).into(),
                notification: report.notification,
                at: now.0,
            };
            return self.hold_for_aggregate(&letter, recipient_count, name, pending).await.or_unavailable();
        }
        let forward = Forward {
            name: &name,
            notifier: notifier.user.clone(),
            alias: report.notifier_alias,
            notifications: vec![report.notification],
        };
        self.forward(&letter, forward, trace).await.or_unavailable()
    }

    /// The letter that the sender sent to the notifier with these IDs.
    async fn correlate(&self, report: &Reported, notification: &Notification) -> Result<Sent, Denial> {
        let found = self.find_sent(report, notification.message.as_bytes()).await.or_unavailable()?;
        let sent =
            found.filter(|sent| sent.letter.conversation_id == notification.conversation.as_bytes()[..]);
        let sent = sent.ok_or(Refusal::ReportUncorrelated)?;
        Refusal::NotAMember.unless(!report.outside_group)?;
        Ok(sent)
    }

    async fn find_sent(&self, report: &Reported, message_id: &[u8]) -> Result<Option<Sent>, StoreError> {
        let (addressees, user) = (addressees(&report.sender, message_id), &report.notifier.user);
        let sent_under = async |name: &str| match self.store.map_get(&addressees, name).await? {
            Some(addressee) => self.sent(&LetterId::new(addressee.letter_id)).await,
            None => Ok(None),
        };
        if let Some(sent) = sent_under(&addressee_name(user, report.group.as_ref())).await? {
            return Ok(Some(sent));
        }
        // A report need not say which group the message was for.
        match sent_under(ANYONE).await? {
            Some(latest) if !report.outside_group => {
                sent_under(&addressee_name(user, latest.letter.group.as_ref())).await
            }
            latest => Ok(latest),
        }
    }
}
