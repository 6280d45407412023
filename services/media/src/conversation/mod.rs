//! SDS sessions (TS 24.282 9.2.4): who is in one, and when it ends.

mod change;
mod member;
mod pipe;
mod speech;

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use mcdata_contracts::keys;
use mcdata_platform::store::Version;
use mcdata_proto::internal::{Action, Caller, Hangup, Letter, MediaEnd, Rejection, Submission, signal::Kind};
use member::{Member, Seat};
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::{sync::mpsc, task::JoinSet, time::interval};
use uuid::Uuid;

use crate::{
    Media,
    leg::Leg,
    plane::Port,
    ringing::{Joined, more_telling, unreachable},
    session::Session,
};

/// How soon a change of affiliation or of the group's state is noticed.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The roster is also checked after this many polls, since rules and members can change too.
const POLLS_PER_REVIEW: u32 = 40;
/// Reports on older messages than these are refused.
const MAX_REMEMBERED_MESSAGES: usize = 4096;

/// A user and a client.
type Name = (String, String);

struct Conversation {
    media: Arc<Media>,
    session: Arc<Session>,
    plain: bool,
    /// Those who are being invited, and those who are in.
    members: Mutex<HashMap<Name, Member>>,
    /// Who is calling and how urgently, as the latest upgrade or cancellation left it.
    about: Mutex<Letter>,
    /// Held while an upgrade or cancellation is under way.
    changing: tokio::sync::Mutex<()>,
    /// By message ID: who asked for reports.
    senders: Cache<Uuid, String>,
}

/// The state of the task that runs a session.
struct Chair {
    conversation: Arc<Conversation>,
    tasks: JoinSet<()>,
    /// Everyone who belonged at the last look. One who has left or refused is not asked again.
    known: HashSet<Name>,
    roster_version: Option<Option<Version>>,
}

impl Media {
    pub(crate) async fn converse(self: &Arc<Self>, session: Arc<Session>, mut leg: Leg, offer: MediaEnd) {
        let (port, local) = match self.plane.answer(&offer, session.terms.max_payload_bytes).await {
            Ok(agreed) => agreed,
            Err(denial) => return leg.send(Kind::answer(denial)).await,
        };
        let conversation = Arc::new(Conversation {
            media: self.clone(),
            session: session.clone(),
            plain: port.is_plain(),
            members: Mutex::default(),
            about: session.about.clone().into(),
            changing: tokio::sync::Mutex::default(),
            senders: Cache::new(MAX_REMEMBERED_MESSAGES),
        });
        // Seated first, so that the caller misses nothing that the first to accept says.
        let seat = conversation.seat(name_of(&leg.client));
        let mut chair = Chair {
            known: [name_of(&leg.client)].into(),
            conversation,
            tasks: JoinSet::new(),
            roster_version: None,
        };
        let answer = tokio::select! {
            answer = chair.gather() => answer,
            hangup = session.ended() => Err(Rejection::new(hangup.cause, &hangup.text)),
            _ = leg.left() => return,
        };
        match answer {
            Ok(callee) => session.answer(&leg, local, callee).await,
            Err(rejection) => return leg.send(Kind::answer(rejection)).await,
        }
        chair.admit(leg, port, seat);
        chair.preside().await;
    }
}

fn name_of(client: &Caller) -> Name {
    (client.user.clone(), client.client.clone())
}

impl Conversation {
    /// The group, if this server controls it.
    fn group(&self) -> Option<&str> {
        Some(self.session.opening.group.as_str())
            .filter(|group| !group.is_empty() && !self.session.grant.peers_group)
    }
}

impl Chair {
    /// Invites the others, and resolves with the first to accept.
    async fn gather(&mut self) -> Result<mcdata_proto::internal::Acceptance, Rejection> {
        let conversation = self.conversation.clone();
        let Conversation { media, session, plain, .. } = &*conversation;
        if conversation.group().is_none() {
            let Joined { leg, port, acceptance } = session
                .find_one(|user, client| media.invite(session, &session.about, user, client, *plain))
                .await?;
            let seat = conversation.seat(name_of(&leg.client));
            self.admit(leg, port, seat);
            return Ok(acceptance);
        }
        // Bounded by the number of members, each of which answers once.
        let (answers, mut heard) = mpsc::unbounded_channel();
        for (user, client) in session.clients() {
            self.invite((user.into(), client.into()), Some(answers.clone()));
        }
        drop(answers);
        if session.about.rank().is_urgent() {
            conversation
                .tell_the_group(session.about.clone())
                .await
                .map_err(|denial| Rejection::new(503, &denial.to_string()))?;
        }
        let mut best = unreachable();
        while let Some(answer) = heard.recv().await {
            match answer {
                Ok(acceptance) => return Ok(acceptance),
                Err(rejection) => best = more_telling(best, rejection),
            }
        }
        Err(best)
    }

    fn admit(&mut self, leg: Leg, port: Port, seat: Seat) {
        self.tasks.spawn(seat.take_part(leg, port));
    }

    fn invite(
        &mut self,
        name: Name,
        answers: Option<mpsc::UnboundedSender<Result<mcdata_proto::internal::Acceptance, Rejection>>>,
    ) {
        self.known.insert(name.clone());
        self.tasks.spawn(self.conversation.seat(name).invite_and_take_part(answers));
    }

    /// Runs until at most one member is left (13.2.2.2.4).
    async fn preside(mut self) {
        let (conversation, mut poll, mut polls) = (self.conversation.clone(), interval(POLL_INTERVAL), 0);
        while conversation.is_viable() {
            tokio::select! {
                _ = self.tasks.join_next() => {}
                _ = poll.tick(), if conversation.group().is_some() => {
                    polls += 1;
                    self.follow_the_group(polls % POLLS_PER_REVIEW == 0).await;
                }
                hangup = conversation.session.ended() => {
                    conversation.members.lock().values().for_each(|member| member.dismiss(hangup.clone()));
                    break;
                }
            }
        }
        // Each of those who are left still gets what has been said to it.
        conversation.members.lock().clear();
        while self.tasks.join_next().await.is_some() {}
    }

    /// During an outage nothing changes, and the next poll tries again.
    async fn follow_the_group(&mut self, review: bool) {
        let conversation = self.conversation.clone();
        let Conversation { media, session, .. } = &*conversation;
        conversation.follow_group_state().await;
        let Ok(mark) =
            media.store.get_versioned(&keys::fanout::affiliation_change(&session.opening.group)).await
        else {
            return;
        };
        let version = Some(mark.map(|(version, ())| version));
        if version == self.roster_version && !review {
            return;
        }
        let facts = Submission {
            action: Action::Roster.into(),
            indicators: conversation.about.lock().indicators,
            location: None,
            ..session.opening.clone()
        };
        let recipients = match media.ask(facts).await {
            Ok(grant) => grant.recipients,
            Err(denial) if denial.reason() == mcdata_proto::api::Refusal::Unavailable => return,
            Err(_) => Vec::new(),
        };
        self.roster_version = version;
        let roster: HashSet<Name> = recipients
            .into_iter()
            .flat_map(|member| member.clients.into_iter().map(move |client| (member.user.clone(), client)))
            .collect();
        for (_, member) in conversation.members.lock().iter().filter(|(name, _)| !roster.contains(*name)) {
            member.dismiss(Hangup::new(403, "no longer affiliated to the group"));
        }
        let is_new = |name: &&Name| !self.known.contains(*name) && name.0 != session.about.sender;
        for name in roster.iter().filter(is_new).cloned().collect::<Vec<_>>() {
            self.invite(name, None);
        }
        self.known = roster;
    }
}
