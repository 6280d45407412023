//! Finds the mailboxes that are in use. Each has a timer.

use std::collections::BTreeSet;

use mcdata_platform::store::{Store, StoreError};

use crate::keys::fanout::{MAILBOX_TIMERS, URGENT_MAILBOX_TIMERS};

/// Up to `limit` mailboxes in alphabetical order, as [`crate::keys::client_name`] names them. Those with urgent letters
/// are the last to be left out.
pub async fn mailbox_names(store: &Store, limit: usize) -> Result<Vec<String>, StoreError> {
    let mut names = BTreeSet::new();
    for timers in [URGENT_MAILBOX_TIMERS, MAILBOX_TIMERS] {
        names.extend(store.timer_names(&timers, limit - names.len()).await?);
    }
    Ok(names.into_iter().collect())
}
