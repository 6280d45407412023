//! Hands letters to the clients that this process can reach. It knows nothing of how they are sent.

mod answers;
mod outbox;
mod outboxes;
mod outgoing;

pub(crate) use outboxes::{Completion, Delivery, QueuedRun, Run, Transport};
pub(crate) use outgoing::{Offer, Outgoing, Template};
