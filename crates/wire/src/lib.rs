//! The MCData encodings of 3GPP TS 24.282: identities, binary messages, XML bodies, multipart, MSRP and GRE.
//!
//! Nothing here does IO, reads a clock or draws a random number. Errors never quote their input, so they
//! are safe to log and to send back.

pub mod binary;
pub mod gre;
mod hop;
mod identity;
mod mc_service;
pub mod media_type;
pub mod msrp;
pub mod multipart;
mod point;
mod service;
pub mod xml;

pub use hop::{Hop, InvalidHop, Transport};
pub use identity::{ClientId, Identity, IdentityError};
pub use mc_service::McService;
pub use point::Point;
pub use service::Service;

/// The `Expires` value that TS 24.282 uses for "until further notice".
pub const FOREVER: u32 = u32::MAX;

/// The OAuth scope that an access token needs (TS 33.180 B.4.2.2).
pub const TOKEN_SCOPE: &str = "3gpp:mc:data_service";
/// The scope that opens the operator API.
pub const OPERATOR_SCOPE: &str = "mcdata:operator";

/// The same cases on every run, so that a failure can be repeated.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(24282),
        failure_persistence: None,
        cases: 512,
        ..Default::default()
    }
}
