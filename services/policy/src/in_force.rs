//! The set of resources that decisions are made on, wherever it comes from.

use std::sync::Arc;

use arc_swap::ArcSwap;
use mcdata_platform::telemetry::{Counters, Gauge, Metrics};
use mcdata_resources::Resources;
use tokio::sync::SetOnce;

#[derive(Clone)]
pub(crate) struct InForce {
    current: Arc<SetOnce<Arc<ArcSwap<Resources>>>>,
    reloads: Counters<1>,
    valid: Gauge,
}

impl InForce {
    pub(crate) fn new(metrics: &Metrics) -> Self {
        let reloads = metrics.counters("resource_reloads", "Attempts to load the resources, by outcome");
        let valid =
            metrics.gauge("resources_valid", "0 while a resource is bad and an older one is in force");
        valid.set(1);
        Self { current: Arc::default(), reloads, valid }
    }

    pub(crate) fn is_empty(&self) -> bool {
        !self.current.initialized()
    }

    /// Waits for the first set.
    pub(crate) async fn shared(&self) -> Arc<ArcSwap<Resources>> {
        self.current.wait().await.clone()
    }

    pub(crate) fn replace(&self, resources: Resources) {
        match self.current.get() {
            Some(current) => current.store(Arc::new(resources)),
            None => drop(self.current.set(Arc::new(ArcSwap::from_pointee(resources)))),
        }
    }

    pub(crate) fn record_attempt(&self, is_valid: bool) {
        self.valid.set(is_valid.into());
        self.reloads.get_or_create(&[("outcome", if is_valid { "loaded" } else { "rejected" })]).inc();
    }
}
