//! A whole, consistent set of resources, indexed for decisions.

use std::{cmp::Reverse, collections::HashMap, sync::Arc};

use mcdata_wire::Identity;

use crate::{
    FunctionalAlias, Group, Member, Pattern, Problem, Problems, Rule, ServiceConfig, UserProfile,
    kinds::Spec,
    relations::{Known, Unique, claims},
    yaml::Document,
};

#[derive(Debug)]
pub struct IndexedGroup {
    pub spec: Group,
    positions: HashMap<Identity, usize>,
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
    exact_profiles: HashMap<String, Arc<UserProfile>>,
    /// The most specific first.
    pattern_profiles: Vec<(Pattern, Arc<UserProfile>)>,
    groups: HashMap<Identity, IndexedGroup>,
    aliases: HashMap<Identity, FunctionalAlias>,
    count: usize,
}

impl Resources {
    pub fn profile(&self, user: &str) -> Option<&UserProfile> {
        let by_pattern = || self.pattern_profiles.iter().find(|(pattern, _)| pattern.matches(user));
        self.exact_profiles.get(user).or_else(|| by_pattern().map(|(_, profile)| profile)).map(Arc::as_ref)
    }

    pub fn group(&self, id: &str) -> Option<&IndexedGroup> {
        self.groups.get(id)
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
        let mut set = Self {
            service,
            rules: Vec::new(),
            exact_profiles: HashMap::new(),
            pattern_profiles: Vec::new(),
            groups: HashMap::new(),
            aliases: HashMap::new(),
            count: specs.len(),
        };
        // By name, so that a tie between patterns does not depend on how the files are laid out.
        specs.sort_by(|(one, _), (other, _)| one.cmp(other));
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
            Spec::Group(spec) => {
                let positions = spec.members.iter().map(|member| member.id.clone()).zip(0..).collect();
                self.groups.insert(spec.id.clone(), IndexedGroup { spec, positions });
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
    for document in documents {
        let mut faults = known.missing_from(&document.spec);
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
