//! Tests of the machine. `server` drives it as the registrar does, on maps and in virtual time.

mod dice;
mod handset;
mod invariants;
mod rules;
mod server;
mod simulation;
mod stranger;
mod world;
