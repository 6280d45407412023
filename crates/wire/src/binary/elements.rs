//! Information elements that several messages share, and the formats they are written in.

use bytes::{Buf, BufMut, Bytes};
use uuid::Uuid;

use super::BinaryError;

const APPLICATION_ID: u8 = 0x22;
const EXTENDED_APPLICATION_ID: u8 = 0x7D;
const SENDER_ID: u8 = 0x51;

/// The application that a payload is for. With neither field, it is for the user.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Application {
    pub id: Option<u8>,
    /// A content type octet (1 text, 2 URI), then the identifier.
    pub extended_id: Option<Bytes>,
}

impl Application {
    /// The identifiers as text: the number in decimal, and the extended identifier.
    pub fn names(&self) -> impl Iterator<Item = String> {
        let extended = self.extended_id.as_ref().and_then(|value| value.get(1..));
        self.id
            .map(|id| id.to_string())
            .into_iter()
            .chain(extended.map(|name| String::from_utf8_lossy(name).into()))
    }

    /// Reads the element `iei` if it is one of these two.
    pub(super) fn read(&mut self, iei: u8, reader: &mut Reader) -> Result<bool, BinaryError> {
        match iei {
            APPLICATION_ID => set_once(&mut self.id, "application ID", |name| reader.octet(name))?,
            EXTENDED_APPLICATION_ID => reader.value_once(&mut self.extended_id, "extended application ID")?,
            _ => return Ok(false),
        }
        Ok(true)
    }

    pub(super) fn write_id(&self, out: &mut Vec<u8>) {
        if let Some(id) = self.id {
            out.extend([APPLICATION_ID, id]);
        }
    }

    pub(super) fn write_extended_id(&self, out: &mut Vec<u8>) -> Result<(), BinaryError> {
        write_value(EXTENDED_APPLICATION_ID, self.extended_id.as_deref(), "extended application ID", out)
    }
}

pub(super) struct Reader(Bytes);

impl Reader {
    pub(super) fn new(bytes: &Bytes) -> Self {
        Self(bytes.clone())
    }

    pub(super) fn next_iei(&mut self) -> Option<u8> {
        self.0.try_get_u8().ok()
    }

    pub(super) fn octet(&mut self, name: &'static str) -> Result<u8, BinaryError> {
        self.next_iei().ok_or(BinaryError::Truncated(name))
    }

    pub(super) fn time(&mut self) -> Result<u64, BinaryError> {
        self.0.try_get_uint(5).map_err(|_| BinaryError::Truncated("date and time"))
    }

    pub(super) fn uuid(&mut self, name: &'static str) -> Result<Uuid, BinaryError> {
        self.0.try_get_u128().map(Uuid::from_u128).map_err(|_| BinaryError::Truncated(name))
    }

    /// The length and value of a TLV-E element.
    pub(super) fn value(&mut self, name: &'static str) -> Result<Bytes, BinaryError> {
        match self.0.try_get_u16().map(usize::from) {
            Ok(length) if length <= self.0.len() => Ok(self.0.split_to(length)),
            _ => Err(BinaryError::Truncated(name)),
        }
    }

    pub(super) fn value_once(
        &mut self,
        slot: &mut Option<Bytes>,
        name: &'static str,
    ) -> Result<(), BinaryError> {
        set_once(slot, name, |name| self.value(name))
    }

    /// Reads the element `iei` if it is the sender's MCData ID.
    pub(super) fn sender(&mut self, iei: u8, slot: &mut Option<String>) -> Result<bool, BinaryError> {
        if iei == SENDER_ID {
            set_once(slot, "sender ID", |name| Ok(String::from_utf8_lossy(&self.value(name)?).into()))?;
        }
        Ok(iei == SENDER_ID)
    }
}

pub(super) fn set_once<T>(
    slot: &mut Option<T>,
    name: &'static str,
    read: impl FnOnce(&'static str) -> Result<T, BinaryError>,
) -> Result<(), BinaryError> {
    slot.replace(read(name)?).map_or(Ok(()), |_| Err(BinaryError::Repeated(name)))
}

pub(super) fn write_time_and_ids(time: u64, conversation: Uuid, message: Uuid, out: &mut Vec<u8>) {
    out.put_uint(time, 5);
    out.put_u128(conversation.as_u128());
    out.put_u128(message.as_u128());
}

pub(super) fn write_sender(sender: Option<&str>, out: &mut Vec<u8>) -> Result<(), BinaryError> {
    write_value(SENDER_ID, sender.map(str::as_bytes), "sender ID", out)
}

/// Writes a TLV-E element, if it has a value.
pub(super) fn write_value(
    iei: u8,
    value: Option<&[u8]>,
    name: &'static str,
    out: &mut Vec<u8>,
) -> Result<(), BinaryError> {
    if let Some(value) = value {
        out.push(iei);
        out.put_u16(value.len().try_into().map_err(|_| BinaryError::TooLong(name))?);
        out.extend_from_slice(value);
    }
    Ok(())
}
