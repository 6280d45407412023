//! A letter on its way out, and the client that it is for.

use std::{
    hash::{BuildHasher, RandomState},
    sync::{Arc, LazyLock, OnceLock},
};

use bytes::Bytes;
use mcdata_model::{Binding, Letter, UserId};
use mcdata_sip::Headers;
use tokio_util::sync::CancellationToken;

/// A letter, and what its recipients share of the work of sending it.
pub(crate) struct Outgoing {
    letter: Letter,
    /// A hash of the delivery ID and the time of acceptance, under a key that no sender knows. A message that is
    /// sent again after a refusal has the same ID, and must be offered afresh.
    fingerprint: u64,
    template: OnceLock<Template>,
}

impl Outgoing {
    pub(crate) fn new(letter: Letter) -> Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        let fingerprint = HASHER.hash_one((letter.delivery_id(), letter.accepted_at));
        Self { letter, fingerprint, template: OnceLock::new() }
    }
}

/// The headers and body of a letter, with a gap for the recipient. They are encoded once for all recipients.
pub(crate) struct Template {
    pub(crate) headers: Headers,
    pub(crate) before_recipient: Bytes,
    pub(crate) after_recipient: Bytes,
}

/// The client that the letters of one run are for.
pub(crate) struct Destination {
    pub(crate) user: UserId,
    pub(crate) binding: Binding,
    /// This is cancelled when the letters are no longer wanted at this client.
    pub(crate) abandoned: Option<CancellationToken>,
}

/// Identifies one letter on one flow of a client, however often it is offered.
pub(crate) type OfferKey = (u64, u64);

/// One letter for one client. It is cheap to clone.
#[derive(Clone)]
pub(crate) struct Offer {
    outgoing: Arc<Outgoing>,
    destination: Arc<Destination>,
}

impl Offer {
    pub(super) fn new(outgoing: Arc<Outgoing>, destination: Arc<Destination>) -> Self {
        Self { outgoing, destination }
    }

    pub(crate) fn letter(&self) -> &Letter {
        &self.outgoing.letter
    }

    pub(crate) fn user(&self) -> &UserId {
        &self.destination.user
    }

    pub(crate) fn binding(&self) -> &Binding {
        &self.destination.binding
    }

    /// Returns the shared encoding. Only the first recipient calls `encode`.
    pub(crate) fn template(&self, encode: impl FnOnce(&Letter) -> Template) -> &Template {
        self.outgoing.template.get_or_init(|| encode(self.letter()))
    }

    pub(super) fn key(&self) -> OfferKey {
        (self.binding().attachment, self.outgoing.fingerprint)
    }

    pub(super) fn abandoned(&self) -> Option<&CancellationToken> {
        self.destination.abandoned.as_ref()
    }
}

#[cfg(test)]
impl Offer {
    pub(super) fn on_flow(flow: u64, letter: Letter) -> Self {
        let binding = Binding { attachment: flow, ..Binding::default() };
        Self::new(
            Outgoing::new(letter).into(),
            Destination { user: UserId::new(""), binding, abandoned: None }.into(),
        )
    }
}
