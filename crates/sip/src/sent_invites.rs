//! The INVITEs that have lately been sent. Each final response needs an ACK, and a proxy that forks may pass on several.

use std::collections::{HashMap, VecDeque};

use tokio::time::Instant;

use crate::{Dialog, Draft, Method, Response, flow::new_branch, transaction::LIFETIME};

/// Further answers to one INVITE are ignored, and whoever sent them gives up for want of an ACK.
const MAX_ANSWERS: usize = 16;

pub(crate) struct Acknowledgement {
    pub(crate) draft: Draft,
    pub(crate) branch: String,
    /// The dialog that the response has set up, unless the response is a repeat.
    pub(crate) new_dialog: Option<Dialog>,
}

/// What tells the final responses to one INVITE apart: whether it is a success, and its To tag.
type Answerer = (bool, Option<String>);

pub(crate) fn answerer(response: &Response) -> Answerer {
    (response.status.is_success(), response.tag_of("To"))
}

struct SentInvite {
    /// As it was when the INVITE left.
    dialog: Dialog,
    /// The branch of each ACK.
    acknowledged: HashMap<Answerer, String>,
}

#[derive(Default)]
pub(crate) struct SentInvites {
    by_branch: HashMap<String, SentInvite>,
    expiry: VecDeque<(Instant, String)>,
}

impl SentInvites {
    pub(crate) fn start(&mut self, branch: &str, dialog: Dialog) {
        self.by_branch.insert(branch.into(), SentInvite { dialog, acknowledged: HashMap::new() });
    }

    /// Notes that an INVITE's transaction has ended, and forgets those that ended a lifetime ago.
    pub(crate) fn finish(&mut self, branch: &str, now: Instant) {
        while let Some((_, ended)) = self.expiry.pop_front_if(|(end, _)| *end <= now) {
            self.by_branch.remove(&ended);
        }
        self.expiry.push_back((now + LIFETIME, branch.into()));
    }

    /// Returns the ACK for a final response. A repeated response gets the same one.
    pub(crate) fn acknowledge(&mut self, response: &Response) -> Option<Acknowledgement> {
        let sent = self.by_branch.get_mut(&response.branch)?;
        let (answerer, mut dialog) = (answerer(response), sent.dialog.clone());
        let is_new = !sent.acknowledged.contains_key(&answerer);
        if is_new && sent.acknowledged.len() == MAX_ANSWERS {
            return None;
        }
        let is_success = response.status.is_success();
        if is_success {
            dialog.confirm(response);
        } else {
            dialog.remote_tag.clone_from(&answerer.1);
        }
        let branch = sent
            .acknowledged
            .entry(answerer)
            .or_insert_with(|| if is_success { new_branch() } else { response.branch.clone() });
        Some(Acknowledgement {
            draft: dialog.draft(Method::Ack),
            branch: branch.clone(),
            new_dialog: (is_new && is_success && sent.dialog.remote_tag.is_none()).then_some(dialog),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::tests::response;

    const BRANCH: &str = "z9hG4bK1";

    fn table(remote_tag: Option<&str>) -> SentInvites {
        let mut table = SentInvites::default();
        let dialog = Dialog { remote_tag: remote_tag.map(Into::into), ..Dialog::start("sip:a@x", "sip:b@x") };
        table.start(BRANCH, dialog);
        table
    }

    #[test]
    fn each_success_sets_up_one_dialog_and_a_repeat_gets_the_same_ack() {
        let mut table = table(None);
        let mut ack = |status, tag| table.acknowledge(&response(status, tag, "m: <sip:fork@h>")).unwrap();
        let (refused, first, repeat, second) = (ack(486, "a"), ack(200, "a"), ack(200, "a"), ack(200, "b"));
        assert_eq!((refused.branch.as_str(), refused.new_dialog), (BRANCH, None));
        assert_eq!((&repeat.branch, repeat.new_dialog), (&first.branch, None));
        assert!(first.branch != BRANCH && second.branch != first.branch);
        let dialog = second.new_dialog.unwrap();
        assert_eq!((dialog.remote_tag.as_deref(), dialog.target.as_str()), (Some("b"), "sip:fork@h"));
    }

    #[test]
    fn a_late_success_within_a_dialog_sets_up_no_other() {
        assert_eq!(table(Some("a")).acknowledge(&response(200, "a", "X: y")).unwrap().new_dialog, None);
    }

    #[test]
    fn answers_are_bounded_in_number_and_in_time() {
        let (mut table, now) = (table(None), Instant::now());
        let answered = (0..99).filter_map(|tag| table.acknowledge(&response(200, &tag.to_string(), "X: y")));
        assert_eq!(answered.count(), MAX_ANSWERS);
        table.finish(BRANCH, now);
        table.finish("other", now + LIFETIME);
        assert!(table.acknowledge(&response(200, "0", "X: y")).is_none());
    }
}
