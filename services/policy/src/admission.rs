//! Which groups and aliases a user may have.

use std::collections::{BTreeSet, HashSet};

use mcdata_proto::internal::{AdmitAliasResponse, AffiliationWish};
use mcdata_resources::{IndexedGroup, Pattern, Resources, Right};

use crate::managed::Documents;

pub(crate) fn wanted_groups(
    user: &str,
    wishes: &[AffiliationWish],
    resources: &Resources,
) -> BTreeSet<String> {
    let profile = resources.profile(user).filter(|_| wishes.iter().any(|wish| wish.implicit));
    let implicit = profile.iter().flat_map(|profile| &profile.implicit_affiliations).map(ToString::to_string);
    wishes.iter().flat_map(|wish| wish.groups.clone()).chain(implicit).collect()
}

/// Leaves out groups that the user is not in, and those beyond the cap, without error (TS 24.282 8.3.2.3).
pub(crate) fn affiliations(
    user: &str,
    wishes: Vec<AffiliationWish>,
    resources: &Resources,
    documents: &Documents,
) -> Vec<AffiliationWish> {
    let profile = resources.profile(user);
    let cap = profile.map_or(0, |profile| profile.max_affiliations as usize);
    let has_user = |group: &IndexedGroup| group.member(user).is_some() && !group.spec.disabled;
    let is_open = |id: &str| match (resources.group(id), documents.get(id)) {
        (Some(group), _) => has_user(group),
        (_, Some(Ok(group))) => group.as_deref().is_some_and(has_user),
        // An outage must cost no one an affiliation. Membership is checked again for each message.
        (_, Some(Err(_))) => true,
        // Its owner has the last word.
        _ => resources.peers.of_group(id).is_some() && resources.peers.of_user(user).is_none(),
    };
    let mut of_all_clients = HashSet::new();
    let admit = |wish: AffiliationWish| {
        let implicit =
            profile.iter().filter(|_| wish.implicit).flat_map(|profile| &profile.implicit_affiliations);
        let mut groups = Vec::new();
        for id in wish.groups.into_iter().chain(implicit.map(ToString::to_string)) {
            let within_cap = of_all_clients.len() < cap || of_all_clients.contains(&id);
            if within_cap && is_open(&id) && !groups.contains(&id) {
                of_all_clients.insert(id.clone());
                groups.push(id);
            }
        }
        AffiliationWish { groups, implicit: false }
    };
    wishes.into_iter().map(admit).collect()
}

pub(crate) fn alias(user: &str, alias: &str, resources: &Resources) -> AdmitAliasResponse {
    let alias = resources.alias(alias).filter(|alias| Pattern::any_matches(&alias.users, user));
    alias.zip(resources.profile(user)).map_or_else(AdmitAliasResponse::default, |(alias, profile)| {
        AdmitAliasResponse {
            max_holders: alias.max_activations,
            may_take_over: alias.allow_take_over && profile.has(Right::TakeOverAlias),
        }
    })
}
