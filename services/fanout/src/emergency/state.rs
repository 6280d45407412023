//! How letters change a group's state. Different senders' letters reach this in any order, and any of them
//! twice, so the one that was accepted last wins.

use mcdata_proto::internal::{GroupState, Indicators, Letter, Mark, Notice, NoticeKind, letter::Content};

/// Beyond this, cancelled alerts and then the oldest are forgotten. They have been delivered all the same.
const MAX_ALERTS: usize = 128;
/// A longer location report is delivered, but not kept for those who affiliate later.
const MAX_KEPT_ATTACHMENT_BYTES: usize = 4096;

pub(super) fn is_affected_by(letter: &Letter) -> bool {
    let is_from_a_user = letter
        .notice()
        .is_none_or(|notice| matches!(notice.kind(), NoticeKind::Request | NoticeKind::Session));
    is_from_a_user
        && !letter.group.is_empty()
        && !letter.peers_group
        && !letter.is_redelivery()
        && letter.indicators() != Indicators::default()
}

/// Returns whether this letter is what started or ended something.
pub(super) fn apply(state: &mut GroupState, letter: &Letter) -> bool {
    let (flags, none) = (letter.indicators(), Indicators::default());
    let mut is_news = false;
    if let Some(active) = flags.emergency {
        is_news |= set(
            state.emergency.get_or_insert_default(),
            letter,
            active.then_some(Indicators { emergency: Some(true), alert: Some(false), ..none }),
        );
    }
    // An emergency replaces an imminent peril, and none can start during it.
    if let Some(emergency) = state.emergency.as_ref().filter(|mark| mark.notice.is_some()) {
        state.imminent_peril = Some(Mark { at: emergency.at, notice: None });
    } else if let Some(active) = flags.imminent_peril {
        let shown = active.then_some(Indicators { imminent_peril: Some(true), ..none });
        is_news |= set(state.imminent_peril.get_or_insert_default(), letter, shown);
    }
    if flags.alert() || flags.cancels_alert() {
        let other = letter
            .notice()
            .map(|notice| &notice.originated_by)
            .filter(|user| !flags.alert() && !user.is_empty());
        let mark = state.alerts.entry(other.unwrap_or(&letter.sender).clone()).or_default();
        // A repeated alert replaces the one before, since it may have a newer location.
        if mark.at <= letter.accepted_at {
            mark.notice = None;
        }
        is_news |= set(mark, letter, flags.alert().then_some(Indicators { alert: Some(true), ..none }));
        if state.alerts.len() > MAX_ALERTS {
            let least = state
                .alerts
                .iter()
                .min_by_key(|(_, mark)| (mark.notice.is_some(), mark.at))
                .map(|(user, _)| user.clone());
            state.alerts.remove(&least.unwrap_or_default());
        }
    }
    is_news
}

/// Makes the mark active, to be told to members with the indicators `shown`, or clears it.
fn set(mark: &mut Mark, letter: &Letter, shown: Option<Indicators>) -> bool {
    if letter.accepted_at < mark.at {
        return false;
    }
    mark.at = letter.accepted_at;
    let Some(indicators) = shown else {
        mark.notice = None;
        return true;
    };
    let mut told = Letter { indicators: Some(indicators), ..notice(letter, NoticeKind::State) };
    told.attachments.retain(|part| indicators.alert() && part.content.len() <= MAX_KEPT_ATTACHMENT_BYTES);
    let id = told.id.clone();
    mark.notice.get_or_insert(told).id == id
}

/// What a member who affiliates now must be told.
pub(super) fn notices(state: &GroupState) -> impl Iterator<Item = &Letter> {
    state
        .emergency
        .iter()
        .chain(&state.imminent_peril)
        .chain(state.alerts.values())
        .filter_map(|mark| mark.notice.as_ref())
}

/// A letter with the indicators of `cause` and none of its short data.
pub(super) fn notice(cause: &Letter, kind: NoticeKind) -> Letter {
    let originated_by = cause.notice().map(|notice| notice.originated_by.clone()).unwrap_or_default();
    let shows_location = kind == NoticeKind::State && cause.indicators().alert();
    Letter {
        id: Letter::id_from([cause.id.as_bytes(), kind.as_str_name().as_bytes()]),
        content: Some(Content::Notice(Notice { kind: kind.into(), originated_by, as_of: 0 })),
        message_id: Default::default(),
        attachments: cause
            .attachments
            .iter()
            .filter(|part| shows_location && part.is_location())
            .cloned()
            .collect(),
        ..cause.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EMERGENCY: Indicators =
        Indicators { emergency: Some(true), imminent_peril: None, alert: Some(false) };
    const CANCEL: Indicators = Indicators { emergency: Some(false), imminent_peril: None, alert: None };
    const PERIL: Indicators = Indicators { emergency: None, imminent_peril: Some(true), alert: None };
    const ALERT: Indicators = Indicators { emergency: None, imminent_peril: None, alert: Some(true) };

    fn letter(sender: &str, accepted_at: u64, indicators: Indicators) -> Letter {
        let id = format!("{sender}{accepted_at}");
        Letter { id, sender: sender.into(), accepted_at, indicators: Some(indicators), ..Letter::default() }
    }

    fn after(letters: &[&Letter]) -> Vec<String> {
        let mut state = GroupState::default();
        letters.iter().for_each(|letter| _ = apply(&mut state, letter));
        notices(&state).map(|notice| notice.sender.clone()).collect()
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
    fn only_the_letter_that_starts_an_emergency_is_news_even_when_replayed() {
        let mut state = GroupState::default();
        let (first, second) = (letter("a", 1, EMERGENCY), letter("b", 2, EMERGENCY));
        assert_eq!([&first, &first, &second].map(|letter| apply(&mut state, letter)), [true, true, false]);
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
}
