//! Every key in the store, under the one service that writes it. Any service may read.
//!
//! The part in braces picks the Redis Cluster slot. Identities and client IDs contain no brace and no space.

use mcdata_platform::store::{JournalKey, LogKey, MapKey, MeterKey, QueueKey, RecordKey, TimerKey};
use mcdata_proto::internal::*;

pub mod ingress {
    use super::*;

    pub fn bindings(user: &str) -> RecordKey<Bindings> {
        RecordKey::new(["bindings:{", user, "}"].concat())
    }

    /// Who is logged on with one public identity on one flow.
    pub fn origin(flow_and_identity: &str) -> RecordKey<Caller> {
        RecordKey::new(format!("origin:{{{flow_and_identity}}}"))
    }

    /// What is known of one public identity's Call-ID, Service-Route or flow.
    pub fn registration(name: &str) -> RecordKey<RegistrationLead> {
        RecordKey::new(format!("registration:{{{name}}}"))
    }

    pub fn subscriptions(user: &str) -> RecordKey<Subscriptions> {
        RecordKey::new(format!("subscriptions:{{{user}}}"))
    }

    /// By the tag that the server has given a call or a subscription.
    pub fn dialog(local_tag: &str) -> RecordKey<DialogOwner> {
        RecordKey::new(format!("dialog:{{{local_tag}}}"))
    }

    pub fn peer_answer(letter: &mcdata_model::Letter) -> RecordKey<PeerAnswer> {
        RecordKey::new(format!("peer-answer:{{{}}}:{}", letter.delivery_id(), letter.accepted_at.0))
    }

    /// By user: a binding or subscription runs out, or other services may not have heard of a change.
    pub const USER_TIMERS: TimerKey = TimerKey("users");
}

pub mod policy {
    use super::*;

    pub fn location(user: &str) -> RecordKey<Location> {
        RecordKey::new(format!("location:{{{user}}}"))
    }

    pub fn group_document(group: &str) -> RecordKey<GroupDocument> {
        RecordKey::new(format!("group-document:{{{group}}}"))
    }
}

pub mod fanout {
    use std::{fmt, time::Duration};

    use mcdata_model::{GroupId, UserId};
    use mcdata_platform::bus::Topic;

    use super::*;

    /// Longer than any letter can wait.
    pub const CHECKPOINT_LIFETIME: Duration = Duration::from_secs(366 * 86_400);

    /// One partition of one topic.
    #[derive(Clone, Copy)]
    pub struct PartitionName(pub Topic, pub i32);

    impl fmt::Display for PartitionName {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            write!(f, "{}-{}", <&str>::from(self.0), self.1)
        }
    }

    pub fn affiliations(user: &str) -> RecordKey<Affiliations> {
        RecordKey::new(format!("affiliations:{{{user}}}"))
    }

    /// The clients that are affiliated to a group. The fields are made by [`client_name`].
    pub fn affiliated(group: &str) -> MapKey<()> {
        MapKey::new(format!("affiliated:{{{group}}}"))
    }

    /// Its version changes whenever the clients that are affiliated to the group do.
    pub fn affiliation_change(group: &str) -> RecordKey<()> {
        RecordKey::new(format!("affiliation-change:{{{group}}}"))
    }

    pub fn group_state(group: &str) -> RecordKey<GroupState> {
        RecordKey::new(format!("group-state:{{{group}}}"))
    }

    /// What the peer that controls a group has last told one of our users of its state.
    pub fn peers_group_state(group: &GroupId, user: &UserId) -> RecordKey<GroupState> {
        RecordKey::new(format!("peers-group-state:{{{user}}}:{group}"))
    }

    /// What the user's clients were last told of their groups' states.
    pub fn beliefs(user: &UserId) -> MapKey<Belief> {
        MapKey::new(format!("beliefs:{{{user}}}"))
    }

    /// Each batch is under the time at which its last claim ends.
    pub fn claims(partition: PartitionName) -> LogKey<ClaimBatch> {
        LogKey::new(format!("claims:{{{partition}}}"))
    }

    pub fn waiting_lanes(partition: PartitionName) -> LogKey<WaitingLanes> {
        LogKey::new(format!("waiting-lanes:{{{partition}}}"))
    }

    pub fn checkpoint(partition: PartitionName) -> RecordKey<PartitionCheckpoint> {
        RecordKey::new(format!("checkpoint:{{{partition}}}"))
    }

    pub fn topic_size(topic: Topic) -> RecordKey<TopicSize> {
        RecordKey::new(format!("topic-size:{{{}}}", <&str>::from(topic)))
    }

    /// The clients that an acceptance of a letter will never reach. A field is a client's hash and that acceptance's time.
    /// After `taken`, it names instead a client that has its copy of a held letter.
    pub fn unclaimed(delivery_id: &str) -> MapKey<()> {
        MapKey::new(format!("unclaimed:{{{delivery_id}}}"))
    }

    /// The bytes of each of a sender's letters that wait in mailboxes.
    pub fn sender_bytes(sender: &UserId) -> MeterKey {
        MeterKey(format!("sender-bytes:{{{sender}}}"))
    }

    /// The same for all senders.
    pub fn waiting_bytes() -> MeterKey {
        MeterKey("waiting-bytes:{all}".into())
    }

    /// Only format v1 wrote these. They are read for one duplicate window after it has owned a partition.
    pub fn claim(delivery_id: &str) -> RecordKey<Claim> {
        RecordKey::new(["claim:{", delivery_id, "}"].concat())
    }

    /// With an empty `client`, the letters that are held until any client of the user logs on.
    pub fn mailbox(user: &str, client: &str) -> QueueKey<MailboxEntry> {
        QueueKey::new(["mailbox:{", user, "}:", client].concat())
    }

    pub fn waiting_letter(delivery_id: &str) -> RecordKey<Letter> {
        RecordKey::new(format!("waiting-letter:{{{delivery_id}}}"))
    }

    /// By [`client_name`]: the mailbox is due for an attempt at its ordinary letters, or at its urgent ones.
    pub const MAILBOX_TIMERS: TimerKey = TimerKey("mailboxes");
    pub const URGENT_MAILBOX_TIMERS: TimerKey = TimerKey("urgent-mailboxes");
    /// By user: a change of affiliation may have been left half done.
    pub const AFFILIATION_TIMERS: TimerKey = TimerKey("affiliations");
}

pub mod alias {
    use super::*;

    /// The controlling role's own record.
    pub fn controlled(alias: &str) -> RecordKey<Holders> {
        RecordKey::new(format!("alias-controlled:{{{alias}}}"))
    }

    /// The names of the aliases that have such a record.
    pub fn controlled_names() -> MapKey<()> {
        MapKey::new("alias-controlled-names".into())
    }

    pub fn changes() -> JournalKey<AliasChange> {
        JournalKey::new("alias-changes".into())
    }

    /// The serving role's copy, from which aliases are resolved.
    pub fn holders(alias: &str) -> RecordKey<Holders> {
        RecordKey::new(format!("alias-holders:{{{alias}}}"))
    }

    pub fn wishes(user: &str) -> RecordKey<AliasWishes> {
        RecordKey::new(format!("alias-wishes:{{{user}}}"))
    }

    /// By alias: a change may not have reached the journal.
    pub const CHANGE_TIMERS: TimerKey = TimerKey("alias-changes");
}

pub mod media {
    use super::*;

    pub fn tunnel_usage(user: &str, now: mcdata_proto::Timestamp) -> RecordKey<TunnelUsage> {
        RecordKey::new(format!("tunnel-usage:{{{user}}}:{}", now.seconds() / 86_400))
    }

    /// By gRPC address.
    pub fn processes() -> MapKey<Heartbeat> {
        MapKey::new("media-processes".into())
    }
}

pub mod disposition {
    use super::*;

    /// By user and group. `message` is a digest of the sender and its message ID.
    pub fn addressees(message: &str) -> MapKey<Addressee> {
        MapKey::new(format!("addressees:{{{message}}}"))
    }

    pub fn summary(letter_id: &str) -> RecordKey<Summary> {
        RecordKey::new(format!("summary:{{{letter_id}}}"))
    }

    /// The letters in the history that have `value` for `field`, by time of acceptance.
    pub fn index(field: &str, value: &str) -> LogKey<HistoryLink> {
        LogKey::new(format!("history:{{{field}:{value}}}"))
    }

    /// Kept for re-delivery, until each recipient has reported that it has the letter or has failed to get it.
    pub fn copy(letter_id: &str) -> RecordKey<Letter> {
        RecordKey::new(format!("copy:{{{letter_id}}}"))
    }

    pub fn progress(letter_id: &str, user: &str) -> RecordKey<Progress> {
        RecordKey::new(format!("progress:{{{letter_id}}}:{user}"))
    }

    pub fn pending_reports(letter_id: &str) -> MapKey<PendingReport> {
        MapKey::new(format!("pending-reports:{{{letter_id}}}"))
    }

    /// Those that have gone in an aggregate, without their content.
    pub fn aggregated_reports(letter_id: &str) -> MapKey<PendingReport> {
        MapKey::new(format!("aggregated-reports:{{{letter_id}}}"))
    }

    /// TDC1, by letter ID.
    pub const AGGREGATION_TIMERS: TimerKey = TimerKey("aggregation");
    /// TDP1, by letter ID, a space and [`client_name`].
    pub const REDELIVERY_TIMERS: TimerKey = TimerKey("redelivery");
}

/// Names one client of one user, in a map field or a timer.
pub fn client_name(user: &str, client: &str) -> String {
    [user, " ", client].concat()
}

/// The user and the client.
pub fn split_client_name(name: &str) -> (&str, &str) {
    name.split_once(' ').unwrap_or((name, ""))
}
