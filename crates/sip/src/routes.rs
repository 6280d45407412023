//! Where the messages that arrive on a socket go, if not to the application. A peer's address is part of
//! each key for requests, so no peer can acknowledge, cancel or end what is another's.

use std::{
    collections::{HashMap, VecDeque},
    net::SocketAddr,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, watch},
    time::Instant,
};
use tokio_util::sync::CancellationToken;

use crate::{Incoming, Method, Reply, Request, Response, Status, transaction::LIFETIME};

/// A branch, and the method, since a CANCEL has the branch of its INVITE.
pub(crate) type TransactionKey = (String, Method);
/// A peer, a Call-ID and a CSeq, which an INVITE shares with its ACK and its CANCEL.
pub(crate) type InviteKey = (SocketAddr, String, u32);
/// A peer, a Call-ID and the local tag.
pub(crate) type DialogKey = (SocketAddr, String, String);

#[derive(Clone, Default)]
pub(crate) struct InviteEvents {
    pub(crate) tag: String,
    pub(crate) cancelled: CancellationToken,
    pub(crate) acknowledged: CancellationToken,
}

/// Whoever adds a transaction, an INVITE or a dialog removes it on being dropped.
#[derive(Default)]
pub(crate) struct Tables {
    pub(crate) transactions: HashMap<TransactionKey, watch::Sender<Option<Response>>>,
    pub(crate) invites: HashMap<InviteKey, InviteEvents>,
    pub(crate) dialogs: HashMap<DialogKey, mpsc::Sender<Incoming>>,
    /// By the branch of the INVITE, for a final response that comes again.
    acks: HashMap<String, Bytes>,
    ack_expiry: VecDeque<(Instant, String)>,
}

impl Tables {
    pub(crate) fn has_no_call(&self) -> bool {
        self.invites.is_empty() && self.dialogs.is_empty()
    }

    /// Whether nothing that could arrive is being waited for.
    pub(crate) fn expects_nothing(&self) -> bool {
        let is_answered = |waiter: &watch::Sender<Option<Response>>| {
            waiter.borrow().as_ref().is_some_and(|response| response.status.is_final())
        };
        self.has_no_call() && self.transactions.values().all(is_answered)
    }
}

#[derive(Default)]
pub(crate) struct Routes(pub(crate) Mutex<Tables>);

pub(crate) fn invite_key(peer: SocketAddr, request: &Request) -> InviteKey {
    (peer, request.call_id.clone(), request.cseq)
}

impl Routes {
    /// Returns an ACK that is to be sent again.
    pub(crate) fn on_response(&self, response: Response) -> Option<Bytes> {
        let tables = self.0.lock();
        let key = (response.branch.clone(), response.cseq_method);
        let Some(waiter) = tables.transactions.get(&key) else {
            return tables
                .acks
                .get(&key.0)
                .filter(|_| key.1 == Method::Invite && response.status.is_final())
                .cloned();
        };
        // The first final response stands, whatever is reordered behind it.
        let is_undecided = waiter.borrow().as_ref().is_none_or(|earlier| !earlier.status.is_final());
        if is_undecided {
            waiter.send_replace(Some(response));
        }
        None
    }

    pub(crate) fn remember_ack(&self, branch: &str, ack: Bytes, now: Instant) {
        let tables = &mut *self.0.lock();
        while let Some((_, ended)) = tables.ack_expiry.pop_front_if(|(end, _)| *end <= now) {
            tables.acks.remove(&ended);
        }
        tables.acks.insert(branch.into(), ack);
        tables.ack_expiry.push_back((now + LIFETIME, branch.into()));
    }

    /// Returns the request if it is for the application.
    pub(crate) fn on_request(&self, mut incoming: Incoming) -> Option<Incoming> {
        let (request, peer) = (&incoming.request, incoming.flow.party());
        if matches!(request.method, Method::Ack | Method::Cancel) {
            let events = self.0.lock().invites.get(&invite_key(peer, request)).cloned();
            match (request.method, events) {
                (Method::Ack, Some(events)) => events.acknowledged.cancel(),
                (_, Some(events)) => {
                    incoming.responder.retag(&incoming.request, events.tag);
                    incoming.responder.send(&Reply::new(Status::OK));
                    events.cancelled.cancel();
                }
                (_, None) => incoming.responder.send(&Reply::new(Status::DOES_NOT_EXIST)),
            }
            return None;
        }
        let key = request.to.tag.clone().map(|tag| (peer, request.call_id.clone(), tag));
        let Some(dialog) = key.and_then(|key| self.0.lock().dialogs.get(&key).cloned()) else {
            return Some(incoming);
        };
        // One that does not fit is dropped, and so answered 500.
        drop(dialog.try_send(incoming));
        None
    }
}
