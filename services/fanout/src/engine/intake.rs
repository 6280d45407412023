//! From a record to its dispatch: leave out the clients that have the letter already, record it with disposition,
//! and apply it to its group's state. Records do this side by side, but one sender's letters of one rank leave in order.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    sync::Arc,
};

use mcdata_model::{Envelope, Letter, Rank, Recipient, UserId};

use super::{
    Assignment, Claim, GroupState, Op, Outcome, Output, Record, Repeat, Reply, Scope, Token,
    context::{Context, Dispatch, Event, Hold, Owner, Target},
    group::{self, Announcement, Tell},
    io::{replies, reply},
    partitions::Partitions,
    recording::RecordingWait,
    repeats::{self, Earlier},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum IntakeCall {
    Repeat,
    Record,
    Group,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum GroupStep {
    /// The state is changed in turn, since two letters may have been accepted in the same millisecond.
    ChangeInTurn,
    UnderWay,
    Done,
}

struct Job {
    letter: Arc<Letter>,
    recipients: Vec<Recipient>,
    invited: Vec<Recipient>,
    heard: Vec<Recipient>,
    hunt: bool,
    acceptance: u64,
    assignment: Assignment,
    hold: Hold,
    is_repeat: bool,
    awaits_repeat: bool,
    awaits_recording: bool,
    group_step: GroupStep,
    is_news: bool,
    is_overtaken: bool,
}

/// The jobs in here are bounded by the records that the bus hands out.
#[derive(Default)]
pub(super) struct Intake {
    jobs: HashMap<u64, Job>,
    sequences: HashMap<(UserId, Rank), VecDeque<u64>>,
    /// By record: the holds of recordings that are under way.
    recordings: HashMap<u64, Hold>,
    recording_wait: RecordingWait,
}

impl Intake {
    pub(super) fn admit(&mut self, cx: &mut Context, partitions: &mut Partitions, record: Record) {
        let Record { id, assignment, envelope, .. } = record;
        let Envelope { letter, recipients, hunt, acceptance, invited, heard } = envelope;
        let mut job = Job {
            letter: Arc::new(letter),
            recipients,
            invited,
            heard,
            hunt,
            acceptance,
            assignment,
            hold: cx.hold(Owner::Record(id)),
            is_repeat: false,
            awaits_repeat: false,
            awaits_recording: false,
            group_step: GroupStep::Done,
            is_news: false,
            is_overtaken: false,
        };
        if job.heard.is_empty() {
            if !partitions.claim(id, job.claim(), cx.now()) {
                return cx.release(job.hold);
            }
            let with_v1_claim = partitions.has_gap(assignment, job.letter.terms.duplicate_window, cx.now());
            job.awaits_repeat = with_v1_claim || partitions.earlier_claims(id).next().is_some();
            if job.awaits_repeat {
                let read = Op::ReadRepeat { letter: job.letter.delivery_id().clone(), with_v1_claim };
                cx.call(Target::Intake(IntakeCall::Repeat), id, vec![vec![read]]);
            } else {
                self.prepare(cx, id, &mut job);
            }
        }
        let sequence = job.sequence();
        // Most letters have nothing to wait for, and need no place in the tables.
        if job.is_ready() && !self.sequences.contains_key(&sequence) {
            return job.dispatch(cx);
        }
        self.sequences.entry(sequence.clone()).or_default().push_back(id);
        self.jobs.insert(id, job);
        self.advance(cx, sequence);
    }

    pub(super) fn resume(
        &mut self,
        cx: &mut Context,
        partitions: &mut Partitions,
        id: u64,
        call: IntakeCall,
        replies: Option<Vec<Reply>>,
    ) {
        if call == IntakeCall::Record && self.recordings.contains_key(&id) {
            self.recording_wait.end(replies.is_some());
            if let Some(hold) = replies.as_ref().and_then(|_| self.recordings.remove(&id)) {
                cx.release(hold);
            }
        }
        let Some(mut job) = self.jobs.remove(&id) else { return };
        let mut replies = replies.unwrap_or_default();
        match call {
            IntakeCall::Repeat => {
                job.leave_out_repeats(partitions, id, &reply!(replies, Repeat));
                if job.is_repeat && job.recipients.is_empty() && job.invited.is_empty() {
                    cx.output(Output::Outcome(Outcome::Duplicate(job.letter.clone())));
                } else {
                    self.prepare(cx, id, &mut job);
                }
            }
            IntakeCall::Record => job.awaits_recording = false,
            IntakeCall::Group => {
                let changed = replies!(replies, Changed).next();
                let (state, is_news): (GroupState, _) =
                    changed.map_or_else(|| (*reply!(replies, Group), false), |changed| *changed);
                (job.group_step, job.is_news) = (GroupStep::Done, is_news);
                job.is_overtaken = state.has_overtaken(&job.letter);
            }
        }
        let sequence = job.sequence();
        self.jobs.insert(id, job);
        self.advance(cx, sequence);
    }

    /// Gives up the records of a partition that has gone, since its claims have gone too. Its next owner reads them again.
    pub(super) fn lose(&mut self, cx: &mut Context, assignment: Assignment) {
        let lost: BTreeMap<_, _> = self.jobs.extract_if(|_, job| job.assignment == assignment).collect();
        let mut sequences = BTreeSet::new();
        for job in lost.into_values() {
            sequences.insert(job.sequence());
            cx.release(job.hold);
        }
        for sequence in sequences {
            self.sequences.entry(sequence.clone()).or_default().retain(|id| self.jobs.contains_key(id));
            self.advance(cx, sequence);
        }
    }

    /// Starts what has to be done before a letter goes to its recipients.
    fn prepare(&mut self, cx: &mut Context, id: u64, job: &mut Job) {
        let letter = &job.letter;
        if letter.wants_reports() && !letter.is_redelivery() && !job.hunt {
            let users = job.recipients.iter().map(|recipient| recipient.user.clone()).collect();
            let target = Target::Intake(IntakeCall::Record);
            cx.call(target, id, vec![vec![Op::RecordDispatch { letter: letter.clone(), users }]]);
            self.recordings.insert(id, cx.share(&job.hold));
            job.awaits_recording = self.recording_wait.begin(cx, target, id);
        }
        let Some(scope) = job.scope() else { return };
        let op = if !group::changes_state(letter) || job.is_repeat {
            group::can_be_overtaken(letter).then_some(Op::ReadGroup(scope))
        } else if scope.user.is_some() {
            Some(Op::ChangeGroup { scope, letter: letter.clone() })
        } else {
            job.group_step = GroupStep::ChangeInTurn;
            None
        };
        if let Some(op) = op {
            job.group_step = GroupStep::UnderWay;
            cx.call(Target::Intake(IntakeCall::Group), id, vec![vec![op]]);
        }
    }

    /// Dispatches the jobs that are ready at the front of a sequence.
    fn advance(&mut self, cx: &mut Context, sequence: (UserId, Rank)) {
        let Some(queue) = self.sequences.get_mut(&sequence) else { return };
        while let Some(&id) = queue.front() {
            let Some(job) = self.jobs.get_mut(&id) else { return };
            if let (GroupStep::ChangeInTurn, Some(scope)) = (job.group_step, job.scope()) {
                job.group_step = GroupStep::UnderWay;
                let change = Op::ChangeGroup { scope, letter: job.letter.clone() };
                cx.call(Target::Intake(IntakeCall::Group), id, vec![vec![change]]);
            }
            if !job.is_ready() {
                return;
            }
            queue.pop_front();
            self.jobs.remove(&id).into_iter().for_each(|job| job.dispatch(cx));
        }
        self.sequences.remove(&sequence);
    }

    pub(super) fn is_idle(&self) -> bool {
        self.jobs.is_empty() && self.sequences.is_empty() && self.recordings.is_empty()
    }
}

impl Job {
    fn sequence(&self) -> (UserId, Rank) {
        (self.letter.sender.clone(), self.letter.rank())
    }

    fn is_ready(&self) -> bool {
        !self.awaits_repeat && !self.awaits_recording && self.group_step == GroupStep::Done
    }

    /// A letter in a peer's group is for one of our users, or is that user's own.
    fn scope(&self) -> Option<Scope> {
        Scope::of(&self.letter, self.recipients.first().map_or(&self.letter.sender, |first| &first.user))
    }

    fn claim(&self) -> Claim {
        Claim {
            letter: Token::of_letter(self.letter.delivery_id()),
            acceptance: self.acceptance,
            accepted_at: self.letter.accepted_at,
            until: self.letter.accepted_at + self.letter.terms.duplicate_window,
            clients: repeats::claimed(self.recipients.iter().chain(&self.invited), self.hunt),
        }
    }

    fn leave_out_repeats(&mut self, partitions: &mut Partitions, id: u64, repeat: &Repeat) {
        self.awaits_repeat = false;
        let Some(earlier) = Earlier::of(self.acceptance, partitions.earlier_claims(id), repeat) else {
            return;
        };
        self.is_repeat = true;
        Arc::make_mut(&mut self.letter).first_accepted_at = Some(earlier.first_accepted_at);
        earlier.leave_out(&mut self.recipients, self.hunt);
        earlier.leave_out(&mut self.invited, self.hunt);
        partitions.narrow_claim(id, self.claim().clients);
    }

    fn dispatch(self, cx: &mut Context) {
        let scope = self.scope();
        let Self { letter, mut recipients, assignment, hold, .. } = self;
        if !self.heard.is_empty() {
            return cx.emit(Event::Announce(Announcement::Heard { letter, clients: self.heard, hold }));
        }
        if !self.is_repeat {
            group::confirm_request(cx, &letter, &hold);
        }
        if let Some(scope) = scope {
            group::note_own_letter(cx, &scope, &letter, &hold);
            let told = || recipients.iter().chain(&self.invited).flat_map(Recipient::each_client);
            if self.is_overtaken {
                told().for_each(|client| group::doubt(cx, &letter, client, Tell::AtOnce, &hold));
            }
            if self.is_news {
                let (letter, told, hold) = (letter.clone(), told().collect(), cx.share(&hold));
                cx.emit(Event::Announce(Announcement::News { scope, letter, told, hold }));
            }
            if self.is_overtaken {
                recipients.clear();
            } else if !self.invited.is_empty() {
                let (letter, recipients, hold) = (letter.clone(), self.invited, cx.share(&hold));
                cx.emit(Event::Announce(Announcement::Invited(Dispatch {
                    letter,
                    recipients,
                    assignment,
                    hold,
                })));
            }
        }
        if recipients.is_empty() {
            return cx.release(hold);
        }
        let dispatch = Dispatch { letter, recipients, assignment, hold };
        cx.emit(if self.hunt { Event::Hunt(dispatch) } else { Event::Deliver(dispatch) });
    }
}
