//! Sessions over SIP: the INVITE dialog of one client, joined to its leg at the media service.
//!
//! `caller` and `callee` set a call up, and a `bridge` runs it. The call of a session or a tunnel is not tied to this
//! process: the bridge saves it at the media service and lets go when the client leaves, and `calls` resumes it wherever
//! the client turns up.

mod bridge;
mod callee;
mod caller;
mod calls;
mod changes;
mod negotiation;
mod replies;
mod running;
mod sdp;
mod table;
mod whereabouts;

pub(crate) use callee::Inviter;
pub(crate) use caller::InviteHandler;
pub(crate) use calls::Calls;
pub(crate) use replies::CallReplies;
pub(crate) use running::CallContext;
pub(crate) use whereabouts::Locator;
