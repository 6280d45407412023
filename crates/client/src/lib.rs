//! MCData clients. Applications use the [`sdk`], over gRPC or SIP. Beneath it is a SIP [`Handset`], which does
//! only what it is told. An [`Issuer`] makes tokens for trials.

mod error;
mod handset;
mod issuer;
mod message;
pub mod sdk;
mod tunnel;

pub use error::{Error, Refused};
pub use handset::{
    Handset, HandsetConfig, Invitation, InvitationKind, MediaConfig, Notification, Observer, Opened,
    Received, Registration, Sent, Session, SessionEvent, Step, TunnelCall,
};
pub use issuer::{Issuer, IssuerError};
pub use message::{Change, Message, SessionRequest, Target, TunnelAnswer};
pub use tunnel::Packets;

fn unix_time() -> u64 {
    std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}
