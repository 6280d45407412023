//! What follows when a client has a letter, or never will. Lanes, hunts and mailboxes all end here.

use std::sync::Arc;

use mcdata_model::{Client, ClientId, FailureReason, Letter, UserId};

use super::{
    Mailbox, Op, Outcome, Output, Token,
    context::{Context, Hold},
    group::{self, Offered, Tell},
};

/// One of those whom a letter is for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Addressee {
    pub user: UserId,
    /// Absent for a held letter, and for a hunt as a whole.
    pub client: Option<ClientId>,
    /// The letter has failed for the user once it has failed for this many.
    pub client_count: u32,
    /// The name under which the letter was claimed for this addressee, if its failure ends that claim.
    pub(super) claim: Option<Token>,
}

impl Addressee {
    pub(super) fn of(mailbox: &Mailbox, client_count: u32) -> Self {
        let Mailbox { user, client } = mailbox.clone();
        Self { claim: Some(mailbox.token()), user, client, client_count }
    }

    /// A client that has a copy of a held letter. The original still waits, and counts as one more client.
    pub(super) fn of_copy(mailbox: &Mailbox, takers: u32) -> Self {
        Self { claim: None, ..Self::of(mailbox, takers + 1) }
    }

    /// A client that has refused a held letter, which is then held no longer. If it was the only taker, its answer
    /// stands for its user.
    pub(super) fn of_taker(client: Client, takers: u32) -> Self {
        let claim = Some(Token::of_client(&client.user, None));
        Self {
            user: client.user,
            client: Some(client.id),
            client_count: if takers > 1 { takers + 1 } else { 1 },
            claim,
        }
    }
}

pub(super) fn delivered(
    cx: &mut Context,
    letter: &Arc<Letter>,
    client: &Client,
    offered: Offered,
    hold: Hold,
) {
    cx.output(Output::Outcome(Outcome::Delivered(letter.clone(), client.user.clone())));
    if letter.for_peer {
        group::taken_by_peer(cx, letter, &hold);
    } else {
        group::heard(cx, letter, client, offered, &hold);
    }
    cx.release(hold);
}

/// The hold is released once the failure is on record, and then `afterwards` has been done. Other letters do not wait
/// for that.
pub(super) fn failed(
    cx: &mut Context,
    letter: &Arc<Letter>,
    addressee: Addressee,
    reason: FailureReason,
    afterwards: Vec<Op>,
    hold: Hold,
) {
    if let Some(id) = addressee.client.clone() {
        missed(cx, letter, Client { user: addressee.user.clone(), id }, reason, &hold);
    }
    // The claim ends before the sender hears of the failure, or what it then sends again would be dropped.
    let unclaim = unclaim(cx, letter, addressee.claim);
    cx.call_and_release(
        hold,
        vec![unclaim, vec![Op::RecordFailure { letter: letter.clone(), addressee, reason }], afterwards],
    );
}

/// Has a client told what is true, if the letter that has failed tells of a group's state.
pub(super) fn missed(
    cx: &mut Context,
    letter: &Arc<Letter>,
    client: Client,
    reason: FailureReason,
    hold: &Hold,
) {
    // A notice that has just failed is not sent again at once, or the two would never end.
    let tell = match (group::is_state_notice(letter), reason) {
        (false, _) => Tell::AtOnce,
        (true, FailureReason::MailboxFull) => Tell::AfterVisit,
        (true, _) => Tell::Later,
    };
    group::doubt(cx, letter, client, tell, hold);
}

pub(super) fn unclaim(cx: &Context, letter: &Arc<Letter>, claim: Option<Token>) -> Vec<Op> {
    let is_claimed = cx.now() < letter.accepted_at + letter.terms.duplicate_window;
    claim
        .filter(|_| is_claimed)
        .map(|client| Op::Unclaim { letter: letter.clone(), client })
        .into_iter()
        .collect()
}
