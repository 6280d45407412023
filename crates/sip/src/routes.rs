//! Where the messages that arrive on a socket go, if not to the application. A peer's address is part of
//! each key for requests, so no peer can acknowledge, cancel or end what is another's.

use std::{collections::HashMap, net::SocketAddr};

use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;

use crate::{
    Incoming, Method, Reply, Request, Response, Status,
    sent_invites::{Acknowledgement, SentInvites, answerer},
};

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
    pub(crate) sent_invites: SentInvites,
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
    /// Returns the ACK for a response that no transaction takes.
    pub(crate) fn on_response(&self, response: Response) -> Option<Acknowledgement> {
        let mut tables = self.0.lock();
        let needs_ack = response.cseq_method == Method::Invite && response.status.is_final();
        if let Some(waiter) = tables.transactions.get(&(response.branch.clone(), response.cseq_method)) {
            // The first final response stands, whatever is reordered behind it.
            let decided = waiter.borrow().clone().filter(|earlier| earlier.status.is_final());
            match decided {
                None => {
                    waiter.send_replace(Some(response));
                    return None;
                }
                // The transaction is about to acknowledge it.
                Some(first) if needs_ack && answerer(&first) == answerer(&response) => return None,
                Some(_) => {}
            }
        }
        needs_ack.then(|| tables.sent_invites.acknowledge(&response))?
    }

    /// Returns the request if it is for the application. That includes one within a call that is on another flow.
    pub(crate) fn on_request(&self, mut incoming: Incoming) -> Option<Incoming> {
        let (request, peer) = (&incoming.request, incoming.flow.party());
        let refers_to_invite = matches!(request.method, Method::Ack | Method::Cancel);
        let invite = refers_to_invite.then(|| self.0.lock().invites.get(&invite_key(peer, request)).cloned());
        let invite = invite.flatten();
        if request.method == Method::Cancel {
            let Some(events) = invite else {
                incoming.responder.send(&Reply::new(Status::DOES_NOT_EXIST));
                return None;
            };
            incoming.responder.retag(&incoming.request, events.tag);
            incoming.responder.send(&Reply::new(Status::OK));
            events.cancelled.cancel();
            return None;
        }
        invite.iter().for_each(|events| events.acknowledged.cancel());
        let key = request.to.tag.clone().map(|tag| (peer, request.call_id.clone(), tag));
        let Some(dialog) = key.and_then(|key| self.0.lock().dialogs.get(&key).cloned()) else {
            return invite.is_none().then_some(incoming);
        };
        // One that does not fit is dropped, and so answered 500.
        drop(dialog.try_send(incoming));
        None
    }
}
