//! After a client has heard indicators: note what it now believes, read the state, and correct a difference.
//!
//! The order matters. A change writes the state and then reads who is affiliated, an affiliation writes the index and
//! then reads state and beliefs, and this writes beliefs and then reads the state. So of any two, one sees the other.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    mem::take,
    sync::Arc,
    time::Duration,
};

use mcdata_model::{Client, ClientId, Letter, Recipient, Timestamp, UserId};

use super::{
    Belief, Believed, GroupState, Scope, Subject, belief,
    notices::{changes_state, of_state, publish, told_by, told_of},
};
use crate::engine::{
    Op, Reply,
    context::{Context, Event, Hold, Moment, Target},
    io::{replies, reply},
};

/// Hearings are gathered this long. A large group then costs one read, and a quick cancellation needs no correction.
const GATHERING: Duration = Duration::from_millis(250);

/// A correction waits this long for the letter of a change that has only just been made.
const CHANGE_WAIT: Duration = Duration::from_secs(1);

/// How a letter came to its client.
#[derive(Debug, Clone, Copy)]
pub(in crate::engine) enum Offered {
    /// Straight from the bus, at this moment.
    First(Moment),
    /// It may have arrived at any time before its answer.
    Again,
    /// The client sent it.
    Own,
    /// A session told the client of it.
    InSession,
}

impl Offered {
    /// Whether the client may have had the letter before it changed the group's state.
    fn may_precede_change(self) -> bool {
        matches!(self, Self::Own | Self::InSession)
    }
}

pub(in crate::engine) struct Hearing {
    scope: Scope,
    letter: Arc<Letter>,
    client: Client,
    offered: Offered,
    hold: Hold,
}

/// Notes that a client has had a letter, if that tells of a group's state.
pub(in crate::engine) fn heard(
    cx: &mut Context,
    letter: &Arc<Letter>,
    client: &Client,
    offered: Offered,
    hold: &Hold,
) {
    if let Some(scope) = Scope::of(letter, &client.user) {
        let hearing =
            Hearing { scope, letter: letter.clone(), client: client.clone(), offered, hold: cx.share(hold) };
        cx.emit(Event::Heard(hearing));
    }
}

/// A client believes its own letter, though another's may have overtaken it.
pub(in crate::engine) fn note_own_letter(cx: &mut Context, scope: &Scope, letter: &Arc<Letter>, hold: &Hold) {
    let is_relayed = |client: &&ClientId| client.is_peer() && scope.user.is_some();
    if let Some(id) =
        letter.sender_client.as_ref().filter(|client| changes_state(letter) && !is_relayed(client))
    {
        heard(cx, letter, &Client { user: letter.sender.clone(), id: id.clone() }, Offered::Own, hold);
    }
}

/// What one client has heard of one subject.
struct Told {
    letter: Arc<Letter>,
    is_declared: bool,
    offered: Offered,
    answered: Moment,
    /// The client had the letter early, and what it has been told since may have left it believing these instead.
    heard_since: BTreeSet<(Subject, bool)>,
    /// A later letter has replaced it, but for its effect on an imminent peril.
    is_superseded: bool,
    hold: Hold,
}

impl Told {
    /// A letter that was accepted after this time cannot have reached the client before this one was sent to it.
    fn started(&self) -> Timestamp {
        match self.offered {
            Offered::First(moment) => moment.time,
            Offered::Again | Offered::InSession => self.answered.time,
            Offered::Own => self.letter.accepted_at,
        }
    }

    /// Whether this is sure to have reached the client after `earlier`, which then needs no check of its own. A
    /// replayed letter may have been delivered long before it is offered here, so its age counts too.
    fn follows(&self, earlier: &Self) -> bool {
        match (self.offered, earlier.offered) {
            (Offered::First(moment), _) => {
                moment >= earlier.answered && self.letter.accepted_at >= earlier.started()
            }
            (Offered::Own, Offered::Own) => self.letter.accepted_at > earlier.letter.accepted_at,
            (Offered::Own, _) => self.letter.accepted_at > earlier.answered.time,
            (Offered::Again | Offered::InSession, _) => false,
        }
    }
}

/// What clients have heard, oldest first.
#[derive(Default)]
struct Batch(BTreeMap<(Client, Subject), Vec<Told>>);

enum Step {
    Gathering,
    Checking(Batch),
    Correcting(Vec<Hold>),
}

struct Group {
    scope: Scope,
    gathered: Batch,
    step: Step,
}

/// Each hearing holds a record or a mailbox's entry, which bounds those in here.
#[derive(Default)]
pub(in crate::engine) struct Checks {
    ids: HashMap<Scope, u64>,
    groups: HashMap<u64, Group>,
}

impl Checks {
    pub(in crate::engine) fn add(&mut self, cx: &mut Context, hearing: Hearing) {
        let Hearing { scope, letter, client, offered, hold } = hearing;
        let id = *self.ids.entry(scope.clone()).or_insert_with(|| cx.new_id());
        let group = self.groups.entry(id).or_insert_with(|| {
            cx.wake_after(Target::Check, id, GATHERING);
            Group { scope, gathered: Batch::default(), step: Step::Gathering }
        });
        for (subject, is_declared) in told_by(&letter) {
            let (letter, answered, hold) = (letter.clone(), cx.moment(), cx.share(&hold));
            let told = Told {
                letter,
                is_declared,
                offered,
                answered,
                heard_since: BTreeSet::new(),
                is_superseded: false,
                hold,
            };
            group.gathered.add(cx, (client.clone(), subject), told);
        }
        cx.release(hold);
    }

    pub(in crate::engine) fn resume(&mut self, cx: &mut Context, id: u64, replies: Option<Vec<Reply>>) {
        let Some(group) = self.groups.get_mut(&id) else { return };
        let mut replies = replies.unwrap_or_default();
        match std::mem::replace(&mut group.step, Step::Gathering) {
            Step::Gathering => {
                let batch = take(&mut group.gathered);
                let reads = batch.early_users().into_iter().map(Op::ReadBeliefs).collect();
                cx.call(
                    Target::Check,
                    id,
                    vec![reads, batch.writes(), vec![Op::ReadGroup(group.scope.clone())]],
                );
                group.step = Step::Checking(batch);
            }
            Step::Checking(mut batch) => {
                let state = reply!(replies, Group);
                batch.note_contrary(
                    &batch.early_users().into_iter().zip(replies!(replies, Beliefs)).collect(),
                );
                let (corrections, holds) = batch.correct(cx, &state);
                for (key, newer) in std::mem::replace(&mut group.gathered, batch).0 {
                    newer.into_iter().for_each(|told| group.gathered.add(cx, key.clone(), told));
                }
                cx.call(Target::Check, id, vec![corrections]);
                group.step = Step::Correcting(holds);
            }
            Step::Correcting(holds) => {
                holds.into_iter().for_each(|hold| cx.release(hold));
                if group.gathered.0.is_empty() {
                    self.ids.remove(&group.scope);
                    self.groups.remove(&id);
                } else {
                    cx.wake_after(Target::Check, id, GATHERING);
                }
            }
        }
    }
}

impl Batch {
    fn add(&mut self, cx: &mut Context, key: (Client, Subject), told: Told) {
        // An emergency replaces an imminent peril in the client, so that needs no check either.
        if key.1 == Subject::Emergency
            && told.is_declared
            && let Some(perils) = self.0.get_mut(&(key.0.clone(), Subject::ImminentPeril))
        {
            perils.extract_if(.., |peril| told.follows(peril)).for_each(|peril| cx.release(peril.hold));
        }
        // A cancellation need not end an imminent peril that the client has heard of since an early letter.
        let may_leave_peril = key.1 == Subject::Emergency && !told.is_declared;
        let is_done = |earlier: &mut Told| {
            let follows = told.follows(earlier);
            earlier.is_superseded |= follows;
            follows && !(may_leave_peril && earlier.offered.may_precede_change())
        };
        let earlier = self.0.entry(key).or_default();
        earlier.extract_if(.., is_done).for_each(|earlier| cx.release(earlier.hold));
        earlier.push(told);
    }

    /// The users who may have had one of the letters before it changed the state.
    fn early_users(&self) -> BTreeSet<UserId> {
        let is_early = |told: &[Told]| told.iter().any(|told| told.offered.may_precede_change());
        self.0.iter().filter(|(_, told)| is_early(told)).map(|((client, _), _)| client.user.clone()).collect()
    }

    fn writes(&self) -> Vec<Op> {
        let (mut by_user, mut causes) = (BTreeMap::<_, Vec<_>>::new(), HashMap::new());
        for ((client, subject), told) in &self.0 {
            for Told { letter, is_declared, answered, .. } in told.iter().filter(|told| !told.is_superseded) {
                by_user.entry(client.user.clone()).or_default().push(Belief {
                    client: client.id.clone(),
                    subject: subject.clone(),
                    believed: if *is_declared { Believed::Declared } else { Believed::Cancelled },
                    at: answered.time,
                    version: told_of(letter),
                    cause: causes.entry(&letter.id).or_insert_with(|| belief::cause(letter)).clone(),
                });
            }
        }
        by_user.into_iter().map(|(user, beliefs)| Op::WriteBeliefs { user, beliefs }).collect()
    }

    /// A client that has a letter early may hear the opposite before the letter has changed the state, so that the check
    /// of that finds nothing wrong.
    /// `earlier` has what such clients believed before this batch.
    fn note_contrary(&mut self, earlier: &BTreeMap<UserId, Vec<Belief>>) {
        for ((client, subject), told) in &mut self.0 {
            for own in told.iter_mut().filter(|told| told.offered.may_precede_change()) {
                let since = earlier.get(&client.user).into_iter().flatten().filter(|belief| {
                    (&belief.client, &belief.cause.group) == (&client.id, &own.letter.group)
                        && belief.at >= own.letter.accepted_at
                });
                own.heard_since.extend(since.filter_map(|belief| {
                    let is_declared = belief.believed == Believed::Declared;
                    // An emergency, and its end too, ends an imminent peril: in the client, and in the state.
                    match (&belief.subject, subject) {
                        (Subject::Emergency, Subject::ImminentPeril) => {
                            own.is_declared.then_some((Subject::ImminentPeril, false))
                        }
                        (Subject::ImminentPeril, Subject::Emergency) => {
                            is_declared.then_some((Subject::ImminentPeril, true))
                        }
                        (heard, _) => (heard == subject && is_declared != own.is_declared)
                            .then(|| (subject.clone(), is_declared)),
                    }
                }));
            }
        }
    }

    /// Returns the corrections, and the holds to release when those are on the bus. What is to be checked again stays.
    fn correct(&mut self, cx: &mut Context, state: &GroupState) -> (Vec<Op>, Vec<Hold>) {
        let (mut wrong, mut holds, now) = (BTreeMap::new(), Vec::new(), cx.now());
        for ((client, subject), all) in take(&mut self.0) {
            for told in all {
                let believed = told.heard_since.iter().cloned().chain([(subject.clone(), told.is_declared)]);
                let corrections: Vec<_> = believed
                    .filter(|(heard, _)| !told.is_superseded || *heard != subject)
                    .filter_map(|(subject, is_declared)| {
                        state.correction(&told.letter, &subject, is_declared)
                    })
                    .collect();
                // The change is newer than the answer, so its own letter may be about to reach the client.
                if !corrections.is_empty()
                    && state.version(&subject) >= told.started()
                    && told.answered.time.until(now) < CHANGE_WAIT
                {
                    self.0.entry((client.clone(), subject.clone())).or_default().push(told);
                    continue;
                }
                for subject in corrections {
                    wrong
                        .entry(subject)
                        .or_insert((told.letter.clone(), BTreeSet::new()))
                        .1
                        .insert(client.clone());
                }
                holds.push(told.hold);
            }
        }
        let correct = |(subject, (model, clients)): (Subject, (Arc<Letter>, BTreeSet<Client>))| {
            publish(of_state(cx, state, &subject, &model), clients.into_iter().map(Recipient::from).collect())
        };
        (wrong.into_iter().map(correct).collect(), holds)
    }
}
