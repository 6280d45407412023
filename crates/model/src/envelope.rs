//! A letter with its recipients, and what can become of it at one client.

use mcdata_proto::internal::Rejection;

use crate::{Binding, ClientId, Letter, UserId};

/// A record on the bus.
#[derive(Debug, Clone, PartialEq)]
pub struct Envelope {
    pub letter: Letter,
    pub recipients: Vec<Recipient>,
    /// Offer the letter to the recipients in turn, until one takes it.
    pub hunt: bool,
    /// Random for each time a letter is accepted. It tells a replayed record from a message that was sent twice.
    pub acceptance: u64,
    /// For a notice from a group's session: the clients that the session is telling. Each gets the notice as well,
    /// unless a later record soon lists it as `heard`.
    pub invited: Vec<Recipient>,
    /// These clients have had the letter's indicators from their session. Such a record delivers nothing.
    pub heard: Vec<Recipient>,
}

impl Envelope {
    pub fn new(letter: Letter, recipients: Vec<Recipient>) -> Self {
        let acceptance = mcdata_proto::nonce();
        Self { letter, recipients, hunt: false, acceptance, invited: Vec::new(), heard: Vec::new() }
    }
}

/// One user, and those of its clients that a letter is for.
#[derive(Debug, Clone, PartialEq)]
pub struct Recipient {
    pub user: UserId,
    /// Empty when the letter is to be held for whichever clients log on next.
    pub clients: Vec<ClientId>,
    /// The user's profile asks for letters to be held until some client takes them.
    pub holds: bool,
    /// Route hints: where the clients were when the letter was accepted. There may be none.
    pub routes: Vec<Binding>,
}

impl Recipient {
    pub fn new(user: UserId, clients: Vec<ClientId>) -> Self {
        Self { user, clients, holds: false, routes: Vec::new() }
    }

    pub fn each_client(&self) -> impl Iterator<Item = Client> {
        self.clients.iter().map(|id| Client { user: self.user.clone(), id: id.clone() })
    }
}

/// One client of one user.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Client {
    pub user: UserId,
    pub id: ClientId,
}

impl From<Client> for Recipient {
    fn from(client: Client) -> Self {
        Self::new(client.user, vec![client.id])
    }
}

/// What came of offering one letter to one client.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum DeliveryResult {
    /// The wait ended first. Offering it again joins an attempt that is under way, and does not repeat it.
    #[default]
    Unanswered,
    Delivered,
    /// The client will not have it.
    Refused,
    /// The client cannot have it now.
    Unreachable,
}

impl DeliveryResult {
    /// What a client means by a final SIP status.
    pub fn of_status(status: u32) -> Self {
        match status {
            200..300 => Self::Delivered,
            // Not now, rather than not at all. 430 is a failed flow (RFC 5626).
            408 | 430 | 480 | 500 | 502..=504 => Self::Unreachable,
            _ => Self::Refused,
        }
    }

    /// What a client means by rejecting an invitation. A user who declines does so with 480 and warning 110.
    pub fn of_rejection(rejection: &Rejection) -> Self {
        let is_declined = rejection.reasons.iter().any(|reason| reason.starts_with("110 "));
        if is_declined { Self::Refused } else { Self::of_status(rejection.status) }
    }

    pub fn is_final(self) -> bool {
        match self {
            Self::Delivered | Self::Refused => true,
            Self::Unanswered | Self::Unreachable => false,
        }
    }
}
