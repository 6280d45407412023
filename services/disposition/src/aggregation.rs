//! Gathers the reports on a group message into one (TS 24.282 12.2.3 step 15c, timer TDC1).

use std::{collections::HashSet, sync::Arc, time::Duration};

use mcdata_contracts::keys;
use mcdata_model::{Letter, LetterId, Timestamp, UserId};
use mcdata_platform::{Outage, store::StoreError};
use mcdata_proto::internal::PendingReport;

use crate::{Disposition, forward::Forward, history::Sent};

/// What goes beyond these goes in further messages, so that each fits a datagram.
const MAX_PARTS: usize = 64;
const MAX_NOTIFICATION_BYTES: usize = 32 * 1024;

/// A report, with its field in the store.
type Named = (String, PendingReport);

impl Disposition {
    pub(crate) async fn hold_for_aggregate(
        &self,
        letter: &Letter,
        recipient_count: u32,
        name: String,
        report: PendingReport,
    ) -> Result<(), StoreError> {
        let (key, now) = (keys::disposition::pending_reports(letter.id.as_str()), Timestamp(report.at));
        let held =
            self.store.map_put(&key, vec![(name, report)], Some(letter.terms.history_retention)).await?;
        let may_be_complete = held >= recipient_count as usize;
        self.aggregation_timers
            .set(letter.id.as_str(), if may_be_complete { now } else { now + letter.terms.aggregation_delay })
            .await
    }

    pub(crate) async fn send_aggregate(
        self: Arc<Self>,
        letter_id: LetterId,
    ) -> Result<Option<Timestamp>, Outage> {
        let key = keys::disposition::pending_reports(letter_id.as_str());
        let Some(Sent { letter, recipient_count }) = self.sent(&letter_id).await? else { return Ok(None) };
        let mut pending = self.pending_without_repeats(&letter_id).await?;
        let due = due_at(&pending, recipient_count, letter.terms.aggregation_delay);
        if due.is_none_or(|due| due > Timestamp::now()) {
            return Ok(due);
        }
        pending
            .sort_by(|(one_name, one), (other_name, other)| (one.at, one_name).cmp(&(other.at, other_name)));
        for batch in batches(&pending) {
            let names: Vec<String> = batch.iter().map(|(name, _)| name.clone()).collect();
            // A lone report is its notifier's, as it would be unaggregated. Several are the group's.
            let notifier = match (batch, &letter.group) {
                ([_, _, ..], Some(group)) => group.as_user(),
                _ => UserId::new(&batch[0].1.notifier),
            };
            let report = Forward {
                name: &names.join(","),
                notifier,
                alias: None,
                notifications: batch.iter().map(|(_, report)| report.notification.clone()).collect(),
            };
            self.forward(&letter, report, "").await?;
            self.note_aggregated(&letter, batch).await?;
            self.store.map_remove(&key, &names).await?;
        }
        Ok(None)
    }

    /// A client that is unsure of an answer reports again. In another aggregate, fanout would not know the repeat.
    async fn pending_without_repeats(&self, letter_id: &LetterId) -> Result<Vec<Named>, StoreError> {
        let key = keys::disposition::pending_reports(letter_id.as_str());
        let mut pending = self.store.map_all(&key).await?;
        let gone = self.store.map_all(&keys::disposition::aggregated_reports(letter_id.as_str())).await?;
        let gone: HashSet<String> = gone.into_iter().map(|(name, _)| name).collect();
        let repeats: Vec<_> =
            pending.extract_if(.., |(name, _)| gone.contains(name)).map(|(name, _)| name).collect();
        if !repeats.is_empty() {
            self.store.map_remove(&key, &repeats).await?;
        }
        Ok(pending)
    }

    async fn note_aggregated(&self, letter: &Letter, batch: &[Named]) -> Result<(), StoreError> {
        let bare =
            |(name, report): &Named| (name.clone(), PendingReport { at: report.at, ..Default::default() });
        let key = keys::disposition::aggregated_reports(letter.id.as_str());
        let window = letter.terms.duplicate_window.max(Duration::from_millis(1));
        self.store.map_put(&key, batch.iter().map(bare).collect(), Some(window)).await.map(drop)
    }
}

/// TDC1 runs from the first report, and is cut short once every recipient has reported. A report that comes
/// after an aggregate has gone starts the next.
fn due_at(pending: &[Named], recipient_count: u32, delay: Duration) -> Option<Timestamp> {
    let first = Timestamp(pending.iter().map(|(_, report)| report.at).min()?);
    let notifiers: HashSet<_> = pending.iter().map(|(_, report)| &report.notifier).collect();
    Some(if notifiers.len() >= recipient_count as usize { first } else { first + delay })
}

/// Splits reports into aggregates, none of which is empty.
fn batches(mut rest: &[Named]) -> Vec<&[Named]> {
    let mut batches = Vec::new();
    while !rest.is_empty() {
        let mut bytes = 0;
        let fits = |(_, report): &&Named| {
            bytes += report.notification.len();
            bytes <= MAX_NOTIFICATION_BYTES
        };
        let (batch, after) = rest.split_at(rest.iter().take(MAX_PARTS).take_while(fits).count().max(1));
        batches.push(batch);
        rest = after;
    }
    batches
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(notifier: &str, at: u64, length: usize) -> Named {
        (String::new(), PendingReport { notifier: notifier.into(), notification: vec![0; length].into(), at })
    }

    #[test]
    fn the_timer_runs_from_the_first_report_until_everyone_has_reported() {
        let due = |pending: &[Named]| due_at(pending, 2, Duration::from_secs(5)).map(|at| at.0);
        assert_eq!(due(&[]), None);
        assert_eq!(due(&[report("a", 3000, 1), report("a", 1000, 1)]), Some(6000));
        assert_eq!(due(&[report("a", 1000, 1), report("b", 2000, 1)]), Some(1000));
    }

    #[test]
    fn overflow_goes_in_further_messages() {
        let lengths =
            |pending: &[Named]| batches(pending).iter().map(|batch| batch.len()).collect::<Vec<_>>();
        assert_eq!(lengths(&vec![report("a", 0, 60); 130]), [64, 64, 2]);
        assert_eq!(lengths(&[20_000, 40_000, 10, 10].map(|length| report("a", 0, length))), [1, 1, 2]);
    }
}
