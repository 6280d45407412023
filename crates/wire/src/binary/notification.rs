//! SDS NOTIFICATION (TS 24.282 15.1.5): a delivery or read report.

use bytes::Bytes;
use uuid::Uuid;

use super::{
    Application, BinaryError, SDS_NOTIFICATION,
    elements::{Reader, write_sender, write_time_and_ids},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::FromRepr, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[repr(u8)]
pub enum Disposition {
    Undelivered = 1,
    Delivered = 2,
    Read = 3,
    DeliveredAndRead = 4,
    PreventedBySystem = 5,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Notification {
    pub disposition: Disposition,
    /// Seconds since 1970, by the notifier's clock.
    pub time: u64,
    pub conversation: Uuid,
    pub message: Uuid,
    pub application: Application,
    /// The user who reports.
    pub sender: Option<String>,
}

impl Notification {
    pub(super) fn read(mut reader: Reader) -> Result<Self, BinaryError> {
        let name = "disposition type";
        let mut report = Self {
            disposition: Disposition::from_repr(reader.octet(name)?).ok_or(BinaryError::Reserved(name))?,
            time: reader.time()?,
            conversation: reader.uuid("conversation ID")?,
            message: reader.uuid("message ID")?,
            application: Application::default(),
            sender: None,
        };
        while let Some(iei) = reader.next_iei()
            && (report.application.read(iei, &mut reader)? || reader.sender(iei, &mut report.sender)?)
        {
        }
        Ok(report)
    }

    pub fn encode(&self) -> Result<Bytes, BinaryError> {
        let mut out = vec![SDS_NOTIFICATION, self.disposition as u8];
        write_time_and_ids(self.time, self.conversation, self.message, &mut out);
        self.application.write_id(&mut out);
        self.application.write_extended_id(&mut out)?;
        write_sender(self.sender.as_deref(), &mut out)?;
        Ok(out.into())
    }
}
