//! The promise, under faults. Clients keep a ledger of what was accepted and what arrived, while a seeded schedule
//! breaks the services, Kafka, Redis, the network and the handsets. `tests/faults/run` starts these tests.
#![cfg(test)]

mod dice;
mod fault;
mod ledger;
mod rig;
mod schedule;
mod terminal;
mod trial;
mod under_faults;
mod upgrade;
mod user;
