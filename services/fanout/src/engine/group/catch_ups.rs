//! Tells a client what is true when it has missed a letter about its group's state, or has just affiliated.
//!
//! A missed letter leaves a doubt in the store. It stays until a notice that answers it is on the bus.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    mem::take,
    sync::Arc,
    time::Duration,
};

use mcdata_model::{Client, ClientId, GroupId, Letter, Timestamp, UserId};

use super::{
    Belief, Believed, GroupState, Scope, Subject, belief,
    notices::{of_state, publish, told_by, told_of},
};
use crate::engine::{
    Class, Mailbox, Op, Reply,
    context::{Context, Event, Hold, Owner, Target},
    io::{replies, reply},
};

const VISIT_DELAY: Duration = Duration::from_secs(1);

/// When a client that has missed a letter is told what is true.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::engine) enum Tell {
    AtOnce,
    /// When it next logs on, or its mailbox moves or becomes empty.
    Later,
    /// The same, but its mailbox is visited soon, since that may have become empty already.
    AfterVisit,
}

pub(in crate::engine) struct Doubt {
    letter: Arc<Letter>,
    client: Client,
    tell: Tell,
    hold: Hold,
}

/// Notes that a letter will not be offered to a client, if it tells of a group's state.
pub(in crate::engine) fn doubt(
    cx: &mut Context,
    letter: &Arc<Letter>,
    client: Client,
    tell: Tell,
    hold: &Hold,
) {
    if Scope::of(letter, &client.user).is_some() {
        let hold = cx.share(hold);
        cx.emit(Event::Doubt(Doubt { letter: letter.clone(), client, tell, hold }));
    }
}

/// Whom one pass over a user's beliefs is for.
#[derive(Default)]
struct Requests {
    joined: BTreeSet<(ClientId, GroupId)>,
    holds: Vec<Hold>,
}

enum Step {
    ReadingBeliefs,
    ReadingStates(Vec<Belief>, Vec<Scope>),
    Telling,
}

struct CatchUp {
    user: UserId,
    step: Step,
    current: Requests,
    /// Those that came after the beliefs were read.
    next: Requests,
}

/// Each request holds a record, a visit or a caller, which bounds those in here.
#[derive(Default)]
pub(in crate::engine) struct CatchUps {
    ids: HashMap<UserId, u64>,
    users: HashMap<u64, CatchUp>,
    /// Doubts that are being stored, and are to be answered at once.
    storing: HashMap<u64, (UserId, Hold)>,
}

impl CatchUps {
    pub(in crate::engine) fn doubt(
        &mut self,
        cx: &mut Context,
        Doubt { letter, client, tell, mut hold }: Doubt,
    ) {
        let (cause, at) = (belief::cause(&letter), cx.now());
        let doubt = |(subject, _)| Belief {
            client: client.id.clone(),
            subject,
            believed: Believed::Unknown,
            at,
            version: told_of(&letter),
            cause: cause.clone(),
        };
        let write =
            Op::WriteBeliefs { user: client.user.clone(), beliefs: told_by(&letter).map(doubt).collect() };
        let mailbox = Mailbox { user: client.user.clone(), client: Some(client.id.clone()) };
        let visit = (tell == Tell::AfterVisit).then(|| Op::SetTimer {
            mailbox,
            class: Class::Urgent,
            at: at + VISIT_DELAY,
        });
        if tell == Tell::AtOnce {
            let id = cx.new_id();
            self.storing.insert(id, (client.user, std::mem::replace(&mut hold, cx.hold(Owner::Doubts(id)))));
        }
        cx.call_and_release(hold, vec![vec![write], visit.into_iter().collect()]);
    }

    pub(in crate::engine) fn doubts_stored(&mut self, cx: &mut Context, id: u64) {
        if let Some((user, hold)) = self.storing.remove(&id) {
            self.add(cx, user, None, hold);
        }
    }

    pub(in crate::engine) fn add(
        &mut self,
        cx: &mut Context,
        user: UserId,
        joined: Option<(ClientId, GroupId)>,
        hold: Hold,
    ) {
        let requests = match self.ids.get(&user).and_then(|id| self.users.get_mut(id)) {
            Some(catch_up) => &mut catch_up.next,
            None => {
                let id = cx.new_id();
                self.ids.insert(user.clone(), id);
                cx.call(Target::CatchUp, id, vec![vec![Op::ReadBeliefs(user.clone())]]);
                let (current, next) = Default::default();
                &mut self
                    .users
                    .entry(id)
                    .or_insert(CatchUp { user, step: Step::ReadingBeliefs, current, next })
                    .current
            }
        };
        requests.joined.extend(joined);
        requests.holds.push(hold);
    }

    pub(in crate::engine) fn resume(&mut self, cx: &mut Context, id: u64, mut replies: Vec<Reply>) {
        let Some(catch_up) = self.users.get_mut(&id) else { return };
        let steps = match std::mem::replace(&mut catch_up.step, Step::Telling) {
            Step::ReadingBeliefs => catch_up.read_states(reply!(replies, Beliefs), cx.now()),
            Step::ReadingStates(beliefs, scopes) => catch_up.tell(cx, &beliefs, scopes, replies),
            Step::Telling => Vec::new(),
        };
        if steps.iter().any(|ops| !ops.is_empty()) {
            return cx.call(Target::CatchUp, id, steps);
        }
        std::mem::replace(&mut catch_up.current, take(&mut catch_up.next))
            .holds
            .into_iter()
            .for_each(|hold| cx.release(hold));
        if catch_up.current.holds.is_empty() {
            self.ids.remove(&catch_up.user);
            self.users.remove(&id);
        } else {
            catch_up.step = Step::ReadingBeliefs;
            cx.call(Target::CatchUp, id, vec![vec![Op::ReadBeliefs(catch_up.user.clone())]]);
        }
    }
}

fn is_old(belief: &Belief, now: Timestamp) -> bool {
    belief.at + Belief::LIFETIME <= now
}

impl CatchUp {
    /// Whether a group is ours or a peer's is not known here, so both states are read. At most one is there.
    fn read_states(&mut self, beliefs: Vec<Belief>, now: Timestamp) -> Vec<Vec<Op>> {
        let doubted = beliefs.iter().filter(|belief| belief.believed == Believed::Unknown);
        let doubted: BTreeSet<_> = doubted.filter_map(|belief| belief.cause.group.as_ref()).collect();
        let groups: BTreeSet<_> =
            self.current.joined.iter().map(|(_, group)| group).chain(doubted.iter().copied()).collect();
        let scopes = |group: &GroupId| {
            [None, Some(self.user.clone())].map(|user| Scope { group: group.clone(), user })
        };
        let scopes: Vec<_> = groups.into_iter().flat_map(scopes).collect();
        let mut reads: Vec<_> = scopes.iter().cloned().map(Op::ReadGroup).collect();
        if !doubted.is_empty() || beliefs.iter().any(|belief| is_old(belief, now)) {
            reads.extend([Op::ReadBindings(self.user.clone()), Op::ReadAffiliations(self.user.clone())]);
        }
        self.step = Step::ReadingStates(beliefs, scopes);
        vec![reads]
    }

    fn tell(
        &self,
        cx: &mut Context,
        beliefs: &[Belief],
        scopes: Vec<Scope>,
        mut replies: Vec<Reply>,
    ) -> Vec<Vec<Op>> {
        let (now, bindings) = (cx.now(), reply!(replies, Bindings));
        let affiliations = reply!(replies, Affiliations);
        let mut states = BTreeMap::<GroupId, Box<GroupState>>::new();
        for (scope, state) in scopes.into_iter().zip(replies!(replies, Group)) {
            let known = states.entry(scope.group).or_default();
            if *state != GroupState::default() {
                *known = state;
            }
        }
        let is_logged_on = |belief: &Belief| bindings.of_client(belief.client.as_str(), now).is_some();
        let key = |belief: &Belief| Some((belief.client.clone(), belief.cause.group.clone()?));
        // By client and group: each subject to tell of, with a model for its notice.
        let mut due = BTreeMap::<(ClientId, GroupId), BTreeMap<Subject, &Letter>>::new();
        for joined in &self.current.joined {
            let (subjects, Some(state)) = (due.entry(joined.clone()).or_default(), states.get(&joined.1))
            else {
                continue;
            };
            for subject in state.in_force() {
                let Some(notice) = state.mark(&subject).and_then(|mark| mark.notice.as_ref()) else {
                    continue;
                };
                // A client that raises an alert is affiliated by doing so, and knows of it.
                let is_own = subject == Subject::Alert(self.user.clone())
                    && notice.sender_client.as_ref() == Some(&joined.0);
                subjects.extend((!is_own).then_some((subject, notice)));
            }
        }
        // Beliefs are written in any order, so only the version can show that a cancellation is the last one.
        let knows_of_end = |declared: &Belief, version: Timestamp| {
            beliefs.iter().any(|other| {
                (other.believed, &other.subject, key(other))
                    == (Believed::Cancelled, &declared.subject, key(declared))
                    && other.version >= version
            })
        };
        let is_held = |belief: &Belief| {
            belief.believed == Believed::Declared
                && is_logged_on(belief)
                && !knows_of_end(belief, belief.version)
        };
        // No client is told that something has ended, merely because it has been forgotten.
        let is_known = |belief: &Belief, state: &GroupState| {
            state.can_tell_of(&belief.subject, belief.version, belief.cause.peers_group)
                || belief.is_about_cancellation()
        };
        let mut settled = Vec::new();
        for belief in beliefs {
            let Some(key) = key(belief) else { continue };
            let is_in_force = states.get(&key.1).is_some_and(|state| state.is_in_force(&belief.subject));
            // Only a client that is affiliated may learn that something is in force.
            if belief.believed == Believed::Unknown
                && is_logged_on(belief)
                && (!is_in_force || affiliations.contains(&key))
            {
                settled.push(belief.name());
                if !is_in_force && !states.get(&key.1).is_some_and(|state| is_known(belief, state)) {
                    continue;
                }
                let subjects = due.entry(key).or_default();
                subjects.insert(belief.subject.clone(), &belief.cause);
                // The emergency that the client has missed would have ended an imminent peril.
                if belief.subject == Subject::Emergency && belief.cause.indicators.emergency() {
                    subjects.insert(Subject::ImminentPeril, &belief.cause);
                }
            } else if is_old(belief, now) && !is_held(belief) {
                settled.push(belief.name());
            }
        }
        for belief in beliefs.iter().filter(|belief| belief.believed == Believed::Declared) {
            let Some((subjects, state)) =
                key(belief).and_then(|key| due.get_mut(&key).zip(states.get(&key.1)))
            else {
                continue;
            };
            let ended_at =
                state.mark(&belief.subject).map_or(belief.version, |mark| mark.at.max(belief.version));
            if !state.is_in_force(&belief.subject)
                && is_known(belief, state)
                && !knows_of_end(belief, ended_at)
            {
                subjects.insert(belief.subject.clone(), &belief.cause);
            }
        }
        let mut notices = Vec::new();
        for ((client, group), subjects) in due {
            let Some(state) = states.get(&group) else { continue };
            for (subject, model) in subjects {
                // A client ignores an imminent peril during an emergency, and the emergency's end ends that too.
                if subject != Subject::ImminentPeril || !state.is_in_force(&Subject::Emergency) {
                    let recipient = Client { user: self.user.clone(), id: client.clone() }.into();
                    notices.push(publish(of_state(cx, state, &subject, model), vec![recipient]));
                }
            }
        }
        let forget =
            (!settled.is_empty()).then(|| Op::ForgetBeliefs { user: self.user.clone(), names: settled });
        vec![notices, forget.into_iter().collect()]
    }
}
