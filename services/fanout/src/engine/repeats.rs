//! Which clients a repeat is still for. It is a duplicate only for a client that has the letter or will get it.

use std::collections::HashSet;

use mcdata_model::{Letter, Recipient, Timestamp};

use super::{Claim, Repeat, Token};

/// The names under which a letter is claimed for these recipients.
pub(super) fn claimed<'a>(recipients: impl Iterator<Item = &'a Recipient>, hunt: bool) -> Vec<Token> {
    let mut tokens = Vec::new();
    for Recipient { user, clients, holds, .. } in recipients {
        if hunt {
            return vec![Token::HUNT];
        } else if *holds || clients.is_empty() {
            tokens.push(Token::of_client(user, None));
        } else {
            tokens.extend(clients.iter().map(|client| Token::of_client(user, Some(client))));
        }
    }
    tokens
}

/// Whether the client has had its copy of this held letter, or of an acceptance that this one repeats.
pub(super) fn has_taken(client: Token, letter: &Letter, repeat: &Repeat) -> bool {
    let is_repeated = |at: Timestamp| at + letter.terms.duplicate_window > letter.accepted_at;
    repeat.taken.iter().any(|(taker, at)| *taker == client && is_repeated(*at))
}

/// What has become of a letter's earlier acceptances.
pub(super) struct Earlier {
    pub(super) first_accepted_at: Timestamp,
    /// The clients that have it or will get it.
    covered: HashSet<Token>,
    /// A claim of format v1 has no time and no clients. It stands for each client but these, which have failed since.
    v1_exceptions: Option<HashSet<Token>>,
}

impl Earlier {
    /// `None` if this acceptance is the first.
    pub(super) fn of<'a>(
        acceptance: u64,
        claims: impl Iterator<Item = &'a Claim>,
        repeat: &Repeat,
    ) -> Option<Self> {
        let failures: HashSet<_> = repeat.failures.iter().copied().collect();
        let (mut covered, mut times) = (HashSet::new(), Vec::new());
        for Claim { clients, accepted_at, .. } in claims {
            times.push(*accepted_at);
            let unfailed = clients.iter().filter(|client| !failures.contains(&(**client, *accepted_at)));
            covered.extend(unfailed);
        }
        let v1_claim = repeat.v1_claim.filter(|claimed| *claimed != acceptance);
        let first_accepted_at = times.into_iter().chain(v1_claim.map(|_| Timestamp(1))).min()?;
        let v1_exceptions = v1_claim.map(|_| failures.iter().map(|(client, _)| *client).collect());
        Some(Self { first_accepted_at, covered, v1_exceptions })
    }

    /// Leaves in the list only those that need the letter.
    pub(super) fn leave_out(&self, recipients: &mut Vec<Recipient>, hunt: bool) {
        recipients.retain_mut(|Recipient { user, clients, holds, .. }| {
            if hunt {
                return self.is_due(Token::HUNT);
            }
            if !*holds && !clients.is_empty() {
                clients.retain(|client| self.is_due(Token::of_client(user, Some(client))));
                return !clients.is_empty();
            }
            // A held letter is held again if an expiry, an eviction or a refusal has ended it. Some client may have it
            // all the same, which `has_taken` finds out when that client's turn comes.
            self.is_due(Token::of_client(user, None))
        });
    }

    fn is_due(&self, client: Token) -> bool {
        !self.covered.contains(&client)
            && self.v1_exceptions.as_ref().is_none_or(|failed| failed.contains(&client))
    }
}
