//! Changes to the priority of a session, as they pass between a leg and the media service.

use mcdata_model::{Caller, Proposal};
use mcdata_proto::internal::{ChangeRequest, Rejection};

/// Returns the signal that asks for a change. It is from the leg's own client, unless a peer passes on that of `user`.
pub(crate) fn change_request(proposal: &Proposal, user: Option<&Caller>) -> ChangeRequest {
    ChangeRequest {
        facts: Some(proposal.request.to_submission(user, "")),
        attachments: proposal.parts.iter().map(Into::into).collect(),
        media: None,
    }
}

/// Returns the answer to a change of a kind that only a later version knows.
pub(crate) fn unknown_change() -> Rejection {
    Rejection::new(501, "the change is of an unknown kind")
}
