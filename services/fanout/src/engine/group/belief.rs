//! What each client was last told, kept for when it has been away from the group.

use std::{sync::Arc, time::Duration};

use mcdata_model::{ClientId, GroupId, Letter, Timestamp};

use super::Subject;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Believed {
    Declared,
    Cancelled,
    /// A letter about the subject has not reached the client, or may have. It is to be told what is true.
    Unknown,
}

/// The last declaration or the last cancellation of one subject that one client has had, or a doubt.
#[derive(Debug, Clone, PartialEq)]
pub struct Belief {
    pub client: ClientId,
    pub subject: Subject,
    pub believed: Believed,
    /// When the client was told, and the version of the state that it was told of.
    pub at: Timestamp,
    pub version: Timestamp,
    /// A notice like the letter that gave rise to it. It names the group, and is the model for a cancellation.
    pub cause: Arc<Letter>,
}

impl Belief {
    /// An older one is forgotten, unless a client that is logged on still holds something to be declared.
    pub const LIFETIME: Duration = Duration::from_secs(7 * 86_400);

    /// Whether the letter that gave rise to it cancels the subject.
    pub(super) fn is_about_cancellation(&self) -> bool {
        let indicators = self.cause.indicators;
        match self.subject {
            Subject::Emergency => indicators.emergency == Some(false),
            Subject::ImminentPeril => indicators.imminent_peril == Some(false),
            Subject::Alert(_) => indicators.cancels_alert(),
        }
    }

    /// Its name among its user's beliefs. Each doubt has its own, so that nothing but its answer removes it.
    pub fn name(&self) -> String {
        let (client, group) = (&self.client, self.cause.group.as_ref().map_or("", GroupId::as_str));
        let subject = match &self.subject {
            Subject::Emergency => "emergency",
            Subject::ImminentPeril => "peril",
            Subject::Alert(user) => user.as_str(),
        };
        match self.believed {
            Believed::Declared => format!("{client} {group} {subject} declared"),
            Believed::Cancelled => format!("{client} {group} {subject} cancelled"),
            Believed::Unknown => format!("{client} {group} {subject} {}", self.at.0),
        }
    }
}

/// The letter as a belief keeps it: with no payload and no location.
pub(super) fn cause(letter: &Letter) -> Arc<Letter> {
    Arc::new(Letter { content: None, parts: Vec::new(), chosen_members: Vec::new(), ..letter.clone() })
}
