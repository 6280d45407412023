//! What sessions have in common on either API: the way to the media service, and the life of a leg.

mod change;
mod kind;
mod legs;
mod media;
mod particulars;

pub(crate) use change::{change_request, unknown_change};
pub(crate) use kind::{kind_of, usage_of};
pub(crate) use legs::{BINDING_CHECK_INTERVAL, Legs, logged_off, server_stopping};
pub(crate) use media::{MediaClient, MediaPool, media_lost};
pub(crate) use particulars::check_particulars;
