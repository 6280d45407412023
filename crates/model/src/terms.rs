use std::time::Duration;

/// The configuration in force when a letter was accepted. It travels with the letter, so that later services need
/// no resources.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Terms {
    pub lifetime: Duration,
    pub duplicate_window: Duration,
    pub history_retention: Duration,
    /// TDC1. With zero, each report is passed on by itself.
    pub aggregation_delay: Duration,
    /// TDP1.
    pub redelivery_delay: Duration,
    pub redelivery_attempts: u32,
    pub hunt_timeout: Duration,
    pub mailbox_capacity: u32,
    /// This and the next two are 0 in a letter that was accepted without them.
    pub mailbox_bytes: u64,
    pub sender_bytes: u64,
    pub store_bytes: u64,
}
