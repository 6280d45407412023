//! An MCData client: a SIP [`Handset`], what it sends and receives, and an [`Issuer`] of tokens for trials.

mod error;
mod handset;
mod issuer;
mod message;

pub use error::{Error, Refused};
pub use handset::{Handset, HandsetConfig, Notification, Observer, Received, Sent, Step};
pub use issuer::{Issuer, IssuerError};
pub use message::{Message, Target};

fn unix_time() -> u64 {
    std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}
