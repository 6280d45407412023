//! The binary messages of TS 24.282 clause 15.
//!
//! Decoding stops without error at the first unknown element, whose length cannot be known. A server
//! therefore forwards the original octets, never a re-encoding.

mod elements;
mod notification;
mod payload;
mod sds;

use bytes::Bytes;
pub use elements::Application;
pub use notification::{Disposition, Notification};
pub use payload::{ContentType, Data, DataPayload, Payload};
pub use sds::{ReportRequest, SdsSignalling};

const SDS_SIGNALLING: u8 = 0x01;
const DATA_PAYLOAD: u8 = 0x03;
const SDS_NOTIFICATION: u8 = 0x05;
/// The six messages of file distribution (table 15.2.2-1).
const FILE_DISTRIBUTION: [u8; 6] = [0x02, 0x06, 0x09, 0x0B, 0x0C, 0x0D];
/// The bits of the type octet that mark a signed or encrypted message (TS 33.180 8.5).
const PROTECTION: u8 = 0xC0;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum BinaryError {
    #[error("the {0} is cut short")]
    Truncated(&'static str),
    #[error("the {0} has a reserved value")]
    Reserved(&'static str),
    #[error("the {0} occurs twice")]
    Repeated(&'static str),
    #[error("the {0} is longer than its length field can say")]
    TooLong(&'static str),
    #[error("message type {0} does not belong in this part")]
    MessageType(u8),
    #[error("the message is one of file distribution")]
    FileDistribution,
    #[error("the number of payloads does not match the payloads present")]
    PayloadCount,
}

/// The content of an `mcdata-signalling` part.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Signalling {
    Sds(SdsSignalling),
    Notification(Notification),
    /// Signed or encrypted, so only the type can be read.
    ProtectedSds,
    ProtectedNotification,
}

impl Signalling {
    pub fn decode(bytes: &Bytes) -> Result<Self, BinaryError> {
        let mut reader = elements::Reader::new(bytes);
        let type_octet = reader.octet("message type")?;
        match (type_octet & !PROTECTION, type_octet & PROTECTION != 0) {
            (SDS_SIGNALLING, false) => SdsSignalling::read(reader).map(Self::Sds),
            (SDS_NOTIFICATION, false) => Notification::read(reader).map(Self::Notification),
            (SDS_SIGNALLING, true) => Ok(Self::ProtectedSds),
            (SDS_NOTIFICATION, true) => Ok(Self::ProtectedNotification),
            (other, _) if FILE_DISTRIBUTION.contains(&other) => Err(BinaryError::FileDistribution),
            (other, _) => Err(BinaryError::MessageType(other)),
        }
    }
}

#[cfg(test)]
mod tests;
