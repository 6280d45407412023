//! Batching: the queue that gathers items for gRPC, Kafka and Redis alike, and the pacing of its batches.

mod pacer;
mod queue;

pub use pacer::BatchPacer;
pub(crate) use queue::{BatchQueue, Linger};
