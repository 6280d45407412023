//! Makes each client's idea of a group's emergency, imminent peril and alerts agree with the group's state.
//!
//! Many senders change the state, so no order of letters can keep an absent client right. States are compared instead:
//!
//! - A letter that changes the state goes to every affiliated client, itself or as a notice (`announcements`).
//! - After a client has heard indicators, the state is read again, and a difference is corrected (`checks`).
//! - A client that has missed such a letter, or has just affiliated, is told what is true (`catch_ups`).
//!
//! A correction is a letter like any other, so it is checked in turn. The last thing that a client hears is thus true.

mod announcements;
mod belief;
mod catch_ups;
mod checks;
mod notices;
mod state;

pub(super) use announcements::{Announcement, Announcements, confirm_request, taken_by_peer};
pub use belief::{Belief, Believed};
pub(super) use catch_ups::{CatchUps, Doubt, Tell, doubt};
pub(super) use checks::{Checks, Hearing, Offered, heard, note_own_letter};
pub(super) use notices::{can_be_overtaken, changes_state, is_state_notice};
pub use state::{GroupState, Mark, Scope, Subject};
