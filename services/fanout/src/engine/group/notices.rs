//! What a letter's indicators tell, and the notices that the server makes.

use mcdata_model::{
    Content, Envelope, Indicators, Letter, LetterId, Notice, NoticeKind, Priority, Recipient, Timestamp,
    Urgency,
};

use super::{GroupState, Subject};
use crate::engine::{Op, context::Context};

/// A longer location report is delivered, but not kept for those who affiliate later.
const MAX_KEPT_LOCATION_BYTES: usize = 4096;

/// Each subject that the letter tells of, and whether as declared or as cancelled.
pub(super) fn told_by(letter: &Letter) -> impl Iterator<Item = (Subject, bool)> + use<> {
    let flags = letter.indicators;
    let other = letter.notice().and_then(|notice| notice.originated_by.as_ref()).filter(|_| !flags.alert());
    let alert = (flags.alert() || flags.cancels_alert())
        .then(|| (Subject::Alert(other.unwrap_or(&letter.sender).clone()), flags.alert()));
    let emergency = flags.emergency.map(|is_declared| (Subject::Emergency, is_declared));
    let peril = flags.imminent_peril.map(|is_declared| (Subject::ImminentPeril, is_declared));
    [emergency, peril, alert].into_iter().flatten()
}

/// The version of the group's state that the letter tells of.
pub(super) fn told_of(letter: &Letter) -> Timestamp {
    letter.notice().and_then(|notice| notice.as_of).or(letter.first_accepted_at).unwrap_or(letter.accepted_at)
}

fn kind(letter: &Letter) -> Option<NoticeKind> {
    letter.notice().map(|notice| notice.kind)
}

pub(in crate::engine) fn is_state_notice(letter: &Letter) -> bool {
    kind(letter) == Some(NoticeKind::State)
}

/// Whether the letter is from a user, or from the peer that controls the group.
pub(in crate::engine) fn changes_state(letter: &Letter) -> bool {
    match letter.notice() {
        None => !letter.is_redelivery(),
        Some(Notice { kind: NoticeKind::Request | NoticeKind::Session, .. }) => true,
        Some(Notice { kind: NoticeKind::State, as_of, .. }) => letter.peers_group && as_of.is_none(),
        Some(Notice { kind: NoticeKind::Receipt, .. }) => false,
    }
}

/// Whether the letter would be left out if the state had changed since.
pub(in crate::engine) fn can_be_overtaken(letter: &Letter) -> bool {
    match kind(letter) {
        Some(NoticeKind::State) => true,
        Some(NoticeKind::Request | NoticeKind::Session) => {
            told_by(letter).any(|(_, is_declared)| !is_declared)
        }
        Some(NoticeKind::Receipt) | None => false,
    }
}

/// A letter with the indicators of `cause` and none of its short data. The same cause gives the same ID.
pub(super) fn notice(cause: &Letter, kind: NoticeKind, as_of: Option<Timestamp>) -> Letter {
    let originated_by = cause.notice().and_then(|notice| notice.originated_by.clone());
    let shows_location = kind == NoticeKind::State && cause.indicators.alert();
    let purpose: &[u8] =
        if kind == NoticeKind::Receipt { b"NOTICE_KIND_RECEIPT" } else { b"NOTICE_KIND_STATE" };
    Letter {
        id: LetterId::digest([cause.id.as_str().as_bytes(), purpose]),
        redelivery_id: None,
        first_accepted_at: None,
        content: Some(Content::Notice(Notice { kind, originated_by, as_of })),
        message_id: Default::default(),
        parts: cause.parts.iter().filter(|part| shows_location && part.is_location()).cloned().collect(),
        for_peer: false,
        chosen_members: Vec::new(),
        ..cause.clone()
    }
}

fn indicators(subject: &Subject, is_declared: bool) -> Indicators {
    let none = Indicators::default();
    match subject {
        Subject::Emergency => {
            Indicators { emergency: Some(is_declared), alert: is_declared.then_some(false), ..none }
        }
        Subject::ImminentPeril => Indicators { imminent_peril: Some(is_declared), ..none },
        Subject::Alert(_) => Indicators { alert: Some(is_declared), ..none },
    }
}

/// What the group's state keeps, to tell members that the letter has declared the subject.
pub(super) fn declaration(letter: &Letter, subject: &Subject) -> Letter {
    let mut kept =
        Letter { indicators: indicators(subject, true), ..notice(letter, NoticeKind::State, None) };
    kept.parts.retain(|part| kept.indicators.alert() && part.content.len() <= MAX_KEPT_LOCATION_BYTES);
    kept
}

/// A new notice of what is true of the subject now. A cancellation borrows its group and terms from `model`.
pub(super) fn of_state(cx: &mut Context, state: &GroupState, subject: &Subject, model: &Letter) -> Letter {
    let (mark, is_declared) = (state.mark(subject), state.is_in_force(subject));
    let mut letter = match mark.and_then(|mark| mark.notice.as_ref()).filter(|_| is_declared) {
        Some(declaration) => declaration.clone(),
        None => Letter {
            sender: mark.and_then(|mark| mark.cancelled_by.as_ref()).unwrap_or(&model.sender).clone(),
            sender_client: None,
            sender_alias: None,
            indicators: indicators(subject, false),
            parts: Vec::new(),
            organisation: String::new(),
            ..notice(model, NoticeKind::State, None)
        },
    };
    let (urgency, originated_by) = match subject {
        Subject::Emergency => (Urgency::Emergency, None),
        Subject::ImminentPeril => (Urgency::ImminentPeril, None),
        Subject::Alert(user) => {
            (Urgency::Emergency, Some(user.clone()).filter(|user| *user != letter.sender))
        }
    };
    let as_of = Some(state.version(subject).max(Timestamp(1)));
    letter.content = Some(Content::Notice(Notice { kind: NoticeKind::State, originated_by, as_of }));
    Letter { id: cx.new_letter_id(), priority: Priority { urgency, ..letter.priority }, ..letter }
        .dated(cx.now())
}

/// Puts a letter of the engine's own on the bus. The caller gives it its acceptance.
pub(super) fn publish(letter: Letter, recipients: Vec<Recipient>) -> Op {
    let envelope =
        Envelope { letter, recipients, hunt: false, acceptance: 0, invited: Vec::new(), heard: Vec::new() };
    Op::Publish(envelope.into())
}
