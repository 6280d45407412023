//! What the owner of a partition remembers of its records, so that a letter needs no store when all goes well.
//!
//! A sender's records share a partition. So its owner sees each letter that is sent twice, and knows each lane that
//! it has left letters waiting in. It saves both in a journal before it lets the bus move past a record, and the next
//! owner loads the journal. Where the journal may be incomplete, the store is asked instead.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    mem::take,
    time::Duration,
};

use mcdata_model::{Letter, Timestamp};

use super::{
    Assignment, Journal, Op, Output, Record, Reply, Token,
    context::{Context, Event, Target},
    io::reply,
};

/// How long a finished record waits for others to be saved with it.
const SAVE_INTERVAL: Duration = Duration::from_millis(200);
/// Beyond this, the oldest claims are forgotten early, and a repeat of such a letter is delivered.
const MAX_CLAIM_BYTES: usize = 64 << 20;
/// Beyond this, the lanes are forgotten and the store is asked about each.
const MAX_WAITING_LANES: usize = 1 << 20;
/// Producers learn within this time that a topic has gained partitions.
const RESIZE_MARGIN: Duration = Duration::from_secs(60);

/// One acceptance of a letter, with the clients that have it or will get it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Claim {
    pub letter: Token,
    pub acceptance: u64,
    pub accepted_at: Timestamp,
    pub until: Timestamp,
    pub clients: Vec<Token>,
}

impl Claim {
    fn key(&self) -> (Token, u64) {
        (self.letter, self.acceptance)
    }

    fn bytes(&self) -> usize {
        128 + 8 * self.clients.len()
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct JournalBatch {
    /// Of finished records only.
    pub claims: Vec<Claim>,
    /// Each lane in which letters may wait, and until when.
    pub waiting: Vec<(Token, Timestamp)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Checkpoint {
    /// The journal covers each record before this offset.
    pub position: i64,
    /// The journal may lack what happened before this time.
    pub complete_since: Option<Timestamp>,
}

/// Whether earlier letters wait in a lane's mailbox.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum LaneState {
    Clear,
    /// Letters were left there, and may have gone since.
    MayWait,
    /// The same for the user's held mailbox, from which the client's gets copies.
    MayBeHeld,
    /// Letters may be there that name no sender, from a process of format v1.
    Unknown,
}

#[derive(Default)]
struct Claims {
    /// Each with the order in which it came.
    by_letter: BTreeMap<(Token, u64), (u64, Claim)>,
    oldest_first: VecDeque<(Timestamp, (Token, u64), usize)>,
    arrivals: u64,
    bytes: usize,
}

impl Claims {
    fn insert(&mut self, claim: Claim, now: Timestamp) {
        while let Some(&(until, key, bytes)) = self.oldest_first.front()
            && (until <= now || self.bytes > MAX_CLAIM_BYTES)
        {
            self.oldest_first.pop_front();
            self.by_letter.remove(&key);
            self.bytes -= bytes;
        }
        self.arrivals += 1;
        self.bytes += claim.bytes();
        self.oldest_first.push_back((claim.until, claim.key(), claim.bytes()));
        self.by_letter.insert(claim.key(), (self.arrivals, claim));
    }
}

struct Partition {
    number: i32,
    /// As it was when the journal was last loaded.
    partition_count: Option<Option<u32>>,
    /// Records that wait for the journal to be loaded.
    loading: Option<Vec<Record>>,
    complete_since: Option<Timestamp>,
    claims: Claims,
    waiting: HashMap<Token, Timestamp>,
    /// `waiting` is next swept when it has this many lanes.
    sweep_at: usize,
    unfinished: BTreeSet<i64>,
    next_offset: i64,
    unsaved: JournalBatch,
    /// Finished records that wait for the next save, and those that wait for the one under way.
    finished: Vec<u64>,
    saving: Vec<u64>,
}

/// The records in here are bounded by those that the bus hands out.
#[derive(Default)]
pub(super) struct Partitions {
    by_epoch: HashMap<u64, Partition>,
    records: HashMap<u64, Unfinished>,
}

struct Unfinished {
    epoch: u64,
    offset: i64,
    claim: Option<(Token, u64)>,
}

impl Partitions {
    pub(super) fn receive(&mut self, cx: &mut Context, record: Record) {
        let Assignment { partition: number, epoch } = record.assignment;
        let partition = self.by_epoch.entry(epoch).or_insert_with(|| Partition::new(number));
        // A topic that has gained partitions has moved senders, which the journal's loading finds out.
        if partition.partition_count != Some(record.partition_count) && partition.loading.is_none() {
            (partition.partition_count, partition.loading) = (Some(record.partition_count), Some(Vec::new()));
            let load = Op::LoadJournal { partition: number, partition_count: record.partition_count };
            cx.call(Target::Partition, epoch, vec![vec![load]]);
        }
        if let Some(waiting) = &mut partition.loading {
            return waiting.push(record);
        }
        partition.unfinished.insert(record.offset);
        partition.next_offset = record.offset + 1;
        self.records.insert(record.id, Unfinished { epoch, offset: record.offset, claim: None });
        cx.emit(Event::Admit(record.into()));
    }

    /// Deliveries that have begun go on, but nothing more is saved: the next owner reads those records again.
    pub(super) fn lose(&mut self, cx: &mut Context, assignment: Assignment) {
        let Some(Partition { loading, finished, saving, .. }) = self.by_epoch.remove(&assignment.epoch)
        else {
            return;
        };
        let unread = loading.into_iter().flatten().map(|record| record.id);
        unread.chain(finished).chain(saving).for_each(|id| cx.output(Output::Abandon(id)));
    }

    pub(super) fn resume(&mut self, cx: &mut Context, epoch: u64, replies: Option<Vec<Reply>>) {
        let Some(partition) = self.by_epoch.get_mut(&epoch) else { return };
        match replies {
            None => partition.save(cx, epoch),
            Some(replies) if replies.is_empty() => {
                partition.saving.drain(..).for_each(|id| cx.output(Output::Commit(id)));
                if !partition.finished.is_empty() {
                    cx.wake_after(Target::Partition, epoch, SAVE_INTERVAL);
                }
            }
            Some(mut replies) => {
                let records = partition.loading.take().unwrap_or_default();
                let first_offset = records.first().map_or(0, |record| record.offset);
                partition.load(reply!(replies, Journal), first_offset, cx.now());
                records.into_iter().for_each(|record| self.receive(cx, record));
            }
        }
    }

    pub(super) fn finish(&mut self, cx: &mut Context, id: u64) {
        cx.output(Output::Finished(id));
        let Some(Unfinished { epoch, offset, claim }) = self.records.remove(&id) else { return };
        let Some(partition) = self.by_epoch.get_mut(&epoch) else { return cx.output(Output::Abandon(id)) };
        let claim = claim.and_then(|key| partition.claims.by_letter.get(&key));
        partition.unsaved.claims.extend(claim.map(|(_, claim)| claim.clone()));
        partition.unfinished.remove(&offset);
        if partition.finished.is_empty() && partition.saving.is_empty() {
            cx.wake_after(Target::Partition, epoch, SAVE_INTERVAL);
        }
        partition.finished.push(id);
    }

    /// Makes the record's claim. False if this very acceptance has been seen, and so needs nothing more.
    pub(super) fn claim(&mut self, id: u64, claim: Claim, now: Timestamp) -> bool {
        let Some(record) = self.records.get_mut(&id) else { return true };
        let Some(partition) = self.by_epoch.get_mut(&record.epoch) else { return true };
        if partition.claims.by_letter.contains_key(&claim.key()) {
            return false;
        }
        record.claim = Some(claim.key());
        partition.claims.insert(claim, now);
        true
    }

    /// The claims on the record's letter that came before its own.
    pub(super) fn earlier_claims(&self, id: u64) -> impl Iterator<Item = &Claim> {
        let found = self.records.get(&id).and_then(|record| {
            let (claims, key) = (&self.by_epoch.get(&record.epoch)?.claims.by_letter, record.claim?);
            let (order, own) = claims.get(&key)?;
            let is_earlier =
                move |(other, claim): &&(u64, Claim)| other < order && claim.until > own.accepted_at;
            Some(claims.range((key.0, 0)..=(key.0, u64::MAX)).map(|(_, value)| value).filter(is_earlier))
        });
        found.into_iter().flatten().map(|(_, claim)| claim)
    }

    /// Leaves in the record's claim only the clients that it is really delivered to.
    pub(super) fn narrow_claim(&mut self, id: u64, clients: Vec<Token>) {
        let Some(record) = self.records.get_mut(&id) else { return };
        let (Some(partition), Some(key)) = (self.by_epoch.get_mut(&record.epoch), record.claim) else {
            return;
        };
        let Some((_, claim)) = partition.claims.by_letter.get_mut(&key) else { return };
        claim.clients = clients;
        if claim.clients.is_empty() {
            partition.claims.by_letter.remove(&key);
        }
    }

    /// Whether the journal may lack something that happened within `span` before now.
    pub(super) fn has_gap(&self, assignment: Assignment, span: Duration, now: Timestamp) -> bool {
        let partition = self.by_epoch.get(&assignment.epoch);
        partition.is_none_or(|partition| partition.complete_since.is_some_and(|since| now < since + span))
    }

    /// `tokens` gives that of the lane and that of its held one. It is called only if some lane has letters waiting.
    pub(super) fn lane_state(
        &self,
        assignment: Assignment,
        letter: &Letter,
        now: Timestamp,
        tokens: impl FnOnce() -> [Token; 2],
    ) -> LaneState {
        let waiting = self.by_epoch.get(&assignment.epoch).map(|partition| &partition.waiting);
        if self.has_gap(assignment, letter.terms.lifetime, now) {
            return LaneState::Unknown;
        }
        match waiting
            .filter(|lanes| !lanes.is_empty())
            .map(|lanes| tokens().map(|lane| lanes.contains_key(&lane)))
        {
            Some([_, true]) => LaneState::MayBeHeld,
            Some([true, false]) => LaneState::MayWait,
            Some([false, false]) | None => LaneState::Clear,
        }
    }

    pub(super) fn mark_waiting(
        &mut self,
        assignment: Assignment,
        lane: Token,
        letter: &Letter,
        now: Timestamp,
    ) {
        let Some(partition) = self.by_epoch.get_mut(&assignment.epoch) else { return };
        if partition.waiting.get(&lane).is_none_or(|until| *until < letter.expires_at) {
            // The margin spares the journal an entry for each of the lane's next letters.
            let until = letter.expires_at + letter.terms.lifetime / 4;
            partition.unsaved.waiting.push((lane, until));
            partition.mark(lane, until, now);
        }
    }

    pub(super) fn mark_clear(&mut self, assignment: Assignment, lane: Token) {
        if let Some(partition) = self.by_epoch.get_mut(&assignment.epoch) {
            partition.waiting.remove(&lane);
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        let is_idle = |partition: &Partition| {
            partition.loading.is_none() && partition.finished.is_empty() && partition.saving.is_empty()
        };
        self.records.is_empty() && self.by_epoch.values().all(is_idle)
    }
}

impl Partition {
    fn new(number: i32) -> Self {
        Self {
            number,
            partition_count: None,
            loading: None,
            complete_since: None,
            claims: Claims::default(),
            waiting: HashMap::new(),
            sweep_at: 0,
            unfinished: BTreeSet::new(),
            next_offset: 0,
            unsaved: JournalBatch::default(),
            finished: Vec::new(),
            saving: Vec::new(),
        }
    }

    fn load(&mut self, journal: Journal, first_offset: i64, now: Timestamp) {
        // Records that the journal does not cover were finished by a process of format v1, or the store lost writes.
        let position = journal.checkpoint.map_or(0, |checkpoint| checkpoint.position).max(self.next_offset);
        self.complete_since = [
            self.complete_since,
            journal.checkpoint.and_then(|checkpoint| checkpoint.complete_since),
            journal.gap_at.map(|at| at + RESIZE_MARGIN),
            (first_offset > position).then_some(now),
        ]
        .into_iter()
        .max()
        .flatten();
        for claim in journal.contents.claims {
            if !self.claims.by_letter.contains_key(&claim.key()) {
                self.claims.insert(claim, now);
            }
        }
        journal.contents.waiting.into_iter().for_each(|(lane, until)| self.mark(lane, until, now));
    }

    fn mark(&mut self, lane: Token, until: Timestamp, now: Timestamp) {
        if self.waiting.len() >= self.sweep_at {
            self.waiting.retain(|_, until| *until > now);
            if self.waiting.len() >= MAX_WAITING_LANES / 2 {
                (self.waiting, self.complete_since) = (HashMap::new(), self.complete_since.max(Some(now)));
            }
            self.sweep_at = (2 * self.waiting.len()).max(1024);
        }
        let known = self.waiting.entry(lane).or_default();
        *known = until.max(*known);
    }

    fn save(&mut self, cx: &mut Context, epoch: u64) {
        self.saving = take(&mut self.finished);
        let position = self.unfinished.first().copied().unwrap_or(self.next_offset);
        let checkpoint = Checkpoint { position, complete_since: self.complete_since };
        let save = Op::SaveJournal { partition: self.number, batch: take(&mut self.unsaved), checkpoint };
        cx.call(Target::Partition, epoch, vec![vec![save]]);
    }
}
