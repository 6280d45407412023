//! Readiness: named checks that all have to pass.

use std::{collections::BTreeMap, fmt::Display, sync::Arc, time::Duration};

use parking_lot::Mutex;
use prometheus_client::metrics::{family::Family, gauge::Gauge};
use tokio::time::{sleep, timeout};

use crate::telemetry::Metrics;

const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
const INTERVAL_WHILE_PASSING: Duration = Duration::from_secs(1);
const INTERVAL_WHILE_FAILING: Duration = Duration::from_millis(100);
const NOT_YET_RUN: &str = "starting";

#[derive(Clone)]
pub struct Health {
    failures: Arc<Mutex<BTreeMap<&'static str, String>>>,
    passing: Family<[(&'static str, &'static str); 1], Gauge>,
}

impl Health {
    pub fn new(metrics: &Metrics) -> Self {
        let passing =
            metrics.register("check_passing", "1 while a readiness check passes", Family::default());
        Self { failures: Arc::default(), passing }
    }

    /// Runs `probe` from now on. The check fails until it first passes.
    pub fn watch<E: Display, F: Future<Output = Result<(), E>> + Send>(
        &self,
        name: &'static str,
        mut probe: impl FnMut() -> F + Send + 'static,
    ) {
        self.set_starting(name);
        let health = self.clone();
        tokio::spawn(async move {
            loop {
                let failure = match timeout(PROBE_TIMEOUT, probe()).await {
                    Ok(result) => result.err().map(|error| error.to_string()),
                    Err(_) => Some("no answer in time".into()),
                };
                let interval =
                    if failure.is_some() { INTERVAL_WHILE_FAILING } else { INTERVAL_WHILE_PASSING };
                health.set(name, failure);
                sleep(interval).await;
            }
        });
    }

    /// Makes a check fail, without a word in the log, until it is first set.
    pub fn set_starting(&self, name: &'static str) {
        self.failures.lock().insert(name, NOT_YET_RUN.into());
    }

    /// The process is not ready from now on.
    pub fn set_stopping(&self) {
        self.failures.lock().insert("process", "stopping".into());
    }

    /// Records why a check fails, or that it passes.
    pub fn set(&self, name: &'static str, failure: Option<String>) {
        self.passing.get_or_create(&[("check", name)]).set(i64::from(failure.is_none()));
        let mut failures = self.failures.lock();
        match failure {
            Some(reason) => {
                if failures.insert(name, reason.clone()).is_none_or(|earlier| earlier == NOT_YET_RUN) {
                    tracing::warn!(check = name, reason, "not ready");
                }
            }
            None => {
                if failures.remove(name).is_some_and(|reason| reason != NOT_YET_RUN) {
                    tracing::info!(check = name, "check passes");
                }
            }
        }
    }

    /// One line for each check that fails.
    pub fn failures(&self) -> Vec<String> {
        self.failures.lock().iter().map(|(name, reason)| format!("{name}: {reason}")).collect()
    }

    pub async fn ready(&self) {
        while !self.failures.lock().is_empty() {
            sleep(Duration::from_millis(10)).await;
        }
    }
}
