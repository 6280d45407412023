//! Who gets an alias (TS 24.282 22.2.2.3.3).

use std::collections::HashSet;

use mcdata_proto::internal::{AdmitAliasResponse, Holder};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Granted,
    TakenOver,
    Full,
    Forbidden,
}

impl Outcome {
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Granted => "granted",
            Self::TakenOver => "taken_over",
            Self::Full => "full",
            Self::Forbidden => "forbidden",
        }
    }
}

/// The cap counts users, so a holder's second client needs no place. A take-over displaces the user who has
/// held the alias longest.
pub(super) fn hold(
    list: &mut Vec<Holder>,
    asker: &Holder,
    terms: AdmitAliasResponse,
    take_over: bool,
) -> Outcome {
    if list.contains(asker) {
        return Outcome::Granted;
    }
    let is_full = |list: &[Holder]| {
        let users: HashSet<_> = list.iter().map(|holder| &holder.user).collect();
        !users.contains(&asker.user) && users.len() >= terms.max_holders as usize
    };
    let outcome = match (is_full(list), take_over && terms.may_take_over) {
        (false, _) => Outcome::Granted,
        (true, true) => Outcome::TakenOver,
        (true, false) => return Outcome::Full,
    };
    // More than once only if the cap has been lowered.
    while let Some(loser) = list.first().filter(|_| is_full(list)).map(|first| first.user.clone()) {
        list.retain(|holder| holder.user != loser);
    }
    list.retain(|holder| (&holder.user, &holder.client) != (&asker.user, &asker.client));
    list.push(asker.clone());
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cap_counts_users_and_a_take_over_displaces_the_earliest() {
        let mut list = Vec::new();
        let mut ask = |user: &str, client: &str, may_take_over, take_over| {
            let asker = Holder { user: user.into(), client: client.into(), log_on: 1 };
            hold(&mut list, &asker, AdmitAliasResponse { max_holders: 2, may_take_over }, take_over)
        };
        for (user, client) in [("a", "1"), ("b", "1"), ("a", "2"), ("a", "1")] {
            assert_eq!(ask(user, client, true, true), Outcome::Granted);
        }
        assert_eq!(ask("c", "1", true, false), Outcome::Full);
        assert_eq!(ask("c", "1", false, true), Outcome::Full);
        assert_eq!(ask("c", "1", true, true), Outcome::TakenOver);
        assert_eq!(list.iter().map(|holder| &holder.user).collect::<Vec<_>>(), ["b", "c"]);
    }
}
