use std::time::Duration;

use mcdata_wire::Identity;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Faults, schema};
use crate::Pattern;

pub(super) const MAX_CLIENTS: u32 = 64;
pub(super) const MAX_SDS_BYTES: u32 = 4 << 20;
const MAX_REDELIVERY_ATTEMPTS: u32 = 100;
const MAX_MAILBOX_CAPACITY: u32 = 1_000_000;
const MIN_WAITING_BYTES: u64 = 4096;
const MAX_WAITING_BYTES: u64 = 1 << 34;
const MAX_SIGNALLING_PAYLOAD_BYTES: u32 = 56_000;

/// The settings of the whole server (TS 24.484 10.4).
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ServiceConfig {
    pub domain: String,
    /// The public service identity: the server's own address in SIP.
    #[schemars(with = "schema::Identity")]
    pub psi: Identity,
    #[serde(default = "number::<1000>")]
    #[schemars(range(min = 1, max = MAX_SIGNALLING_PAYLOAD_BYTES))]
    pub max_signalling_payload_bytes: u32,
    #[serde(default = "number::<262_144>")]
    #[schemars(range(min = 1, max = MAX_SDS_BYTES))]
    pub max_sds_bytes: u32,
    #[serde(default = "number::<8>")]
    #[schemars(range(min = 1, max = MAX_CLIENTS))]
    pub max_clients_per_user: u32,
    /// How long a message waits for a client that is out of reach.
    #[serde(default = "seconds::<3600>", with = "humantime_serde")]
    #[schemars(with = "schema::Duration")]
    pub message_lifetime: Duration,
    #[serde(default = "number::<20_000>")]
    #[schemars(range(min = 1, max = MAX_MAILBOX_CAPACITY))]
    pub mailbox_capacity: u32,
    /// How many bytes of ordinary messages may wait for one client.
    #[serde(default = "mebibytes::<64>")]
    #[schemars(range(min = MIN_WAITING_BYTES, max = MAX_WAITING_BYTES))]
    pub mailbox_bytes: u64,
    /// How many bytes of one sender's messages may wait, over all mailboxes.
    #[serde(default = "mebibytes::<256>")]
    #[schemars(range(min = MIN_WAITING_BYTES, max = MAX_WAITING_BYTES))]
    pub sender_bytes: u64,
    /// How many bytes of messages may wait in all.
    #[serde(default = "mebibytes::<1024>")]
    #[schemars(range(min = MIN_WAITING_BYTES, max = MAX_WAITING_BYTES))]
    pub store_bytes: u64,
    /// How long a message that is sent again is recognised.
    #[serde(default = "seconds::<300>", with = "humantime_serde")]
    #[schemars(with = "schema::Duration")]
    pub duplicate_window: Duration,
    /// TDC1.
    #[serde(default = "seconds::<5>", with = "humantime_serde")]
    #[schemars(with = "schema::Duration")]
    pub aggregation_delay: Duration,
    /// TDP1.
    #[serde(default = "seconds::<60>", with = "humantime_serde")]
    #[schemars(with = "schema::Duration")]
    pub redelivery_delay: Duration,
    #[serde(default = "number::<3>")]
    #[schemars(range(min = 0, max = MAX_REDELIVERY_ATTEMPTS))]
    pub redelivery_attempts: u32,
    #[serde(default = "seconds::<86_400>", with = "humantime_serde")]
    #[schemars(with = "schema::Duration")]
    pub history_retention: Duration,
    /// How long a hunt waits for a silent holder.
    #[serde(default = "seconds::<3>", with = "humantime_serde")]
    #[schemars(with = "schema::Duration")]
    pub hunt_timeout: Duration,
    /// How long an invitation to a session waits for its answer.
    #[serde(default = "seconds::<30>", with = "humantime_serde")]
    #[schemars(with = "schema::Duration")]
    pub invite_timeout: Duration,
    /// An older location counts as unknown.
    #[serde(default = "seconds::<300>", with = "humantime_serde")]
    #[schemars(with = "schema::Duration")]
    pub location_max_age: Duration,
    #[serde(default)]
    pub resource_priority: ResourcePriority,
    pub group_management: Option<GroupManagement>,
}

/// A group management server (TS 24.481), which has the documents of groups that are no resource here.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct GroupManagement {
    /// The XCAP root URI.
    pub root: String,
    /// The groups to ask it for.
    #[schemars(length(min = 1))]
    pub groups: Vec<Pattern>,
    /// An older copy is revalidated when it is next used.
    #[serde(default = "seconds::<30>", with = "humantime_serde")]
    #[schemars(with = "schema::Duration")]
    pub max_age: Duration,
}

/// The values of the Resource-Priority header (RFC 4412, RFC 8101).
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct ResourcePriority {
    pub namespace: String,
    pub normal: u8,
    pub imminent_peril: u8,
    pub emergency: u8,
}

impl Default for ResourcePriority {
    fn default() -> Self {
        Self { namespace: "mcpttp".into(), normal: 0, imminent_peril: 14, emergency: 15 }
    }
}

impl ServiceConfig {
    pub(super) fn validate(&self, faults: &mut Faults) {
        let as_host = format!("sip:{}", self.domain).parse::<Identity>().ok();
        let is_host =
            as_host.is_some_and(|id| id.domain().is_some_and(|host| host.eq_ignore_ascii_case(&self.domain)));
        faults.require(is_host, "spec.domain", "expected a host name, such as rail.example");
        faults.require(self.psi.domain().is_some(), "spec.psi", "must be a sip: URI");
        for (value, range, field) in [
            (
                self.max_signalling_payload_bytes,
                1..=MAX_SIGNALLING_PAYLOAD_BYTES,
                "maxSignallingPayloadBytes",
            ),
            (self.max_sds_bytes, 1..=MAX_SDS_BYTES, "maxSdsBytes"),
            (self.max_clients_per_user, 1..=MAX_CLIENTS, "maxClientsPerUser"),
            (self.mailbox_capacity, 1..=MAX_MAILBOX_CAPACITY, "mailboxCapacity"),
            (self.redelivery_attempts, 0..=MAX_REDELIVERY_ATTEMPTS, "redeliveryAttempts"),
        ] {
            faults.within(value, range, format!("spec.{field}"), "");
        }
        for (value, field) in [
            (self.mailbox_bytes, "mailboxBytes"),
            (self.sender_bytes, "senderBytes"),
            (self.store_bytes, "storeBytes"),
        ] {
            faults.within(value, MIN_WAITING_BYTES..=MAX_WAITING_BYTES, format!("spec.{field}"), "");
        }
        const DAY: u64 = 86_400;
        for (value, longest, field) in [
            (self.message_lifetime, 30 * DAY, "messageLifetime"),
            (self.duplicate_window, 30 * DAY, "duplicateWindow"),
            (self.aggregation_delay, 3600, "aggregationDelay"),
            (self.redelivery_delay, DAY, "redeliveryDelay"),
            (self.history_retention, 366 * DAY, "historyRetention"),
            (self.hunt_timeout, 30, "huntTimeout"),
            (self.invite_timeout, 180, "inviteTimeout"),
            (self.location_max_age, 30 * DAY, "locationMaxAge"),
        ] {
            faults.within(
                value,
                Duration::from_millis(100)..=Duration::from_secs(longest),
                format!("spec.{field}"),
                "",
            );
        }
        faults.require(
            self.history_retention >= self.message_lifetime,
            "spec.historyRetention",
            "must be at least messageLifetime, or reports on a message that waited would be refused",
        );
        if let Some(GroupManagement { root, groups, max_age }) = &self.group_management {
            let field = |name: &str| format!("spec.groupManagement.{name}");
            let is_url = ["https://", "http://"].iter().any(|scheme| root.starts_with(scheme))
                && !root.contains(['?', '#', '@', ' ']);
            faults.require(
                is_url,
                field("root"),
                "expected an https:// or http:// URL with no user or query",
            );
            faults.require(!groups.is_empty(), field("groups"), "name at least one group or pattern");
            faults.within(
                *max_age,
                Duration::from_millis(100)..=Duration::from_secs(DAY),
                field("maxAge"),
                "",
            );
        }
        let ResourcePriority { namespace, normal, imminent_peril, emergency } = &self.resource_priority;
        let is_token =
            !namespace.is_empty() && namespace.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-');
        faults.require(
            is_token,
            "spec.resourcePriority.namespace",
            "may have only letters, digits and hyphens",
        );
        faults.require(
            normal < imminent_peril && imminent_peril <= emergency,
            "spec.resourcePriority",
            "normal must be below imminentPeril, and that no higher than emergency",
        );
    }
}

pub(super) fn number<const N: u32>() -> u32 {
    N
}

fn mebibytes<const N: u64>() -> u64 {
    N << 20
}

fn seconds<const N: u64>() -> Duration {
    Duration::from_secs(N)
}
