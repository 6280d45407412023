//! Which clients a repeat is still for. It is a duplicate only for a client that has the letter or will get it.

use std::collections::{HashMap, HashSet};

use mcdata_model::{Recipient, Timestamp};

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

/// What has become of a letter's earlier acceptances.
pub(super) struct Earlier {
    pub(super) first_accepted_at: Timestamp,
    /// By client: the times of the acceptances that it has or will get.
    covered: HashMap<Token, Vec<Timestamp>>,
    failures: HashSet<(Token, Timestamp)>,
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
        let (mut covered, mut times) = (HashMap::<_, Vec<_>>::new(), Vec::new());
        for Claim { clients, accepted_at, .. } in claims {
            times.push(*accepted_at);
            let unfailed = clients.iter().filter(|client| !failures.contains(&(**client, *accepted_at)));
            unfailed.for_each(|client| covered.entry(*client).or_default().push(*accepted_at));
        }
        let v1_claim = repeat.v1_claim.filter(|claimed| *claimed != acceptance);
        let first_accepted_at = times.into_iter().chain(v1_claim.map(|_| Timestamp(1))).min()?;
        let v1_exceptions = v1_claim.map(|_| failures.iter().map(|(client, _)| *client).collect());
        Some(Self { first_accepted_at, covered, failures, v1_exceptions })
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
            // A held letter is due again if it has failed as a whole. So it is if a refusal has ended it, and each of the
            // user's clients has refused it or lost its copy.
            let has_refused =
                |client, at| self.failures.contains(&(Token::of_client(user, Some(client)), at));
            let has_lost = |client, at| self.failures.contains(&(Token::of_copy(user, client), at));
            let all_refused = |at: &Timestamp| {
                clients.iter().any(|client| has_refused(client, *at))
                    && clients.iter().all(|client| has_refused(client, *at) || has_lost(client, *at))
            };
            let held = Token::of_client(user, None);
            self.is_due(held) || self.covered.get(&held).is_some_and(|times| times.iter().all(all_refused))
        });
    }

    fn is_due(&self, client: Token) -> bool {
        !self.covered.contains_key(&client)
            && self.v1_exceptions.as_ref().is_none_or(|failed| failed.contains(&client))
    }
}
