//! Redis: what each of the engine's operations does to it. Each is atomic, and nothing expires.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use mcdata_fanout::engine::{
    Belief, Checkpoint, Class, ENTRY_OVERHEAD, Entry, GroupState, Journal, JournalBatch, LETTER_OVERHEAD,
    LaneTail, Mailbox, MailboxView, Op, Push, PushResult, Pushed, Repeat, Reply, Scope, Tails, Token, Usage,
    Waiting,
};
use mcdata_model::{
    Binding, Bindings, Client, GroupId, Letter, LetterId, Rank, Recipient, Timestamp, UserId,
};

/// The entries of each lane, with their numbers of arrival.
type Lanes = BTreeMap<(Rank, Token), VecDeque<(u64, Waiting)>>;

#[derive(Default)]
pub(crate) struct Store {
    pub(crate) bindings: BTreeMap<Client, Binding>,
    pub(crate) affiliated: BTreeSet<(GroupId, Client)>,
    pub(crate) groups: BTreeMap<Scope, GroupState>,
    pub(crate) mailboxes: BTreeMap<Mailbox, Lanes>,
    pub(crate) letters: BTreeMap<LetterId, (Letter, BTreeSet<(Mailbox, Timestamp)>)>,
    beliefs: BTreeMap<UserId, BTreeMap<String, Belief>>,
    journals: BTreeMap<(Class, i32), (JournalBatch, Option<Checkpoint>)>,
    unclaimed: BTreeMap<LetterId, Vec<(Token, Timestamp)>>,
    taken: BTreeMap<LetterId, Vec<(Token, Timestamp)>>,
    arrivals: u64,
}

fn weight<'a>(entries: impl IntoIterator<Item = &'a (u64, Waiting)>) -> u64 {
    entries.into_iter().map(|(_, waiting)| waiting.entry.weight()).sum()
}

impl Store {
    /// Does an operation for an engine of this class.
    pub(crate) fn apply(&mut self, op: &Op, class: Class, now: Timestamp) -> Option<Reply> {
        match op {
            Op::ReadBindings(user) => {
                let own = self.bindings.iter().filter(|(client, _)| client.user == *user);
                return Some(Reply::Bindings(Bindings {
                    clients: own.map(|(_, binding)| binding.clone()).collect(),
                }));
            }
            Op::LoadJournal { partition, .. } => {
                let (mut contents, checkpoint) =
                    self.journals.get(&(class, *partition)).cloned().unwrap_or_default();
                contents.claims.retain(|claim| claim.until > now);
                return Some(Reply::Journal(Journal { checkpoint, gap_at: None, contents }));
            }
            Op::SaveJournal { partition, batch, checkpoint } => {
                let (contents, stored) = self.journals.entry((class, *partition)).or_default();
                contents.claims.extend_from_slice(&batch.claims);
                contents.waiting.extend_from_slice(&batch.waiting);
                *stored = Some(*checkpoint);
            }
            Op::ReadRepeat { letter, .. } => {
                let [failures, taken] = [&self.unclaimed, &self.taken]
                    .map(|table| table.get(letter).cloned().unwrap_or_default());
                return Some(Reply::Repeat(Repeat { failures, taken, v1_claim: None }));
            }
            Op::NoteTaken { letter, client } => {
                self.taken
                    .entry(letter.delivery_id().clone())
                    .or_default()
                    .push((*client, letter.accepted_at));
            }
            Op::Unclaim { letter, client } => {
                self.unclaimed
                    .entry(letter.delivery_id().clone())
                    .or_default()
                    .push((*client, letter.accepted_at));
            }
            Op::IsWaiting { mailbox, ranks, sender } => {
                let mut lanes = self.mailboxes.get(mailbox).into_iter().flat_map(Lanes::keys);
                let is_meant = |(rank, own): &(Rank, Token)| {
                    ranks.contains(rank) && sender.is_none_or(|sender| sender == *own)
                };
                return Some(Reply::IsWaiting(lanes.any(is_meant)));
            }
            Op::ReadUsage(sender) => return Some(Reply::Usage(self.usage(sender, now))),
            Op::KeepLetter { letter, mailboxes } => {
                let kept = self.letters.entry(letter.delivery_id().clone());
                let (_, holders) = kept.or_insert_with(|| (Letter::clone(letter), BTreeSet::new()));
                holders.extend(mailboxes.iter().map(|mailbox| (mailbox.clone(), letter.accepted_at)));
            }
            Op::ReleaseLetter { letter, mailboxes } => {
                let (_, holders) = self.letters.get_mut(letter.delivery_id())?;
                mailboxes
                    .iter()
                    .for_each(|mailbox| _ = holders.remove(&(mailbox.clone(), letter.accepted_at)));
                if holders.is_empty() {
                    self.letters.remove(letter.delivery_id());
                }
            }
            Op::LoadLetters(ids) => {
                let letter = |id| self.letters.get(id).map(|(letter, _)| letter.clone());
                return Some(Reply::Letters(ids.iter().map(letter).collect()));
            }
            Op::Push(push) => {
                return Some(Reply::Pushed(
                    push.mailboxes.iter().map(|mailbox| self.push(mailbox, push)).collect(),
                ));
            }
            Op::ReadMailbox { mailbox, skip, per_lane, limit } => {
                let mut lanes: Vec<_> =
                    self.lanes(mailbox, class).filter(|(lane, _)| !skip.contains(lane)).collect();
                lanes.sort_by_key(|((rank, _), entries)| (std::cmp::Reverse(*rank), entries[0].0));
                let fronts = lanes.into_iter().flat_map(|(_, entries)| entries.iter().take(*per_lane));
                let front = fronts.take(*limit).map(|(_, waiting)| waiting.clone()).collect();
                let (count, weight) = self.size(mailbox, class);
                let outranked = class == Class::Ordinary && self.size(mailbox, Class::Urgent).0 > 0;
                return Some(Reply::Mailbox(MailboxView { front, count, weight, outranked }));
            }
            Op::ReadLargestLanes { mailbox, lanes, per_lane } => {
                let mut all: Vec<_> = self.lanes(mailbox, class).collect();
                all.sort_by_key(|((rank, _), entries)| (*rank, std::cmp::Reverse(weight(*entries))));
                let tail = |(_, entries): (_, &VecDeque<(u64, Waiting)>)| LaneTail {
                    count: entries.len(),
                    weight: weight(entries),
                    newest: entries
                        .iter()
                        .rev()
                        .take(*per_lane)
                        .map(|(_, waiting)| waiting.clone())
                        .collect(),
                };
                let ((count, weight), lanes) =
                    (self.size(mailbox, class), all.into_iter().take(*lanes).map(tail).collect());
                return Some(Reply::Tails(Tails { lanes, count, weight }));
            }
            Op::Remove { mailbox, entries } => return Some(Reply::Removed(self.remove(mailbox, entries))),
            Op::ChangeGroup { scope, letter } => {
                let state = self.groups.entry(scope.clone()).or_default();
                let is_news = state.apply(letter);
                return Some(Reply::Changed((state.clone(), is_news).into()));
            }
            Op::ReadGroup(scope) => {
                return Some(Reply::Group(self.groups.get(scope).cloned().unwrap_or_default().into()));
            }
            Op::ListAudience(scope) => return Some(Reply::Audience(self.audience(&scope.group))),
            Op::ReadAffiliations(user) => {
                let own = self.affiliated.iter().filter(|(_, client)| client.user == *user);
                return Some(Reply::Affiliations(
                    own.map(|(group, client)| (client.id.clone(), group.clone())).collect(),
                ));
            }
            Op::WriteBeliefs { user, beliefs } => {
                let stored = self.beliefs.entry(user.clone()).or_default();
                for belief in beliefs {
                    if stored.get(&belief.name()).is_none_or(|old| old.at <= belief.at) {
                        stored.insert(belief.name(), belief.clone());
                    }
                }
            }
            Op::ReadBeliefs(user) => {
                return Some(Reply::Beliefs(
                    self.beliefs.get(user).into_iter().flat_map(BTreeMap::values).cloned().collect(),
                ));
            }
            Op::ForgetBeliefs { user, names } => {
                self.beliefs.get_mut(user)?.retain(|name, _| !names.contains(name))
            }
            Op::Offer(_)
            | Op::Publish(_)
            | Op::RecordDispatch { .. }
            | Op::RecordFailure { .. }
            | Op::SetTimer { .. }
            | Op::Affiliate { .. } => unreachable!("not an operation of the store"),
        }
        None
    }

    pub(crate) fn audience(&self, group: &GroupId) -> Vec<Recipient> {
        let mut users = BTreeMap::<_, Vec<_>>::new();
        for (_, client) in self.affiliated.iter().filter(|(own, _)| own == group) {
            users.entry(client.user.clone()).or_default().push(client.id.clone());
        }
        users.into_iter().map(|(user, clients)| Recipient::new(user, clients)).collect()
    }

    pub(crate) fn oldest_sender(&self, mailbox: &Mailbox) -> Option<UserId> {
        let (_, oldest) =
            self.mailboxes.get(mailbox)?.values().flatten().min_by_key(|(arrival, _)| arrival)?;
        Some(self.letters.get(&oldest.entry.letter)?.0.sender.clone())
    }

    /// A letter counts until it expires.
    pub(crate) fn usage(&self, sender: &UserId, now: Timestamp) -> Usage {
        self.usage_by(sender, |letter| letter.expires_at > now)
    }

    pub(crate) fn usage_by(&self, sender: &UserId, counts: impl Fn(&Letter) -> bool) -> Usage {
        let mut usage = Usage::default();
        for (letter, holders) in self.letters.values().filter(|(letter, _)| counts(letter)) {
            let bytes =
                letter.content_bytes() as u64 + LETTER_OVERHEAD + holders.len() as u64 * ENTRY_OVERHEAD;
            usage.of_all += bytes;
            usage.of_sender += if letter.sender == *sender { bytes } else { 0 };
        }
        usage
    }

    /// The letters and the weight of one class.
    pub(crate) fn size(&self, mailbox: &Mailbox, class: Class) -> (usize, u64) {
        self.lanes(mailbox, class)
            .fold((0, 0), |sum, (_, entries)| (sum.0 + entries.len(), sum.1 + weight(entries)))
    }

    fn lanes(
        &self,
        mailbox: &Mailbox,
        class: Class,
    ) -> impl Iterator<Item = (&(Rank, Token), &VecDeque<(u64, Waiting)>)> {
        self.mailboxes
            .get(mailbox)
            .into_iter()
            .flatten()
            .filter(move |((rank, _), _)| Class::of(*rank) == class)
    }

    fn has(&self, mailbox: &Mailbox, lane: &(Rank, Token), entry: &Entry) -> bool {
        let entries = self.mailboxes.get(mailbox).and_then(|lanes| lanes.get(lane));
        entries.is_some_and(|entries| entries.iter().any(|(_, waiting)| waiting.entry == *entry))
    }

    fn is_next_copy(&self, mailbox: &Mailbox, lane: &(Rank, Token), entry: &Entry) -> bool {
        let held =
            self.mailboxes[&Mailbox::held(&mailbox.user)][lane].iter().map(|(_, waiting)| &waiting.entry);
        held.take_while(|other| *other != entry).last().is_none_or(|before| self.has(mailbox, lane, before))
    }

    fn push(&mut self, mailbox: &Mailbox, push: &Push) -> Pushed {
        let (lane, mut results) = ((push.rank, push.sender), Vec::new());
        for entry in &push.entries {
            let entries = self.mailboxes.get(mailbox).and_then(|lanes| lanes.get(&lane));
            let (count, own_weight) = entries.map_or((0, 0), |entries| (entries.len(), weight(entries)));
            results.push(if self.has(mailbox, &lane, entry) {
                PushResult::AlreadyThere
            } else if push.only_if_held && !self.has(&Mailbox::held(&mailbox.user), &lane, entry) {
                PushResult::NotHeld
            } else if count > 0
                && (count >= push.note.max_count || own_weight + entry.weight() > push.note.max_weight)
            {
                PushResult::Full
            } else if push.only_if_held && !self.is_next_copy(mailbox, &lane, entry) {
                PushResult::NotHeld
            } else {
                self.arrivals += 1;
                let waiting = Waiting {
                    entry: entry.clone(),
                    rank: push.rank,
                    sender: push.sender,
                    note: Some(push.note),
                };
                self.mailboxes
                    .entry(mailbox.clone())
                    .or_default()
                    .entry(lane)
                    .or_default()
                    .push_back((self.arrivals, waiting));
                if count == 0 { PushResult::First } else { PushResult::Behind }
            });
        }
        let (count, weight) = self.size(mailbox, Class::of(push.rank));
        Pushed { results, count, weight }
    }

    fn remove(&mut self, mailbox: &Mailbox, gone: &[Entry]) -> usize {
        let Some(lanes) = self.mailboxes.get_mut(mailbox) else { return 0 };
        let mut removed = 0;
        lanes.retain(|_, entries| {
            let before = entries.len();
            entries.retain(|(_, waiting)| !gone.contains(&waiting.entry));
            removed += before - entries.len();
            !entries.is_empty()
        });
        if lanes.is_empty() {
            self.mailboxes.remove(mailbox);
        }
        removed
    }
}
