//! How resources bear on each other: what only one may have, and what one names of another.

use std::collections::HashSet;

use mcdata_wire::Identity;

use crate::{
    FunctionalAlias, Group, Pattern,
    kinds::{Faults, Spec},
};

/// Something that only one resource may have.
#[derive(PartialEq, Eq, Hash)]
pub(crate) enum Unique {
    Service,
    Name(&'static str, String),
    Users(Pattern),
    Id(Identity),
    /// The field of a peer, and a pattern in it.
    Owned(&'static str, Pattern),
}

/// Each with its field.
pub(crate) fn claims(spec: &Spec) -> Vec<(String, Unique)> {
    match spec {
        Spec::ServiceConfig(_) => vec![("kind".into(), Unique::Service)],
        Spec::Group(Group { id, .. }) | Spec::FunctionalAlias(FunctionalAlias { id, .. }) => {
            vec![("spec.id".into(), Unique::Id(id.clone()))]
        }
        Spec::UserProfile(profile) => (profile.users.iter().enumerate())
            .map(|(index, users)| (format!("spec.users[{index}]"), Unique::Users(users.clone())))
            .collect(),
        Spec::Policy(_) => Vec::new(),
        Spec::Peer(peer) => {
            let mut claims = vec![("spec.psi".into(), Unique::Id(peer.psi.clone()))];
            for (field, patterns) in [("users", &peer.users), ("groups", &peer.groups)] {
                let claim = |(index, pattern): (usize, &Pattern)| {
                    (format!("spec.{field}[{index}]"), Unique::Owned(field, pattern.clone()))
                };
                claims.extend(patterns.iter().enumerate().map(claim));
            }
            let claim =
                |(index, id): (usize, &Identity)| (format!("spec.aliases[{index}]"), Unique::Id(id.clone()));
            claims.extend(peer.aliases.iter().enumerate().map(claim));
            claims
        }
    }
}

/// The groups and aliases of a set.
#[derive(Default)]
pub(crate) struct Known<'a> {
    groups: HashSet<&'a Identity>,
    aliases: HashSet<&'a Identity>,
    /// The groups whose documents are with a peer or a group management server.
    elsewhere: Vec<Pattern>,
}

impl<'a> Known<'a> {
    pub(crate) fn of(specs: impl Iterator<Item = &'a Spec>) -> Self {
        let mut known = Self::default();
        for spec in specs {
            match spec {
                Spec::Group(group) => known.groups.extend([&group.id]),
                Spec::FunctionalAlias(alias) => known.aliases.extend([&alias.id]),
                Spec::Peer(peer) => {
                    known.aliases.extend(&peer.aliases);
                    known.elsewhere.extend_from_slice(&peer.groups);
                }
                Spec::ServiceConfig(service) => known
                    .elsewhere
                    .extend(service.group_management.iter().flat_map(|server| server.groups.clone())),
                _ => {}
            }
        }
        known
    }

    /// The references of `spec` that lead nowhere.
    pub(crate) fn missing_from(&self, spec: &Spec) -> Faults {
        let mut faults = Faults::default();
        let mut refer = |field: String, ids: &[Identity], known: &HashSet<&Identity>, kind: &str| {
            for (index, id) in ids.iter().enumerate() {
                faults.require(
                    known.contains(id)
                        || (kind == "Group" && Pattern::any_matches(&self.elsewhere, id.as_str())),
                    format!("{field}[{index}]"),
                    format!("no {kind} has the ID {id}"),
                );
            }
        };
        match spec {
            Spec::UserProfile(profile) => {
                refer(
                    "spec.implicitAffiliations".into(),
                    &profile.implicit_affiliations,
                    &self.groups,
                    "Group",
                );
            }
            Spec::Policy(policy) => {
                for (field, party) in policy.parties() {
                    for (name, ids) in party.groups() {
                        refer(format!("{field}.{name}"), ids, &self.groups, "Group");
                    }
                    for (name, ids) in party.aliases() {
                        refer(format!("{field}.{name}"), ids, &self.aliases, "FunctionalAlias");
                    }
                }
            }
            _ => {}
        }
        faults
    }
}
