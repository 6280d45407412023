//! Generates traffic for a running system, and checks what arrives. Nothing here parses flags or prints.
//!
//! [`sds`] and [`media`] put a measured load on the system. [`probe`] sends one message through it, and
//! [`traffic`] makes a little of every kind.

pub mod media;
mod population;
pub mod probe;
mod run;
pub mod sds;
pub mod traffic;
mod usage;

use mcdata_client::Issuer;
pub use population::{Population, Tokens};
pub use run::{Observer, Phase, Round, Run};
pub use usage::WatchedProcess;

/// Loads the key that signs tokens. It is called only when a token has to be signed, since it may create the key.
pub type IssuerSource = Box<dyn Fn() -> anyhow::Result<Issuer> + Send + Sync>;

/// Rounds to one decimal.
fn rounded(value: f64) -> f64 {
    (value * 10.0).round() / 10.0
}
