//! What the parts share for counting. Each part registers its other metrics itself.

use mcdata_platform::telemetry::{Counter, Counters, Gauge, Metrics, Span};
use mcdata_proto::api::{Denial, Refusal};

/// Counts, traces and logs the requests that either API refuses.
#[derive(Clone)]
pub(crate) struct RefusalLog(Counters<1>);

impl RefusalLog {
    pub(crate) fn new(metrics: &Metrics) -> Self {
        Self(metrics.counters("refusals", "Requests that were refused, by reason"))
    }

    pub(crate) fn counter(&self, reason: Refusal) -> Counter {
        self.0.get_or_create(&[("reason", reason.label())]).clone()
    }

    pub(crate) fn record(&self, denial: &Denial, span: &Span) {
        let reason = denial.reason().label();
        self.counter(denial.reason()).inc();
        span.fail(reason);
        tracing::debug!(trace_id = span.trace_id(), reason, detail = denial.detail, "refused");
    }
}

/// Adds one to a gauge for as long as it lives.
pub(crate) struct Counted(Gauge);

impl Counted {
    pub(crate) fn new(gauge: &Gauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}
