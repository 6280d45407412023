//! Follows changes to the resource files. A bad edit leaves the last good set in force.

use std::{path::PathBuf, sync::Arc, time::Duration};

use mcdata_resources::Fingerprint;
use tokio::{task::spawn_blocking, time::sleep};

use crate::in_force::InForce;

/// Polling, unlike inotify, also sees Kubernetes swap a volume and works on network file systems.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub(crate) struct Reloader {
    paths: Arc<[PathBuf]>,
    in_force: InForce,
}

/// The files as they were at the last poll, and as they were when last loaded.
#[derive(Default)]
struct Seen {
    polled: Option<Fingerprint>,
    loaded: Option<Fingerprint>,
}

impl Reloader {
    pub(crate) fn new(paths: Vec<PathBuf>, in_force: InForce) -> Self {
        Self { paths: paths.into(), in_force }
    }

    pub(crate) async fn run(self) {
        if self.paths.is_empty() {
            return std::future::pending().await;
        }
        // Nothing counts as loaded yet, since the files may have changed after the first set was read.
        let mut seen = Seen::default();
        loop {
            let this = self.clone();
            seen = spawn_blocking(move || this.poll(seen)).await.unwrap_or_default();
            sleep(POLL_INTERVAL).await;
        }
    }

    fn poll(&self, seen: Seen) -> Seen {
        let now = Some(Fingerprint::of(&self.paths));
        // Files that changed since the last poll may be only half written.
        if now != seen.polled || now == seen.loaded {
            return Seen { polled: now, ..seen };
        }
        let outcome = mcdata_resources::load(&self.paths);
        if Some(Fingerprint::of(&self.paths)) != now {
            return seen;
        }
        self.in_force.record_attempt(outcome.is_ok());
        match outcome {
            Ok(resources) => {
                tracing::info!(resources = resources.count(), "loaded the resources");
                self.in_force.replace(resources);
            }
            Err(problems) => {
                for problem in problems.0 {
                    tracing::error!(problem = problem.to_string(), "keeping the last good resources");
                }
            }
        }
        Seen { loaded: now.clone(), polled: now }
    }
}
