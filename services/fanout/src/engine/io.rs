//! What goes into the engine, and what comes out.

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use mcdata_model::{
    Binding, Bindings, Client, ClientId, DeliveryResult, Envelope, FailureReason, GroupId, Letter, LetterId,
    Rank, Recipient, Timestamp, UserId,
};

use super::{
    Addressee, Belief, Checkpoint, Entry, GroupState, JournalBatch, Mailbox, Note, Scope, Token, Waiting,
    context::Target,
};

/// The letters of one topic. Each class has its own engine, timers and limits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Class {
    Urgent,
    Ordinary,
}

impl Class {
    pub fn of(rank: Rank) -> Self {
        if rank.is_urgent() { Self::Urgent } else { Self::Ordinary }
    }

    pub fn ranks(self) -> RangeInclusive<Rank> {
        match self {
            Self::Urgent => Rank::IMMINENT_PERIL..=Rank(u16::MAX),
            Self::Ordinary => Rank(0)..=Rank::HIGHEST_ORDINARY,
        }
    }
}

pub enum Input {
    Record(Box<Record>),
    PartitionLost(Assignment),
    /// The mailbox's timer has been leased, for [`Output::VisitEnded`] to give back. A log-on set it if `woken`.
    MailboxDue {
        mailbox: Mailbox,
        lease: u64,
        woken: bool,
    },
    /// The user's bindings have changed, and these clients are logged on.
    LoggedOn {
        request: u64,
        user: UserId,
        clients: Vec<ClientId>,
    },
    /// The group's index now lists the client.
    Affiliated {
        request: u64,
        client: Client,
        group: GroupId,
    },
    /// What the operations of a [`Call`] gave, in their order.
    Replies(Ticket, Vec<Reply>),
    /// How many bytes the store can hold, if it has a limit.
    StoreCapacity(Option<u64>),
    /// The process is stopping, so visits to mailboxes are to end.
    Stop,
    Timer,
}

/// One period for which this process owns a partition.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Assignment {
    pub partition: i32,
    pub epoch: u64,
}

/// A record of the bus. Those of one partition come in order, and the first says that the partition is gained.
pub struct Record {
    /// The caller's name for it. No two are alike.
    pub id: u64,
    pub assignment: Assignment,
    pub offset: i64,
    /// How many partitions the topic has, once that is known.
    pub partition_count: Option<u32>,
    pub envelope: Envelope,
}

pub enum Output {
    Call(Call),
    /// Every client of the record's letter is accounted for.
    Finished(u64),
    /// The bus may move past this record.
    Commit(u64),
    /// The record's partition is lost, and its next owner reads the record again.
    Abandon(u64),
    /// Give the lease back, and set the timer for `next`.
    VisitEnded {
        lease: u64,
        next: Option<Timestamp>,
    },
    RequestDone(u64),
    Outcome(Outcome),
}

/// For metrics and the log. A failure is reported by [`Op::RecordFailure`].
pub enum Outcome {
    Delivered(Arc<Letter>, UserId),
    Parked(Arc<Letter>, UserId),
    /// The hunt goes on to the next holder.
    RefusedByHolder(Arc<Letter>),
    Duplicate(Arc<Letter>),
    /// A mailbox named a letter that the store no longer has.
    Missing(LetterId, UserId),
}

/// Operations to carry out. Each step starts when the last has ended, and the operations of one step run together.
/// Each is repeated until it succeeds, so each may take effect more than once.
pub struct Call {
    pub ticket: Ticket,
    pub steps: Vec<Vec<Op>>,
    /// What it writes is about to be the only copy of a letter, so the store's replicas must have it too.
    pub makes_only_copy: bool,
}

/// Leads the replies to a call back to the part of the engine that made it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    pub(super) target: Target,
    pub(super) id: u64,
}

/// One operation on the store, the bus or another service. Where a [`Reply`] is not named, there is none.
pub enum Op {
    /// Gives [`Reply::Results`]. It does not fail: a client that cannot be asked is unreachable.
    Offer(Box<Offer>),
    Publish(Box<Envelope>),
    /// Tells disposition of a letter that asks for reports, so that it can correlate them.
    RecordDispatch {
        letter: Arc<Letter>,
        users: Vec<UserId>,
    },
    RecordFailure {
        letter: Arc<Letter>,
        addressee: Addressee,
        reason: FailureReason,
    },
    /// Gives [`Reply::Bindings`].
    ReadBindings(UserId),

    /// Gives [`Reply::Journal`].
    LoadJournal {
        partition: i32,
        partition_count: Option<u32>,
    },
    /// The checkpoint is written last.
    SaveJournal {
        partition: i32,
        batch: JournalBatch,
        checkpoint: Checkpoint,
    },
    /// Gives [`Reply::Repeat`].
    ReadRepeat {
        letter: LetterId,
        with_v1_claim: bool,
    },
    /// Notes that this acceptance of the letter will never reach the client, so that a repeat is delivered.
    Unclaim {
        letter: Arc<Letter>,
        client: Token,
    },
    /// Notes that the client has its copy of a held letter, so that a repeat is not offered to it.
    NoteTaken {
        letter: Arc<Letter>,
        client: Token,
    },

    /// Gives [`Reply::IsWaiting`]: whether the mailbox has a letter of these ranks, and of this sender if one is named.
    IsWaiting {
        mailbox: Mailbox,
        ranks: RangeInclusive<Rank>,
        sender: Option<Token>,
    },
    /// Gives [`Reply::Usage`].
    ReadUsage(UserId),
    /// Stores the letter until each of these mailboxes has released it, and counts it in the usage.
    KeepLetter {
        letter: Arc<Letter>,
        mailboxes: Vec<Mailbox>,
    },
    ReleaseLetter {
        letter: Arc<Letter>,
        mailboxes: Vec<Mailbox>,
    },
    /// Gives [`Reply::Letters`].
    LoadLetters(Vec<LetterId>),
    /// Gives [`Reply::Pushed`].
    Push(Box<Push>),
    /// Gives [`Reply::Mailbox`]: up to `limit` entries of the class and `per_lane` of each lane, without the lanes in
    /// `skip`. Lanes come by rank, and then by the age of their first entry.
    ReadMailbox {
        mailbox: Mailbox,
        skip: Vec<(Rank, Token)>,
        per_lane: usize,
        limit: usize,
    },
    /// Gives [`Reply::Tails`]: the lanes of the class by lowest rank, and then by largest size.
    ReadLargestLanes {
        mailbox: Mailbox,
        lanes: usize,
        per_lane: usize,
    },
    /// Gives [`Reply::Removed`].
    Remove {
        mailbox: Mailbox,
        entries: Vec<Entry>,
    },
    /// Sets a mailbox's timer, or brings it forward.
    SetTimer {
        mailbox: Mailbox,
        class: Class,
        at: Timestamp,
    },

    /// Gives [`Reply::Changed`], after an atomic [`GroupState::apply`].
    ChangeGroup {
        scope: Scope,
        letter: Arc<Letter>,
    },
    /// Gives [`Reply::Group`].
    ReadGroup(Scope),
    /// Gives [`Reply::Audience`]: the clients that are affiliated within the scope.
    ListAudience(Scope),
    /// Gives [`Reply::Affiliations`].
    ReadAffiliations(UserId),
    Affiliate {
        client: Client,
        group: GroupId,
    },
    /// Each replaces the belief that has the same [`Belief::name`], unless that one is later.
    WriteBeliefs {
        user: UserId,
        beliefs: Vec<Belief>,
    },
    /// Gives [`Reply::Beliefs`].
    ReadBeliefs(UserId),
    ForgetBeliefs {
        user: UserId,
        names: Vec<String>,
    },
}

impl Op {
    /// Whether it needs nothing but the store.
    pub fn is_in_store(&self) -> bool {
        !matches!(
            self,
            Self::Offer(_)
                | Self::Publish(_)
                | Self::RecordDispatch { .. }
                | Self::RecordFailure { .. }
                | Self::ListAudience(_)
                | Self::Affiliate { .. }
        )
    }
}

pub enum Reply {
    /// One for each letter of the offer.
    Results(Vec<DeliveryResult>),
    Bindings(Bindings),
    Journal(Journal),
    Repeat(Repeat),
    IsWaiting(bool),
    Usage(Usage),
    Letters(Vec<Option<Letter>>),
    /// One for each mailbox of the push.
    Pushed(Vec<Pushed>),
    Mailbox(MailboxView),
    Tails(Tails),
    /// How many of the entries were there.
    Removed(usize),
    /// The state afterwards, and whether the letter was news.
    Changed(Box<(GroupState, bool)>),
    Group(Box<GroupState>),
    Audience(Vec<Recipient>),
    Affiliations(Vec<(ClientId, GroupId)>),
    Beliefs(Vec<Belief>),
}

/// Takes the replies of one kind out of a list, in order.
macro_rules! replies {
    ($replies:expr, $kind:ident) => {
        $replies.extract_if(.., |reply| matches!(reply, $crate::engine::Reply::$kind(_))).filter_map(
            |reply| if let $crate::engine::Reply::$kind(value) = reply { Some(value) } else { None },
        )
    };
}

/// Takes the one reply of a kind out of a list.
macro_rules! reply {
    ($replies:expr, $kind:ident) => {
        $crate::engine::io::replies!($replies, $kind).next().unwrap_or_default()
    };
}

pub(super) use replies;
pub(super) use reply;

/// Letters for one client, in order.
#[derive(Clone)]
pub struct Offer {
    pub user: UserId,
    pub binding: Binding,
    pub letters: Vec<Arc<Letter>>,
    /// No letter is sent after this long.
    pub patience: Duration,
    /// When patience ends, stop trying, because the letter is going to someone else.
    pub abandon: bool,
    /// When the first letter was accepted, plus its wait for the client's earlier letters. Ingress takes the time
    /// since then for the system's own delay.
    pub unhindered_since: Option<Timestamp>,
    pub from_mailbox: bool,
}

#[derive(Default)]
pub struct Journal {
    pub checkpoint: Option<Checkpoint>,
    /// When senders last moved between partitions, or the journals began in a store that was in use.
    pub gap_at: Option<Timestamp>,
    /// What has not expired, oldest first.
    pub contents: JournalBatch,
}

/// What the store knows of earlier acceptances of a letter.
#[derive(Default)]
pub struct Repeat {
    /// Each client that will never get it, with the time of that acceptance.
    pub failures: Vec<(Token, Timestamp)>,
    /// Each client that has its copy of a held letter, with the time of that acceptance.
    pub taken: Vec<(Token, Timestamp)>,
    /// The acceptance that a process of format v1 has claimed. Such a claim names no clients.
    pub v1_claim: Option<u64>,
}

/// The bytes that wait in mailboxes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Usage {
    pub of_sender: u64,
    pub of_all: u64,
}

/// Adds entries to one lane of each of some mailboxes of one user, atomically.
pub struct Push {
    pub mailboxes: Vec<Mailbox>,
    pub rank: Rank,
    pub sender: Token,
    pub entries: Vec<Entry>,
    pub note: Note,
    /// An entry is left out unless the user's held mailbox has it, and the entry before it there has been copied.
    pub only_if_held: bool,
    /// The mailboxes must last until then.
    pub until: Timestamp,
}

#[derive(Default)]
pub struct Pushed {
    pub results: Vec<PushResult>,
    /// The letters and the weight of the class in this mailbox afterwards.
    pub count: usize,
    pub weight: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PushResult {
    /// It is the first in its lane.
    First,
    Behind,
    AlreadyThere,
    /// The lane alone has reached the note's limits.
    Full,
    NotHeld,
}

#[derive(Default)]
pub struct MailboxView {
    pub front: Vec<Waiting>,
    /// The letters and the weight of the class.
    pub count: usize,
    pub weight: u64,
    /// Letters of a higher class wait too.
    pub outranked: bool,
}

impl MailboxView {
    /// The bounds, unless all its entries are of format v1.
    pub(super) fn note(&self) -> Option<Note> {
        self.front.iter().find_map(|waiting| waiting.note)
    }
}

#[derive(Default)]
pub struct Tails {
    pub lanes: Vec<LaneTail>,
    /// The letters and the weight of the class.
    pub count: usize,
    pub weight: u64,
}

/// The newest entries of one lane, newest first.
pub struct LaneTail {
    pub count: usize,
    pub weight: u64,
    pub newest: Vec<Waiting>,
}
