//! Offers a letter to the holders of an alias in turn, until one takes it (TS 23.282 7.4.2.4.1).
//!
//! One sender's hunts for one alias go one at a time. They wait apart from the lanes, since a hunt can be slow.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use mcdata_limits::SeenTable;
use mcdata_model::{AliasId, Client, DeliveryResult, FailureReason, Letter, Rank, Timestamp, UserId};

use super::{
    Addressee, Offer, Op, Outcome, Output, Reply, Token,
    context::{Context, Dispatch, Hold, Target},
    group::Offered,
    io::reply,
    outcome,
    recording::RecordingWait,
};

/// Beyond this, the oldest silences are forgotten.
const MAX_SILENCES: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum HuntCall {
    Holder,
    Record,
    /// A timer, set when this many holders were left.
    RecordingWait(usize),
}

type Sequence = (UserId, Rank, Option<AliasId>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Queued,
    Recording,
    Locating,
    /// To the client on this flow.
    Offering(u64),
    Unclaiming,
    /// Only disposition has yet to hear of it.
    Ended,
}

struct Hunt {
    letter: Arc<Letter>,
    /// The first is being tried.
    holders: VecDeque<Client>,
    step: Step,
    /// What disposition is to hear, in order. It trails the offers, so that it holds up no urgent hunt.
    unrecorded: VecDeque<Op>,
    is_recording: bool,
    hold: Hold,
}

/// The hunts in here are bounded by the records that the bus hands out.
pub(super) struct Hunts {
    hunts: HashMap<u64, Hunt>,
    sequences: HashMap<Sequence, VecDeque<u64>>,
    /// By user and flow: when a hunt last gave up waiting for the client.
    silences: SeenTable<(UserId, u64), Timestamp>,
    recording_wait: RecordingWait,
}

impl Default for Hunts {
    fn default() -> Self {
        let (hunts, sequences, recording_wait) = Default::default();
        Self { hunts, sequences, silences: SeenTable::new(MAX_SILENCES), recording_wait }
    }
}

fn sequence(letter: &Letter) -> Sequence {
    (letter.sender.clone(), letter.rank(), letter.called_alias.clone())
}

impl Hunts {
    pub(super) fn dispatch(&mut self, cx: &mut Context, Dispatch { letter, recipients, hold, .. }: Dispatch) {
        let holders = recipients.iter().filter_map(|holder| holder.each_client().next()).collect();
        let (id, queue) = (cx.new_id(), self.sequences.entry(sequence(&letter)).or_default());
        queue.push_back(id);
        let is_first = queue.len() == 1;
        let hunt = Hunt {
            letter,
            holders,
            step: Step::Queued,
            unrecorded: VecDeque::new(),
            is_recording: false,
            hold,
        };
        self.hunts.insert(id, hunt);
        if is_first {
            self.try_holder(cx, id);
        }
    }

    pub(super) fn resume(&mut self, cx: &mut Context, id: u64, call: HuntCall, replies: Option<Vec<Reply>>) {
        let Some(hunt) = self.hunts.get_mut(&id) else { return };
        let (now, mut replies) = (cx.now(), replies.unwrap_or_default());
        match (call, hunt.step, hunt.holders.front().cloned()) {
            (HuntCall::Record, ..) => {
                self.recording_wait.end(true);
                hunt.is_recording = false;
                hunt.record_next(cx, id);
                if hunt.step == Step::Recording && !hunt.is_recording {
                    hunt.locate(cx, id);
                }
            }
            (HuntCall::RecordingWait(left), Step::Recording, _) if left == hunt.holders.len() => {
                self.recording_wait.end(false);
                hunt.locate(cx, id);
            }
            (HuntCall::Holder, Step::Locating, Some(holder)) => {
                let bindings = reply!(replies, Bindings);
                // Letters that queued behind a silence do not each sit through one of their own.
                let was_silent = |flow| {
                    let silence = self.silences.get(&(holder.user.clone(), flow));
                    silence.is_some_and(|ended| *ended > hunt.letter.accepted_at)
                };
                match bindings.of_client(holder.id.as_str(), now) {
                    Some(binding) if hunt.letter.expires_at > now && !was_silent(binding.attachment) => {
                        hunt.step = Step::Offering(binding.attachment);
                        let offer = Offer {
                            user: holder.user,
                            binding: binding.clone(),
                            letters: vec![hunt.letter.clone()],
                            patience: hunt.letter.terms.hunt_timeout,
                            abandon: true,
                            unhindered_since: None,
                            from_mailbox: false,
                        };
                        cx.call(Target::Hunt(HuntCall::Holder), id, vec![vec![Op::Offer(offer.into())]]);
                    }
                    _ => self.pass_over(cx, id),
                }
            }
            (HuntCall::Holder, Step::Offering(flow), Some(holder)) => {
                match reply!(replies, Results).pop().unwrap_or_default() {
                    DeliveryResult::Delivered => {
                        let hold = cx.share(&hunt.hold);
                        outcome::delivered(cx, &hunt.letter, &holder, Offered::Again, hold);
                        self.end(cx, id);
                    }
                    DeliveryResult::Unanswered => {
                        self.silences.insert((holder.user, flow), now, ());
                        self.pass_over(cx, id);
                    }
                    DeliveryResult::Refused => {
                        cx.output(Output::Outcome(Outcome::RefusedByHolder(hunt.letter.clone())));
                        self.pass_over(cx, id);
                    }
                    DeliveryResult::Unreachable => self.pass_over(cx, id),
                }
            }
            (HuntCall::Holder, Step::Unclaiming, _) => {
                let user = hunt.letter.called_alias.as_ref().unwrap_or(&AliasId::new("")).as_user();
                hunt.record_not_taken(cx, id, Addressee { user, client: None, client_count: 1, claim: None });
                self.end(cx, id);
            }
            _ => {}
        }
        if self.hunts.get(&id).is_some_and(|hunt| hunt.step == Step::Ended && !hunt.is_recording) {
            self.hunts.remove(&id).into_iter().for_each(|hunt| cx.release(hunt.hold));
        }
    }

    fn try_holder(&mut self, cx: &mut Context, id: u64) {
        let Some(hunt) = self.hunts.get_mut(&id) else { return };
        let Some(holder) = hunt.holders.front() else {
            // The claim ends before the sender hears of the failure, or what it then sends again would be dropped.
            hunt.step = Step::Unclaiming;
            let unclaim = outcome::unclaim(cx, &hunt.letter, Some(Token::HUNT));
            return cx.call(Target::Hunt(HuntCall::Holder), id, vec![unclaim]);
        };
        if hunt.letter.wants_reports() {
            let users = vec![holder.user.clone()];
            hunt.unrecorded.push_back(Op::RecordDispatch { letter: hunt.letter.clone(), users });
            hunt.record_next(cx, id);
            if self.recording_wait.begin(cx, Target::Hunt(HuntCall::RecordingWait(hunt.holders.len())), id) {
                hunt.step = Step::Recording;
                return;
            }
        }
        hunt.locate(cx, id);
    }

    fn pass_over(&mut self, cx: &mut Context, id: u64) {
        let Some(hunt) = self.hunts.get_mut(&id) else { return };
        if let Some(Client { user, id: client }) =
            hunt.holders.pop_front().filter(|_| hunt.letter.wants_reports())
        {
            hunt.record_not_taken(
                cx,
                id,
                Addressee { user, client: Some(client), client_count: 1, claim: None },
            );
        }
        self.try_holder(cx, id);
    }

    /// Lets the sender's next hunt for the alias start.
    fn end(&mut self, cx: &mut Context, id: u64) {
        let Some(hunt) = self.hunts.get_mut(&id) else { return };
        hunt.step = Step::Ended;
        let sequence = sequence(&hunt.letter);
        let Some(queue) = self.sequences.get_mut(&sequence) else { return };
        queue.pop_front();
        match queue.front() {
            Some(&next) => self.try_holder(cx, next),
            None => drop(self.sequences.remove(&sequence)),
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.hunts.is_empty() && self.sequences.is_empty()
    }
}

impl Hunt {
    fn locate(&mut self, cx: &mut Context, id: u64) {
        self.step = Step::Locating;
        let read = self.holders.front().map(|holder| Op::ReadBindings(holder.user.clone()));
        cx.call(Target::Hunt(HuntCall::Holder), id, vec![read.into_iter().collect()]);
    }

    fn record_not_taken(&mut self, cx: &mut Context, id: u64, addressee: Addressee) {
        let (letter, reason) = (self.letter.clone(), FailureReason::NotTaken);
        self.unrecorded.push_back(Op::RecordFailure { letter, addressee, reason });
        self.record_next(cx, id);
    }

    fn record_next(&mut self, cx: &mut Context, id: u64) {
        if !self.is_recording
            && let Some(op) = self.unrecorded.pop_front()
        {
            self.is_recording = true;
            cx.call(Target::Hunt(HuntCall::Record), id, vec![vec![op]]);
        }
    }
}
