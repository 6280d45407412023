//! The serving role. A user's wishes name every alias that its clients may be holding, and are written before
//! the controller is asked, so that whatever was granted can be given up when a binding ends.

mod mirror;
mod remote;

use futures::future::try_join_all;
use mcdata_contracts::{IngressPool, Policy, keys};
use mcdata_platform::{
    Outage, Platform, Sequencer,
    health::Health,
    rpc::Channel,
    store::{Change, Store, StoreError},
    telemetry::{Counter, Span},
};
use mcdata_proto::{
    Timestamp,
    internal::{
        alias_control_service_client::AliasControlServiceClient, alias_service_server::AliasService, *,
    },
};
use mcdata_resources::Peers;
use tonic::{Request, Response, Status};

use crate::Config;

/// Aliases that one client asks for beyond this are refused.
const MAX_ALIASES_PER_CLIENT: usize = 64;

pub(crate) struct Server {
    store: Store,
    ingress: IngressPool,
    policy: Policy,
    controller: AliasControlServiceClient<Channel>,
    health: Health,
    resynchronisations: Counter,
    /// By user.
    changing: Sequencer<String>,
}

impl Server {
    pub(crate) fn new(config: &Config, platform: &Platform) -> Self {
        platform.health.set_starting(mirror::CHECK);
        let help = "Snapshots taken from the alias controller, at the start or after a gap";
        Self {
            store: platform.store.clone(),
            ingress: IngressPool::new(&config.ingress),
            policy: Policy::new(&config.policy),
            controller: AliasControlServiceClient::new(config.controller.channel()),
            health: platform.health.clone(),
            resynchronisations: platform.metrics.register(
                "alias_resynchronisations",
                help,
                Counter::default(),
            ),
            changing: Sequencer::default(),
        }
    }

    /// Makes `wanted` the whole set of one client.
    async fn replace(
        &self,
        holder: &Holder,
        wanted: &[String],
        take_over: bool,
        trace: &str,
    ) -> Result<(), Outage> {
        let add = |wishes: &mut ClientEntries| {
            let unwanted: Vec<_> =
                wishes.entries.iter().filter(|alias| !wanted.contains(alias)).cloned().collect();
            wishes.entries = [wanted, &unwanted].concat();
            unwanted
        };
        let peers = &self.peers().await?;
        let unwanted = self.edit_wishes(holder, add).await?;
        try_join_all(unwanted.iter().map(|alias| self.release(alias, holder, peers)).collect::<Vec<_>>())
            .await?;
        let (mut granted, mut contested) = (Vec::new(), Vec::new());
        for alias in wanted {
            let answer = match peers.of_alias(alias) {
                Some(_) => self.hold_at_peer(alias, holder, take_over, peers).await?,
                None => self.hold(alias, holder, take_over, trace).await?,
            };
            match &answer.holders {
                Some(holders) if holders.holders.contains(holder) => granted.push(alias.clone()),
                _ if answer.take_over_possible => contested.push(alias.clone()),
                // The user may have held it until the resources changed.
                None if self.holds(alias, holder).await? => self.release(alias, holder, peers).await?,
                _ => {}
            }
            self.mirror(answer.holders.unwrap_or_default(), Some(&holder.user)).await?;
        }
        let settle = |wishes: &mut ClientEntries| {
            wishes.entries.retain(|alias| {
                granted.contains(alias) || !(wanted.contains(alias) || unwanted.contains(alias))
            });
            wishes.take_over_possible.clone_from(&contested);
        };
        Ok(self.edit_wishes(holder, settle).await?)
    }

    async fn hold(
        &self,
        alias: &str,
        holder: &Holder,
        take_over: bool,
        trace: &str,
    ) -> Result<HoldResponse, Status> {
        let request = HoldRequest {
            alias: alias.into(),
            holder: Some(holder.clone()),
            take_over,
            traceparent: trace.into(),
        };
        Ok(self.controller.clone().hold(request).await?.into_inner())
    }

    async fn release(&self, alias: &str, holder: &Holder, peers: &Peers) -> Result<(), Outage> {
        let holders = match peers.of_alias(alias) {
            Some(_) => self.release_at_peer(alias, holder, peers).await?,
            None => {
                let request = ReleaseRequest { alias: alias.into(), holder: Some(holder.clone()) };
                self.controller.clone().release(request).await?.into_inner().holders.unwrap_or_default()
            }
        };
        Ok(self.mirror(holders, Some(&holder.user)).await?)
    }

    async fn holds(&self, alias: &str, holder: &Holder) -> Result<bool, StoreError> {
        Ok(self.store.read(&keys::alias::holders(alias)).await?.holders.contains(holder))
    }

    async fn edit_wishes<R>(
        &self,
        holder: &Holder,
        edit: impl Fn(&mut ClientEntries) -> R,
    ) -> Result<R, StoreError> {
        let apply = |mut record: AliasWishes| {
            let known = record.clients.extract_if(.., |known| known.log_on == holder.log_on).next();
            let mut wishes = known.unwrap_or_else(|| ClientEntries {
                client: holder.client.clone(),
                log_on: holder.log_on,
                ..ClientEntries::default()
            });
            let result = edit(&mut wishes);
            if !wishes.entries.is_empty() || !wishes.take_over_possible.is_empty() {
                record.clients.push(wishes);
            }
            (if record.clients.is_empty() { Change::Delete } else { Change::Put(record, None) }, result)
        };
        self.store.update(&keys::alias::wishes(&holder.user), apply).await
    }

    /// Returns whether there was anything to give up.
    async fn release_ended_clients(&self, user: &str, trace: &str) -> Result<bool, Outage> {
        let mut wishes = self.store.read(&keys::alias::wishes(user)).await?.clients;
        if !wishes.is_empty() {
            let bindings = self.store.read(&keys::ingress::bindings(user)).await?;
            wishes.retain(|wishes| bindings.of_log_on(wishes.log_on, Timestamp::now()).is_none());
        }
        for ended in &wishes {
            self.replace(&holder_of(user, ended), &[], false, trace).await?;
        }
        Ok(!wishes.is_empty())
    }

    async fn announce(&self, user: &str, publication: &str) -> Result<(), StoreError> {
        let bindings = self.store.read(&keys::ingress::bindings(user)).await?;
        self.ingress.announce(&bindings, user, Topic::Alias, publication);
        Ok(())
    }
}

fn holder_of(user: &str, wishes: &ClientEntries) -> Holder {
    Holder { user: user.into(), client: wishes.client.clone(), log_on: wishes.log_on }
}

#[tonic::async_trait]
impl AliasService for Server {
    async fn activate(
        &self,
        request: Request<ActivateRequest>,
    ) -> Result<Response<ActivateResponse>, Status> {
        let ActivateRequest { caller, mut aliases, take_over, publication, traceparent } =
            request.into_inner();
        let caller = caller.ok_or_else(|| Status::invalid_argument("no caller"))?;
        let span = Span::start("alias.activate", &traceparent);
        let turn = self.changing.enter(caller.user.clone());
        turn.wait().await;
        let bindings = self.store.read(&keys::ingress::bindings(&caller.user)).await?;
        let binding = bindings
            .of_caller(&caller, Timestamp::now())
            .ok_or_else(|| Status::failed_precondition("not logged on"))?;
        let holder =
            Holder { user: caller.user.clone(), client: caller.client.clone(), log_on: binding.log_on };
        aliases.truncate(MAX_ALIASES_PER_CLIENT);
        aliases.sort();
        aliases.dedup();
        self.replace(&holder, &aliases, take_over, span.traceparent()).await?;
        // The client may have logged off meanwhile, and been cleared up after before it had these.
        self.release_ended_clients(&caller.user, span.traceparent()).await?;
        self.announce(&caller.user, &publication).await?;
        Ok(Response::new(ActivateResponse {}))
    }

    async fn hold_for_peer(
        &self,
        request: Request<HoldForPeerRequest>,
    ) -> Result<Response<HoldForPeerResponse>, Status> {
        let HoldForPeerRequest { alias, holder, wanted, take_over, traceparent } = request.into_inner();
        let holder = holder.ok_or_else(|| Status::invalid_argument("no holder"))?;
        if !wanted {
            self.release(&alias, &holder, &Peers::default()).await?;
            return Ok(Response::new(HoldForPeerResponse::default()));
        }
        let HoldResponse { holders, take_over_possible } =
            self.hold(&alias, &holder, take_over, &traceparent).await?;
        let holders = holders.unwrap_or_default();
        let refused = !holders.holders.contains(&holder);
        self.mirror(holders, None).await?;
        Ok(Response::new(HoldForPeerResponse { refused, take_over_possible }))
    }

    async fn release_ended(
        &self,
        request: Request<ReleaseEndedRequest>,
    ) -> Result<Response<ReleaseEndedResponse>, Status> {
        let ReleaseEndedRequest { user, traceparent } = request.into_inner();
        let turn = self.changing.enter(user.clone());
        turn.wait().await;
        if self.release_ended_clients(&user, &traceparent).await? {
            self.announce(&user, "").await?;
        }
        Ok(Response::new(ReleaseEndedResponse {}))
    }

    async fn get_aliases(
        &self,
        request: Request<GetAliasesRequest>,
    ) -> Result<Response<GetAliasesResponse>, Status> {
        let user = request.into_inner().user;
        let mut clients = self.store.read(&keys::alias::wishes(&user)).await?.clients;
        for wishes in &mut clients {
            let holder = holder_of(&user, wishes);
            let copies = self
                .store
                .get_many(wishes.entries.iter().map(|alias| keys::alias::holders(alias)).collect())
                .await?;
            wishes.entries = copies
                .into_iter()
                .flatten()
                .filter(|copy| copy.holders.contains(&holder))
                .map(|copy| copy.alias)
                .collect();
        }
        Ok(Response::new(GetAliasesResponse { clients }))
    }
}
