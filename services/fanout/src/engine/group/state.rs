//! A group's state, and how letters change it. Different senders' letters come in any order, and any of them twice,
//! so the one that was accepted last wins.

use std::collections::BTreeMap;

use mcdata_model::{GroupId, Indicators, Letter, Timestamp, UserId};

use super::notices::{can_be_overtaken, declaration, is_state_notice, told_by, told_of};

/// Beyond this, cancelled alerts and then the oldest are forgotten. They have been delivered all the same.
const MAX_ALERTS: usize = 128;

/// Whose state is meant.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Scope {
    pub group: GroupId,
    /// Set for a group that a peer controls. The peer keeps each user right, so there is a copy for each of our users:
    /// what the peer has last told that user. The user's clients are made to agree with the copy.
    pub user: Option<UserId>,
}

impl Scope {
    /// The state that the letter tells `user` of, if it tells of any.
    pub(in crate::engine) fn of(letter: &Letter, user: &UserId) -> Option<Self> {
        let group = letter
            .group
            .clone()
            .filter(|_| letter.indicators != Indicators::default() && !letter.for_peer)?;
        Some(Self { group, user: letter.peers_group.then(|| user.clone()) })
    }
}

/// Something that can be declared and cancelled in a group.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    Emergency,
    ImminentPeril,
    /// The alert that this user has raised.
    Alert(UserId),
}

/// The state of one subject.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Mark {
    /// Its version: when the letter that last declared or cancelled it was accepted. An older letter changes nothing.
    pub at: Timestamp,
    /// What to tell a member. Absent unless it is declared.
    pub notice: Option<Letter>,
    pub cancelled_by: Option<UserId>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct GroupState {
    pub emergency: Mark,
    /// One that is declared during an emergency is not in force. It stands afterwards only if the emergency turns out
    /// to have been cancelled before it.
    pub imminent_peril: Mark,
    pub alerts: BTreeMap<UserId, Mark>,
}

impl GroupState {
    /// Returns whether this letter is what started or ended something, which all members must then hear.
    pub fn apply(&mut self, letter: &Letter) -> bool {
        let mut is_news = false;
        for (subject, is_declared) in told_by(letter) {
            is_news |= match &subject {
                Subject::Emergency => {
                    let ends_peril = is_declared || self.emergency.notice.is_some();
                    if ends_peril && letter.accepted_at >= self.emergency.at.max(self.imminent_peril.at) {
                        self.imminent_peril = Mark { at: letter.accepted_at, ..Mark::default() };
                    }
                    self.emergency.set(letter, &subject, is_declared)
                }
                Subject::ImminentPeril => {
                    self.imminent_peril.set(letter, &subject, is_declared) && self.emergency.notice.is_none()
                }
                Subject::Alert(user) => {
                    let mark = self.alerts.entry(user.clone()).or_default();
                    // A repeated alert replaces the one before, since it may have a newer location.
                    mark.notice.take_if(|_| mark.at <= letter.accepted_at);
                    mark.set(letter, &subject, is_declared)
                }
            };
        }
        if self.alerts.len() > MAX_ALERTS {
            let least = self.alerts.iter().min_by_key(|(_, mark)| (mark.notice.is_some(), mark.at));
            least.map(|(user, _)| user.clone()).into_iter().for_each(|user| drop(self.alerts.remove(&user)));
        }
        is_news
    }

    /// The subjects that are in force.
    pub fn in_force(&self) -> impl Iterator<Item = Subject> {
        let alerts = self.alerts.keys().cloned().map(Subject::Alert);
        [Subject::Emergency, Subject::ImminentPeril]
            .into_iter()
            .chain(alerts)
            .filter(|subject| self.is_in_force(subject))
    }

    pub fn is_in_force(&self, subject: &Subject) -> bool {
        let is_replaced = *subject == Subject::ImminentPeril && self.emergency.notice.is_some();
        self.mark(subject).is_some_and(|mark| mark.notice.is_some()) && !is_replaced
    }

    pub(super) fn mark(&self, subject: &Subject) -> Option<&Mark> {
        match subject {
            Subject::Emergency => Some(&self.emergency),
            Subject::ImminentPeril => Some(&self.imminent_peril),
            Subject::Alert(user) => self.alerts.get(user),
        }
    }

    /// When the subject last changed. Emergency and imminent peril affect each other, so they share a version.
    pub(super) fn version(&self, subject: &Subject) -> Timestamp {
        match subject {
            Subject::Emergency | Subject::ImminentPeril => self.emergency.at.max(self.imminent_peril.at),
            Subject::Alert(user) => self.alerts.get(user).map_or(Timestamp(0), |mark| mark.at),
        }
    }

    /// Whether the state can show what has become of a subject since `version`. A group of ours forgets nothing that is
    /// in force, except alerts beyond its bound. The copy of a peer's state may have expired, or may never have been made.
    pub(super) fn can_tell_of(&self, subject: &Subject, version: Timestamp, is_copy: bool) -> bool {
        let may_have_forgotten =
            is_copy || (matches!(subject, Subject::Alert(_)) && self.alerts.len() >= MAX_ALERTS);
        !may_have_forgotten || self.version(subject) >= version
    }

    /// Whether the state knows of the letter, and says the opposite of it about the subject.
    fn contradicts(&self, letter: &Letter, subject: &Subject, is_declared: bool) -> bool {
        self.version(subject) >= told_of(letter) && self.is_in_force(subject) != is_declared
    }

    /// Whether the letter has nothing to tell but what is no longer so. Content, and a user's own declaration, are
    /// delivered however late they are.
    pub(in crate::engine) fn has_overtaken(&self, letter: &Letter) -> bool {
        let is_stale = |(subject, is_declared): (Subject, bool)| {
            (!is_declared || is_state_notice(letter)) && self.contradicts(letter, &subject, is_declared)
        };
        can_be_overtaken(letter) && told_by(letter).any(is_stale)
    }

    /// The subject that a client must be told of, now that it has heard this of `subject`.
    pub(super) fn correction(
        &self,
        letter: &Letter,
        subject: &Subject,
        is_declared: bool,
    ) -> Option<Subject> {
        match subject {
            // A client that did not know of the emergency would keep the imminent peril after its end.
            Subject::ImminentPeril if self.is_in_force(&Subject::Emergency) => Some(Subject::Emergency),
            Subject::Emergency if !is_declared && self.is_in_force(&Subject::ImminentPeril) => {
                Some(Subject::ImminentPeril)
            }
            _ => self.contradicts(letter, subject, is_declared).then(|| subject.clone()),
        }
    }
}

impl Mark {
    /// Returns whether the letter is the one that started the subject, or has ended it.
    fn set(&mut self, letter: &Letter, subject: &Subject, is_declared: bool) -> bool {
        let declaration = is_declared.then(|| declaration(letter, subject));
        let (id, is_latest) =
            (declaration.as_ref().map(|notice| notice.id.clone()), letter.accepted_at >= self.at);
        if is_latest {
            let notice = declaration.map(|notice| self.notice.take().unwrap_or(notice));
            *self = Self {
                at: letter.accepted_at,
                cancelled_by: (!is_declared).then(|| letter.sender.clone()),
                notice,
            };
        }
        if is_declared { self.notice.as_ref().map(|notice| &notice.id) == id.as_ref() } else { is_latest }
    }
}

#[cfg(test)]
mod tests {
    use mcdata_model::LetterId;

    use super::*;

    const EMERGENCY: Indicators =
        Indicators { emergency: Some(true), imminent_peril: None, alert: Some(false) };
    const CANCEL: Indicators = Indicators { emergency: Some(false), imminent_peril: None, alert: None };
    const PERIL: Indicators = Indicators { emergency: None, imminent_peril: Some(true), alert: None };
    const ALERT: Indicators = Indicators { emergency: None, imminent_peril: None, alert: Some(true) };

    fn letter(sender: &str, at: u64, indicators: Indicators) -> Letter {
        let id = LetterId::new(format!("{sender}{at}"));
        Letter { accepted_at: Timestamp(at), indicators, ..Letter::new(id, UserId::new(sender)) }
    }

    /// Who declared what is in force.
    fn after(letters: &[&Letter]) -> Vec<String> {
        let mut state = GroupState::default();
        letters.iter().for_each(|letter| _ = state.apply(letter));
        state
            .in_force()
            .map(|subject| state.mark(&subject).unwrap().notice.as_ref().unwrap().sender.to_string())
            .collect()
    }

    #[test]
    fn the_letter_accepted_last_wins_in_whatever_order_they_come() {
        let (first, cancel, second) =
            (letter("a", 1, EMERGENCY), letter("b", 2, CANCEL), letter("c", 3, EMERGENCY));
        assert!(after(&[&first, &cancel, &first]).is_empty());
        assert_eq!(after(&[&first, &second, &cancel]).len(), 1);
        assert_eq!(after(&[&cancel, &second, &first]), ["c"]);
    }

    #[test]
    fn an_emergency_replaces_an_imminent_peril_for_good() {
        let [peril, emergency, later_peril, cancel] =
            [("a", 1, PERIL), ("b", 2, EMERGENCY), ("c", 3, PERIL), ("d", 4, CANCEL)]
                .map(|(who, at, flags)| letter(who, at, flags));
        assert_eq!(after(&[&peril]), ["a"]);
        assert_eq!(after(&[&peril, &emergency, &later_peril]), ["b"]);
        assert!(after(&[&peril, &emergency, &later_peril, &cancel]).is_empty());
    }

    #[test]
    fn an_imminent_peril_stands_when_the_cancellation_before_it_comes_late() {
        let (emergency, cancel, peril) =
            (letter("a", 1, EMERGENCY), letter("b", 2, CANCEL), letter("c", 3, PERIL));
        assert_eq!(after(&[&emergency, &peril, &cancel]), ["c"]);
    }

    #[test]
    fn only_the_letter_that_starts_an_emergency_is_news_even_when_replayed() {
        let mut state = GroupState::default();
        let (first, second) = (letter("a", 1, EMERGENCY), letter("b", 2, EMERGENCY));
        assert_eq!(
            [&first, &first, &second, &first].map(|letter| state.apply(letter)),
            [true, true, false, true]
        );
    }

    #[test]
    fn an_emergency_message_without_an_alert_leaves_the_alert_standing() {
        assert_eq!(after(&[&letter("a", 1, ALERT), &letter("a", 2, EMERGENCY)]), ["a", "a"]);
    }

    #[test]
    fn the_oldest_alert_makes_room() {
        let alerts: Vec<_> = (0..=MAX_ALERTS).map(|n| letter(&format!("u{n:03}"), n as u64, ALERT)).collect();
        let kept = after(&alerts.iter().collect::<Vec<_>>());
        assert_eq!((kept.len(), kept[0].as_str()), (MAX_ALERTS, "u001"));
    }

    #[test]
    fn what_may_have_been_forgotten_is_not_taken_for_cancelled() {
        let (mut state, first) = (GroupState::default(), Subject::Alert(UserId::new("u1")));
        assert!(state.can_tell_of(&first, Timestamp(1), false));
        assert!(!state.can_tell_of(&Subject::Emergency, Timestamp(1), true));
        (1..=MAX_ALERTS + 1).for_each(|n| _ = state.apply(&letter(&format!("u{n}"), n as u64, ALERT)));
        assert!(!state.can_tell_of(&first, Timestamp(1), false));
        assert!(state.can_tell_of(&Subject::Alert(UserId::new("u2")), Timestamp(2), true));
    }
}
