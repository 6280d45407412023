//! The task that decides who is in a session, and when the session ends.

use std::{collections::HashSet, sync::Arc, time::Duration};

use mcdata_contracts::keys;
use mcdata_model::{Client, GroupId, Procedure, Request, Timestamp};
use mcdata_platform::store::Version;
use mcdata_proto::{
    api::Refusal,
    internal::{Acceptance, Hangup, Rejection},
};
use tokio::{
    sync::mpsc,
    task::JoinSet,
    time::{MissedTickBehavior, interval},
};

use super::{
    SdsSession,
    absentees::{Absentees, Missed},
    heard::HeardPublisher,
    member::{Answers, MemberTask},
};
use crate::{
    invite::{AcceptedLeg, more_informative, unreachable},
    leg::Leg,
    plane::Port,
};

/// How soon a change of affiliation or of the group's state is noticed.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The bindings of absent members are read after this many polls.
const POLLS_PER_ABSENTEE_CHECK: u32 = 4;
/// The roster is also checked after this many polls, since rules and members can change too.
const POLLS_PER_REVIEW: u32 = 40;

pub(super) struct Coordinator {
    shared: Arc<SdsSession>,
    /// One for each member.
    tasks: JoinSet<Option<Missed>>,
    /// Everyone who belonged at the last look. One who has left or refused is not asked again.
    roster: HashSet<Client>,
    /// The version of the group's affiliations at that look. `None` before the first.
    roster_version: Option<Option<Version>>,
    absentees: Absentees,
}

impl Coordinator {
    pub(super) fn new(shared: Arc<SdsSession>) -> Self {
        Self {
            roster: [shared.session.initiator.to_client()].into(),
            shared,
            tasks: JoinSet::new(),
            roster_version: None,
            absentees: Absentees::default(),
        }
    }

    /// Invites those whom policy granted, and resolves with the first to accept.
    pub(super) async fn invite_first_members(
        &mut self,
        heard: HeardPublisher,
    ) -> Result<Acceptance, Rejection> {
        let shared = self.shared.clone();
        let SdsSession { media, session, plain, .. } = &*shared;
        if shared.group().is_none() {
            let AcceptedLeg { leg, port, acceptance } =
                session.find_one(|client| media.invite(session, client, *plain)).await?;
            self.join(shared.add_member(leg.client.to_client()), leg, port);
            return Ok(acceptance);
        }
        // Bounded by the number of members, each of which answers once.
        let (answers, mut answered) = mpsc::unbounded_channel();
        for client in session.grant.clients() {
            self.invite(client, Some(answers.clone()));
        }
        drop(answers);
        if session.about.rank().is_urgent() {
            let published = shared.publish_notice(&session.about, &session.initiator).await;
            published.map_err(|denial| Rejection::new(503, &denial.to_string()))?;
        }
        // It starts only now, so that no record of who has heard the notice precedes the notice itself.
        tokio::spawn(heard.run());
        let mut best = unreachable();
        while let Some(answer) = answered.recv().await {
            match answer {
                Ok(acceptance) => return Ok(acceptance),
                Err(rejection) => best = more_informative(best, rejection),
            }
        }
        Err(best)
    }

    /// Starts the task of a member that has its leg already.
    pub(super) fn join(&mut self, member: MemberTask, leg: Leg, port: Port) {
        let taking_part = member.join(leg, port);
        self.tasks.spawn(async {
            taking_part.await;
            None
        });
    }

    fn invite(&mut self, client: Client, answers: Option<Answers>) {
        self.roster.insert(client.clone());
        self.tasks.spawn(self.shared.add_member(client).invite(answers));
    }

    /// Runs until at most one member is left (13.2.2.2.4).
    pub(super) async fn run(mut self) {
        let (shared, mut poll, mut polls) = (self.shared.clone(), interval(POLL_INTERVAL), 0u32);
        poll.set_missed_tick_behavior(MissedTickBehavior::Delay);
        while shared.is_viable() {
            tokio::select! {
                ended = self.tasks.join_next() => {
                    if let Some(Ok(Some(missed))) = ended && self.roster.contains(&missed.client) {
                        self.absentees.add(missed);
                    }
                }
                _ = poll.tick(), if shared.group().is_some() => {
                    polls = polls.wrapping_add(1);
                    self.follow_group(polls).await;
                }
                hangup = shared.session.ended() => {
                    shared.members.lock().values().for_each(|member| member.hang_up(hangup.clone()));
                    break;
                }
            }
        }
        // Each of those who are left still gets what has been sent to it.
        shared.members.lock().clear();
        while self.tasks.join_next().await.is_some() {}
    }

    /// During an outage nothing changes, and a later poll tries again.
    async fn follow_group(&mut self, polls: u32) {
        let shared = self.shared.clone();
        let Some(group) = shared.group() else { return };
        shared.follow_group_state(group).await;
        self.follow_roster(group, polls.is_multiple_of(POLLS_PER_REVIEW)).await;
        if polls.is_multiple_of(POLLS_PER_ABSENTEE_CHECK) {
            self.invite_returned_absentees().await;
        }
    }

    /// Drops the members that no longer belong, and invites those that now do.
    async fn follow_roster(&mut self, group: &GroupId, is_review: bool) {
        let shared = self.shared.clone();
        let SdsSession { media, session, .. } = &*shared;
        let Ok(mark) = media.store.get_versioned(&keys::fanout::affiliation_change(group.as_str())).await
        else {
            return;
        };
        let version = Some(mark.map(|(version, ())| version));
        if version == self.roster_version && !is_review {
            return;
        }
        let request = Request {
            procedure: Procedure::Roster,
            indicators: shared.current().letter.indicators,
            location: None,
            ..session.opening.clone()
        };
        let roster: HashSet<Client> =
            match media.ask(&session.initiator, &request, session.span.traceparent()).await {
                Ok(grant) => grant.clients().collect(),
                Err(denial) if denial.reason() == Refusal::Unavailable => return,
                Err(_) => HashSet::new(),
            };
        self.roster_version = version;
        for (_, member) in shared.members.lock().iter().filter(|(client, _)| !roster.contains(*client)) {
            member.hang_up(Hangup::new(403, "no longer affiliated to the group"));
        }
        let newcomers =
            roster.difference(&self.roster).filter(|client| client.user != session.initiator.user);
        for client in newcomers.cloned().collect::<Vec<_>>() {
            self.invite(client, None);
        }
        self.absentees.retain(|client| roster.contains(client));
        self.roster = roster;
    }

    async fn invite_returned_absentees(&mut self) {
        let keys: Vec<_> =
            self.absentees.due().map(|client| keys::ingress::bindings(client.user.as_str())).collect();
        let Ok(bindings) = self.shared.media.store.get_many(keys).await else { return };
        for client in self.absentees.take_returned(bindings, Timestamp::now()) {
            self.invite(client, None);
        }
    }
}
