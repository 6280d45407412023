use std::time::Duration;

use mcdata_proto::internal as proto;
use prost::Message;

use super::{ConvertError, text};
use crate::{
    AliasId, Binding, BodyPart, ClientId, Content, DeliveryResult, Envelope, GroupId, Indicators, Letter,
    LetterId, Notice, NoticeKind, Priority, Recipient, Terms, Timestamp, Urgency, UserId,
};

impl TryFrom<proto::Envelope> for Envelope {
    type Error = ConvertError;

    fn try_from(envelope: proto::Envelope) -> Result<Self, ConvertError> {
        let each = |list: Vec<proto::Recipient>| list.into_iter().map(Into::into).collect();
        Ok(Self {
            letter: envelope.letter.ok_or(ConvertError::Missing("the letter"))?.try_into()?,
            recipients: each(envelope.recipients),
            hunt: envelope.hunt,
            acceptance: envelope.acceptance,
            invited: each(envelope.invited),
            heard: each(envelope.heard),
        })
    }
}

impl From<&Envelope> for proto::Envelope {
    fn from(envelope: &Envelope) -> Self {
        let each = |list: &[Recipient]| list.iter().map(Into::into).collect();
        Self {
            letter: Some((&envelope.letter).into()),
            recipients: each(&envelope.recipients),
            hunt: envelope.hunt,
            acceptance: envelope.acceptance,
            invited: each(&envelope.invited),
            heard: each(&envelope.heard),
        }
    }
}

/// A route hint that cannot be read is left out, since the binding can be looked up.
impl From<proto::Recipient> for Recipient {
    fn from(recipient: proto::Recipient) -> Self {
        Self {
            user: UserId::new(recipient.user),
            clients: recipient.clients.iter().map(ClientId::new).collect(),
            holds: recipient.holds,
            routes: recipient.routes.into_iter().filter_map(|route| Binding::decode(route).ok()).collect(),
        }
    }
}

impl From<&Recipient> for proto::Recipient {
    fn from(recipient: &Recipient) -> Self {
        Self {
            user: (&recipient.user).into(),
            clients: recipient.clients.iter().map(Into::into).collect(),
            holds: recipient.holds,
            routes: recipient.routes.iter().map(|route| route.encode_to_vec().into()).collect(),
        }
    }
}

impl TryFrom<proto::Letter> for Letter {
    type Error = ConvertError;

    fn try_from(letter: proto::Letter) -> Result<Self, ConvertError> {
        Ok(Self {
            id: LetterId::new(letter.id),
            redelivery_id: LetterId::non_empty(letter.redelivery_id),
            sender: UserId::new(letter.sender),
            sender_client: ClientId::non_empty(letter.sender_client),
            sender_alias: AliasId::non_empty(letter.sender_alias),
            group: GroupId::non_empty(letter.group),
            called_alias: AliasId::non_empty(letter.called_alias),
            conversation_id: letter.conversation_id,
            message_id: letter.message_id,
            accepted_at: Timestamp(letter.accepted_at),
            first_accepted_at: (letter.first_accepted_at != 0).then_some(Timestamp(letter.first_accepted_at)),
            expires_at: Timestamp(letter.expires_at),
            priority: letter.priority.unwrap_or_default().into(),
            indicators: letter.indicators.unwrap_or_default(),
            terms: letter.terms.unwrap_or_default().into(),
            content: letter.content.map(TryInto::try_into).transpose()?,
            parts: letter.attachments.into_iter().map(Into::into).collect(),
            organisation: letter.organisation,
            traceparent: letter.traceparent,
            peers_group: letter.peers_group,
            for_peer: letter.for_peer,
            chosen_members: letter.chosen_members.iter().map(UserId::new).collect(),
        })
    }
}

impl From<&Letter> for proto::Letter {
    fn from(letter: &Letter) -> Self {
        Self {
            id: (&letter.id).into(),
            redelivery_id: text(&letter.redelivery_id),
            sender: (&letter.sender).into(),
            sender_client: text(&letter.sender_client),
            sender_alias: text(&letter.sender_alias),
            group: text(&letter.group),
            called_alias: text(&letter.called_alias),
            conversation_id: letter.conversation_id.clone(),
            message_id: letter.message_id.clone(),
            accepted_at: letter.accepted_at.0,
            first_accepted_at: letter.first_accepted_at.unwrap_or_default().0,
            expires_at: letter.expires_at.0,
            priority: Some((&letter.priority).into()),
            indicators: Some(letter.indicators).filter(|flags| *flags != Indicators::default()),
            terms: Some(letter.terms.into()),
            content: letter.content.as_ref().map(Into::into),
            attachments: letter.parts.iter().map(Into::into).collect(),
            organisation: letter.organisation.clone(),
            traceparent: letter.traceparent.clone(),
            peers_group: letter.peers_group,
            for_peer: letter.for_peer,
            chosen_members: letter.chosen_members.iter().map(Into::into).collect(),
        }
    }
}

impl TryFrom<proto::letter::Content> for Content {
    type Error = ConvertError;

    fn try_from(content: proto::letter::Content) -> Result<Self, ConvertError> {
        Ok(match content {
            proto::letter::Content::Sds(sds) => Self::Sds(sds),
            proto::letter::Content::Reports(reports) => Self::Reports(reports.notifications),
            proto::letter::Content::Notice(notice) => Self::Notice(Notice {
                kind: match notice.kind() {
                    proto::NoticeKind::Unspecified => {
                        return Err(ConvertError::Unknown("the kind of notice"));
                    }
                    proto::NoticeKind::Request => NoticeKind::Request,
                    proto::NoticeKind::State => NoticeKind::State,
                    proto::NoticeKind::Receipt => NoticeKind::Receipt,
                    proto::NoticeKind::Session => NoticeKind::Session,
                },
                originated_by: UserId::non_empty(notice.originated_by),
                as_of: (notice.as_of != 0).then_some(Timestamp(notice.as_of)),
            }),
        })
    }
}

impl From<&Content> for proto::letter::Content {
    fn from(content: &Content) -> Self {
        match content {
            Content::Sds(sds) => Self::Sds(sds.clone()),
            Content::Reports(reports) => Self::Reports(proto::Reports { notifications: reports.clone() }),
            Content::Notice(notice) => {
                let kind = match notice.kind {
                    NoticeKind::Request => proto::NoticeKind::Request,
                    NoticeKind::State => proto::NoticeKind::State,
                    NoticeKind::Receipt => proto::NoticeKind::Receipt,
                    NoticeKind::Session => proto::NoticeKind::Session,
                };
                Self::Notice(proto::Notice {
                    kind: kind.into(),
                    originated_by: text(&notice.originated_by),
                    as_of: notice.as_of.unwrap_or_default().0,
                })
            }
        }
    }
}

impl From<proto::Attachment> for BodyPart {
    fn from(part: proto::Attachment) -> Self {
        Self { media_type: part.media_type, content: part.content }
    }
}

impl From<&BodyPart> for proto::Attachment {
    fn from(part: &BodyPart) -> Self {
        Self { media_type: part.media_type.clone(), content: part.content.clone() }
    }
}

impl From<proto::Urgency> for Urgency {
    fn from(urgency: proto::Urgency) -> Self {
        match urgency {
            proto::Urgency::Unspecified => Self::Ordinary,
            proto::Urgency::ImminentPeril => Self::ImminentPeril,
            proto::Urgency::Emergency => Self::Emergency,
        }
    }
}

impl From<Urgency> for proto::Urgency {
    fn from(urgency: Urgency) -> Self {
        match urgency {
            Urgency::Ordinary => Self::Unspecified,
            Urgency::ImminentPeril => Self::ImminentPeril,
            Urgency::Emergency => Self::Emergency,
        }
    }
}

impl From<proto::Priority> for Priority {
    fn from(priority: proto::Priority) -> Self {
        Self {
            urgency: priority.urgency().into(),
            level: priority.level.try_into().unwrap_or(u8::MAX),
            resource_priority: priority.resource_priority,
        }
    }
}

impl From<&Priority> for proto::Priority {
    fn from(priority: &Priority) -> Self {
        Self {
            urgency: proto::Urgency::from(priority.urgency).into(),
            level: priority.level.into(),
            resource_priority: priority.resource_priority.clone(),
        }
    }
}

impl From<proto::Terms> for Terms {
    fn from(terms: proto::Terms) -> Self {
        let duration = Duration::from_millis;
        Self {
            lifetime: duration(terms.lifetime_ms),
            duplicate_window: duration(terms.duplicate_window_ms),
            history_retention: duration(terms.history_retention_ms),
            aggregation_delay: duration(terms.aggregation_delay_ms),
            redelivery_delay: duration(terms.redelivery_delay_ms),
            redelivery_attempts: terms.redelivery_attempts,
            hunt_timeout: duration(terms.hunt_timeout_ms),
            mailbox_capacity: terms.mailbox_capacity,
            mailbox_bytes: terms.mailbox_bytes,
            sender_bytes: terms.sender_bytes,
            store_bytes: terms.store_bytes,
        }
    }
}

impl From<Terms> for proto::Terms {
    fn from(terms: Terms) -> Self {
        let millis = |duration: Duration| duration.as_millis().try_into().unwrap_or(u64::MAX);
        Self {
            lifetime_ms: millis(terms.lifetime),
            duplicate_window_ms: millis(terms.duplicate_window),
            history_retention_ms: millis(terms.history_retention),
            aggregation_delay_ms: millis(terms.aggregation_delay),
            redelivery_delay_ms: millis(terms.redelivery_delay),
            redelivery_attempts: terms.redelivery_attempts,
            hunt_timeout_ms: millis(terms.hunt_timeout),
            mailbox_capacity: terms.mailbox_capacity,
            mailbox_bytes: terms.mailbox_bytes,
            sender_bytes: terms.sender_bytes,
            store_bytes: terms.store_bytes,
        }
    }
}

impl From<proto::Handover> for DeliveryResult {
    fn from(result: proto::Handover) -> Self {
        match result {
            proto::Handover::Unspecified => Self::Unanswered,
            proto::Handover::Delivered => Self::Delivered,
            proto::Handover::Refused => Self::Refused,
            proto::Handover::Unreachable => Self::Unreachable,
        }
    }
}

impl From<DeliveryResult> for proto::Handover {
    fn from(result: DeliveryResult) -> Self {
        match result {
            DeliveryResult::Unanswered => Self::Unspecified,
            DeliveryResult::Delivered => Self::Delivered,
            DeliveryResult::Refused => Self::Refused,
            DeliveryResult::Unreachable => Self::Unreachable,
        }
    }
}
