//! The controlling role. Each alias is one record, changed by compare-and-swap, so its cap holds however
//! many processes race. A journal of changed aliases feeds the watchers of every process.

mod holders;
mod watch;

use std::{sync::Arc, time::Duration};

use mcdata_contracts::{Policy, keys};
use mcdata_platform::{
    Outage, Platform,
    rpc::{Address, Answers},
    store::{Change, Store, StoreError},
    telemetry::{Counters, Span},
    timers::Timers,
};
use mcdata_proto::{
    Timestamp,
    internal::{alias_control_service_server::AliasControlService, *},
};
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status};

/// A watcher that falls further behind than this starts again from a snapshot.
const JOURNAL_LENGTH: usize = 4096;
/// A change is journalled again after this, in case the process ended between making and journalling it.
const REPEAT_DELAY: Duration = Duration::from_secs(5);

pub(crate) struct Controller {
    store: Store,
    policy: Policy,
    change_timers: Timers,
    activations: Counters<1>,
    stop: CancellationToken,
}

impl Controller {
    pub(crate) fn new(policy: &Address, platform: &Platform, stop: CancellationToken) -> Self {
        Self {
            store: platform.store.clone(),
            policy: Policy::new(policy),
            change_timers: Timers::new(&platform.store, keys::alias::CHANGE_TIMERS),
            activations: platform
                .metrics
                .counters("alias_activations", "Requests to hold an alias, by outcome"),
            stop,
        }
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let repeat = |alias: String| {
            let controller = self.clone();
            async move { Ok::<_, Outage>(controller.journal(&alias).await.map(|()| None::<Timestamp>)?) }
        };
        self.change_timers.run(&self.stop, repeat).await;
    }

    async fn admission(&self, user: &str, alias: &str, trace: &str) -> Result<AdmitAliasResponse, Status> {
        let question =
            AdmitAliasRequest { user: user.into(), alias: alias.into(), traceparent: trace.into() };
        Ok(self.policy.client().admit_alias(question).await?.into_inner())
    }

    /// When the alias is full, the holders that the resources no longer allow, who must not keep others out.
    async fn revoked(&self, alias: &str, max_holders: u32, trace: &str) -> Result<Vec<Holder>, Status> {
        let (holders, mut revoked) =
            (self.store.read(&keys::alias::controlled(alias)).await?.holders, Vec::new());
        if holders.len() >= max_holders as usize {
            for holder in holders {
                if self.admission(&holder.user, alias, trace).await?.max_holders == 0 {
                    revoked.push(holder);
                }
            }
        }
        Ok(revoked)
    }

    async fn journal(&self, alias: &str) -> Result<(), StoreError> {
        self.store.map_put(&keys::alias::controlled_names(), vec![(alias.into(), ())], None).await?;
        self.store
            .journal_append(&keys::alias::changes(), &AliasChange { alias: alias.into() }, JOURNAL_LENGTH)
            .await
    }

    async fn change<R>(
        &self,
        alias: &str,
        edit: impl Fn(&mut Vec<Holder>) -> R,
    ) -> Result<(Holders, R), StoreError> {
        let now = Timestamp::now();
        self.change_timers.set(alias, now + REPEAT_DELAY).await?;
        let apply = |before: Holders| {
            let mut after = Holders { alias: alias.into(), ..before.clone() };
            let result = edit(&mut after.holders);
            if after.holders == before.holders {
                return (Change::Keep, (after, result, false));
            }
            // At least the time, so that revisions still grow if the store has been emptied.
            after.revision = now.0.max(before.revision + 1);
            (Change::Put(after.clone(), None), (after, result, true))
        };
        let (holders, result, changed) = self.store.update(&keys::alias::controlled(alias), apply).await?;
        if changed {
            self.journal(alias).await?;
        }
        Ok((holders, result))
    }
}

#[tonic::async_trait]
impl AliasControlService for Controller {
    async fn hold(&self, request: Request<HoldRequest>) -> Result<Response<HoldResponse>, Status> {
        let HoldRequest { alias, holder, take_over, traceparent } = request.into_inner();
        let holder = holder.ok_or_else(|| Status::invalid_argument("no holder"))?;
        let span = Span::start("alias.hold", &traceparent);
        let terms = self.admission(&holder.user, &alias, span.traceparent()).await?;
        let (holders, outcome) = if terms.max_holders == 0 {
            (None, holders::Outcome::Forbidden)
        } else {
            let revoked = self.revoked(&alias, terms.max_holders, span.traceparent()).await?;
            let hold = |list: &mut Vec<Holder>| {
                list.retain(|known| !revoked.contains(known));
                holders::hold(list, &holder, terms, take_over)
            };
            self.change(&alias, hold).await.map(|(list, outcome)| (Some(list), outcome))?
        };
        self.activations.get_or_create(&[("outcome", outcome.label())]).inc();
        Ok(Response::new(HoldResponse {
            holders,
            take_over_possible: outcome == holders::Outcome::Full && terms.may_take_over,
        }))
    }

    async fn release(&self, request: Request<ReleaseRequest>) -> Result<Response<ReleaseResponse>, Status> {
        let ReleaseRequest { alias, holder } = request.into_inner();
        let (holders, ()) =
            self.change(&alias, |list| list.retain(|known| Some(known) != holder.as_ref())).await?;
        Ok(Response::new(ReleaseResponse { holders: Some(holders) }))
    }

    type WatchStream = Answers<WatchResponse>;

    async fn watch(&self, _: Request<WatchRequest>) -> Result<Response<Self::WatchStream>, Status> {
        Ok(Response::new(watch::start(self.store.clone(), self.stop.clone())))
    }
}
