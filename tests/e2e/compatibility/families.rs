//! The Redis key families of the release. The list is frozen: it does not follow the code.

use mcdata_proto::internal::*;
use prost::Message;

/// How a family keeps its protobuf values in Redis.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Layout {
    /// A string, whose value follows an 8-byte version.
    Record,
    /// A hash.
    Map,
    /// A sorted set.
    Sorted,
    /// A sorted set, whose values each follow a number and a space.
    Journal,
    /// A sorted set of names, which are not protobuf.
    Timers,
}

impl Layout {
    /// Returns where the protobuf starts in a stored value.
    pub(super) fn start_of_protobuf(self, stored: &[u8]) -> usize {
        match self {
            Self::Record => 8,
            Self::Map | Self::Sorted => 0,
            Self::Journal => stored.iter().position(|byte| *byte == b' ').unwrap() + 1,
            Self::Timers => stored.len(),
        }
    }
}

pub(super) struct Family {
    /// Every key of the family starts with this, after the namespace and `:v1:`.
    pub(super) prefix: &'static str,
    pub(super) layout: Layout,
    /// Decodes a value with this build's type, and encodes it again.
    pub(super) recode: fn(&[u8]) -> Vec<u8>,
}

pub(super) fn recode<M: Message + Default>(bytes: &[u8]) -> Vec<u8> {
    M::decode(bytes).unwrap().encode_to_vec()
}

const fn family<M: Message + Default>(prefix: &'static str, layout: Layout) -> Family {
    Family { prefix, layout, recode: recode::<M> }
}

pub(super) const FAMILIES: &[Family] = &[
    family::<Bindings>("bindings:{", Layout::Record),
    family::<Caller>("origin:{", Layout::Record),
    family::<Subscriptions>("subscriptions:{", Layout::Record),
    family::<PeerAnswer>("peer-answer:{", Layout::Record),
    family::<()>("timers:{users}:", Layout::Timers),
    family::<Location>("location:{", Layout::Record),
    family::<GroupDocument>("group-document:{", Layout::Record),
    family::<Affiliations>("affiliations:{", Layout::Record),
    family::<()>("affiliated:{", Layout::Map),
    family::<()>("affiliation-change:{", Layout::Record),
    family::<GroupState>("group-state:{", Layout::Record),
    family::<Claim>("claim:{", Layout::Record),
    family::<MailboxEntry>("mailbox:{", Layout::Sorted),
    family::<Letter>("waiting-letter:{", Layout::Record),
    family::<()>("timers:{mailboxes}:due", Layout::Timers),
    family::<()>("timers:{mailboxes}:leased", Layout::Timers),
    family::<()>("timers:{affiliations}:", Layout::Timers),
    family::<Holders>("alias-controlled:{", Layout::Record),
    family::<()>("alias-controlled-names", Layout::Map),
    family::<AliasChange>("alias-changes", Layout::Journal),
    family::<Holders>("alias-holders:{", Layout::Record),
    family::<AliasWishes>("alias-wishes:{", Layout::Record),
    family::<()>("timers:{alias-changes}:", Layout::Timers),
    family::<TunnelUsage>("tunnel-usage:{", Layout::Record),
    family::<Heartbeat>("media-processes", Layout::Map),
    family::<Addressee>("addressees:{", Layout::Map),
    family::<Summary>("summary:{", Layout::Record),
    family::<HistoryLink>("history:{", Layout::Sorted),
    family::<Letter>("copy:{", Layout::Record),
    family::<Progress>("progress:{", Layout::Record),
    family::<PendingReport>("pending-reports:{", Layout::Map),
    family::<PendingReport>("aggregated-reports:{", Layout::Map),
    family::<()>("timers:{aggregation}:", Layout::Timers),
    family::<()>("timers:{redelivery}:", Layout::Timers),
];

pub(super) fn family_of(key: &str) -> &'static Family {
    FAMILIES
        .iter()
        .find(|family| key.starts_with(family.prefix))
        .unwrap_or_else(|| panic!("{key} has no family"))
}
