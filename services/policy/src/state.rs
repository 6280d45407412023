//! The part of the shared state that one decision needs.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    hash::Hash,
    sync::Arc,
};

use futures::{future::try_join_all, try_join};
use mcdata_contracts::keys;
use mcdata_model::{
    AliasId, Binding, Bindings, ClientId, GroupId, Indicators, Location, Procedure, Recipient, Request,
    Target, Timestamp, TunnelUsage, UserId,
};
use mcdata_platform::store::{RecordKey, Store, StoreError};
use mcdata_resources::{IndexedGroup, Resources};

use crate::decision::rules;

/// The clients of each user that is affiliated to one group.
type Affiliated = BTreeMap<UserId, Vec<ClientId>>;

/// What is known of users, groups and aliases. Whatever is absent counts as empty. It is read afresh for each
/// decision, so every process sees a log-on or an affiliation at once.
#[derive(Debug, Default)]
pub struct State {
    pub now: Timestamp,
    pub bindings: HashMap<UserId, Bindings>,
    pub affiliated: HashMap<GroupId, Affiliated>,
    /// The document of the request's group, if it has come from the group management server.
    pub managed_group: Option<Arc<IndexedGroup>>,
    /// When the emergency state of the request's group last changed. It is read only for a request that tells of it.
    pub group_changed_at: Option<Timestamp>,
    /// In order of activation.
    pub holders: HashMap<AliasId, Vec<Holder>>,
    pub locations: HashMap<UserId, Location>,
    pub tunnel_usage: HashMap<UserId, TunnelUsage>,
}

/// A user who has activated an alias.
#[derive(Debug)]
pub struct Holder {
    pub user: UserId,
    /// The log-on under which it did so. The alias ends with it.
    pub log_on: u64,
}

/// What a decision will choose recipients from. At most one is set.
#[derive(Default)]
struct Addressed<'a> {
    user: Option<&'a UserId>,
    alias: Option<&'a AliasId>,
    group: Option<&'a GroupId>,
}

impl<'a> Addressed<'a> {
    fn by(request: &'a Request) -> Self {
        use Procedure::*;
        match request.procedure {
            Report | Location | ShowAlias | Change => return Self::default(),
            Message | OpenTransfer | Transfer | OpenSession | SessionMessage | Roster | Notice => {}
        }
        match &request.target {
            Target::User { user, .. } => Self { user: Some(user), ..Self::default() },
            Target::Alias(alias) => Self { alias: Some(alias), ..Self::default() },
            Target::Group { group, .. } | Target::Relayed { group, .. } => {
                Self { group: Some(group), ..Self::default() }
            }
            Target::Sender { .. } | Target::Unclear(_) | Target::UnnamedGroup | Target::Unspecified => {
                Self::default()
            }
        }
    }
}

impl State {
    /// Reads what a request from `sender` needs, and what the rules that it may fall under need.
    pub async fn gather(
        store: &Store,
        sender: &UserId,
        request: &Request,
        resources: &Resources,
        now: Timestamp,
    ) -> Result<Self, StoreError> {
        let addressed = Addressed::by(request);
        let rules: Vec<_> = rules::applicable(request, resources).map(|(_, rule)| rule).collect();
        let parties = || rules.iter().flat_map(|rule| rule.from.iter().chain(&rule.to));

        let relayed_to =
            if let Target::Relayed { member, .. } = &request.target { member.as_ref() } else { None };
        let called_alias =
            if let Target::User { alias, .. } = &request.target { alias.as_ref() } else { None };
        let users = [Some(sender), addressed.user, relayed_to].into_iter().flatten().collect();
        let own_group = addressed
            .group
            .filter(|id| resources.group(id.as_str()).is_some() || resources.is_managed(id.as_str()));
        let named_groups = parties().flat_map(|party| party.groups()).flat_map(|(_, ids)| ids);
        let groups = named_groups.map(|id| GroupId::new(id.as_str())).chain(own_group.cloned()).collect();
        let named_aliases = parties().flat_map(|party| party.aliases()).flat_map(|(_, ids)| ids);
        let aliases: BTreeSet<_> = named_aliases
            .map(|id| AliasId::new(id.as_str()))
            .chain(
                [request.sender_alias.as_ref(), called_alias, addressed.alias].into_iter().flatten().cloned(),
            )
            .filter(|id| resources.alias(id.as_str()).is_some())
            .collect();
        let (bindings, affiliated, holders, group_changed_at) = try_join!(
            read_bindings(store, users, resources),
            read_affiliated(store, groups),
            read_holders(store, aliases.iter().collect()),
            read_last_change(store, request),
        )?;
        let mut state = Self { now, bindings, affiliated, holders, group_changed_at, ..Self::default() };
        // Of a peer's group, only the one user's affiliation matters.
        if let Some(group) = addressed.group.filter(|id| resources.peers.of_group(id.as_str()).is_some()) {
            let user = relayed_to.unwrap_or(sender);
            let mut clients = store.read(&keys::fanout::affiliations(user.as_str())).await?.clients;
            clients.retain(|client| client.entries.iter().any(|id| id == group.as_str()));
            let clients = clients.into_iter().map(|client| ClientId::new(client.client)).collect();
            state.affiliated.entry(group.clone()).or_default().insert(user.clone(), clients);
        }

        let holders = addressed.alias.iter().flat_map(|alias| state.holders_of(alias.as_str()));
        let holders: BTreeSet<&UserId> = holders.map(|holder| &holder.user).collect();
        let callees = || holders.iter().copied().chain(addressed.user);
        let mut located = BTreeSet::new();
        if rules.iter().flat_map(|rule| &rule.from).any(|party| party.uses_location()) {
            located.insert(sender);
        }
        if rules.iter().flat_map(|rule| &rule.to).any(|party| party.uses_location()) {
            let members =
                own_group.and_then(|group| state.affiliated.get(group)).into_iter().flat_map(BTreeMap::keys);
            located.extend(members.chain(callees()));
        }
        let metered = callees().chain([sender]).filter(|_| request.service.row().is_metered).collect();
        let (of_holders, locations, tunnel_usage) = try_join!(
            read_bindings(store, holders, resources),
            read_each(store, located, |user| keys::policy::location(user.as_str())),
            read_each(store, metered, |user| keys::media::tunnel_usage(user.as_str(), now)),
        )?;
        state.bindings.extend(of_holders);
        (state.locations, state.tunnel_usage) = (locations, tunnel_usage);
        Ok(state)
    }

    pub(crate) async fn of_group(store: &Store, group: &GroupId) -> Result<Self, StoreError> {
        Ok(Self { affiliated: read_affiliated(store, [group.clone()].into()).await?, ..Self::default() })
    }

    pub(crate) fn group<'a>(&'a self, id: &GroupId, resources: &'a Resources) -> Option<&'a IndexedGroup> {
        let id = id.as_str();
        resources.group(id).or(self.managed_group.as_deref().filter(|group| group.spec.id.as_str() == id))
    }

    pub fn live_clients<'a>(&'a self, user: &UserId) -> impl Iterator<Item = &'a Binding> + use<'a> {
        self.bindings.get(user).into_iter().flat_map(|bindings| bindings.live(self.now))
    }

    /// The alias is text, so that one that a resource names needs no conversion.
    pub(crate) fn holders_of(&self, alias: &str) -> &[Holder] {
        self.holders.get(alias).map_or(&[], Vec::as_slice)
    }

    /// The binding under which `holder` has its alias, if that is still there.
    pub(crate) fn binding_of(&self, holder: &Holder) -> Option<&Binding> {
        self.bindings.get(&holder.user)?.of_log_on(holder.log_on, self.now)
    }

    /// The group is text, so that one that a resource names needs no conversion.
    pub fn affiliated_clients(&self, group: &str, user: &UserId) -> &[ClientId] {
        self.affiliated.get(group).and_then(|users| users.get(user)).map_or(&[], Vec::as_slice)
    }

    /// Those who are affiliated and are still members, as the resources may have changed since.
    pub(crate) fn audience(&self, group: &IndexedGroup) -> impl Iterator<Item = Recipient> {
        let affiliated = self.affiliated.get(group.spec.id.as_str()).into_iter().flatten();
        let members = affiliated.filter(|(user, _)| group.member(user.as_str()).is_some());
        members.map(|(user, clients)| Recipient::new(user.clone(), clients.clone()))
    }
}

async fn read_bindings(
    store: &Store,
    mut users: BTreeSet<&UserId>,
    resources: &Resources,
) -> Result<HashMap<UserId, Bindings>, StoreError> {
    let remote: Vec<_> =
        users.extract_if(.., |user| resources.peers.of_user(user.as_str()).is_some()).collect();
    let mut bindings = read_each(store, users, |user| keys::ingress::bindings(user.as_str())).await?;
    bindings.extend(remote.into_iter().map(|user| (user.clone(), Bindings::remote())));
    Ok(bindings)
}

async fn read_last_change(store: &Store, request: &Request) -> Result<Option<Timestamp>, StoreError> {
    let Some(group) = request.target.group().filter(|_| request.indicators != Indicators::default()) else {
        return Ok(None);
    };
    Ok(store.read(&keys::fanout::group_state(group.as_str())).await?.changed_at())
}

async fn read_holders(
    store: &Store,
    aliases: BTreeSet<&AliasId>,
) -> Result<HashMap<AliasId, Vec<Holder>>, StoreError> {
    let records = read_each(store, aliases, |alias| keys::alias::holders(alias.as_str())).await?;
    let typed = records.into_iter().map(|(alias, record)| {
        let holders = record
            .holders
            .iter()
            .map(|holder| Holder { user: UserId::new(&holder.user), log_on: holder.log_on });
        (alias, holders.collect())
    });
    Ok(typed.collect())
}

async fn read_each<Id: Clone + Eq + Hash, T: prost::Message + Default>(
    store: &Store,
    ids: BTreeSet<&Id>,
    key: impl Fn(&Id) -> RecordKey<T>,
) -> Result<HashMap<Id, T>, StoreError> {
    if ids.is_empty() {
        return Ok(HashMap::new());
    }
    let values = store.get_many(ids.iter().map(|id| key(id)).collect()).await?;
    Ok(ids.into_iter().zip(values).filter_map(|(id, value)| Some((id.clone(), value?))).collect())
}

async fn read_affiliated(
    store: &Store,
    groups: BTreeSet<GroupId>,
) -> Result<HashMap<GroupId, Affiliated>, StoreError> {
    let mut reads = Vec::new();
    for group in groups {
        reads.push(async move {
            let mut affiliated = Affiliated::new();
            for (name, ()) in store.map_all(&keys::fanout::affiliated(group.as_str())).await? {
                let (user, client) = keys::split_client_name(&name);
                affiliated.entry(UserId::new(user)).or_default().push(ClientId::new(client));
            }
            Ok((group, affiliated))
        });
    }
    try_join_all(reads).await.map(HashMap::from_iter)
}
