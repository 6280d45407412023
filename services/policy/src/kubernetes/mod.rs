//! Follows the custom resources of one namespace, and writes their status. While the API server is away, the
//! last set stays in force and the process stays ready.

mod mirror;

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures::{StreamExt, future::join_all, join};
use kube::{
    Client,
    api::{ListParams, Patch, PatchParams},
    runtime::watcher,
};
use mcdata_platform::{
    Platform,
    health::Health,
    telemetry::{Gauge, may_log_outage},
};
use mcdata_resources::{LiveSet, Object, ResourceKind, Review, Status};
use mirror::{Mirror, Stored};
use serde_json::json;
use tokio::{
    sync::watch,
    task::spawn_blocking,
    time::{sleep, timeout},
};

use crate::in_force::InForce;

const CHECK: &str = "resources";
/// Changes that come together, as those of one `kubectl apply` do, are taken together.
const SETTLING_TIME: Duration = Duration::from_millis(100);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
const PROBE_INTERVAL: Duration = Duration::from_secs(5);
/// In one round, so that many statuses to write cannot keep a new change waiting.
const MAX_STATUS_WRITES: usize = 32;

pub(crate) struct Follower {
    namespace: String,
    in_force: InForce,
    health: Health,
    reachable: Gauge,
}

impl Follower {
    pub(crate) fn new(namespace: String, in_force: InForce, platform: &Platform) -> Self {
        platform.health.set_starting(CHECK);
        let reachable = platform.metrics.gauge("kubernetes_reachable", "1 while the API server answers");
        Self { namespace, in_force, health: platform.health.clone(), reachable }
    }

    pub(crate) async fn run(self) {
        let client = loop {
            match Client::try_default().await {
                Ok(client) => break client,
                Err(error) => self.report(format!("cannot find the Kubernetes API server: {error}")),
            }
            sleep(RETRY_INTERVAL).await;
        };
        let (sender, mirror) = watch::channel(Mirror::default());
        join!(self.keep_mirror(&client, sender), self.keep_set(&client, mirror), self.keep_probing(&client));
    }

    /// A fault bears on readiness only while there is nothing to serve.
    fn report(&self, fault: String) {
        if self.in_force.is_empty() {
            self.health.set(CHECK, Some(fault));
        } else if may_log_outage() {
            tracing::warn!(fault, "keeping the last good resources");
        }
    }

    async fn keep_mirror(&self, client: &Client, mirror: watch::Sender<Mirror>) {
        let mut events = mirror::watch_all(client, &self.namespace);
        while let Some((kind, event)) = events.next().await {
            match event {
                Ok(event) => drop(mirror.send_if_modified(|mirror| mirror.apply(kind, event))),
                // `helm upgrade` installs no new definition, and a system with no peers works without this one.
                Err(watcher::Error::InitialListFailed(kube::Error::Api(answer)))
                    if kind == ResourceKind::Peer && answer.code == 404 =>
                {
                    mirror.send_if_modified(|mirror| mirror.do_without(kind));
                }
                Err(error) => self.report(format!("cannot watch {}: {error}", kind.plural())),
            }
        }
    }

    /// A watch that has recovered says nothing until something changes, so it cannot tell this.
    async fn keep_probing(&self, client: &Client) {
        let api = mirror::api(client, &self.namespace, ResourceKind::ServiceConfig);
        loop {
            let answer = timeout(REQUEST_TIMEOUT, api.list_metadata(&ListParams::default().limit(1))).await;
            self.reachable.set(matches!(answer, Ok(Ok(_))).into());
            sleep(PROBE_INTERVAL).await;
        }
    }

    async fn keep_set(&self, client: &Client, mut mirror: watch::Receiver<Mirror>) {
        let (mut live, mut has_unwritten) = (LiveSet::default(), false);
        loop {
            tokio::select! {
                _ = mirror.changed() => sleep(SETTLING_TIME).await,
                () = sleep(RETRY_INTERVAL), if has_unwritten => {}
            }
            let Some(stored) = mirror.borrow_and_update().snapshot() else { continue };
            let Ok((kept, stored, review)) = spawn_blocking(move || review(live, stored)).await else {
                return;
            };
            live = kept;
            let statuses = self.adopt(review);
            let stale =
                stored.iter().zip(&statuses).filter(|(stored, status)| stored.object.status != **status);
            let writes: Vec<_> = stale
                .take(MAX_STATUS_WRITES)
                .map(|(stored, status)| self.write(client, stored, status))
                .collect();
            has_unwritten = !join_all(writes).await.is_empty();
        }
    }

    fn adopt(&self, Review { resources, has_service, statuses }: Review) -> Vec<Status> {
        self.in_force.record_attempt(has_service && statuses.iter().all(Status::is_sound));
        if let Some(resources) = resources {
            self.in_force.replace(resources);
            self.health.set(CHECK, None);
        }
        if !has_service {
            self.report(format!("the namespace {} has no valid ServiceConfig", self.namespace));
        }
        statuses
    }

    async fn write(&self, client: &Client, stored: &Stored, status: &Status) {
        let Object { kind, name, .. } = &stored.object;
        // With the version, a verdict never lands on a spec other than the one that it is about.
        let patch =
            Patch::Merge(json!({"metadata": {"resourceVersion": stored.resource_version}, "status": status}));
        let (api, kind) = (mirror::api(client, &self.namespace, *kind), kind.name());
        let fault = match timeout(REQUEST_TIMEOUT, api.patch_status(name, &PatchParams::default(), &patch))
            .await
        {
            Ok(Ok(_)) => {
                for condition in status.conditions.iter().filter(|condition| !condition.message.is_empty()) {
                    tracing::error!(kind, name, problem = condition.message, "a resource is not sound");
                }
                return;
            }
            // Another process was first, or the resource has changed or gone. The watch will say which.
            Ok(Err(kube::Error::Api(answer))) if matches!(answer.code, 404 | 409) => return,
            Ok(Err(error)) => error.to_string(),
            Err(_) => "no answer in time".into(),
        };
        if may_log_outage() {
            tracing::warn!(kind, name, fault, "could not write a status");
        }
    }
}

fn review(mut live: LiveSet, stored: Vec<Arc<Stored>>) -> (LiveSet, Vec<Arc<Stored>>, Review) {
    let objects: Vec<_> = stored.iter().map(|stored| &stored.object).collect();
    let review = live.review(&objects, &humantime::format_rfc3339_seconds(SystemTime::now()).to_string());
    (live, stored, review)
}
