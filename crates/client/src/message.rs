//! What a client asks for: a short data message, a session or a tunnel.

use std::time::Duration;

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

/// A request for an SDS session or a tunnel. The fields that a [`Message`] also has mean the same.
#[derive(Debug, Clone)]
pub struct SessionRequest {
    pub target: Target,
    pub chosen_members: Vec<Identity>,
    pub alias: Option<Identity>,
    pub called_alias: Option<Identity>,
    pub priority: Option<u8>,
    pub emergency: bool,
    pub imminent_peril: bool,
    pub alert: bool,
    pub location: Option<Point>,
    /// For the callee's application.
    pub application_data: Option<String>,
    /// For a tunnel. The callee and the server may shorten it.
    pub time_limit: Option<Duration>,
    /// For a tunnel.
    pub establishment_reason: Option<String>,
}

impl SessionRequest {
    pub fn new(target: Target) -> Self {
        Self {
            target,
            chosen_members: Vec::new(),
            alias: None,
            called_alias: None,
            priority: None,
            emergency: false,
            imminent_peril: false,
            alert: false,
            location: None,
            application_data: None,
            time_limit: None,
            establishment_reason: None,
        }
    }
}

/// Whom the message is for, and how urgently.
impl From<&Message> for SessionRequest {
    fn from(message: &Message) -> Self {
        Self {
            chosen_members: message.chosen_members.clone(),
            alias: message.alias.clone(),
            called_alias: message.called_alias.clone(),
            priority: message.priority,
            emergency: message.emergency,
            imminent_peril: message.imminent_peril,
            alert: message.alert,
            location: message.location,
            ..Self::new(message.target.clone())
        }
    }
}

/// What a callee says in accepting a tunnel.
#[derive(Debug, Clone, Default)]
pub struct TunnelAnswer {
    pub application_data: Option<String>,
    /// It counts only if it is shorter than what was proposed.
    pub time_limit: Option<Duration>,
    /// The callee's own alias, which the caller sees if it is active.
    pub alias: Option<Identity>,
}

/// An upgrade of a session with `Some(true)`, or its cancellation with `Some(false)`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Change {
    pub emergency: Option<bool>,
    pub imminent_peril: Option<bool>,
    pub alert: Option<bool>,
    pub location: Option<Point>,
}
