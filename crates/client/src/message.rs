//! A short data message, before it is sent.

use bytes::Bytes;
use mcdata_wire::{
    Identity, Point,
    binary::{ContentType, DataPayload, ReportRequest, SdsSignalling},
};
use uuid::Uuid;

use crate::unix_time;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Target {
    User(Identity),
    Group(Identity),
    Alias(Identity),
}

/// Sending the same value again is safe: the server knows it by its message ID, and delivers it once.
#[derive(Debug, Clone)]
pub struct Message {
    pub target: Target,
    pub signalling: SdsSignalling,
    pub payload: DataPayload,
    /// For a group: only these members are to get it.
    pub chosen_members: Vec<Identity>,
    /// The sender's own alias, which recipients see if it is active.
    pub alias: Option<Identity>,
    /// The alias that `target` was resolved from.
    pub called_alias: Option<Identity>,
    pub priority: Option<u8>,
    pub emergency: bool,
    pub imminent_peril: bool,
    /// Raise an alert along with the emergency.
    pub alert: bool,
    pub location: Option<Point>,
}

impl Message {
    /// The first message of a new conversation.
    pub fn new(target: Target, content_type: ContentType, data: impl Into<Bytes>) -> Self {
        Self {
            target,
            signalling: SdsSignalling {
                time: unix_time(),
                conversation: Uuid::new_v4(),
                message: Uuid::new_v4(),
                ..SdsSignalling::default()
            },
            payload: DataPayload::split(content_type, data.into()),
            chosen_members: Vec::new(),
            alias: None,
            called_alias: None,
            priority: None,
            emergency: false,
            imminent_peril: false,
            alert: false,
            location: None,
        }
    }

    pub fn text(target: Target, text: &str) -> Self {
        Self::new(target, ContentType::Text, text.to_owned())
    }

    pub fn with_report(mut self, request: ReportRequest) -> Self {
        self.signalling.report = Some(request);
        self
    }

    pub fn in_reply_to(mut self, original: &SdsSignalling) -> Self {
        self.signalling.conversation = original.conversation;
        self.signalling.in_reply_to = Some(original.message);
        self
    }
}
