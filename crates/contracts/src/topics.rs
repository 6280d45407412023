//! What goes on the bus. Each record is an `Envelope`, keyed by its sender.

use mcdata_model::{Envelope, Rank};
use mcdata_platform::bus::{Bus, Publication, Topic};
use mcdata_proto::internal as proto;
use prost::Message;

/// The last part of the name of each topic's consumer group.
pub const CONSUMER_GROUP: &str = "fanout";

/// The topic for letters of a rank. Urgent letters have their own, since nothing can overtake in a partition.
pub fn of_rank(rank: Rank) -> Topic {
    if rank.is_urgent() { Topic::Urgent } else { Topic::Ordinary }
}

/// Publishes letters for fanout to deliver.
pub trait Post {
    /// Publishes on the topic for the letter's rank, in order with its sender's other letters.
    fn post(&self, envelope: &Envelope, traceparent: &str) -> Publication;
}

impl Post for Bus {
    fn post(&self, envelope: &Envelope, traceparent: &str) -> Publication {
        let (letter, record) = (&envelope.letter, proto::Envelope::from(envelope).encode_to_vec());
        self.publish(of_rank(letter.rank()), letter.sender.as_str(), record.into(), traceparent)
    }
}
