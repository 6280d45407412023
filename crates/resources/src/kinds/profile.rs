use std::time::Duration;

use mcdata_wire::Identity;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Faults, Peer, schema,
    service::{MAX_CLIENTS, number},
};
use crate::Pattern;

const MAX_AFFILIATIONS: u32 = 512;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Right {
    Transmit,
    IpConnectivity,
    Emergency,
    ImminentPeril,
    EmergencyAlert,
    /// End an emergency or imminent peril, and cancel the alerts of others.
    CancelEmergency,
    ReadHistory,
    TakeOverAlias,
}

/// What a set of users may do (TS 24.484 10.3).
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct UserProfile {
    #[schemars(length(min = 1))]
    pub users: Vec<Pattern>,
    #[serde(default)]
    pub rights: Vec<Right>,
    /// Shown with the user's alerts.
    pub organisation: Option<String>,
    pub max_one_to_one_bytes: Option<u32>,
    #[schemars(range(min = 1, max = MAX_CLIENTS))]
    pub max_clients: Option<u32>,
    /// N2: distinct groups over all the user's clients.
    #[serde(default = "number::<64>")]
    #[schemars(range(max = MAX_AFFILIATIONS))]
    pub max_affiliations: u32,
    #[serde(default)]
    #[schemars(with = "Vec<schema::Identity>")]
    pub implicit_affiliations: Vec<Identity>,
    /// Accept one-to-one messages while no client is logged on.
    #[serde(default)]
    pub hold_messages: bool,
    /// When not empty, the only one-to-one targets.
    #[serde(default)]
    pub may_send_to: Vec<Pattern>,
    /// When not empty, the only one-to-one senders.
    #[serde(default)]
    pub may_receive_from: Vec<Pattern>,
    /// The predefined priority.
    #[serde(default)]
    pub priority: u8,
    /// The highest priority that a request is granted. It is `priority` when left out.
    pub max_priority: Option<u8>,
    #[serde(default)]
    pub ip_connectivity: TunnelLimits,
}

/// Transmission and reception control for IP connectivity. What is left out has no limit.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct TunnelLimits {
    /// Of one tunnel.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "Option<schema::Duration>")]
    pub max_time: Option<Duration>,
    /// Shared by all the user's tunnels.
    #[schemars(range(min = 1))]
    pub send_bytes_per_second: Option<u32>,
    #[schemars(range(min = 1))]
    pub receive_bytes_per_second: Option<u32>,
    /// A day is by UTC.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "Option<schema::Duration>")]
    pub daily_time: Option<Duration>,
    /// Sent and received.
    #[schemars(range(min = 1))]
    pub daily_bytes: Option<u64>,
}

impl TunnelLimits {
    fn validate(&self, faults: &mut Faults) {
        let field = |name: &str| format!("spec.ipConnectivity.{name}");
        let year = Duration::from_secs(366 * 86_400);
        faults.within(self.max_time.unwrap_or(year), Duration::from_secs(60)..=year, field("maxTime"), "");
        faults.within(self.daily_time.unwrap_or(year), Duration::from_secs(1)..=year, field("dailyTime"), "");
        for (value, name) in [
            (self.send_bytes_per_second.map(u64::from), "sendBytesPerSecond"),
            (self.receive_bytes_per_second.map(u64::from), "receiveBytesPerSecond"),
            (self.daily_bytes, "dailyBytes"),
        ] {
            faults.require(
                value != Some(0),
                field(name),
                "must be above 0; to forbid tunnels, take the right away",
            );
        }
    }
}

impl UserProfile {
    /// The peer has applied its users' own limits already.
    pub(crate) fn of_peer(peer: &Peer) -> Self {
        Self {
            users: peer.users.clone(),
            rights: peer.rights.clone(),
            organisation: None,
            max_one_to_one_bytes: None,
            max_clients: None,
            max_affiliations: MAX_AFFILIATIONS,
            implicit_affiliations: Vec::new(),
            hold_messages: false,
            may_send_to: Vec::new(),
            may_receive_from: Vec::new(),
            priority: 0,
            max_priority: Some(u8::MAX),
            ip_connectivity: TunnelLimits::default(),
        }
    }

    pub fn has(&self, right: Right) -> bool {
        self.rights.contains(&right)
    }

    pub(super) fn validate(&self, faults: &mut Faults) {
        faults.require(!self.users.is_empty(), "spec.users", "name at least one user or pattern");
        faults.within(self.max_clients.unwrap_or(1), 1..=MAX_CLIENTS, "spec.maxClients", "");
        faults.within(self.max_affiliations, 0..=MAX_AFFILIATIONS, "spec.maxAffiliations", "");
        faults.require(
            self.implicit_affiliations.len() <= self.max_affiliations as usize,
            "spec.implicitAffiliations",
            "has more groups than maxAffiliations allows",
        );
        faults.within(
            self.organisation.as_ref().map_or(0, String::len),
            0..=256,
            "spec.organisation",
            "the length ",
        );
        let ceiling = self.max_priority.unwrap_or(self.priority);
        faults.require(ceiling >= self.priority, "spec.maxPriority", "must be at least priority");
        self.ip_connectivity.validate(faults);
    }
}
