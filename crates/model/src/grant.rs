//! What policy answers to a request that it does not refuse.

use std::{collections::BTreeMap, time::Duration};

use crate::{AliasId, Client, Indicators, Priority, Recipient, Terms, Timestamp, TunnelLimits, UserId};

#[derive(Debug, Clone, PartialEq)]
#[expect(clippy::large_enum_variant, reason = "nearly every verdict is a grant")]
pub enum Verdict {
    Grant(Grant),
    /// The holder of the alias, to whom the client should send instead.
    Redirect(UserId),
}

/// Permission for a request, with its recipients and the terms that will apply.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Grant {
    pub recipients: Vec<Recipient>,
    /// The recipients are to be tried in turn, until one takes it.
    pub hunt: bool,
    /// This and the next are set only when the alias was found to be active.
    pub sender_alias: Option<AliasId>,
    pub called_alias: Option<AliasId>,
    pub priority: Priority,
    /// Those that the sender has the right to.
    pub indicators: Indicators,
    pub terms: Terms,
    /// Given with an alert.
    pub organisation: String,
    /// For a report: it names a group that the notifier is not in, which is refused only once it correlates.
    pub outside_group: bool,
    /// For a request that opens a transfer, a session or a tunnel.
    pub session: Option<Box<SessionTerms>>,
    /// The request is in a group that a peer controls.
    pub peers_group: bool,
    /// For a request that tells of its group's state: a time after that state last changed.
    pub not_before: Timestamp,
}

impl Grant {
    /// When the letter counts as accepted. The later letter decides a group's state, so a clock that is behind must not
    /// date a new emergency before the last cancellation.
    pub fn accepted_at(&self, now: Timestamp) -> Timestamp {
        now.max(self.not_before)
    }

    /// The clients of the recipients, in policy's order.
    pub fn clients(&self) -> impl Iterator<Item = Client> {
        self.recipients.iter().flat_map(Recipient::each_client)
    }
}

/// The configuration in force when a transfer, a session or a tunnel was opened.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct SessionTerms {
    pub invite_timeout: Duration,
    /// No payload may be larger, and some smaller ones may be refused.
    pub max_payload_bytes: u64,
    /// Recipients that a rule may yet remove. They must get none of a transfer until all of it is known.
    pub undecided: Vec<UserId>,
    /// For the caller and each recipient.
    pub tunnel_limits: BTreeMap<UserId, TunnelLimits>,
    /// The priority of the session whenever it is not urgent.
    pub ordinary_priority: Priority,
}
