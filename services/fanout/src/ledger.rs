//! Accounts for every letter: in metrics, in the log, and with the disposition service.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use mcdata_contracts::Disposition;
use mcdata_platform::{
    retry,
    rpc::Address,
    telemetry::{Counter, Counters, Histograms, Metrics, Span},
};
use mcdata_proto::{
    Rank, Timestamp,
    internal::{Dispatched, Failed, Failure, FailureReason, Letter, event, letter::Content},
};
use tokio::time::timeout;
use tonic::Status;

use crate::job::Parcel;

/// An urgent letter waits no longer than this to be recorded with disposition. Reports that come before the
/// record are refused, which is better than an emergency that is late.
const URGENT_RECORDING_WAIT: Duration = Duration::from_millis(500);
const URGENCIES: [&str; 3] = ["ordinary", "imminent_peril", "emergency"];

/// One client, out of those of its user that a letter is for.
#[derive(Clone, Copy)]
pub(crate) struct Target<'a> {
    pub(crate) user: &'a str,
    pub(crate) client: &'a str,
    pub(crate) client_count: u32,
}

pub(crate) struct Ledger {
    disposition: Disposition,
    /// An urgent letter has waited in vain, and nothing has been recorded since.
    is_away: AtomicBool,
    deliveries: Counters<3>,
    latency: Histograms<1>,
    parked: Counters<1>,
    duplicates: Counter,
    dead_letters: Counter,
}

impl Ledger {
    pub(crate) fn new(disposition: &Address, metrics: &Metrics) -> Self {
        let ledger = Self {
            disposition: Disposition::new(disposition),
            is_away: AtomicBool::new(false),
            deliveries: metrics
                .counters("deliveries", "Letters that reached one client or never will, by outcome"),
            latency: metrics.latencies("delivery_latency_seconds", "From acceptance to a client's answer"),
            parked: metrics.counters("mailbox_deposits", "Letters put in a mailbox to wait"),
            duplicates: metrics.register(
                "duplicates",
                "Letters dropped because they were sent twice",
                Counter::default(),
            ),
            dead_letters: metrics.register(
                "dead_letters",
                "Records that could not be decoded",
                Counter::default(),
            ),
        };
        // A series that starts at 0 lets a query see its first increase.
        for outcome in ["delivered", "expired", "refused", "mailbox_full", "not_taken"] {
            for urgency in URGENCIES {
                drop(ledger.deliveries.get_or_create(&[
                    ("outcome", outcome),
                    ("kind", "message"),
                    ("urgency", urgency),
                ]));
            }
        }
        for urgency in URGENCIES {
            drop(ledger.latency.get_or_create(&[("urgency", urgency)]));
            drop(ledger.parked.get_or_create(&[("urgency", urgency)]));
        }
        ledger
    }

    /// Tells disposition of a letter that asks for reports, so that it can correlate them.
    pub(crate) fn dispatched<'a, 'u>(
        &'a self,
        parcel: &'a Parcel,
        users: impl Iterator<Item = &'u str>,
    ) -> impl Future<Output = ()> + 'a {
        let letter = &*parcel.letter;
        let is_new = letter.wants_reports() && !letter.is_redelivery();
        let event = is_new.then(|| {
            Box::new(Dispatched { letter: Some(letter.clone()), users: users.map(Into::into).collect() })
        });
        async move {
            if let Some(event) = event {
                Box::pin(retry("record a letter", || {
                    self.record(event::Kind::Dispatched(*event.clone()), &parcel.span)
                }))
                .await;
            }
        }
    }

    /// Waits for a recording for as long as a letter of this rank may. Urgent letters that are in line do not
    /// each sit through the wait.
    pub(crate) async fn wait_for(&self, mut recording: impl Future + Unpin, rank: Rank) {
        if !rank.is_urgent() {
            recording.await;
        } else if !self.is_away.load(Ordering::Relaxed)
            && timeout(URGENT_RECORDING_WAIT, &mut recording).await.is_err()
        {
            self.is_away.store(true, Ordering::Relaxed);
        }
    }

    pub(crate) fn delivered(&self, letter: &Letter, user: &str, span: &Span) {
        tracing::debug!(trace_id = span.trace_id(), letter = letter.id, user, "delivered");
        self.count("delivered", letter);
        let latency = Timestamp(letter.accepted_at).until(Timestamp::now());
        self.latency.get_or_create(&[("urgency", letter.urgency().label())]).observe(latency.as_secs_f64());
    }

    pub(crate) fn parked(&self, letter: &Letter, user: &str, span: &Span) {
        tracing::debug!(trace_id = span.trace_id(), letter = letter.id, user, "put in a mailbox");
        self.parked.get_or_create(&[("urgency", letter.urgency().label())]).inc();
    }

    pub(crate) async fn failed(
        &self,
        letter: &Letter,
        target: Target<'_>,
        reason: FailureReason,
        span: &Span,
    ) -> Result<(), Status> {
        // A report is already in the history of the message that it is about.
        if !matches!(letter.content, Some(Content::Reports(_))) {
            let failed = Failed {
                letter: Some(letter.clone()),
                user: target.user.into(),
                failure: Some(Failure {
                    client: target.client.into(),
                    reason: reason.into(),
                    at: Timestamp::now().0,
                }),
                client_count: target.client_count,
            };
            self.record(event::Kind::Failed(failed), span).await?;
        }
        // A holder that is passed over is no failure of the hunt.
        if reason != FailureReason::NotTaken || target.user == letter.called_alias {
            self.count(reason.label(), letter);
            span.fail(reason.label());
            let (trace_id, outcome) = (span.trace_id(), reason.label());
            tracing::info!(
                trace_id,
                letter = letter.id,
                sender = letter.sender,
                user = target.user,
                outcome,
                "not delivered"
            );
        }
        Ok(())
    }

    pub(crate) fn missing(&self, user: &str, delivery_id: &str) {
        self.deliveries
            .get_or_create(&[("outcome", "missing"), ("kind", "unknown"), ("urgency", "unknown")])
            .inc();
        tracing::error!(letter = delivery_id, user, "a letter in a mailbox is no longer in the store");
    }

    pub(crate) fn count_duplicate(&self, letter: &Letter, span: &Span) {
        tracing::debug!(trace_id = span.trace_id(), letter = letter.id, "dropped a duplicate");
        self.duplicates.inc();
    }

    pub(crate) fn count_dead_letter(&self, span: &Span) {
        self.dead_letters.inc();
        tracing::error!(
            trace_id = span.trace_id(),
            "moved a record that cannot be decoded to the dead-letter topic"
        );
    }

    fn count(&self, outcome: &'static str, letter: &Letter) {
        self.deliveries
            .get_or_create(&[
                ("outcome", outcome),
                ("kind", letter.kind()),
                ("urgency", letter.urgency().label()),
            ])
            .inc();
    }

    async fn record(&self, event: event::Kind, span: &Span) -> Result<(), Status> {
        let answer = self.disposition.record(event, span.traceparent()).await?;
        answer.map_err(|denial| {
            Status::unavailable(format!("disposition answered {}", denial.reason().label()))
        })?;
        self.is_away.store(false, Ordering::Relaxed);
        Ok(())
    }
}
