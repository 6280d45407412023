//! Sessions over gRPC: one Session stream for each leg.

mod bridge;
mod invitation;
mod join;
mod open;
mod tunnel;

pub(crate) use invitation::Invitations;
pub(crate) use join::InvitationClaims;
pub(crate) use open::SessionHandler;
