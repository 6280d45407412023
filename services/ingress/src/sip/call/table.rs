//! The calls of this process, for the requests that do not come on a call's own flow.

use std::{collections::HashMap, sync::Arc};

use mcdata_sip::Incoming;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::sip::dialog_owners::DialogId;

/// A request beyond these is answered 500.
const MAX_WAITING_REQUESTS: usize = 8;

#[derive(Clone, Default)]
pub(super) struct CallTable(Arc<Mutex<HashMap<DialogId, mpsc::Sender<Incoming>>>>);

/// The right to hold one call in this process. Dropping it removes the call from the table.
pub(super) struct Entry {
    table: CallTable,
    pub(super) id: DialogId,
    sender: mpsc::Sender<Incoming>,
    requests: mpsc::Receiver<Incoming>,
    put_back: Option<Incoming>,
}

impl CallTable {
    /// Returns `None` if the call has an entry already.
    pub(super) fn enter(&self, id: DialogId) -> Option<Entry> {
        let mut calls = self.0.lock();
        (!calls.contains_key(&id)).then(|| self.add(&mut calls, id))
    }

    /// For a call that has just been set up. It displaces the entry of a request that came too early to find the call.
    pub(super) fn enter_new(&self, id: DialogId) -> Entry {
        self.add(&mut self.0.lock(), id)
    }

    /// Queues a request for its call. If there is none, it returns the request with a new entry.
    pub(super) fn deliver(&self, id: DialogId, incoming: Incoming) -> Option<(Entry, Incoming)> {
        let mut calls = self.0.lock();
        let Some(call) = calls.get(&id) else { return Some((self.add(&mut calls, id), incoming)) };
        drop(call.try_send(incoming));
        None
    }

    fn add(&self, calls: &mut HashMap<DialogId, mpsc::Sender<Incoming>>, id: DialogId) -> Entry {
        let (sender, requests) = mpsc::channel(MAX_WAITING_REQUESTS);
        calls.insert(id.clone(), sender.clone());
        Entry { table: self.clone(), id, sender, requests, put_back: None }
    }
}

impl Entry {
    pub(super) async fn next_request(&mut self) -> Option<Incoming> {
        self.requests.recv().await
    }

    /// Leaves a request for the call's next holder.
    pub(super) fn put_back(&mut self, incoming: Incoming) {
        self.put_back = Some(incoming);
    }

    /// Removes the call, and returns the requests that it has not taken.
    pub(super) fn close(mut self) -> Vec<Incoming> {
        let mut requests = std::mem::replace(&mut self.requests, mpsc::channel(1).1);
        let first = self.put_back.take();
        drop(self);
        first.into_iter().chain(std::iter::from_fn(|| requests.try_recv().ok())).collect()
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let mut calls = self.table.0.lock();
        if calls.get(&self.id).is_some_and(|listed| listed.same_channel(&self.sender)) {
            calls.remove(&self.id);
        }
    }
}
