use std::sync::Arc;

use parking_lot::Mutex;
pub use prometheus_client::metrics::{counter::Counter, gauge::Gauge};
use prometheus_client::{
    encoding::text::encode,
    metrics::{
        family::Family,
        histogram::{Histogram, exponential_buckets},
    },
    registry::{Metric, Registry},
};

/// Label values are static, which keeps their number bounded and users' text out of them.
type Labels<const N: usize> = [(&'static str, &'static str); N];
pub type Counters<const N: usize> = Family<Labels<N>, Counter>;
pub type Gauges<const N: usize> = Family<Labels<N>, Gauge>;
pub type Histograms<const N: usize> = Family<Labels<N>, Histogram>;

/// The metrics of one process. Every name gets the prefix `mcdata_`.
#[derive(Clone)]
pub struct Metrics(Arc<Mutex<Registry>>);

impl Default for Metrics {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Registry::with_prefix("mcdata"))))
    }
}

impl Metrics {
    /// A counter's name gets the suffix `_total`.
    pub fn register<M: Metric + Clone>(&self, name: &str, help: &str, metric: M) -> M {
        self.0.lock().register(name, help, metric.clone());
        metric
    }

    pub fn counters<const N: usize>(&self, name: &str, help: &str) -> Counters<N> {
        self.register(name, help, Family::default())
    }

    pub fn gauge(&self, name: &str, help: &str) -> Gauge {
        self.register(name, help, Gauge::default())
    }

    pub fn gauges<const N: usize>(&self, name: &str, help: &str) -> Gauges<N> {
        self.register(name, help, Family::default())
    }

    /// For durations in seconds, from a millisecond to about a minute.
    pub fn latencies<const N: usize>(&self, name: &str, help: &str) -> Histograms<N> {
        self.register(
            name,
            help,
            Histograms::new_with_constructor(|| Histogram::new(exponential_buckets(0.001, 2.0, 17))),
        )
    }

    pub fn render(&self) -> String {
        let mut text = String::new();
        // Writing to a string does not fail.
        let _ = encode(&mut text, &self.0.lock());
        text
    }
}
