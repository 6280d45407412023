//! Mailboxes and their letters in the store. A mailbox is a queue, and each lane is one of its flows.

use std::{ops::RangeInclusive, time::Duration};

use futures::try_join;
use mcdata_contracts::keys;
use mcdata_model::{ClientId, Letter, LetterId, Rank, Timestamp, UserId};
use mcdata_platform::store::{self, Band, Flow, QueueKey, Queued, Selection, Size, Store, StoreError};
use mcdata_proto::internal::{self as proto, MailboxEntry, MailboxNote};
use prost::Message;

use crate::engine::{
    Class, ENTRY_OVERHEAD, Entry, LETTER_OVERHEAD, LaneTail, Mailbox, MailboxView, Note, Push, PushResult,
    Pushed, Tails, Token, Usage, Waiting,
};

type Result<T> = std::result::Result<T, StoreError>;

fn client(mailbox: &Mailbox) -> &str {
    mailbox.client.as_ref().map_or("", ClientId::as_str)
}

fn key(mailbox: &Mailbox) -> QueueKey<MailboxEntry> {
    keys::fanout::mailbox(mailbox.user.as_str(), client(mailbox))
}

fn band(ranks: &RangeInclusive<Rank>) -> Band {
    ranks.start().0..=ranks.end().0
}

fn stored(entry: &Entry) -> MailboxEntry {
    MailboxEntry {
        delivery_id: (&entry.letter).into(),
        accepted_at: entry.accepted_at.0,
        expires_at: entry.expires_at.0,
        client_count: entry.client_count,
        bytes: entry.bytes,
    }
}

fn waiting(Queued { value, flow, note }: Queued<MailboxEntry>) -> Waiting {
    let entry = Entry {
        letter: LetterId::new(value.delivery_id),
        accepted_at: Timestamp(value.accepted_at),
        expires_at: Timestamp(value.expires_at),
        client_count: value.client_count,
        bytes: value.bytes,
    };
    let note = Some(note).filter(|note| !note.is_empty()).and_then(|note| MailboxNote::decode(note).ok());
    let note = note.map(|note| Note {
        max_count: note.max_count as usize,
        max_weight: note.max_weight,
        takers: note.takers,
    });
    Waiting { entry, rank: Rank(flow.priority), sender: Token(flow.id), note }
}

pub(super) async fn is_waiting(
    store: &Store,
    mailbox: &Mailbox,
    ranks: &RangeInclusive<Rank>,
    sender: Option<Token>,
) -> Result<bool> {
    store.queue_has(&key(mailbox), band(ranks), sender.map(|sender| sender.0)).await
}

pub(super) async fn push(store: &Store, push: &Push) -> Result<Vec<Pushed>> {
    let Note { max_count, max_weight, takers } = push.note;
    let how = store::Push {
        flow: Flow { priority: push.rank.0, id: push.sender.0 },
        note: MailboxNote { max_count: max_count as u64, max_weight, takers }.encode_to_vec().into(),
        limit: Size { count: max_count, weight: max_weight },
        band: band(&Class::of(push.rank).ranks()),
        lifetime: Timestamp::now().until(push.until),
    };
    let held =
        push.mailboxes.first().filter(|_| push.only_if_held).map(|first| key(&Mailbox::held(&first.user)));
    let keys: Vec<_> = push.mailboxes.iter().map(key).collect();
    let values: Vec<_> = push.entries.iter().map(|entry| (stored(entry), entry.weight())).collect();
    let result = |pushed| match pushed {
        store::Pushed::First => PushResult::First,
        store::Pushed::Behind => PushResult::Behind,
        store::Pushed::AlreadyThere => PushResult::AlreadyThere,
        store::Pushed::Full => PushResult::Full,
        store::Pushed::NotInSource => PushResult::NotHeld,
    };
    let each = store.queue_push(&keys, held.as_ref(), &values, &how).await?.into_iter();
    Ok(each
        .map(|(all, Size { count, weight })| Pushed {
            results: all.into_iter().map(result).collect(),
            count,
            weight,
        })
        .collect())
}

pub(super) async fn read(
    store: &Store,
    mailbox: &Mailbox,
    class: Class,
    skip: &[(Rank, Token)],
    per_flow: usize,
    limit: usize,
) -> Result<MailboxView> {
    let skip = skip.iter().map(|(rank, sender)| Flow { priority: rank.0, id: sender.0 }).collect();
    let front = store
        .queue_read(&key(mailbox), &Selection { band: band(&class.ranks()), skip, per_flow, limit })
        .await?;
    let Size { count, weight } = front.size;
    Ok(MailboxView {
        front: front.values.into_iter().map(waiting).collect(),
        count,
        weight,
        outranked: front.has_higher,
    })
}

pub(super) async fn largest_lanes(
    store: &Store,
    mailbox: &Mailbox,
    class: Class,
    lanes: usize,
    per_lane: usize,
) -> Result<Tails> {
    let (Size { count, weight }, tails) =
        store.queue_largest(&key(mailbox), band(&class.ranks()), lanes, per_lane).await?;
    let tail = |(Size { count, weight }, newest): (_, Vec<_>)| LaneTail {
        count,
        weight,
        newest: newest.into_iter().map(waiting).collect(),
    };
    Ok(Tails { lanes: tails.into_iter().map(tail).collect(), count, weight })
}

pub(super) async fn remove(store: &Store, mailbox: &Mailbox, entries: &[Entry]) -> Result<usize> {
    store.queue_remove(&key(mailbox), &entries.iter().map(stored).collect::<Vec<_>>()).await
}

/// A letter that this version cannot read counts as missing.
pub(super) async fn load_letters(store: &Store, ids: &[LetterId]) -> Result<Vec<Option<Letter>>> {
    let letters =
        store.get_many(ids.iter().map(|id| keys::fanout::waiting_letter(id.as_str())).collect()).await?;
    Ok(letters.into_iter().map(|letter| letter?.try_into().ok()).collect())
}

pub(super) async fn usage(store: &Store, sender: &UserId) -> Result<Usage> {
    let (own, all) = (keys::fanout::sender_bytes(sender), keys::fanout::waiting_bytes());
    let (of_sender, of_all) = try_join!(store.meter_sum(&own), store.meter_sum(&all))?;
    Ok(Usage { of_sender, of_all })
}

/// One message may wait for a client under several acceptances, and each holds the letter.
fn holders(letter: &Letter, mailboxes: &[Mailbox]) -> Vec<String> {
    mailboxes
        .iter()
        .map(|mailbox| format!("{} {} {}", mailbox.user, client(mailbox), letter.accepted_at.0))
        .collect()
}

fn bytes(letter: &Letter, holders: usize) -> u64 {
    if holders == 0 {
        0
    } else {
        letter.content_bytes() as u64 + LETTER_OVERHEAD + holders as u64 * ENTRY_OVERHEAD
    }
}

pub(super) async fn keep_letter(store: &Store, letter: &Letter, mailboxes: &[Mailbox]) -> Result<()> {
    let (id, now) = (letter.delivery_id().as_str(), Timestamp::now());
    let (key, kept) = (keys::fanout::waiting_letter(id), now.until(Entry::kept_until(letter.expires_at)));
    let bytes = bytes(
        letter,
        store.share(&key, &proto::Letter::from(letter), &holders(letter, mailboxes), kept).await?,
    );
    let (own, all) = (keys::fanout::sender_bytes(&letter.sender), keys::fanout::waiting_bytes());
    // If its release is lost in a crash, it counts only until it would have expired.
    let counted = now.until(letter.expires_at).max(Duration::from_secs(1));
    try_join!(store.meter_put(&own, id, bytes, counted), store.meter_put(&all, id, bytes, counted)).map(drop)
}

pub(super) async fn release_letter(store: &Store, letter: &Letter, mailboxes: &[Mailbox]) -> Result<()> {
    let id = letter.delivery_id().as_str();
    let bytes =
        bytes(letter, store.unshare(&keys::fanout::waiting_letter(id), &holders(letter, mailboxes)).await?);
    let (own, all) = (keys::fanout::sender_bytes(&letter.sender), keys::fanout::waiting_bytes());
    try_join!(store.meter_update(&own, id, bytes), store.meter_update(&all, id, bytes)).map(drop)
}
