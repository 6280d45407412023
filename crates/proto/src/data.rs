//! Between the public API's short data and reports, and the binary messages of TS 24.282 clause 15. The server
//! and the SDK's SIP door both go through this, so each element is checked once.

use bytes::Bytes;
use mcdata_wire::binary::{self, Application, Data, DataPayload, Notification, SdsSignalling, Signalling};
use uuid::Uuid;

use crate::{
    Timestamp,
    api::{ContentType, Denial, Destination, Disposition, Payload, Protected, Report, ShortData},
};

const MAX_APPLICATION_ID_BYTES: usize = 255;
const MAX_METADATA_BYTES: usize = 4096;
/// One payload element holds no more, so a full one may be continued by the next.
const FULL_PAYLOAD_BYTES: usize = u16::MAX as usize - 1;
/// What five octets can say.
const MAX_SECONDS: u64 = (1 << 40) - 1;

pub fn parse_uuid(field: &str, text: &str) -> Result<Uuid, Denial> {
    text.parse()
        .map_err(|_| Denial::invalid(field, if text.is_empty() { "is required" } else { "must be a UUID" }))
}

fn seconds(field: &str, given: Option<prost_types::Timestamp>, now: Timestamp) -> Result<u64, Denial> {
    let seconds = given.map_or(now, Into::into).seconds();
    if seconds > MAX_SECONDS { Err(Denial::invalid(field, "is too far ahead")) } else { Ok(seconds) }
}

fn time_of(seconds: u64) -> Option<prost_types::Timestamp> {
    Some(Timestamp(seconds.saturating_mul(1000)).into())
}

fn application_named(name: &str) -> Result<Application, Denial> {
    if name.len() > MAX_APPLICATION_ID_BYTES {
        return Err(Denial::invalid(
            "application_id",
            format!("must be at most {MAX_APPLICATION_ID_BYTES} bytes"),
        ));
    }
    let id = name.parse::<u8>().ok().filter(|id| id.to_string() == name);
    let text_or_uri = if name.contains(':') { 2 } else { 1 };
    let extended_id =
        (id.is_none() && !name.is_empty()).then(|| [&[text_or_uri], name.as_bytes()].concat().into());
    Ok(Application { id, extended_id })
}

impl ShortData {
    /// Checks every element but the payloads.
    pub fn signalling(&self, now: Timestamp) -> Result<SdsSignalling, Denial> {
        let (conversation, message) = (
            parse_uuid("conversation_id", &self.conversation_id)?,
            parse_uuid("message_id", &self.message_id)?,
        );
        match (self.destination(), self.application_id.is_empty()) {
            (Destination::Unspecified, _) => return Err(Denial::invalid("destination", "is required")),
            (Destination::User, false) => {
                return Err(Denial::invalid(
                    "application_id",
                    "is only for a payload whose destination is an application",
                ));
            }
            (Destination::Application, true) => {
                return Err(Denial::invalid(
                    "application_id",
                    "is required when the destination is an application",
                ));
            }
            _ => {}
        }
        if self.protected.is_some() {
            return Err(Denial::invalid("protected", "is only for the server to set"));
        }
        if self.metadata.len() > MAX_METADATA_BYTES {
            return Err(Denial::invalid("metadata", format!("must be at most {MAX_METADATA_BYTES} bytes")));
        }
        let report = u8::try_from(self.report_request).ok().and_then(binary::ReportRequest::from_repr);
        if report.is_none() && self.report_request != 0 {
            return Err(Denial::invalid("report_request", "is not a known value"));
        }
        Ok(SdsSignalling {
            time: seconds("sent_at", self.sent_at, now)?,
            conversation,
            message,
            in_reply_to: (!self.in_reply_to.is_empty())
                .then(|| parse_uuid("in_reply_to", &self.in_reply_to))
                .transpose()?,
            application: application_named(&self.application_id)?,
            report,
            metadata: Some(self.metadata.clone()).filter(|metadata| !metadata.is_empty()),
            ..SdsSignalling::default()
        })
    }

    pub fn data_payload(&self) -> Result<DataPayload, Denial> {
        let mut elements = Vec::new();
        for (index, payload) in self.payloads.iter().enumerate() {
            let known = binary::ContentType::from_repr(payload.content_type() as u8)
                .filter(|known| *known != binary::ContentType::Unknown);
            let content_type = known
                .ok_or_else(|| Denial::invalid(&format!("payloads[{index}].content_type"), "is required"))?;
            elements.extend(DataPayload::split(content_type, payload.data.clone()).0);
            if elements.len() > u8::MAX.into() {
                return Err(Denial::invalid("payloads", "must fit in 255 elements of 65,534 bytes"));
            }
        }
        if elements.is_empty() {
            Err(Denial::invalid("payloads", "at least one is required"))
        } else {
            Ok(DataPayload(elements))
        }
    }

    /// The signalling part and the payload part.
    pub fn to_parts(&self, now: Timestamp) -> Result<(Bytes, Bytes), Denial> {
        self.parts_with(&self.signalling(now)?)
    }

    /// The same for a session, where only the signalling says who speaks (TS 24.282 15.2.15).
    pub fn to_parts_from(&self, sender: &str, now: Timestamp) -> Result<(Bytes, Bytes), Denial> {
        self.parts_with(&SdsSignalling { sender: Some(sender.into()), ..self.signalling(now)? })
    }

    fn parts_with(&self, signalling: &SdsSignalling) -> Result<(Bytes, Bytes), Denial> {
        let signalling = signalling.encode().map_err(|error| Denial::invalid("metadata", error))?;
        Ok((signalling, self.data_payload()?.encode().map_err(|error| Denial::invalid("payloads", error))?))
    }

    /// What cannot be read is passed on as it is.
    pub fn from_parts(signalling: &Bytes, payload: &Bytes) -> Self {
        let protected = || Some(Protected { signalling: signalling.clone(), payload: payload.clone() });
        match (Signalling::decode(signalling), Data::decode(payload)) {
            (Ok(Signalling::Sds(sds)), Ok(Data::Clear(payloads))) => Self::from_wire(&sds, &payloads.0),
            (Ok(Signalling::Sds(sds)), _) => Self { protected: protected(), ..Self::from_wire(&sds, &[]) },
            _ => Self { protected: protected(), ..Self::default() },
        }
    }

    pub fn from_wire(sds: &SdsSignalling, elements: &[binary::Payload]) -> Self {
        let application = sds.application.names().last();
        let payloads = elements
            .chunk_by(|one, next| {
                one.data.len() == FULL_PAYLOAD_BYTES && one.content_type == next.content_type
            })
            .map(|run| Payload {
                content_type: run[0].content_type as i32,
                data: match run {
                    [only] => only.data.clone(),
                    _ => run.iter().map(|element| &element.data[..]).collect::<Vec<_>>().concat().into(),
                },
            });
        Self {
            conversation_id: sds.conversation.to_string(),
            message_id: sds.message.to_string(),
            in_reply_to: sds.in_reply_to.map(|id| id.to_string()).unwrap_or_default(),
            report_request: sds.report.map_or(0, |request| request as i32),
            destination: if application.is_some() { Destination::Application } else { Destination::User }
                .into(),
            application_id: application.unwrap_or_default(),
            payloads: payloads.collect(),
            sent_at: time_of(sds.time),
            metadata: sds.metadata.clone().unwrap_or_default(),
            protected: None,
        }
    }

    /// The first message of a new conversation, for the user.
    pub fn new(content_type: ContentType, data: impl Into<Bytes>) -> Self {
        Self {
            conversation_id: Uuid::new_v4().to_string(),
            message_id: Uuid::new_v4().to_string(),
            destination: Destination::User.into(),
            payloads: vec![Payload { content_type: content_type.into(), data: data.into() }],
            ..Self::default()
        }
    }

    pub fn text(text: &str) -> Self {
        Self::new(ContentType::Text, text.to_owned())
    }

    pub fn payload_bytes(&self) -> usize {
        self.payloads.iter().map(|payload| payload.data.len()).sum()
    }
}

impl Report {
    pub fn on(data: &ShortData, disposition: Disposition) -> Self {
        Self {
            conversation_id: data.conversation_id.clone(),
            message_id: data.message_id.clone(),
            disposition: disposition.into(),
            application_id: data.application_id.clone(),
            ..Self::default()
        }
    }

    pub fn notification(&self, notifier: &str, now: Timestamp) -> Result<Notification, Denial> {
        Ok(Notification {
            conversation: parse_uuid("conversation_id", &self.conversation_id)?,
            message: parse_uuid("message_id", &self.message_id)?,
            disposition: binary::Disposition::from_repr(self.disposition() as u8)
                .ok_or_else(|| Denial::invalid("disposition", "is required"))?,
            time: seconds("reported_at", self.reported_at, now)?,
            application: application_named(&self.application_id)?,
            sender: Some(notifier.into()),
        })
    }

    pub fn to_part(&self, notifier: &str, now: Timestamp) -> Result<Bytes, Denial> {
        self.notification(notifier, now)?.encode().map_err(|error| Denial::invalid("application_id", error))
    }

    /// `sender` is the notifier, unless the notification names one, as those in an aggregate do.
    pub fn from_wire(notification: Notification, sender: &str) -> Self {
        let named = notification.sender.and_then(|name| name.parse::<mcdata_wire::Identity>().ok());
        Self {
            conversation_id: notification.conversation.to_string(),
            message_id: notification.message.to_string(),
            disposition: notification.disposition as i32,
            application_id: notification.application.names().last().unwrap_or_default(),
            notifier: named.map_or_else(|| sender.into(), Into::into),
            reported_at: time_of(notification.time),
        }
    }

    pub fn from_part(signalling: &Bytes, sender: &str) -> Option<Self> {
        match Signalling::decode(signalling) {
            Ok(Signalling::Notification(notification)) => Some(Self::from_wire(notification, sender)),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_data_survives_the_wire_whatever_its_size_and_application() {
        for (size, application) in [(0, "7"), (FULL_PAYLOAD_BYTES, "007"), (200_000, "urn:doors"), (1, "256")]
        {
            let data = ShortData {
                in_reply_to: Uuid::new_v4().to_string(),
                report_request: 3,
                destination: Destination::Application.into(),
                application_id: application.into(),
                sent_at: time_of(5),
                metadata: "m".into(),
                ..ShortData::new(ContentType::Binary, vec![9; size])
            };
            let (signalling, payload) = data.to_parts(Timestamp(0)).unwrap();
            assert_eq!(ShortData::from_parts(&signalling, &payload), data);
        }
    }

    #[test]
    fn protected_content_is_passed_on_whole() {
        let (signalling, _) = ShortData::text("a").to_parts(Timestamp(0)).unwrap();
        let data = ShortData::from_parts(&signalling, &Bytes::from_static(b"\x43secret"));
        assert!(!data.message_id.is_empty() && data.payloads.is_empty());
        assert_eq!(data.protected.unwrap().payload, &b"\x43secret"[..]);
    }
}
