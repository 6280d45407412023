//! Logs, metrics and traces.

mod logs;
mod metrics;
mod trace;

pub use logs::{LogFormat, init_logs, may_log_outage};
pub use metrics::{Counter, Counters, Gauge, Gauges, Histograms, Metrics};
pub use trace::{Span, Tracing};
