//! The promise, as five invariants. They judge by what clients saw, and know nothing of how the engine works.
//!
//! 1. Every accepted letter was delivered to each recipient, or has a recorded failure.
//! 2. One sender's letters of one rank arrived in order. With no fault, none arrived twice.
//! 3. Every affiliated client believes what is true of its groups.
//! 4. No client or sender delayed or displaced a letter of higher rank, or starved another sender.
//! 5. The store stayed within its bounds, and nothing is left over.

mod beliefs;
mod bounds;
mod fairness;
mod order;

use std::{
    collections::{BTreeMap, HashMap, HashSet, VecDeque},
    time::Duration,
};

use mcdata_fanout::engine::{Addressee, ENTRY_OVERHEAD};
use mcdata_model::{
    Client, ClientId, Envelope, FailureReason, GroupId, Letter, LetterId, NoticeKind, Rank, Recipient,
    Timestamp, UserId,
};

use crate::{
    clients::{GROUPS, HOLDER},
    world::{World, note},
};

/// A lane whose letter has just failed waits up to this long for its next attempt.
const LONGEST_RETRY: Duration = Duration::from_secs(30);

/// A client, or for a held letter or a hunt, whoever stands for it.
type Target = (UserId, Option<ClientId>);
type Lane = (UserId, Rank, UserId);

struct Accepted {
    letter: Letter,
    number: usize,
    /// Each target, with when the letter was last accepted for it.
    targets: BTreeMap<Target, Timestamp>,
    /// It keeps no place among its sender's letters: a hunt, a session's notice, or a message that was sent again.
    is_unordered: bool,
    arrived: Vec<Target>,
    refused_by: Vec<Client>,
    failed: Vec<(Target, Timestamp)>,
    /// A mailbox has had no room for it, or an engine has begun to record a failure, for these.
    given_up: Vec<Target>,
    /// The clients whose copy of a held letter has been given up. They get another while the letter is held.
    lost_copies: Vec<ClientId>,
    /// The clients that were logged on when it was accepted.
    named: Vec<ClientId>,
}

#[derive(Default)]
pub(crate) struct Checks {
    /// Each with the names by which to find its history.
    pub(crate) complaints: Vec<(String, Vec<String>)>,
    accepted: BTreeMap<LetterId, Accepted>,
    recorded: HashSet<LetterId>,
    latest: HashMap<(UserId, Rank, Target), (usize, LetterId, Timestamp)>,
    /// A letter that came after a later one. It may have been given up first, which is on record only afterwards.
    /// With the later one is the time at which that arrived.
    overtaken: Vec<(LetterId, (LetterId, Timestamp), Client)>,
    lane_failed_at: HashMap<Lane, Timestamp>,
    handed_over_at: Timestamp,
    /// By recipient: the time, sender, rank and weight of each letter that was put on the bus for it.
    sent_to: HashMap<UserId, VecDeque<(Timestamp, UserId, Rank, u64)>>,
    /// Letters that change a group's state, in the order of their first acceptance.
    changes: Vec<Letter>,
}

fn target_of(letter: &Letter, user: &UserId, client: Option<&ClientId>) -> Target {
    match &letter.called_alias {
        Some(alias) => (alias.as_user(), None),
        None if user.as_str() == HOLDER && letter.group.is_none() => (user.clone(), None),
        None => (user.clone(), client.cloned()),
    }
}

impl Checks {
    pub(crate) fn complain(&mut self, complaint: String, names: &[&str]) {
        self.complaints.push((complaint, names.iter().map(ToString::to_string).collect()));
    }

    pub(crate) fn accepted(&mut self, Envelope { letter, recipients, hunt, invited, .. }: &Envelope) {
        let (number, is_repeat) = (self.accepted.len(), self.accepted.contains_key(&letter.id));
        let accepted = self.accepted.entry(letter.id.clone()).or_insert_with(|| Accepted {
            letter: letter.clone(),
            number,
            targets: BTreeMap::new(),
            is_unordered: false,
            arrived: Vec::new(),
            refused_by: Vec::new(),
            failed: Vec::new(),
            given_up: Vec::new(),
            lost_copies: Vec::new(),
            named: recipients.iter().flat_map(|recipient| recipient.clients.clone()).collect(),
        });
        accepted.is_unordered |= is_repeat || *hunt || !invited.is_empty();
        for Recipient { user, clients, .. } in recipients {
            let clients = clients.iter().map(Some).chain(clients.is_empty().then_some(None));
            accepted
                .targets
                .extend(clients.map(|client| (target_of(letter, user, client), letter.accepted_at)));
        }
        let is_new =
            !is_repeat || accepted.letter.accepted_at + letter.terms.duplicate_window <= letter.accepted_at;
        if is_new && letter.group.is_some() && letter.indicators != Default::default() {
            self.changes.push(letter.clone());
        }
    }

    pub(crate) fn published(&mut self, Envelope { letter, recipients, invited, .. }: &Envelope) {
        for recipient in recipients.iter().chain(invited) {
            let sent = self.sent_to.entry(recipient.user.clone()).or_default();
            sent.push_back((
                letter.accepted_at,
                letter.sender.clone(),
                letter.rank(),
                letter.content_bytes() as u64 + ENTRY_OVERHEAD,
            ));
            while sent
                .front()
                .is_some_and(|(at, ..)| *at + letter.terms.lifetime + 4 * LONGEST_RETRY < letter.accepted_at)
            {
                sent.pop_front();
            }
        }
    }

    pub(crate) fn recorded(&mut self, letter: &Letter) {
        self.recorded.insert(letter.id.clone());
    }

    pub(crate) fn given_up(&mut self, id: &LetterId, user: &UserId, client: Option<&ClientId>) {
        if let Some(accepted) = self.accepted.get_mut(id) {
            let target = target_of(&accepted.letter, user, client);
            accepted.lost_copies.extend(client.filter(|_| target.1.is_none()).cloned());
            accepted.given_up.push(target);
        }
    }

    pub(crate) fn is_given_up(&self, id: &LetterId, user: &UserId) -> bool {
        self.accepted.get(id).is_some_and(|accepted| accepted.given_up.iter().any(|target| target.0 == *user))
    }

    pub(crate) fn lane_failed(&mut self, letter: &Letter, client: &Client, now: Timestamp) {
        self.lane_failed_at.insert((letter.sender.clone(), letter.rank(), client.user.clone()), now);
    }

    /// A letter that a client has refused may come again after a fault, and is then late.
    pub(crate) fn refused(&mut self, letter: &Letter, client: &Client) {
        self.accepted
            .entry(letter.id.clone())
            .and_modify(|accepted| accepted.refused_by.push(client.clone()));
    }

    pub(crate) fn handed_over(&mut self, now: Timestamp) {
        self.handed_over_at = now;
    }

    /// Whether a later declaration makes this cancellation one that must not be delivered.
    fn is_overtaken(&self, letter: &Letter) -> bool {
        let Some(notice) = letter.notice().filter(|notice| notice.kind == NoticeKind::Request) else {
            return false;
        };
        let flags = letter.indicators;
        let later = self.changes.iter().rev().take_while(|later| later.accepted_at >= letter.accepted_at);
        later.filter(|later| later.group == letter.group).any(|later| {
            (flags.emergency == Some(false) && later.indicators.emergency())
                || (flags.imminent_peril == Some(false) && later.indicators.imminent_peril())
                || (flags.cancels_alert()
                    && later.indicators.alert()
                    && notice.originated_by.as_ref() == Some(&later.sender))
        })
    }
}

impl World {
    pub(crate) fn failure_recorded(&mut self, letter: &Letter, addressee: &Addressee, reason: FailureReason) {
        let (Addressee { user, client, .. }, now) = (addressee, self.now());
        note!(self, "{} fails for {user} {client:?}: {reason:?}", letter.id);
        let target = target_of(letter, user, client.as_ref());
        if let Some(accepted) = self.checks.accepted.get_mut(&letter.id) {
            // One client's failure is not that of a hunt, nor of a held letter until some client has refused it.
            let is_no_longer_held = letter.called_alias.is_none() && !accepted.refused_by.is_empty();
            if target.1.is_some() || client.is_none() || is_no_longer_held {
                accepted.failed.push((target, now));
            }
        }
        let handset = self.handsets.iter().position(|handset| Some(&handset.client.id) == client.as_ref());
        match reason {
            FailureReason::Expired => {
                self.totals.expired += 1;
                if now < letter.expires_at {
                    self.checks.complain(format!("1: {} expired early", letter.id), &[letter.id.as_str()]);
                }
                if let Some(index) = handset.filter(|index| self.handsets[*index].back_at < letter.expires_at)
                {
                    self.check_promptness(index, letter);
                }
            }
            FailureReason::MailboxFull => {
                self.totals.evicted += 1;
                self.check_eviction(letter, user);
            }
            _ => self.totals.refused += 1,
        }
    }

    pub(crate) fn check_the_end(&mut self) {
        self.check_accounts();
        self.check_order();
        GROUPS.map(GroupId::new).iter().for_each(|group| self.check_beliefs(group));
        if self.bus.uncommitted() > 0
            || !self.processes.are_idle()
            || (!self.has_faults && !self.store.mailboxes.is_empty())
        {
            let complaint = format!(
                "5: {} records, {:?} or an engine's work is left",
                self.bus.uncommitted(),
                self.store.mailboxes.keys()
            );
            self.checks.complain(complaint, &[""]);
        }
        // A crash can leave a letter, or an entry for one that is accounted for, until the store lets it expire.
        if let Some(id) = self.store.letters.keys().next().filter(|_| !self.has_faults) {
            self.checks.complain(format!("5: the payload of {id} is still stored"), &[id.as_str()]);
        }
    }

    fn check_accounts(&mut self) {
        let is_lost = |accepted: &Accepted, target: &Target, since: &Timestamp| {
            let has_failed = accepted.failed.iter().any(|(failed, at)| failed == target && at >= since);
            !accepted.arrived.contains(target) && !has_failed && !self.checks.is_overtaken(&accepted.letter)
        };
        let lost = self.checks.accepted.iter().find_map(|(id, accepted)| {
            Some((
                id.clone(),
                accepted.targets.iter().find(|(target, since)| is_lost(accepted, target, since))?.0.clone(),
            ))
        });
        if let Some((id, (user, client))) = lost {
            let name = client.map_or(user.to_string(), |client| client.to_string());
            self.checks.complain(
                format!("1: {id} neither reached {name} nor failed"),
                &[id.as_str(), &format!("  {name}")],
            );
        }
    }
}
