//! A report on its way to the disposition service.

use bytes::Bytes;

use crate::{AliasId, Caller, GroupId, UserId};

/// A report that policy has granted, and that has yet to be matched to its message.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reported {
    pub notifier: Caller,
    pub notifier_alias: Option<AliasId>,
    /// The sender of the message that is reported on.
    pub sender: UserId,
    pub group: Option<GroupId>,
    /// An SDS NOTIFICATION.
    pub notification: Bytes,
    /// See [`crate::Grant::outside_group`].
    pub outside_group: bool,
    /// It reaches the sender within their session, so it is only to be recorded.
    pub in_band: bool,
}
