//! Makes a set out of resources that change one at a time, as they do in Kubernetes.
//!
//! A bad resource harms no other. It keeps its last good spec in force, since dropping a rule would let
//! through what the rule forbids. That spec goes in its status, so that every process comes to the same set.

use std::collections::HashMap;

use serde_json::Value;

use crate::{
    ResourceKind, Resources, ServiceConfig,
    kinds::{Faults, Spec},
    relations::{Known, Unique, claims},
    status::{ACCEPTED, LastGood, RESOLVED_REFS, Status},
};

/// A resource as the API server has it.
#[derive(Debug, Clone)]
pub struct Object {
    pub kind: ResourceKind,
    pub name: String,
    pub uid: String,
    /// In seconds. Of two new claims to one thing, the older resource's wins.
    pub created: i64,
    pub generation: i64,
    pub spec: Value,
    pub status: Status,
}

pub struct Review {
    /// `None` until there has been a ServiceConfig.
    pub resources: Option<Resources>,
    /// Whether the ServiceConfig in `resources`, if any, still exists.
    pub has_service: bool,
    /// What each object's status should be, in the order of the objects.
    pub statuses: Vec<Status>,
}

struct Revision {
    generation: i64,
    source: Value,
    spec: Spec,
}

impl Revision {
    fn read(kind: ResourceKind, generation: i64, source: Value) -> Result<Self, Faults> {
        let spec = kind.read(source.clone())?;
        let mut faults = Faults::default();
        spec.validate(&mut faults);
        if faults.0.is_empty() { Ok(Self { generation, source, spec }) } else { Err(faults) }
    }
}

#[derive(Default)]
pub struct LiveSet {
    /// By UID.
    in_force: HashMap<String, Revision>,
    service: Option<ServiceConfig>,
}

struct Entry<'a> {
    object: &'a Object,
    in_force: Option<Revision>,
    /// A valid spec that is not in force yet.
    candidate: Option<Revision>,
    objection: Option<(&'static str, Faults)>,
}

impl LiveSet {
    /// `objects` are all that exist, and `now` is in the form of RFC 3339.
    pub fn review(&mut self, objects: &[&Object], now: &str) -> Review {
        let mut entries: Vec<_> = objects.iter().map(|object| self.entry(object)).collect();
        settle(&mut entries);
        let specs =
            || entries.iter().filter_map(|entry| Some((entry.object, &entry.in_force.as_ref()?.spec)));
        let known = Known::of(specs().map(|(_, spec)| spec));
        let statuses = entries.iter().map(|entry| entry.status(&known, now)).collect();
        let service = specs().find_map(|(_, spec)| spec.as_service());
        let has_service = service.is_some();
        self.service = service.cloned().or(self.service.take());
        let named = specs().map(|(object, spec)| (object.name.clone(), spec.clone())).collect();
        let resources = self.service.clone().map(|service| Resources::index(service, named));
        self.in_force = entries
            .into_iter()
            .filter_map(|entry| Some((entry.object.uid.clone(), entry.in_force?)))
            .collect();
        Review { resources, has_service, statuses }
    }

    fn entry<'a>(&mut self, object: &'a Object) -> Entry<'a> {
        let Object { kind, generation, status, .. } = object;
        let mut entry =
            Entry { object, in_force: self.in_force.remove(&object.uid), candidate: None, objection: None };
        let remembered = entry.in_force.as_ref().map(|revision| revision.generation);
        if remembered == Some(*generation) {
            return entry;
        }
        if let Some(LastGood { generation, spec }) = &status.last_good
            && Some(*generation) > remembered
            && let Ok(source) = serde_json::from_str(spec)
        {
            entry.in_force = Revision::read(*kind, *generation, source).ok().or(entry.in_force);
        }
        match Revision::read(*kind, *generation, object.spec.clone()) {
            Ok(revision) if status.accepts(*generation) => entry.in_force = Some(revision),
            Ok(revision) => entry.candidate = Some(revision),
            Err(faults) => entry.objection = Some(("Invalid", faults)),
        }
        entry
    }
}

/// Puts in force each candidate that takes nothing from another resource.
fn settle(entries: &mut [Entry]) {
    let mut by_age: Vec<_> = entries.iter_mut().collect();
    by_age.sort_by_key(|entry| (entry.object.created, &entry.object.uid));
    let mut owners = Owners::default();
    for entry in &mut by_age {
        // Two processes that heard of two changes in different orders may have accepted one each.
        if let Some(revision) = entry.in_force.take() {
            match owners.replace(entry.object, None, &revision.spec) {
                Ok(()) => entry.in_force = Some(revision),
                Err(_) if revision.generation == entry.object.generation => entry.candidate = Some(revision),
                Err(_) => {}
            }
        }
    }
    // One change can free what another is waiting for.
    let mut progress = true;
    while std::mem::take(&mut progress) {
        for entry in &mut by_age {
            let Some(candidate) = &entry.candidate else { continue };
            let old = entry.in_force.as_ref().map(|revision| &revision.spec);
            entry.objection =
                owners.replace(entry.object, old, &candidate.spec).err().map(|faults| ("Conflict", faults));
            if entry.objection.is_none() {
                (entry.in_force, progress) = (entry.candidate.take(), true);
            }
        }
    }
}

#[derive(Default)]
struct Owners<'a>(HashMap<Unique, &'a Object>);

impl<'a> Owners<'a> {
    /// Changes nothing if another resource has something that `new` claims.
    fn replace(&mut self, object: &'a Object, old: Option<&Spec>, new: &Spec) -> Result<(), Faults> {
        let (wanted, mut faults) = (claims(new), Faults::default());
        for (field, claim) in &wanted {
            if let Some(owner) = self.0.get(claim).filter(|owner| owner.uid != object.uid) {
                let (kind, name) = (owner.kind.name(), &owner.name);
                faults.require(
                    false,
                    field,
                    format!("only one resource may have this, and {kind} {name} has it"),
                );
            }
        }
        if !faults.0.is_empty() {
            return Err(faults);
        }
        for (_, claim) in old.map(claims).unwrap_or_default() {
            self.0.remove(&claim);
        }
        self.0.extend(wanted.into_iter().map(|(_, claim)| (claim, object)));
        Ok(())
    }
}

impl Entry<'_> {
    /// A reference that leads nowhere is only reported: deleting a group must not switch off a policy.
    fn status(&self, known: &Known, now: &str) -> Status {
        let Object { generation, status: earlier, .. } = self.object;
        let objection = self.objection.as_ref().map(|(reason, faults)| (*reason, faults));
        let mut conditions = vec![earlier.next_condition(ACCEPTED, objection, *generation, now)];
        if let Some(revision) = &self.in_force {
            let missing = known.missing_from(&revision.spec);
            let objection = (!missing.0.is_empty()).then_some(("NotFound", &missing));
            conditions.push(earlier.next_condition(RESOLVED_REFS, objection, *generation, now));
        }
        let last_good = self.in_force.as_ref().filter(|_| objection.is_some());
        let last_good = last_good
            .map(|revision| LastGood { generation: revision.generation, spec: revision.source.to_string() });
        Status { conditions, last_good }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Plays the API server for any number of processes.
    struct Cluster(Vec<Object>);

    impl Cluster {
        fn new() -> Self {
            let mut cluster = Self(Vec::new());
            cluster.apply(
                ResourceKind::ServiceConfig,
                "service",
                json!({"domain": "x", "psi": "sip:mcdata@x"}),
            );
            cluster
        }

        fn apply(&mut self, kind: ResourceKind, name: &str, spec: Value) {
            if let Some(object) = self.0.iter_mut().find(|object| object.name == name) {
                (object.spec, object.generation) = (spec, object.generation + 1);
            } else {
                let (uid, created, status) = (name.into(), self.0.len() as i64, Status::default());
                self.0.push(Object { kind, name: name.into(), uid, created, generation: 1, spec, status });
            }
        }

        fn group(&mut self, name: &str, id: &str, member: &str) {
            self.apply(ResourceKind::Group, name, json!({"id": id, "members": [{"id": member}]}));
        }

        fn delete(&mut self, name: &str) {
            self.0.retain(|object| object.name != name);
        }

        fn review(&mut self, process: &mut LiveSet) -> Resources {
            let review = process.review(&self.0.iter().collect::<Vec<_>>(), "now");
            self.0.iter_mut().zip(review.statuses).for_each(|(object, status)| object.status = status);
            review.resources.unwrap()
        }

        fn reasons(&self, name: &str) -> Vec<&str> {
            let object = self.0.iter().find(|object| object.name == name).unwrap();
            object.status.conditions.iter().map(|condition| condition.reason.as_str()).collect()
        }
    }

    fn member<'a>(resources: &'a Resources, group: &str) -> &'a str {
        resources.group(group).unwrap().spec.members[0].id.as_str()
    }

    #[test]
    fn a_bad_edit_leaves_the_last_good_spec_in_force_even_for_a_new_process() {
        let (mut cluster, mut process) = (Cluster::new(), LiveSet::default());
        cluster.group("one", "sip:one@x", "sip:a@x");
        cluster.review(&mut process);
        cluster.group("one", "sip:one@x", "not an identity");
        cluster.group("two", "sip:two@x", "sip:b@x");
        for process in [&mut process, &mut LiveSet::default()] {
            let resources = cluster.review(process);
            assert_eq!(
                [member(&resources, "sip:one@x"), member(&resources, "sip:two@x")],
                ["sip:a@x", "sip:b@x"]
            );
            assert_eq!(cluster.reasons("one"), ["Invalid", "ResolvedRefs"]);
        }
        cluster.group("one", "sip:one@x", "sip:c@x");
        assert_eq!(member(&cluster.review(&mut process), "sip:one@x"), "sip:c@x");
        assert!(cluster.0.iter().all(|object| object.status.is_sound() && object.status.last_good.is_none()));
    }

    #[test]
    fn an_id_stays_with_its_holder_until_that_lets_go() {
        let (mut cluster, mut process) = (Cluster::new(), LiveSet::default());
        cluster.group("older", "sip:one@x", "sip:a@x");
        cluster.group("holder", "sip:two@x", "sip:b@x");
        cluster.review(&mut process);
        cluster.group("older", "sip:two@x", "sip:a@x");
        for process in [&mut process, &mut LiveSet::default()] {
            assert_eq!(member(&cluster.review(process), "sip:two@x"), "sip:b@x");
            assert_eq!(cluster.reasons("older")[0], "Conflict");
        }
        cluster.group("holder", "sip:three@x", "sip:b@x");
        let resources = cluster.review(&mut process);
        assert_eq!(member(&resources, "sip:two@x"), "sip:a@x");
        assert!(resources.group("sip:one@x").is_none());
    }

    #[test]
    fn processes_that_accepted_rival_claims_come_to_agree() {
        let (mut cluster, mut first, mut second) = (Cluster::new(), LiveSet::default(), LiveSet::default());
        cluster.group("older", "sip:one@x", "sip:a@x");
        cluster.group("newer", "sip:one@x", "sip:b@x");
        second.review(&[&cluster.0[0], &cluster.0[2]], "now");
        for process in [&mut first, &mut second] {
            assert_eq!(member(&cluster.review(process), "sip:one@x"), "sip:a@x");
            assert_eq!(cluster.reasons("newer"), ["Conflict"]);
        }
    }

    #[test]
    fn deleting_what_others_need_switches_nothing_off() {
        let (mut cluster, mut process) = (Cluster::new(), LiveSet::default());
        cluster.group("one", "sip:one@x", "sip:a@x");
        let rules = json!({"rules": [{"name": "members", "from": {"notAffiliatedTo": ["sip:one@x"]}}]});
        cluster.apply(ResourceKind::Policy, "policy", rules);
        cluster.review(&mut process);
        cluster.delete("one");
        cluster.delete("service");
        let resources = cluster.review(&mut process);
        assert_eq!((resources.rules.len(), resources.groups().count()), (1, 0));
        assert_eq!(cluster.reasons("policy"), ["Accepted", "NotFound"]);
        assert!(LiveSet::default().review(&[&cluster.0[0]], "now").resources.is_none());
    }
}
