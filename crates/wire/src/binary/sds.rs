//! SDS SIGNALLING PAYLOAD (TS 24.282 15.1.2).

use bytes::Bytes;
use uuid::Uuid;

use super::{
    Application, BinaryError, SDS_SIGNALLING,
    elements::{Reader, set_once, write_sender, write_time_and_ids, write_value},
};

const IN_REPLY_TO: u8 = 0x21;
const REPORT_REQUEST: u8 = 0x80;
const USER_LOCATION: u8 = 0x7E;
const METADATA: u8 = 0x53;

#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::FromRepr)]
#[repr(u8)]
pub enum ReportRequest {
    Delivery = 1,
    Read = 2,
    DeliveryAndRead = 3,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SdsSignalling {
    /// Seconds since 1970, by the sender's clock.
    pub time: u64,
    pub conversation: Uuid,
    pub message: Uuid,
    pub in_reply_to: Option<Uuid>,
    pub application: Application,
    pub report: Option<ReportRequest>,
    pub user_location: Option<Bytes>,
    pub sender: Option<String>,
    pub metadata: Option<Bytes>,
}

impl SdsSignalling {
    pub(super) fn read(mut reader: Reader) -> Result<Self, BinaryError> {
        let mut sds = Self {
            time: reader.time()?,
            conversation: reader.uuid("conversation ID")?,
            message: reader.uuid("message ID")?,
            ..Self::default()
        };
        while let Some(iei) = reader.next_iei() {
            match iei {
                IN_REPLY_TO => set_once(&mut sds.in_reply_to, "reply ID", |name| reader.uuid(name))?,
                USER_LOCATION => reader.value_once(&mut sds.user_location, "user location")?,
                METADATA => reader.value_once(&mut sds.metadata, "application metadata")?,
                _ if iei & 0xF0 == REPORT_REQUEST => {
                    set_once(&mut sds.report, "disposition request", |name| {
                        ReportRequest::from_repr(iei & 0x0F).ok_or(BinaryError::Reserved(name))
                    })?
                }
                _ if sds.application.read(iei, &mut reader)? || reader.sender(iei, &mut sds.sender)? => {}
                _ => break,
            }
        }
        Ok(sds)
    }

    pub fn encode(&self) -> Result<Bytes, BinaryError> {
        let mut out = vec![SDS_SIGNALLING];
        write_time_and_ids(self.time, self.conversation, self.message, &mut out);
        if let Some(original) = self.in_reply_to {
            out.push(IN_REPLY_TO);
            out.extend(original.as_bytes());
        }
        self.application.write_id(&mut out);
        out.extend(self.report.map(|request| REPORT_REQUEST | request as u8));
        self.application.write_extended_id(&mut out)?;
        write_value(USER_LOCATION, self.user_location.as_deref(), "user location", &mut out)?;
        write_sender(self.sender.as_deref(), &mut out)?;
        write_value(METADATA, self.metadata.as_deref(), "application metadata", &mut out)?;
        Ok(out.into())
    }
}
