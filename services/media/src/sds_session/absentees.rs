//! The members of a group session whom an invitation did not reach, and when to invite them again.

use std::collections::{HashMap, VecDeque};

use mcdata_model::{Binding, Bindings, Client, Timestamp};

/// A client that has missed this many invitations gets no more, unless it affiliates anew.
const MAX_INVITATIONS: u8 = 5;
/// One check reads the bindings of this many. A larger group takes several checks.
const MAX_PER_CHECK: usize = 512;

/// An invitation that was neither accepted nor refused, or a call that was lost.
pub(super) struct Missed {
    pub(super) client: Client,
    /// Where it was sent. `None` if any binding is worth a try.
    pub(super) binding: Option<Binding>,
}

/// It holds each member of the roster at most once.
#[derive(Default)]
pub(super) struct Absentees {
    /// The one that was checked longest ago is first.
    waiting: VecDeque<Missed>,
    misses: HashMap<Client, u8>,
}

impl Absentees {
    pub(super) fn add(&mut self, missed: Missed) {
        let misses = self.misses.entry(missed.client.clone()).or_default();
        *misses = misses.saturating_add(1);
        if *misses < MAX_INVITATIONS {
            self.waiting.push_back(missed);
        }
    }

    /// Forgets those that no longer belong in the session.
    pub(super) fn retain(&mut self, belongs: impl Fn(&Client) -> bool) {
        self.waiting.retain(|missed| belongs(&missed.client));
        self.misses.retain(|client, _| belongs(client));
    }

    /// The clients to check next.
    pub(super) fn due(&self) -> impl Iterator<Item = &Client> {
        self.waiting.iter().take(MAX_PER_CHECK).map(|missed| &missed.client)
    }

    /// Given the bindings of the user of each client that is due, removes and returns the clients whose own binding
    /// has changed. Only a request from the client changes it, so such a client can be reached again.
    pub(super) fn take_returned(&mut self, of_users: Vec<Option<Bindings>>, now: Timestamp) -> Vec<Client> {
        let mut returned = Vec::new();
        for bindings in of_users {
            let Some(missed) = self.waiting.pop_front() else { break };
            let current = bindings.as_ref().and_then(|all| all.of_client(missed.client.id.as_str(), now));
            // The rest of a binding also changes when a connection closes.
            if current.is_some()
                && current.map(Binding::route_hint) != missed.binding.as_ref().map(Binding::route_hint)
            {
                returned.push(missed.client);
            } else {
                self.waiting.push_back(missed);
            }
        }
        returned
    }
}

#[cfg(test)]
mod tests {
    use mcdata_model::{ClientId, UserId};

    use super::*;

    fn binding(attachment: u64) -> Binding {
        Binding { client: "c".into(), attachment, expires_at: 10, ..Binding::default() }
    }

    fn missed(user: usize) -> Missed {
        let client = Client { user: UserId::new(user.to_string()), id: ClientId::new("c") };
        Missed { client, binding: Some(binding(0)) }
    }

    /// How many return from one check that finds every client at this attachment.
    fn check(absentees: &mut Absentees, attachment: u64, now: u64) -> usize {
        let found = absentees.due().map(|_| Some(Bindings { clients: vec![binding(attachment)] })).collect();
        absentees.take_returned(found, Timestamp(now)).len()
    }

    #[test]
    fn a_client_returns_once_for_each_miss_when_it_has_another_live_binding() {
        let mut absentees = Absentees::default();
        for expected in [1, 1, 1, 1, 0] {
            absentees.add(missed(0));
            let returns = [(0, 0), (1, 10), (1, 0), (1, 0)].map(|(at, now)| check(&mut absentees, at, now));
            assert_eq!(returns, [0, 0, expected, 0]);
        }
    }

    #[test]
    fn a_large_group_is_checked_in_turn() {
        let mut absentees = Absentees::default();
        (0..=MAX_PER_CHECK).for_each(|user| absentees.add(missed(user)));
        assert_eq!(absentees.due().count(), MAX_PER_CHECK);
        check(&mut absentees, 0, 0);
        assert_eq!(absentees.due().next(), Some(&missed(MAX_PER_CHECK).client));
    }
}
