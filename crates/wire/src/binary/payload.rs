//! DATA PAYLOAD (TS 24.282 15.1.4).

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    BinaryError, DATA_PAYLOAD, PROTECTION,
    elements::{Reader, write_value},
};

const PAYLOAD: u8 = 0x78;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, strum::FromRepr, strum::EnumString)]
#[strum(ascii_case_insensitive)]
#[repr(u8)]
pub enum ContentType {
    /// Protected, or of a type that a later release defines.
    Unknown = 0,
    Text = 1,
    Binary = 2,
    Hyperlinks = 3,
    FileUrl = 4,
    Location = 5,
    EnhancedStatus = 6,
    Interworking = 7,
    LocationAltitude = 8,
    LocationTimestamp = 9,
    CodedText = 10,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Payload {
    pub content_type: ContentType,
    pub data: Bytes,
}

/// Shows no data, so that a payload cannot reach a log.
impl std::fmt::Debug for Payload {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?} ({} bytes)", self.content_type, self.data.len())
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DataPayload(pub Vec<Payload>);

impl DataPayload {
    /// As many payloads as `data` needs, since one holds at most 65,534 octets.
    pub fn split(content_type: ContentType, data: Bytes) -> Self {
        const MAX_DATA: usize = u16::MAX as usize - 1;
        let starts = (0..data.len().max(1)).step_by(MAX_DATA);
        Self(
            starts
                .map(|start| Payload {
                    content_type,
                    data: data.slice(start..data.len().min(start + MAX_DATA)),
                })
                .collect(),
        )
    }

    pub fn joined(&self) -> Vec<u8> {
        self.0.iter().map(|payload| &payload.data[..]).collect::<Vec<_>>().concat()
    }

    pub fn encode(&self) -> Result<Bytes, BinaryError> {
        let count = u8::try_from(self.0.len()).ok().filter(|count| *count > 0);
        let mut out = vec![DATA_PAYLOAD, count.ok_or(BinaryError::PayloadCount)?];
        for payload in &self.0 {
            let value = [&[payload.content_type as u8], &*payload.data].concat();
            write_value(PAYLOAD, Some(&value), "payload", &mut out)?;
        }
        Ok(out.into())
    }
}

/// The content of an `mcdata-payload` part.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Data {
    Clear(DataPayload),
    /// Protected, or with an element that is not known here.
    Opaque {
        length: usize,
    },
}

impl Data {
    pub fn decode(bytes: &Bytes) -> Result<Self, BinaryError> {
        let opaque = Ok(Self::Opaque { length: bytes.len() });
        let mut reader = Reader::new(bytes);
        match reader.octet("message type")? {
            DATA_PAYLOAD => {}
            octet if octet & !PROTECTION == DATA_PAYLOAD => return opaque,
            octet => return Err(BinaryError::MessageType(octet & !PROTECTION)),
        }
        let count = usize::from(reader.octet("number of payloads")?);
        let mut payloads = Vec::new();
        while let Some(iei) = reader.next_iei() {
            if iei != PAYLOAD {
                return opaque;
            }
            let value = reader.value("payload")?;
            let code = *value.first().ok_or(BinaryError::Truncated("payload"))?;
            let content_type = ContentType::from_repr(code).unwrap_or(ContentType::Unknown);
            payloads.push(Payload { content_type, data: value.slice(1..) });
        }
        if count == 0 || count != payloads.len() {
            return Err(BinaryError::PayloadCount);
        }
        Ok(Self::Clear(DataPayload(payloads)))
    }

    /// The size that limits apply to (9.2.2.3.1 note 4): the data alone, or all of what cannot be read.
    pub fn size(&self) -> usize {
        match self {
            Self::Clear(payloads) => payloads.0.iter().map(|payload| payload.data.len()).sum(),
            Self::Opaque { length } => *length,
        }
    }

    pub fn content_types(&self) -> Vec<ContentType> {
        match self {
            Self::Clear(payloads) => payloads.0.iter().map(|payload| payload.content_type).collect(),
            Self::Opaque { .. } => vec![ContentType::Unknown],
        }
    }
}
