use std::net::IpAddr;

use ipnet::IpNet;
use mcdata_wire::{Hop, Identity};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Faults, Resolution, Right, schema};
use crate::Pattern;

const MAX_ADDRESSES: usize = 8;
/// Each has a subscription of its own.
const MAX_ALIASES: usize = 4096;

/// Another MCData server, and what it owns.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Peer {
    /// Its public service identity, which its requests assert.
    #[schemars(with = "schema::Identity")]
    pub psi: Identity,
    /// SIP URIs, in order of preference.
    #[schemars(with = "Vec<String>", length(min = 1, max = MAX_ADDRESSES))]
    pub addresses: Vec<Hop>,
    /// When not empty, its requests must come from one of these.
    #[serde(default)]
    pub networks: Vec<Network>,
    /// When given, its requests must come over TLS, with a certificate for this DNS name.
    pub certificate_name: Option<String>,
    #[serde(default)]
    pub users: Vec<Pattern>,
    #[serde(default)]
    pub groups: Vec<Pattern>,
    #[serde(default)]
    #[schemars(with = "Vec<schema::Identity>", length(max = MAX_ALIASES))]
    pub aliases: Vec<Identity>,
    #[serde(default)]
    pub alias_resolution: Resolution,
    /// The most that its users may do here, whatever it has allowed them.
    #[serde(default = "usual_rights")]
    pub rights: Vec<Right>,
}

/// A network in CIDR form, or one address.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
#[schemars(with = "String")]
pub struct Network(IpNet);

impl TryFrom<String> for Network {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let single = || text.parse::<IpAddr>().ok().map(IpNet::from);
        text.parse()
            .ok()
            .or_else(single)
            .map(Self)
            .ok_or("expected a network such as 10.0.0.0/24, or one address")
    }
}

impl From<Network> for String {
    fn from(network: Network) -> Self {
        network.0.to_string()
    }
}

impl From<Network> for IpNet {
    fn from(network: Network) -> Self {
        network.0
    }
}

impl Peer {
    /// Whether a request from `source`, on a connection that has shown `certificate_names`, can be this peer's.
    pub fn admits(&self, source: IpAddr, certificate_names: &[String]) -> bool {
        let is_shown =
            |wanted: &String| certificate_names.iter().any(|name| name.eq_ignore_ascii_case(wanted));
        (self.networks.is_empty() || self.networks.iter().any(|network| network.0.contains(&source)))
            && self.certificate_name.as_ref().map_or(!self.networks.is_empty(), is_shown)
    }

    pub(super) fn validate(&self, faults: &mut Faults) {
        faults.require(self.psi.domain().is_some(), "spec.psi", "must be a sip: URI");
        faults.within(self.addresses.len(), 1..=MAX_ADDRESSES, "spec.addresses", "the number of addresses ");
        faults.within(self.aliases.len(), 0..=MAX_ALIASES, "spec.aliases", "the number of aliases ");
        faults.require(
            !self.networks.is_empty() || self.certificate_name.is_some(),
            "spec.networks",
            "give networks, certificateName or both, so that the peer can be told from a stranger",
        );
    }
}

fn usual_rights() -> Vec<Right> {
    use Right::*;
    vec![Transmit, IpConnectivity, Emergency, ImminentPeril, EmergencyAlert, CancelEmergency, TakeOverAlias]
}
