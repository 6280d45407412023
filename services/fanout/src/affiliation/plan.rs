//! What a user's affiliations should become.

use std::collections::BTreeSet;

use mcdata_proto::{
    Timestamp,
    internal::{AffiliationWish, Affiliations, Bindings, ClientEntries, Membership},
};

#[derive(Clone, Copy)]
pub(crate) enum Wish<'a> {
    None,
    /// The client's whole wanted set.
    Replace {
        client: &'a str,
        groups: &'a [String],
        publication: &'a str,
    },
    /// One more group, as when a member raises an alert.
    Add {
        client: &'a str,
        group: &'a str,
    },
    /// No client is to have these any more.
    Drop(&'a [String]),
}

/// The clients that are logged on, each with what it wants, in the order in which the cap favours them.
pub(super) struct Plan(Vec<(ClientEntries, AffiliationWish)>);

impl Plan {
    pub(super) fn new(record: &Affiliations, bindings: &Bindings, wish: Wish, now: Timestamp) -> Self {
        let (mut settled, mut asking) = (Vec::new(), Vec::new());
        for binding in bindings.live(now) {
            let known = record.clients.iter().find(|known| known.log_on == binding.log_on);
            let held = known.map(|known| known.entries.clone()).unwrap_or_default();
            let client = ClientEntries {
                client: binding.client.clone(),
                log_on: binding.log_on,
                ..ClientEntries::default()
            };
            let mut wanted = AffiliationWish { groups: held.clone(), implicit: known.is_none() };
            match wish {
                Wish::Replace { client, groups, .. } if client == binding.client => {
                    wanted = AffiliationWish { groups: groups.to_vec(), implicit: false };
                    wanted.groups.sort_by_key(|group| !held.contains(group));
                }
                Wish::Add { client, group } if client == binding.client => wanted.groups.push(group.into()),
                Wish::Drop(groups) => wanted.groups.retain(|group| !groups.contains(group)),
                _ => {}
            }
            // What a client already has is never lost to what another asks for.
            if wanted.groups == held && !wanted.implicit { &mut settled } else { &mut asking }
                .push((client, wanted));
        }
        Self([settled, asking].concat())
    }

    pub(super) fn wishes(&self) -> Vec<AffiliationWish> {
        self.0.iter().map(|(_, wish)| wish.clone()).collect()
    }

    pub(super) fn into_record(self, admitted: Vec<AffiliationWish>, old: &Affiliations) -> Affiliations {
        let granted = self
            .0
            .into_iter()
            .zip(admitted)
            .map(|((client, _), wish)| ClientEntries { entries: wish.groups, ..client });
        let mut clients: Vec<_> = granted.collect();
        clients.sort_by(|one, other| one.client.cmp(&other.client));
        let mut unindexed = memberships(&old.unindexed);
        let (before, after) = (held(&old.clients), held(&clients));
        unindexed.extend(
            before
                .symmetric_difference(&after)
                .map(|(group, client, _)| (group.to_string(), client.to_string())),
        );
        Affiliations {
            unindexed: unindexed.into_iter().map(|(group, client)| Membership { group, client }).collect(),
            clients,
        }
    }
}

/// With the log-on, so that a client which has logged on anew counts as a newcomer.
fn held(clients: &[ClientEntries]) -> BTreeSet<(&str, &str, u64)> {
    clients
        .iter()
        .flat_map(|client| client.entries.iter().map(|group| (&**group, &*client.client, client.log_on)))
        .collect()
}

/// As groups and clients.
pub(super) fn memberships(list: &[Membership]) -> BTreeSet<(String, String)> {
    list.iter().map(|membership| (membership.group.clone(), membership.client.clone())).collect()
}

pub(crate) fn has(record: &Affiliations, group: &str, client: &str) -> bool {
    record
        .clients
        .iter()
        .any(|known| known.client == client && known.entries.iter().any(|entry| entry == group))
}

#[cfg(test)]
mod tests {
    use mcdata_proto::internal::Binding;

    use super::*;

    fn strings(words: &[&str]) -> Vec<String> {
        words.iter().map(ToString::to_string).collect()
    }

    fn record(clients: &[(&str, u64, &[&str])]) -> Affiliations {
        let entries = |(client, log_on, groups): &(&str, u64, &[&str])| ClientEntries {
            client: client.to_string(),
            log_on: *log_on,
            entries: strings(groups),
            ..ClientEntries::default()
        };
        Affiliations { clients: clients.iter().map(entries).collect(), unindexed: vec![] }
    }

    fn bindings(clients: &[(&str, u64)]) -> Bindings {
        let binding = |(client, log_on): &(&str, u64)| Binding {
            client: client.to_string(),
            log_on: *log_on,
            expires_at: 9,
            ..Binding::default()
        };
        Bindings { clients: clients.iter().map(binding).collect() }
    }

    #[test]
    fn what_is_held_comes_before_what_is_asked_for() {
        let old = record(&[("a", 1, &["kept"]), ("b", 2, &["other"])]);
        let wish = Wish::Replace { client: "a", groups: &strings(&["new", "kept"]), publication: "" };
        let wishes = Plan::new(&old, &bindings(&[("a", 1), ("b", 2)]), wish, Timestamp(0)).wishes();
        assert_eq!(
            wishes.into_iter().map(|wish| wish.groups).collect::<Vec<_>>(),
            [strings(&["other"]), strings(&["kept", "new"])]
        );
    }

    #[test]
    fn a_new_log_on_starts_from_the_implicit_groups_alone() {
        let old = record(&[("a", 1, &["g"])]);
        let plan = Plan::new(&old, &bindings(&[("a", 2)]), Wish::None, Timestamp(0));
        let wishes = plan.wishes();
        assert_eq!(wishes, [AffiliationWish { groups: vec![], implicit: true }]);
        assert_eq!(
            plan.into_record(wishes, &old).unindexed,
            [Membership { group: "g".into(), client: "a".into() }]
        );
    }
}
