//! A whole, consistent set of resources, indexed for decisions.

use std::{cmp::Reverse, collections::HashMap, sync::Arc};

use mcdata_wire::Identity;

use crate::{
    FunctionalAlias, Group, GroupManagement, Member, Pattern, Peer, Peers, Problem, Problems, Rule,
    ServiceConfig, UserProfile,
    kinds::Spec,
    relations::{Known, Unique, claims},
    yaml::Document,
};

#[derive(Debug)]
pub struct IndexedGroup {
    pub spec: Group,
    positions: HashMap<Identity, usize>,
}

impl From<Group> for IndexedGroup {
    fn from(spec: Group) -> Self {
        Self { positions: spec.members.iter().map(|member| member.id.clone()).zip(0..).collect(), spec }
    }
}

impl IndexedGroup {
    pub fn member(&self, user: &str) -> Option<&Member> {
        self.spec.members.get(*self.positions.get(user)?)
    }
}

/// Look-ups take identities in canonical form.
#[derive(Debug)]
pub struct Resources {
    pub service: ServiceConfig,
    /// Each with its full name, `policy/rule`.
    pub rules: Vec<(String, Rule)>,
    pub peers: Peers,
    /// By PSI: what each peer's users may do here.
    peer_profiles: HashMap<Identity, UserProfile>,
    exact_profiles: HashMap<String, Arc<UserProfile>>,
    /// The most specific first.
    pattern_profiles: Vec<(Pattern, Arc<UserProfile>)>,
    groups: HashMap<Identity, IndexedGroup>,
    aliases: HashMap<Identity, FunctionalAlias>,
    count: usize,
}

impl Resources {
    /// A peer's user has the rights of that peer, unless a profile names it exactly.
    pub fn profile(&self, user: &str) -> Option<&UserProfile> {
        let by_pattern = || match self.peers.of_user(user) {
            Some(peer) => self.profile_of(peer),
            None => self
                .pattern_profiles
                .iter()
                .find(|(pattern, _)| pattern.matches(user))
                .map(|(_, profile)| &**profile),
        };
        self.exact_profiles.get(user).map(Arc::as_ref).or_else(by_pattern)
    }

    pub fn profile_of(&self, peer: &Peer) -> Option<&UserProfile> {
        self.peer_profiles.get(&peer.psi)
    }

    pub fn group(&self, id: &str) -> Option<&IndexedGroup> {
        self.groups.get(id)
    }

    /// Whether the group's document is to be asked of the group management server.
    pub fn is_managed(&self, id: &str) -> bool {
        let has = |server: &GroupManagement| !id.is_empty() && Pattern::any_matches(&server.groups, id);
        self.service.group_management.as_ref().is_some_and(has)
            && self.group(id).is_none()
            && self.peers.of_group(id).is_none()
    }

    pub fn groups(&self) -> impl Iterator<Item = &Group> {
        self.groups.values().map(|group| &group.spec)
    }

    pub fn alias(&self, id: &str) -> Option<&FunctionalAlias> {
        self.aliases.get(id)
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// `source` names the whole set, for a problem that no one resource has.
    pub(crate) fn assemble(source: &str, documents: Vec<Document>) -> Result<Self, Problems> {
        let mut problems = cross_check(&documents);
        let service = documents.iter().find_map(|document| document.spec.as_service()).cloned();
        if service.is_none() {
            problems.push(Problem::in_file(source, "there is no ServiceConfig, and exactly one is needed"));
        }
        let (Some(service), true) = (service, problems.is_empty()) else {
            return Err(Problems(problems));
        };
        Ok(Self::index(
            service,
            documents.into_iter().map(|document| (document.name, document.spec)).collect(),
        ))
    }

    /// `specs` have their names, and no two claim the same thing.
    pub(crate) fn index(mut service: ServiceConfig, mut specs: Vec<(String, Spec)>) -> Self {
        service.domain.make_ascii_lowercase();
        // By name, so that a tie between patterns does not depend on how the files are laid out.
        specs.sort_by(|(one, _), (other, _)| one.cmp(other));
        let mut set = Self {
            peers: Peers::new(
                &service.domain,
                specs.iter().filter_map(|(_, spec)| spec.as_peer().cloned()).collect(),
            ),
            peer_profiles: HashMap::new(),
            service,
            rules: Vec::new(),
            exact_profiles: HashMap::new(),
            pattern_profiles: Vec::new(),
            groups: HashMap::new(),
            aliases: HashMap::new(),
            count: specs.len(),
        };
        specs.into_iter().for_each(|(name, spec)| set.add(&name, spec));
        set.pattern_profiles.sort_by_key(|(pattern, _)| Reverse(pattern.specificity()));
        set
    }

    fn add(&mut self, name: &str, spec: Spec) {
        match spec {
            Spec::ServiceConfig(_) => {}
            Spec::UserProfile(profile) => {
                let profile = Arc::new(profile);
                for pattern in &profile.users {
                    match pattern.exact() {
                        Some(user) => drop(self.exact_profiles.insert(user.into(), profile.clone())),
                        None => self.pattern_profiles.push((pattern.clone(), profile.clone())),
                    }
                }
            }
            Spec::Group(spec) if self.peers.of_group(spec.id.as_str()).is_some() => {}
            Spec::Group(spec) => drop(self.groups.insert(spec.id.clone(), spec.into())),
            Spec::Peer(peer) => {
                self.aliases
                    .extend(peer.aliases.iter().map(|id| (id.clone(), FunctionalAlias::of_peer(id, &peer))));
                self.peer_profiles.insert(peer.psi.clone(), UserProfile::of_peer(&peer));
            }
            Spec::FunctionalAlias(alias) => drop(self.aliases.insert(alias.id.clone(), alias)),
            Spec::Policy(policy) => {
                self.rules
                    .extend(policy.rules.into_iter().map(|rule| (format!("{name}/{}", rule.name), rule)));
            }
        }
    }
}

/// Finds what two resources both claim, and references that lead nowhere.
fn cross_check(documents: &[Document]) -> Vec<Problem> {
    let known = Known::of(documents.iter().map(|document| &document.spec));
    let mut owners: HashMap<Unique, &Document> = HashMap::new();
    let mut problems = Vec::new();
    let domain =
        documents.iter().find_map(|document| document.spec.as_service()).map_or("", |own| &own.domain);
    let peers = Peers::new(
        domain,
        documents.iter().filter_map(|document| document.spec.as_peer().cloned()).collect(),
    );
    for document in documents {
        let mut faults = known.missing_from(&document.spec);
        if let Spec::Group(group) = &document.spec
            && let Some(peer) = peers.of_group(group.id.as_str())
        {
            faults.require(false, "spec.id", format!("the peer {} owns this group", peer.psi));
        }
        let name = ("metadata.name".to_owned(), Unique::Name((&document.spec).into(), document.name.clone()));
        for (field, claim) in [name].into_iter().chain(claims(&document.spec)) {
            if let Some(owner) = owners.insert(claim, document) {
                faults.require(false, field, format!("only one resource may have this, and {owner} has it"));
            }
        }
        problems.extend(document.place.problems(faults));
    }
    problems
}
