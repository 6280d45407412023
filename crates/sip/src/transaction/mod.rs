//! Transactions (RFC 3261 17). They hold encoded bytes, not parsed messages, and belong to one flow, so that
//! no peer can answer or suppress another's request.

mod client;
mod server;

use std::time::Duration;

pub(crate) use client::{Due, Schedule};
pub(crate) use server::{Arrival, Key, ServerTransactions};

const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
/// Timers B, F, H and J: 64 times T1.
pub(crate) const LIFETIME: Duration = Duration::from_secs(32);
