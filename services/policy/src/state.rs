//! The part of the shared state that one decision needs.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use futures::{future::try_join_all, try_join};
use mcdata_contracts::keys;
use mcdata_platform::store::{RecordKey, Store, StoreError};
use mcdata_proto::{
    Timestamp,
    internal::{
        Action, Addressing, Binding, Bindings, Holder, Holders, Location, Recipient, Submission, TunnelUsage,
    },
};
use mcdata_resources::{IndexedGroup, Resources};

use crate::decision::rules;

/// The clients of each user that is affiliated to one group.
type Affiliated = BTreeMap<String, Vec<String>>;

/// Whatever is absent counts as empty. It is read afresh for each decision, so every process sees a log-on or
/// an affiliation at once.
#[derive(Debug, Default)]
pub struct State {
    pub now: Timestamp,
    /// By user.
    pub bindings: HashMap<String, Bindings>,
    /// By group.
    pub affiliated: HashMap<String, Affiliated>,
    /// The document of the request's group, if it has come from the group management server.
    pub managed_group: Option<Arc<IndexedGroup>>,
    /// By alias.
    pub holders: HashMap<String, Holders>,
    /// By user.
    pub locations: HashMap<String, Location>,
    /// By user.
    pub tunnel_usage: HashMap<String, TunnelUsage>,
}

impl State {
    pub async fn gather(
        store: &Store,
        request: &Submission,
        resources: &Resources,
        now: Timestamp,
    ) -> Result<Self, StoreError> {
        let sender = request.caller.as_ref().map_or("", |caller| &caller.user);
        let has_recipients = !matches!(
            request.action(),
            Action::Report | Action::Location | Action::ShowAlias | Action::Change
        );
        let target = |addressing| {
            request
                .targets
                .first()
                .map(String::as_str)
                .filter(|_| has_recipients && request.addressing() == addressing)
        };
        let group =
            (has_recipients && request.addressing() == Addressing::Group).then_some(request.group.as_str());
        let rules: Vec<_> = rules::applicable(request, resources).map(|(_, rule)| rule).collect();
        let parties = || rules.iter().flat_map(|rule| rule.from.iter().chain(&rule.to));

        let relayed_to = request.targets.first().map(String::as_str).filter(|_| request.relayed);
        let users = [Some(sender), target(Addressing::User), relayed_to].into_iter().flatten().collect();
        // Of a peer's group, only the one user's affiliation matters.
        let peers_group = group.filter(|id| resources.peers.of_group(id).is_some());
        let group = group.filter(|id| resources.group(id).is_some() || resources.is_managed(id));
        let named_groups =
            parties().flat_map(|party| party.groups()).flat_map(|(_, ids)| ids).map(|id| id.as_str());
        let groups = named_groups.chain(group).collect();
        let named_aliases =
            parties().flat_map(|party| party.aliases()).flat_map(|(_, ids)| ids).map(|id| id.as_str());
        let aliases = named_aliases
            .chain([&*request.sender_alias, &request.called_alias])
            .chain(target(Addressing::Alias));
        let aliases = aliases.filter(|id| resources.alias(id).is_some()).collect();
        let (bindings, affiliated, holders) = try_join!(
            read_bindings(store, users, resources),
            read_affiliated(store, groups),
            read_each(store, aliases, keys::alias::holders),
        )?;
        let mut state = Self { now, bindings, affiliated, holders, ..Self::default() };
        if let Some(group) = peers_group {
            let user = relayed_to.unwrap_or(sender);
            let mut clients = store.read(&keys::fanout::affiliations(user)).await?.clients;
            clients.retain(|client| client.entries.iter().any(|id| id == group));
            let clients = clients.into_iter().map(|client| client.client).collect();
            state.affiliated.entry(group.into()).or_default().insert(user.into(), clients);
        }

        let holders: BTreeSet<&str> = target(Addressing::Alias)
            .iter()
            .flat_map(|alias| state.holders_of(alias))
            .map(|holder| &*holder.user)
            .collect();
        let mut located = BTreeSet::new();
        if rules.iter().flat_map(|rule| &rule.from).any(|party| party.uses_location()) {
            located.insert(sender);
        }
        if rules.iter().flat_map(|rule| &rule.to).any(|party| party.uses_location()) {
            let members = group
                .and_then(|group| state.affiliated.get(group))
                .into_iter()
                .flat_map(|users| users.keys());
            located.extend(
                members.map(String::as_str).chain(target(Addressing::User)).chain(holders.iter().copied()),
            );
        }
        let ends = holders.iter().copied().chain(target(Addressing::User)).chain([sender]);
        let metered = ends.filter(|_| request.action() == Action::OpenTunnel).collect();
        let (of_holders, locations, tunnel_usage) = try_join!(
            read_bindings(store, holders, resources),
            read_each(store, located, keys::policy::location),
            read_each(store, metered, |user| keys::media::tunnel_usage(user, now)),
        )?;
        state.bindings.extend(of_holders);
        (state.locations, state.tunnel_usage) = (locations, tunnel_usage);
        Ok(state)
    }

    pub(crate) async fn of_group(store: &Store, group: &str) -> Result<Self, StoreError> {
        Ok(Self { affiliated: read_affiliated(store, [group].into()).await?, ..Self::default() })
    }

    pub(crate) fn group<'a>(&'a self, id: &str, resources: &'a Resources) -> Option<&'a IndexedGroup> {
        resources.group(id).or(self.managed_group.as_deref().filter(|group| group.spec.id.as_str() == id))
    }

    pub fn live_clients(&self, user: &str) -> impl Iterator<Item = &Binding> {
        self.bindings.get(user).into_iter().flat_map(|bindings| bindings.live(self.now))
    }

    pub(crate) fn holders_of(&self, alias: &str) -> &[Holder] {
        self.holders.get(alias).map_or(&[], |record| &record.holders)
    }

    /// The binding under which `holder` has its alias, if that is still there.
    pub(crate) fn binding_of(&self, holder: &Holder) -> Option<&Binding> {
        self.bindings.get(&holder.user)?.of_log_on(holder.log_on, self.now)
    }

    pub fn affiliated_clients(&self, group: &str, user: &str) -> &[String] {
        self.affiliated.get(group).and_then(|users| users.get(user)).map_or(&[], Vec::as_slice)
    }

    /// Those who are affiliated and are still members, as the resources may have changed since.
    pub(crate) fn audience(&self, group: &IndexedGroup) -> impl Iterator<Item = Recipient> {
        let affiliated = self.affiliated.get(group.spec.id.as_str()).into_iter().flatten();
        let members = affiliated.filter(|(user, _)| group.member(user).is_some());
        members.map(|(user, clients)| Recipient {
            user: user.clone(),
            clients: clients.clone(),
            ..Recipient::default()
        })
    }
}

async fn read_bindings(
    store: &Store,
    mut users: BTreeSet<&str>,
    resources: &Resources,
) -> Result<HashMap<String, Bindings>, StoreError> {
    let remote: Vec<_> = users.extract_if(.., |user| resources.peers.of_user(user).is_some()).collect();
    let mut bindings = read_each(store, users, keys::ingress::bindings).await?;
    bindings.extend(remote.into_iter().map(|user| (user.into(), Bindings::remote())));
    Ok(bindings)
}

async fn read_each<T: prost::Message + Default>(
    store: &Store,
    names: BTreeSet<&str>,
    key: impl Fn(&str) -> RecordKey<T>,
) -> Result<HashMap<String, T>, StoreError> {
    if names.is_empty() {
        return Ok(HashMap::new());
    }
    let values = store.get_many(names.iter().map(|name| key(name)).collect()).await?;
    Ok(names.into_iter().zip(values).filter_map(|(name, value)| Some((name.to_owned(), value?))).collect())
}

async fn read_affiliated(
    store: &Store,
    groups: BTreeSet<&str>,
) -> Result<HashMap<String, Affiliated>, StoreError> {
    let mut reads = Vec::new();
    for group in groups {
        reads.push(async move {
            let mut affiliated = Affiliated::new();
            for (name, ()) in store.map_all(&keys::fanout::affiliated(group)).await? {
                let (user, client) = keys::split_client_name(&name);
                affiliated.entry(user.into()).or_default().push(client.into());
            }
            Ok((group.to_owned(), affiliated))
        });
    }
    try_join_all(reads).await.map(HashMap::from_iter)
}
