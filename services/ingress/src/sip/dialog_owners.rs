//! Whose each call and subscription is, so that any process can serve a request within one.
//!
//! The server's tag is random and is told to the client alone. So a request that has a dialog's Call-ID and both its
//! tags is that client's, whichever flow it comes on.

use std::time::Duration;

use mcdata_contracts::keys;
use mcdata_platform::store::{Change, Store, StoreError};
use mcdata_proto::internal::{DialogOwner, SipDialog};
use mcdata_sip::{Dialog, Request, is_random_token};

/// What names a dialog (RFC 3261 section 12). It has no `Debug`, as it is a credential.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct DialogId {
    call_id: String,
    local_tag: String,
    remote_tag: Option<String>,
}

impl DialogId {
    /// Returns `None` unless the request's To tag could be one of this server's.
    pub(super) fn of_request(request: &Request) -> Option<Self> {
        let local_tag = request.to.tag.as_ref().filter(|tag| is_random_token(tag))?.clone();
        Some(Self { call_id: request.call_id.clone(), local_tag, remote_tag: request.from.tag.clone() })
    }

    pub(super) fn of_stored(SipDialog { call_id, local_tag, remote_tag, .. }: &SipDialog) -> Self {
        Self { call_id: call_id.clone(), local_tag: local_tag.clone(), remote_tag: remote_tag.clone() }
    }
}

/// The index in the store.
#[derive(Clone)]
pub(crate) struct DialogOwners(Store);

impl DialogOwners {
    pub(crate) fn new(store: &Store) -> Self {
        Self(store.clone())
    }

    /// `owner` needs nothing that is in `id`.
    pub(super) async fn put(
        &self,
        id: &DialogId,
        owner: DialogOwner,
        lifetime: Duration,
    ) -> Result<(), StoreError> {
        let owner = DialogOwner { call_id: id.call_id.clone(), remote_tag: id.remote_tag.clone(), ..owner };
        self.0.put(&keys::ingress::dialog(&id.local_tag), &owner, lifetime).await
    }

    pub(super) async fn find(&self, id: &DialogId) -> Result<Option<DialogOwner>, StoreError> {
        let owner = self.0.get(&keys::ingress::dialog(&id.local_tag)).await?;
        Ok(owner.filter(|owner| owner.call_id == id.call_id && owner.remote_tag == id.remote_tag))
    }

    /// An entry that an outage leaves behind leads to nothing, and runs out.
    pub(super) async fn remove(&self, id: &DialogId) {
        let _ = self.0.update(&keys::ingress::dialog(&id.local_tag), |_| (Change::Delete, ())).await;
    }
}

pub(super) fn stored(
    Dialog { call_id, local_uri, local_tag, remote_uri, remote_tag, target, routes, cseq }: Dialog,
) -> SipDialog {
    SipDialog { call_id, local_uri, local_tag, remote_uri, remote_tag, target, routes, cseq }
}

pub(super) fn restored(
    SipDialog { call_id, local_uri, local_tag, remote_uri, remote_tag, target, routes, cseq }: SipDialog,
) -> Dialog {
    Dialog { call_id, local_uri, local_tag, remote_uri, remote_tag, target, routes, cseq }
}
