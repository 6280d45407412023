//! Tells of a change those whom its letter does not reach: other members, the sender's other clients, and members who
//! do not hear it in their session. It also sends the sender its receipt.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use mcdata_model::{Client, Letter, LetterId, NoticeKind, Recipient};

use super::{
    Offered, Scope, changes_state, heard,
    notices::{notice, publish, told_by, told_of},
};
use crate::engine::{
    Op, Reply,
    context::{Context, Dispatch, Event, Hold, Target},
    io::reply,
};

/// A member that its session has not reached by then gets the notice in a message.
const SESSION_WAIT: Duration = Duration::from_secs(3);

pub(in crate::engine) enum Announcement {
    /// The letter has changed the state, and goes only to the clients in `told`.
    News { scope: Scope, letter: Arc<Letter>, told: HashSet<Client>, hold: Hold },
    /// A session is telling these recipients of the letter.
    Invited(Dispatch),
    /// A session has told these clients of the letter.
    Heard { letter: Arc<Letter>, clients: Vec<Recipient>, hold: Hold },
}

/// Each announcement holds a record, which bounds those in here.
#[derive(Default)]
pub(in crate::engine) struct Announcements {
    news: HashMap<u64, (Arc<Letter>, HashSet<Client>, Hold)>,
    invited: HashMap<u64, Dispatch>,
    invited_by_letter: HashMap<LetterId, u64>,
}

impl Announcements {
    pub(in crate::engine) fn add(&mut self, cx: &mut Context, announcement: Announcement) {
        let id = cx.new_id();
        match announcement {
            Announcement::News { scope, letter, mut told, hold } => {
                told.extend(
                    letter.sender_client.clone().map(|id| Client { user: letter.sender.clone(), id }),
                );
                cx.call(Target::Announcement, id, vec![vec![Op::ListAudience(scope)]]);
                self.news.insert(id, (letter, told, hold));
            }
            Announcement::Invited(dispatch) => {
                cx.wake_after(Target::Announcement, id, SESSION_WAIT);
                self.invited_by_letter.insert(dispatch.letter.id.clone(), id);
                self.invited.insert(id, dispatch);
            }
            Announcement::Heard { letter, clients, hold } => {
                let clients: Vec<_> = clients.iter().flat_map(Recipient::each_client).collect();
                clients.iter().for_each(|client| heard(cx, &letter, client, Offered::InSession, &hold));
                let invited = self.invited_by_letter.get(&letter.id).and_then(|id| self.invited.get_mut(id));
                if let Some(invited) = invited.filter(|invited| {
                    told_by(&invited.letter).all(|told| told_by(&letter).any(|heard| heard == told))
                }) {
                    leave_out(&mut invited.recipients, &clients.into_iter().collect());
                }
                cx.release(hold);
            }
        }
    }

    pub(in crate::engine) fn resume(&mut self, cx: &mut Context, id: u64, replies: Option<Vec<Reply>>) {
        if let Some(dispatch) = self.invited.remove(&id) {
            self.invited_by_letter.remove(&dispatch.letter.id);
            cx.emit(Event::Deliver(dispatch));
        } else if let Some((letter, told, hold)) = self.news.remove(&id) {
            let mut rest = reply!(replies.unwrap_or_default(), Audience);
            leave_out(&mut rest, &told);
            let notice = (!rest.is_empty())
                .then(|| publish(notice(&letter, NoticeKind::State, Some(told_of(&letter))), rest));
            cx.call_and_release(hold, vec![notice.into_iter().collect()]);
        }
    }
}

fn leave_out(recipients: &mut Vec<Recipient>, clients: &HashSet<Client>) {
    recipients.retain_mut(|Recipient { user, clients: ids, .. }| {
        ids.retain(|id| !clients.contains(&Client { user: user.clone(), id: id.clone() }));
        !ids.is_empty()
    });
}

/// Confirms an alert or a cancellation to its sender, unless it is for a peer to judge.
pub(in crate::engine) fn confirm_request(cx: &mut Context, letter: &Letter, hold: &Hold) {
    if !letter.for_peer && is_request(letter) {
        let hold = cx.share(hold);
        cx.call_and_release(hold, confirmation(letter));
    }
}

/// A peer has taken one of our users' letters. The user's own copy of the group's state follows it, since the peer does
/// not send it back.
pub(in crate::engine) fn taken_by_peer(cx: &mut Context, letter: &Letter, hold: &Hold) {
    let mut steps = Vec::new();
    if letter.peers_group && changes_state(letter) && told_by(letter).next().is_some() {
        steps.push(vec![publish(notice(letter, NoticeKind::State, None).dated(cx.now()), Vec::new())]);
    }
    if is_request(letter) {
        steps.extend(confirmation(letter));
    }
    let hold = cx.share(hold);
    cx.call_and_release(hold, steps);
}

fn is_request(letter: &Letter) -> bool {
    letter.notice().is_some_and(|notice| notice.kind == NoticeKind::Request)
}

fn confirmation(request: &Letter) -> Vec<Vec<Op>> {
    let Some(id) = request.sender_client.clone() else { return Vec::new() };
    let client = Client { user: request.sender.clone(), id };
    // A member who raises an alert is affiliated by doing so.
    let group = request.group.clone().filter(|_| request.indicators.alert());
    let affiliate = group.map(|group| Op::Affiliate { client: client.clone(), group });
    // A peer's user gets its receipt from its own server.
    let receipt = (!client.id.is_peer())
        .then(|| publish(notice(request, NoticeKind::Receipt, None), vec![client.into()]));
    vec![affiliate.into_iter().collect(), receipt.into_iter().collect()]
}
