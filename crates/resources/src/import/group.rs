//! A group document (TS 24.481 7.2).

use std::collections::HashSet;

use mcdata_wire::{Identity, Service};
use roxmltree::Node;
use serde_json::{Value, json};

use super::{
    Draft,
    reader::{Reader, attribute, named},
    without_blanks,
};
use crate::{Problem, ResourceKind};

pub(super) fn read(reader: &Reader, root: Node) -> Result<Vec<Draft>, Problem> {
    let groups: Vec<_> =
        named(root, "list-service").map(|group| read_group(reader, group)).collect::<Result<_, _>>()?;
    if groups.is_empty() { Err(reader.problem(root, "has no list-service element")) } else { Ok(groups) }
}

fn read_group(reader: &Reader, group: Node) -> Result<Draft, Problem> {
    let id = reader.identity(group, "uri")?;
    let transmitters = Allowed::by_rules(reader, group, "mcdata-allow-transmit-data-in-this-group")?;
    let alerters = Allowed::by_rules(reader, group, "mcdata-allow-emergency-alert")?;
    let (mut members, mut seen, mut may_alert) = (Vec::new(), HashSet::new(), HashSet::new());
    for entry in named(group, "list").flat_map(|list| named(reader.take(list), "entry")) {
        let listed = attribute(entry, "uri").and_then(|uri| uri.parse().ok());
        let user = reader.identity(named(entry, "mcdata-mcdata-id").next().unwrap_or(entry), "uri")?;
        if !seen.insert(user.clone()) {
            reader.note(entry, "a member is listed again, and only the first entry counts");
            continue;
        }
        let has = |allowed: &Allowed| {
            [Some(&user), listed.as_ref()].into_iter().flatten().any(|id| allowed.has(id))
        };
        may_alert.insert(has(&alerters));
        let max_bytes = reader.number(entry, "mcdata-max-data-in-single-request")?;
        let receive_only = (!has(&transmitters)).then_some(true);
        members.push(without_blanks(json!({"id": user, "receiveOnly": receive_only, "maxBytes": max_bytes})));
    }
    if may_alert.len() > 1 {
        reader.note(
            group,
            "only some members may raise alerts; here all may who have the EmergencyAlert right",
        );
    }
    let is_sds = |service: &Node| {
        attribute(*service, "enabler")
            .is_some_and(|icsi| Service::named_in(icsi).any(|named| named == Service::Sds))
    };
    let has_sds = named(group, "service").find(is_sds).map(|service| reader.take(service)).is_some();
    let mut spec = without_blanks(json!({
        "id": id,
        "members": members,
        "disabled": reader.has(group, "on-network-disabled").then_some(true),
        "regrouped": reader.has(group, "on-network-regrouped").then_some(true),
        "preconfiguredOnly": reader.flag(group, "preconfigured-group-use-only")?.filter(|set| *set),
        "allowSds": reader.flag(group, "mcdata-allow-short-data-service")?.filter(|set| !set),
        "allowAlerts": (!may_alert.contains(&true) && !alerters.everyone).then_some(false),
        "maxSdsBytes": reader.number(group, "mcdata-on-network-max-data-size-for-SDS")?,
    }));
    if !has_sds {
        reader.note(group, "does not list SDS among its supported services, so it takes no messages");
        spec["services"] = Value::Array(Vec::new());
    }
    Ok(Draft { kind: ResourceKind::Group, id: id.into(), spec })
}

/// Whom the rules give one action to. What no rule gives is refused.
#[derive(Default)]
struct Allowed {
    everyone: bool,
    users: HashSet<Identity>,
}

impl Allowed {
    fn by_rules(reader: &Reader, group: Node, action: &'static str) -> Result<Self, Problem> {
        let mut allowed = Self::default();
        for rule in named(group, "rule") {
            if reader.flag(rule, action)? != Some(true) {
                continue;
            }
            let conditions = named(rule, "conditions")
                .flat_map(|all| reader.take(all).children().filter(Node::is_element));
            let (mut users, mut is_understood) = (None, true);
            for condition in conditions {
                match condition.tag_name().name().to_ascii_lowercase().as_str() {
                    "is-list-member" => _ = reader.take(condition),
                    "identity" => {
                        let each = named(condition, "one").map(|one| reader.identity(one, "id"));
                        users = Some(each.collect::<Result<Vec<_>, _>>()?);
                    }
                    _ => is_understood = false,
                }
            }
            match users {
                _ if !is_understood => {
                    reader.note(rule, "has a condition that is not understood, and so allows nothing")
                }
                Some(users) => allowed.users.extend(users),
                None => allowed.everyone = true,
            }
        }
        Ok(allowed)
    }

    fn has(&self, user: &Identity) -> bool {
        self.everyone || self.users.contains(user)
    }
}
