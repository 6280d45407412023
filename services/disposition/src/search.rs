//! Finds letters in the history, a page at a time.

use futures::future::try_join_all;
use mcdata_contracts::{OrUnavailable, keys};
use mcdata_model::{Letter, Timestamp};
use mcdata_platform::store::StoreError;
use mcdata_proto::{
    api::{self, Denial, HistoryEntry, ListHistoryRequest, ListHistoryResponse},
    internal::{HistoryLink, RecipientHistory, RecipientState},
};
use uuid::Uuid;

use crate::{Disposition, history::Sent};

/// A page ends after this many letters have been looked at, whether or not they matched.
const MAX_SCANNED: usize = 1000;
/// A page ends with the letter that takes it past this many recipients.
const MAX_RECIPIENTS: usize = 10_000;

/// The indexed fields, from the one that narrows a search most. Every letter has the last.
const FIELDS: [&str; 5] = ["message", "conversation", "group", "sender", "any"];

fn uuid_text(bytes: &[u8]) -> String {
    Uuid::from_slice(bytes).unwrap_or_default().to_string()
}

fn values_of(letter: &Letter) -> [String; 5] {
    [
        uuid_text(&letter.message_id),
        uuid_text(&letter.conversation_id),
        letter.group.as_ref().map(Into::into).unwrap_or_default(),
        (&letter.sender).into(),
        "any".into(),
    ]
}

/// Where a page starts: at this time, after so many of the letters that have it.
#[derive(Clone, Copy)]
struct Cursor(Timestamp, usize);

impl Cursor {
    fn parse(token: &str) -> Option<Self> {
        let (at, passed) = token.split_once('-')?;
        Some(Self(Timestamp(at.parse().ok()?), passed.parse::<u32>().ok()? as usize))
    }

    fn past(self, at: Timestamp) -> Self {
        Self(at, if at == self.0 { self.1 + 1 } else { 1 })
    }
}

impl Disposition {
    pub(crate) async fn index(&self, letter: &Letter) -> Result<(), StoreError> {
        let link = HistoryLink { letter_id: (&letter.id).into() };
        let indexes = FIELDS.iter().zip(values_of(letter)).filter(|(_, value)| !value.is_empty());
        let keys: Vec<_> = indexes.map(|(field, value)| keys::disposition::index(field, &value)).collect();
        try_join_all(
            keys.iter().map(|key| {
                self.store.log_add(key, letter.accepted_at, &link, letter.terms.history_retention)
            }),
        )
        .await
        .map(drop)
    }

    pub(crate) async fn search(&self, query: &ListHistoryRequest) -> Result<ListHistoryResponse, Denial> {
        let wanted: [&str; 5] =
            [&query.message_id, &query.conversation_id, &query.group, &query.sender, "any"];
        let narrowest = wanted.iter().position(|value| !value.is_empty()).unwrap_or_default();
        let mut cursor = match query.page_token.as_str() {
            "" => Cursor(query.until.map_or(Timestamp(u64::MAX), Into::into), 0),
            token => Cursor::parse(token)
                .ok_or_else(|| Denial::invalid("page_token", "is not one that this server gave"))?,
        };
        let since = query.since.map_or(Timestamp(0), Into::into);
        if since > cursor.0 {
            return Ok(ListHistoryResponse::default());
        }
        let index = keys::disposition::index(FIELDS[narrowest], wanted[narrowest]);
        let links =
            self.store.log_read(&index, since..=cursor.0, cursor.1, MAX_SCANNED).await.or_unavailable()?;
        let summaries = self
            .store
            .get_many(links.iter().map(|(_, link)| keys::disposition::summary(&link.letter_id)).collect())
            .await
            .or_unavailable()?;

        let (mut entries, mut recipients, mut is_last) = (Vec::new(), 0, links.len() < MAX_SCANNED);
        for ((at, _), summary) in links.into_iter().zip(summaries) {
            let at = Timestamp::from(at);
            // A message that was accepted again has a later link, but keeps its first summary.
            let matches = |letter: &Letter| {
                letter.accepted_at == at
                    && wanted
                        .iter()
                        .zip(values_of(letter))
                        .all(|(wanted, value)| wanted.is_empty() || *wanted == value)
            };
            if let Some(letter) = summary.and_then(Sent::of).map(|sent| sent.letter).filter(matches) {
                if entries.len() >= query.page_size as usize || recipients >= MAX_RECIPIENTS {
                    is_last = false;
                    break;
                }
                let history = self
                    .history(&letter.sender, &letter.message_id, Some(&letter.id))
                    .await
                    .or_unavailable()?;
                recipients += history.len();
                entries.push(entry(letter, history));
            }
            cursor = cursor.past(at);
        }
        Ok(ListHistoryResponse {
            entries,
            next_page_token: if is_last { String::new() } else { format!("{}-{}", cursor.0.0, cursor.1) },
        })
    }
}

fn entry(letter: Letter, history: Vec<RecipientHistory>) -> HistoryEntry {
    HistoryEntry {
        conversation_id: uuid_text(&letter.conversation_id),
        message_id: uuid_text(&letter.message_id),
        accepted_at: Some(letter.accepted_at.into()),
        indicators: Some(letter.indicators.into()),
        recipients: history.into_iter().map(recipient).collect(),
        sender: (&letter.sender).into(),
        sender_alias: letter.sender_alias.as_ref().map(Into::into).unwrap_or_default(),
        group: letter.group.as_ref().map(Into::into).unwrap_or_default(),
        called_alias: letter.called_alias.as_ref().map(Into::into).unwrap_or_default(),
    }
}

fn recipient(history: RecipientHistory) -> api::RecipientHistory {
    let state = match history.state() {
        RecipientState::Unspecified => api::RecipientState::Pending,
        RecipientState::Undelivered => api::RecipientState::Undelivered,
        RecipientState::Delivered => api::RecipientState::Delivered,
        RecipientState::Read => api::RecipientState::Read,
        RecipientState::Expired => api::RecipientState::Expired,
        RecipientState::Refused => api::RecipientState::Refused,
    };
    let (progress, time) =
        (history.progress.unwrap_or_default(), |at| (at > 0).then(|| Timestamp(at).into()));
    api::RecipientHistory {
        user: history.user,
        state: state.into(),
        delivered_at: time(progress.delivered_at),
        read_at: time(progress.read_at),
        failures: progress.failures.iter().map(|failure| failure.reason().label().into()).collect(),
        alias: progress.alias,
    }
}
