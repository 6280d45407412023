//! A letter is anything that the server delivers: a message, a report or an emergency notice.

use std::fmt;

use bytes::Bytes;

use crate::{
    AliasId, ClientId, GroupId, Indicators, LetterId, MediaPlane, Priority, Rank, Sds, Terms, Timestamp,
    UserId,
};

/// What all recipients of a letter have in common.
#[derive(Debug, Clone, PartialEq)]
pub struct Letter {
    pub id: LetterId,
    /// Set for a re-delivery after an UNDELIVERED report, so that it is not taken for a duplicate.
    pub redelivery_id: Option<LetterId>,
    pub sender: UserId,
    /// A report has none.
    pub sender_client: Option<ClientId>,
    pub sender_alias: Option<AliasId>,
    pub group: Option<GroupId>,
    pub called_alias: Option<AliasId>,
    pub conversation_id: Bytes,
    pub message_id: Bytes,
    pub accepted_at: Timestamp,
    /// Set when the sender has sent it before, so that its indicators are as old as that.
    pub first_accepted_at: Option<Timestamp>,
    pub expires_at: Timestamp,
    pub priority: Priority,
    pub indicators: Indicators,
    pub terms: Terms,
    /// Absent in a letter that only describes a session, and in the history.
    pub content: Option<Content>,
    /// Further body parts, passed on unchanged.
    pub parts: Vec<BodyPart>,
    /// Given with an alert.
    pub organisation: String,
    /// The span of the first attempt at delivery, so that later attempts and reports join the same trace.
    pub traceparent: String,
    /// A peer controls the group, and keeps its state.
    pub peers_group: bool,
    /// The sender is one of ours, and what it addressed is a peer's.
    pub for_peer: bool,
    /// Only for a peer's group, whose owner chooses the recipients.
    pub chosen_members: Vec<UserId>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Content {
    Sds(Sds),
    /// SDS NOTIFICATION messages, in the octets that the notifiers wrote.
    Reports(Vec<Bytes>),
    Notice(Notice),
}

/// The content of a letter that has only its indicators to tell: an alert, a cancellation or a group's state.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Notice {
    pub kind: NoticeKind,
    /// The user whose alert is cancelled, when that is not the sender.
    pub originated_by: Option<UserId>,
    /// Set when the notice was made from the group's state, to the time of the change that it tells of.
    pub as_of: Option<Timestamp>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NoticeKind {
    /// From a user. It changes the group's state.
    Request,
    /// From a server, to a member who may not know the group's state.
    State,
    /// From the server, to the user who made a request.
    Receipt,
    /// From a user in a session, for the members who do not hear it there. It changes the group's state.
    Session,
}

#[derive(Clone, PartialEq, Eq)]
pub struct BodyPart {
    pub media_type: String,
    pub content: Bytes,
}

impl BodyPart {
    pub fn is_location(&self) -> bool {
        self.media_type == mcdata_wire::media_type::LOCATION
    }
}

/// The content may be a location, which must not reach a log.
impl fmt::Debug for BodyPart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BodyPart").field("media_type", &self.media_type).finish_non_exhaustive()
    }
}

impl Letter {
    /// A letter with nothing else set.
    pub fn new(id: LetterId, sender: UserId) -> Self {
        Self {
            id,
            redelivery_id: None,
            sender,
            sender_client: None,
            sender_alias: None,
            group: None,
            called_alias: None,
            conversation_id: Bytes::new(),
            message_id: Bytes::new(),
            accepted_at: Timestamp::default(),
            first_accepted_at: None,
            expires_at: Timestamp::default(),
            priority: Priority::default(),
            indicators: Indicators::default(),
            terms: Terms::default(),
            content: None,
            parts: Vec::new(),
            organisation: String::new(),
            traceparent: String::new(),
            peers_group: false,
            for_peer: false,
            chosen_members: Vec::new(),
        }
    }

    /// Unlike `id`, this differs for each re-delivery.
    pub fn delivery_id(&self) -> &LetterId {
        self.redelivery_id.as_ref().unwrap_or(&self.id)
    }

    pub fn is_redelivery(&self) -> bool {
        self.redelivery_id.is_some()
    }

    /// Starts the letter's lifetime.
    pub fn dated(self, now: Timestamp) -> Self {
        Self { accepted_at: now, expires_at: now + self.terms.lifetime, ..self }
    }

    pub fn rank(&self) -> Rank {
        self.priority.rank()
    }

    pub fn sds(&self) -> Option<&Sds> {
        if let Some(Content::Sds(sds)) = &self.content { Some(sds) } else { None }
    }

    pub fn notice(&self) -> Option<&Notice> {
        if let Some(Content::Notice(notice)) = &self.content { Some(notice) } else { None }
    }

    pub fn is_report(&self) -> bool {
        matches!(self.content, Some(Content::Reports(_)))
    }

    pub fn wants_reports(&self) -> bool {
        self.sds().is_some_and(|sds| sds.wants_reports)
    }

    pub fn media_plane(&self) -> Option<&MediaPlane> {
        self.sds()?.media_plane.as_ref()
    }

    /// The size of what the sender wrote. It is near enough to the encoded size to bound a batch by.
    pub fn content_bytes(&self) -> usize {
        let content = match &self.content {
            Some(Content::Sds(sds)) => sds.signalling.len() + sds.payload.len(),
            Some(Content::Reports(reports)) => reports.iter().map(Bytes::len).sum(),
            Some(Content::Notice(_)) | None => 0,
        };
        content + self.parts.iter().map(|part| part.content.len()).sum::<usize>()
    }

    /// The kind of content, as metrics name it.
    pub fn kind(&self) -> &'static str {
        match self.content {
            Some(Content::Sds(_)) => "message",
            Some(Content::Reports(_)) => "report",
            Some(Content::Notice(_)) | None => "notice",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_payload_or_a_body_part_is_not_shown() {
        let letter = Letter {
            content: Some(Content::Sds(Sds { payload: "secret".into(), ..Sds::default() })),
            parts: vec![BodyPart { media_type: "a/b".into(), content: "secret".into() }],
            ..Letter::new(LetterId::new("id"), UserId::new("sender"))
        };
        assert!(
            !format!("{letter:?} {:?}", mcdata_proto::internal::Letter::from(&letter)).contains("secret")
        );
    }
}
