//! Accounts for every letter: in metrics, in the log, and with the disposition service.

use mcdata_contracts::Disposition;
use mcdata_model::{FailureReason, Letter, Timestamp, Urgency, UserId};
use mcdata_platform::{
    rpc::Address,
    telemetry::{Counter, Counters, Histograms, Metrics, Span},
};
use mcdata_proto::internal::{Dispatched, Failed, Failure, event};
use tonic::Status;

use crate::engine::{Addressee, Outcome};

pub(crate) struct Ledger {
    disposition: Disposition,
    deliveries: Counters<3>,
    latency: Histograms<1>,
    parked: Counters<1>,
    duplicates: Counter,
    dead_letters: Counter,
}

/// For log lines, so that they can be found from the trace.
fn trace_id(letter: &Letter) -> Option<&str> {
    letter.traceparent.split('-').nth(1)
}

impl Ledger {
    pub(crate) fn new(disposition: &Address, metrics: &Metrics) -> Self {
        let ledger = Self {
            disposition: Disposition::new(disposition),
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
        for urgency in Urgency::ALL.map(Urgency::label) {
            for outcome in ["delivered", "expired", "refused", "mailbox_full", "not_taken"] {
                drop(ledger.deliveries.get_or_create(&[
                    ("outcome", outcome),
                    ("kind", "message"),
                    ("urgency", urgency),
                ]));
            }
            drop(ledger.latency.get_or_create(&[("urgency", urgency)]));
            drop(ledger.parked.get_or_create(&[("urgency", urgency)]));
        }
        ledger
    }

    pub(super) fn note(&self, outcome: &Outcome) {
        match outcome {
            Outcome::Delivered(letter, user) => {
                tracing::debug!(
                    trace_id = trace_id(letter),
                    letter = letter.id.as_str(),
                    user = user.as_str(),
                    "delivered"
                );
                self.count("delivered", letter.kind(), letter);
                let (urgency, latency) =
                    (letter.priority.urgency.label(), letter.accepted_at.until(Timestamp::now()));
                self.latency.get_or_create(&[("urgency", urgency)]).observe(latency.as_secs_f64());
            }
            Outcome::Parked(letter, user) => {
                let (trace_id, user) = (trace_id(letter), user.as_str());
                tracing::debug!(trace_id, letter = letter.id.as_str(), user, "put in a mailbox");
                self.parked.get_or_create(&[("urgency", letter.priority.urgency.label())]).inc();
            }
            Outcome::RefusedByHolder(letter) => self.count("refused", "hunt", letter),
            Outcome::Duplicate(letter) => {
                tracing::debug!(
                    trace_id = trace_id(letter),
                    letter = letter.id.as_str(),
                    "dropped a duplicate"
                );
                self.duplicates.inc();
            }
            Outcome::Missing(letter, user) => {
                self.deliveries
                    .get_or_create(&[("outcome", "missing"), ("kind", "unknown"), ("urgency", "unknown")])
                    .inc();
                let (letter, user) = (letter.as_str(), user.as_str());
                tracing::error!(letter, user, "a letter in a mailbox is no longer in the store");
            }
        }
    }

    pub(super) async fn dispatched(&self, letter: &Letter, users: &[UserId]) -> Result<(), Status> {
        let dispatched =
            Dispatched { letter: Some(letter.into()), users: users.iter().map(Into::into).collect() };
        self.record(event::Kind::Dispatched(dispatched), &letter.traceparent).await
    }

    pub(super) async fn failed(
        &self,
        letter: &Letter,
        addressee: &Addressee,
        reason: FailureReason,
    ) -> Result<(), Status> {
        let span = Span::start("fanout.fail", &letter.traceparent);
        // A report is already in the history of the message that it is about.
        if !letter.is_report() {
            let client = addressee.client.as_ref().map(Into::into).unwrap_or_default();
            let failed = Failed {
                letter: Some(letter.into()),
                user: (&addressee.user).into(),
                failure: Some(Failure { client, reason: reason.into(), at: Timestamp::now().0 }),
                client_count: addressee.client_count,
            };
            self.record(event::Kind::Failed(failed), span.traceparent()).await?;
        }
        // A holder that is passed over is no failure of the hunt, and a held letter's refusal is counted at its client.
        let uncounted =
            if addressee.client.is_some() { FailureReason::NotTaken } else { FailureReason::Refused };
        if reason != uncounted {
            self.count(reason.label(), letter.kind(), letter);
            span.fail(reason.label());
            tracing::info!(
                trace_id = span.trace_id(),
                letter = letter.id.as_str(),
                sender = letter.sender.as_str(),
                user = addressee.user.as_str(),
                outcome = reason.label(),
                "not delivered"
            );
        }
        Ok(())
    }

    pub(super) fn count_dead_letter(&self, span: &Span) {
        self.dead_letters.inc();
        tracing::error!(
            trace_id = span.trace_id(),
            "moved a record that cannot be decoded to the dead-letter topic"
        );
    }

    fn count(&self, outcome: &'static str, kind: &'static str, letter: &Letter) {
        let labels = [("outcome", outcome), ("kind", kind), ("urgency", letter.priority.urgency.label())];
        self.deliveries.get_or_create(&labels).inc();
    }

    async fn record(&self, event: event::Kind, traceparent: &str) -> Result<(), Status> {
        let answer = self.disposition.record(event, traceparent).await?;
        answer.map_err(|denial| {
            Status::unavailable(format!("disposition answered {}", denial.reason().label()))
        })
    }
}
