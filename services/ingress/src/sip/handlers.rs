//! Which handler a request is for, and the answers that need none.

use mcdata_model::Proposal;
use mcdata_proto::api::Denial;
use mcdata_sip::{ACCEPTED_CODINGS, Method, Reply, Request, Status};

use super::{
    log_on::LogOnHandler,
    message::MessageHandler,
    peer::PeerHandler,
    publish::PublishHandler,
    subscribe::SubscribeHandler,
    transaction::{SipTicket, Transaction},
};

const ALLOW: &str = "REGISTER, PUBLISH, SUBSCRIBE, MESSAGE, INVITE, ACK, CANCEL, BYE, UPDATE, INFO, OPTIONS";
const EVENTS: &str = "presence, poc-settings";
const SUPPORTED: [&str; 5] = ["outbound", "path", "pref", "resource-priority", "timer"];

/// The handlers of every request but INVITE.
pub(crate) struct Handlers {
    message: MessageHandler,
    log_on: LogOnHandler,
    publish: PublishHandler,
    subscribe: SubscribeHandler,
    peer: PeerHandler,
}

impl Handlers {
    pub(crate) fn new(
        message: MessageHandler,
        log_on: LogOnHandler,
        publish: PublishHandler,
        subscribe: SubscribeHandler,
        peer: PeerHandler,
    ) -> Self {
        Self { message, log_on, publish, subscribe, peer }
    }

    /// Handles a request. `proposal` is what a MESSAGE asks for.
    pub(crate) async fn handle(
        &self,
        transaction: &mut Transaction,
        proposal: Option<Result<Proposal, Denial>>,
        ticket: SipTicket,
    ) -> Result<Reply, Denial> {
        if let Some(proposal) = proposal {
            return self.message.handle(transaction, proposal, ticket).await;
        }
        ticket.wait().await;
        if let Some(origin) = transaction.origin.clone()
            && let (Some(peer_role), Some(caller)) = (origin.peer_role(), origin.remote_caller())
        {
            return Box::pin(self.peer.handle(transaction, peer_role, caller)).await;
        }
        // These are boxed, so that the task of a MESSAGE has no space reserved for them.
        match (transaction.request.method, transaction.request.token("Event").as_deref()) {
            (Method::Register, _) => Box::pin(self.log_on.on_register(transaction)).await,
            (Method::Publish, Some("poc-settings")) => Box::pin(self.log_on.on_settings(transaction)).await,
            (Method::Publish, Some("presence")) => Box::pin(self.publish.handle(transaction)).await,
            (Method::Subscribe, Some("presence")) => Box::pin(self.subscribe.handle(transaction)).await,
            _ => Ok(Reply::new(Status::BAD_EVENT).header("Allow-Events", EVENTS)),
        }
    }
}

/// Returns the answer to a request that needs no state and no log-on.
pub(crate) fn answer_at_once(request: &Request) -> Option<Reply> {
    let with_allow = |status| Reply::new(status).header("Allow", ALLOW);
    let mut unsupported = request.list("Require");
    unsupported.retain(|option| !SUPPORTED.contains(&option.as_str()));
    match request.method {
        Method::Unknown => Some(with_allow(Status::NOT_IMPLEMENTED)),
        // What belongs to a dialog that exists has gone to that dialog.
        Method::Ack | Method::Cancel | Method::Bye | Method::Notify | Method::Info | Method::Update => {
            Some(Reply::new(Status::DOES_NOT_EXIST))
        }
        Method::Invite if request.to.tag.is_some() => Some(Reply::new(Status::DOES_NOT_EXIST)),
        Method::Prack | Method::Refer => Some(with_allow(Status::METHOD_NOT_ALLOWED)),
        _ if !unsupported.is_empty() => {
            Some(Reply::new(Status::BAD_EXTENSION).header("Unsupported", unsupported.join(", ")))
        }
        Method::Options => Some(
            with_allow(Status::OK)
                .header("Accept-Encoding", ACCEPTED_CODINGS)
                .header("Allow-Events", EVENTS)
                .header("Supported", SUPPORTED.join(", ")),
        ),
        Method::Register | Method::Publish | Method::Subscribe | Method::Message | Method::Invite => None,
    }
}
