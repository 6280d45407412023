//! What leads the requests on one flow to their call.

use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use crate::{Dialog, Flow, Incoming, routes::DialogKey};

/// A call's entry in the table of its flow. Dropping it removes the entry.
pub(super) struct Route {
    pub(super) flow: Flow,
    key: DialogKey,
    pub(super) requests: mpsc::Sender<Incoming>,
    /// Cancelled when the call leaves the flow.
    pub(super) left: CancellationToken,
}

impl Route {
    pub(super) fn new(flow: Flow, dialog: &Dialog, requests: mpsc::Sender<Incoming>) -> Self {
        let key = (flow.party(), dialog.call_id.clone(), dialog.local_tag.clone());
        flow.calls().0.lock().dialogs.insert(key.clone(), requests.clone());
        Self { flow, key, requests, left: CancellationToken::new() }
    }
}

impl Drop for Route {
    fn drop(&mut self) {
        self.left.cancel();
        let dialogs = &mut self.flow.calls().0.lock().dialogs;
        // The key may be taken again by now: by another flow of the core, or by the same call after it was resumed.
        if dialogs.get(&self.key).is_some_and(|listed| listed.same_channel(&self.requests)) {
            dialogs.remove(&self.key);
        }
    }
}
