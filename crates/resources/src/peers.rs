//! Which server owns an identity.

use mcdata_wire::Identity;
use serde::{Deserialize, Serialize};

use crate::{Pattern, Peer};

/// Look-ups take identities in canonical form, and give `None` for what is this server's own or no one's.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Peers {
    /// As in `@rail.example`.
    own_suffix: String,
    all: Vec<Peer>,
}

impl Peers {
    pub(crate) fn new(own_domain: &str, all: Vec<Peer>) -> Self {
        Self { own_suffix: format!("@{}", own_domain.to_ascii_lowercase()), all }
    }

    /// As policy passes them to the other services.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    /// A policy service of an earlier release sends nothing, and has no peers.
    pub fn from_json(text: &str) -> Result<Self, serde_json::Error> {
        if text.is_empty() { Ok(Self::default()) } else { serde_json::from_str(text) }
    }

    pub fn all(&self) -> &[Peer] {
        &self.all
    }

    pub fn by_psi(&self, psi: &Identity) -> Option<&Peer> {
        self.all.iter().find(|peer| peer.psi == *psi)
    }

    pub fn of_user(&self, user: &str) -> Option<&Peer> {
        self.owner(user, |peer| &peer.users)
    }

    pub fn of_group(&self, group: &str) -> Option<&Peer> {
        self.owner(group, |peer| &peer.groups)
    }

    pub fn of_alias(&self, alias: &str) -> Option<&Peer> {
        self.all.iter().find(|peer| peer.aliases.iter().any(|own| own.as_str() == alias))
    }

    pub fn is_in_own_domain(&self, id: &str) -> bool {
        id.ends_with(&self.own_suffix)
    }

    /// The pattern with the most fixed text wins. One with a `*` never takes anything from our own domain.
    fn owner(&self, id: &str, patterns: impl Fn(&Peer) -> &[Pattern]) -> Option<&Peer> {
        let takes = |pattern: &Pattern| {
            !id.is_empty() && pattern.matches(id) && (pattern.exact().is_some() || !self.is_in_own_domain(id))
        };
        let claims =
            self.all.iter().flat_map(|peer| patterns(peer).iter().map(move |pattern| (pattern, peer)));
        let best =
            claims.filter(|(pattern, _)| takes(pattern)).max_by_key(|(pattern, _)| pattern.specificity());
        best.map(|(_, peer)| peer)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn peer(name: &str, extra: serde_json::Value) -> Peer {
        let mut spec = json!({"psi": format!("sip:{name}"), "addresses": ["sip:host"]});
        spec.as_object_mut().unwrap().extend(extra.as_object().unwrap().clone());
        serde_json::from_value(spec).unwrap()
    }

    #[test]
    fn the_closest_pattern_wins_and_no_wildcard_takes_our_own() {
        let wide = peer("wide", json!({"users": ["*", "sip:guest@rail.example"]}));
        let peers = Peers::new("Rail.example", vec![peer("near", json!({"users": ["sip:*@near"]})), wide]);
        assert_eq!(Peers::from_json(&peers.to_json()).unwrap(), peers);
        let owners = ["sip:a@near", "sip:a@far", "sip:a@rail.example", "sip:guest@rail.example", ""]
            .map(|user| peers.of_user(user).map_or("", |peer| peer.psi.short_name()));
        assert_eq!(owners, ["near", "wide", "", "wide", ""]);
    }

    #[test]
    fn every_proof_that_is_asked_for_is_needed() {
        let admitted = |extra| {
            let (peer, name) = (peer("p", extra), ["p.example".to_owned()]);
            [("10.0.0.1", &name[..]), ("10.0.0.1", &[]), ("10.9.0.1", &name)]
                .map(|(source, names)| peer.admits(source.parse().unwrap(), names))
        };
        assert_eq!(admitted(json!({})), [false; 3]);
        assert_eq!(admitted(json!({"networks": ["10.0.0.0/24"]})), [true, true, false]);
        assert_eq!(admitted(json!({"certificateName": "P.example"})), [true, false, true]);
        assert_eq!(
            admitted(json!({"networks": ["10.0.0.1"], "certificateName": "p.example"})),
            [true, false, false]
        );
    }
}
