//! Sessions over SIP: the INVITE dialog of one client, joined to its leg at the media service.

mod bridge;
mod callee;
mod caller;
mod sdp;

pub(crate) use bridge::Calls;
pub(crate) use callee::Inviter;
pub(crate) use caller::InviteHandler;
