//! Which groups and aliases a user may have.

use std::collections::HashSet;

use mcdata_proto::internal::{AdmitAliasResponse, AffiliationWish};
use mcdata_resources::{Pattern, Resources, Right};

/// Leaves out groups that the user is not in, and those beyond the cap, without error (TS 24.282 8.3.2.3).
pub(crate) fn affiliations(
    user: &str,
    wishes: Vec<AffiliationWish>,
    resources: &Resources,
) -> Vec<AffiliationWish> {
    let profile = resources.profile(user);
    let cap = profile.map_or(0, |profile| profile.max_affiliations as usize);
    let is_open = |id: &str| {
        resources.group(id).is_some_and(|group| group.member(user).is_some() && !group.spec.disabled)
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
