//! Short names for senders, clients and letters, in tables that must stay small.

use std::hash::Hasher;

use mcdata_model::{ClientId, LetterId, Rank, UserId};
use siphasher::sip::SipHasher13;

/// A 64-bit hash. Tokens are stored, so the hash function never changes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token(pub u64);

impl Token {
    /// Stands for whichever holder takes a hunt.
    pub(super) const HUNT: Self = Self(1);

    fn of(parts: &[&[u8]]) -> Self {
        let mut hasher = SipHasher13::new();
        for part in parts {
            hasher.write(part);
            hasher.write(b" ");
        }
        Self(hasher.finish())
    }

    pub fn of_sender(sender: &UserId) -> Self {
        Self::of(&[sender.as_str().as_bytes()])
    }

    /// Without a client, it stands for whichever client of the user takes a held letter.
    pub(super) fn of_client(user: &UserId, client: Option<&ClientId>) -> Self {
        Self::of(&[user.as_str().as_bytes(), client.map_or("", ClientId::as_str).as_bytes()])
    }

    pub(super) fn of_letter(id: &LetterId) -> Self {
        Self::of(&[id.as_str().as_bytes()])
    }

    pub(super) fn of_lane(sender: &UserId, rank: Rank, user: &UserId, client: Option<&ClientId>) -> Self {
        let client = Self::of_client(user, client);
        Self::of(&[sender.as_str().as_bytes(), &rank.0.to_be_bytes(), &client.0.to_be_bytes()])
    }
}
