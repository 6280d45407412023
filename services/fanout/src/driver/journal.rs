//! A partition's journal in the store, and what else tells a repeat from a new letter.

use futures::try_join;
use mcdata_contracts::keys::{self, fanout::PartitionName};
use mcdata_model::{Letter, LetterId, Timestamp};
use mcdata_platform::{
    bus::Topic,
    store::{Change, LogKey, Store, StoreError},
};
use mcdata_proto::internal::{
    ClaimBatch, JournalClaim, PartitionCheckpoint, TopicSize, WaitingLane, WaitingLanes,
};
use prost::Message;

use crate::engine::{Checkpoint, Claim, Class, Journal, JournalBatch, Repeat, Token};

type Result<T> = std::result::Result<T, StoreError>;

/// Starts the field of a client that has a held letter. The other fields are failures.
const TAKEN: &str = "taken ";
/// How many batches one read takes.
const PAGE: usize = 256;
/// Older claims than the newest of this size are not loaded.
const MAX_CLAIM_BYTES: usize = 32 << 20;

fn topic(class: Class) -> Topic {
    match class {
        Class::Urgent => Topic::Urgent,
        Class::Ordinary => Topic::Ordinary,
    }
}

fn time(millis: u64) -> Option<Timestamp> {
    (millis != 0).then_some(Timestamp(millis))
}

pub(super) async fn load(
    store: &Store,
    class: Class,
    partition: i32,
    partition_count: Option<u32>,
) -> Result<Journal> {
    let name = PartitionName(topic(class), partition);
    // First, because the batches that it covers were written before it.
    let checkpoint = store.get(&keys::fanout::checkpoint(name)).await?;
    let (claims, lanes) = (keys::fanout::claims(name), keys::fanout::waiting_lanes(name));
    let (gap_at, claims, lanes) = try_join!(
        note_size(store, class, partition_count),
        unexpired(store, &claims, MAX_CLAIM_BYTES),
        unexpired(store, &lanes, usize::MAX),
    )?;
    let claim = |claim: JournalClaim| Claim {
        letter: Token(claim.letter),
        acceptance: claim.acceptance,
        accepted_at: Timestamp(claim.accepted_at),
        until: Timestamp(claim.until),
        clients: claim.clients.into_iter().map(Token).collect(),
    };
    let contents = JournalBatch {
        claims: claims.into_iter().flat_map(|batch| batch.claims).map(claim).collect(),
        waiting: lanes
            .into_iter()
            .flat_map(|batch| batch.lanes)
            .map(|lane| (Token(lane.lane), Timestamp(lane.until)))
            .collect(),
    };
    let checkpoint = checkpoint
        .map(|stored| Checkpoint { position: stored.position, complete_since: time(stored.complete_since) });
    Ok(Journal { checkpoint, gap_at, contents })
}

/// Returns the last time before which journals may be incomplete, whatever their checkpoints say. That is when the topic
/// last grew, or when this format first met a store that was in use.
pub(super) async fn note_size(
    store: &Store,
    class: Class,
    partition_count: Option<u32>,
) -> Result<Option<Timestamp>> {
    let key = keys::fanout::topic_size(topic(class));
    if store.get(&key).await?.is_none() {
        let (users, mailboxes) = try_join!(
            store.timer_count(&keys::ingress::USER_TIMERS),
            store.timer_count(&keys::fanout::MAILBOX_TIMERS)
        )?;
        let changed_at = if users + mailboxes == 0 { 0 } else { Timestamp::now().0 };
        store.swap(&key, None, Change::Put(TopicSize { partitions: 0, changed_at }, None)).await?;
    }
    let note = |known: TopicSize| match partition_count.filter(|count| *count > known.partitions) {
        Some(partitions) => {
            let changed_at = if known.partitions == 0 { known.changed_at } else { Timestamp::now().0 };
            (Change::Put(TopicSize { partitions, changed_at }, None), time(changed_at))
        }
        None => (Change::Keep, time(known.changed_at)),
    };
    store.update(&key, note).await
}

/// The newest batches of a log that are still of use, oldest first.
async fn unexpired<T: Message + Default>(store: &Store, key: &LogKey<T>, max_bytes: usize) -> Result<Vec<T>> {
    let (mut batches, mut bytes, now) = (Vec::new(), 0, Timestamp::now());
    while bytes < max_bytes {
        let page = store.log_read(key, now..=Timestamp(1 << 50), batches.len(), PAGE).await?;
        let is_last = page.len() < PAGE;
        bytes += page.iter().map(|(_, batch)| batch.encoded_len()).sum::<usize>();
        batches.extend(page.into_iter().map(|(_, batch)| batch));
        if is_last {
            break;
        }
    }
    batches.reverse();
    Ok(batches)
}

pub(super) async fn save(
    store: &Store,
    class: Class,
    partition: i32,
    batch: &JournalBatch,
    checkpoint: Checkpoint,
) -> Result<()> {
    let name = PartitionName(topic(class), partition);
    let claim = |claim: &Claim| JournalClaim {
        letter: claim.letter.0,
        acceptance: claim.acceptance,
        accepted_at: claim.accepted_at.0,
        until: claim.until.0,
        clients: claim.clients.iter().map(|client| client.0).collect(),
    };
    let lanes =
        batch.waiting.iter().map(|(lane, until)| WaitingLane { lane: lane.0, until: until.0 }).collect();
    // A record whose claim is stored is not delivered again, so its lanes must be stored first.
    let until = batch.waiting.iter().map(|(_, until)| *until).max();
    append(store, &keys::fanout::waiting_lanes(name), &WaitingLanes { lanes }, until).await?;
    let (claims, until) =
        (batch.claims.iter().map(claim).collect(), batch.claims.iter().map(|claim| claim.until).max());
    append(store, &keys::fanout::claims(name), &ClaimBatch { claims }, until).await?;
    let complete_since = checkpoint.complete_since.unwrap_or_default().0;
    let stored = PartitionCheckpoint { position: checkpoint.position, complete_since };
    store.put(&keys::fanout::checkpoint(name), &stored, keys::fanout::CHECKPOINT_LIFETIME).await
}

/// A batch is logged under the time at which it is of no more use.
async fn append<T: Message>(
    store: &Store,
    key: &LogKey<T>,
    batch: &T,
    until: Option<Timestamp>,
) -> Result<()> {
    let now = Timestamp::now();
    match until.filter(|until| *until > now) {
        Some(until) => store.log_add(key, until, batch, now.until(until)).await,
        None => Ok(()),
    }
}

pub(super) async fn repeat(store: &Store, letter: &LetterId, with_v1_claim: bool) -> Result<Repeat> {
    let id = letter.without_payload();
    let v1_claim = async { if with_v1_claim { store.get(&keys::fanout::claim(id)).await } else { Ok(None) } };
    let key = keys::fanout::unclaimed(id);
    let (v1_claim, fields) = try_join!(v1_claim, store.map_all(&key))?;
    let with_prefix = |prefix: &str| {
        let parse = |(name, ()): &(String, ())| {
            let (client, accepted_at) = name.strip_prefix(prefix)?.split_once(' ')?;
            Some((Token(client.parse().ok()?), Timestamp(accepted_at.parse().ok()?)))
        };
        fields.iter().filter_map(parse).collect()
    };
    Ok(Repeat {
        failures: with_prefix(""),
        taken: with_prefix(TAKEN),
        v1_claim: v1_claim.map(|claim| claim.acceptance),
    })
}

pub(super) async fn unclaim(store: &Store, letter: &Letter, client: Token) -> Result<()> {
    note_for_repeat(store, letter, "", client).await
}

pub(super) async fn note_taken(store: &Store, letter: &Letter, client: Token) -> Result<()> {
    note_for_repeat(store, letter, TAKEN, client).await
}

async fn note_for_repeat(store: &Store, letter: &Letter, prefix: &str, client: Token) -> Result<()> {
    let key = keys::fanout::unclaimed(letter.delivery_id().without_payload());
    let field = (format!("{prefix}{} {}", client.0, letter.accepted_at.0), ());
    store.map_put(&key, vec![field], Some(letter.terms.duplicate_window)).await.map(drop)
}
