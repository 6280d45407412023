//! From what a client sent to the facts that policy needs, and then to a letter. Both doors and both planes
//! go through this.

use bytes::Bytes;
use mcdata_wire::{
    Identity,
    binary::{Data, Signalling},
};
use uuid::Uuid;

use crate::{
    PEER, Timestamp,
    api::{Denial, Refusal},
    internal::{
        Action, Addressing, Attachment, Caller, Envelope, Grant, Letter, MediaPlane, Notice, NoticeKind,
        Reported, Reports, Sds, Submission, letter::Content,
    },
};

/// What a client asks for.
#[derive(Clone, Default)]
pub struct Proposal {
    pub facts: Submission,
    pub attachments: Vec<Attachment>,
    pub message_id: Uuid,
    pub conversation_id: Uuid,
    pub sds: Sds,
    /// Reports that the peer which controls the group passes on.
    reports: Vec<Bytes>,
    /// Whom the signalling says it is from.
    named_sender: Option<String>,
}

impl Proposal {
    /// Short data or a report, as the binary parts say. Either part may be missing.
    pub fn from_parts(signalling: Option<&Bytes>, payload: Option<&Bytes>) -> Result<Self, Denial> {
        let malformed = |error| Refusal::Malformed.because(error);
        let sds = Sds {
            signalling: signalling.cloned().unwrap_or_default(),
            payload: payload.cloned().unwrap_or_default(),
            ..Sds::default()
        };
        let mut proposal = Self { sds, ..Self::default() };
        let facts = &mut proposal.facts;
        facts.set_action(Action::Message);
        facts.parts_missing = signalling.is_none() || payload.is_none();
        if let Some(data) = payload.map(Data::decode).transpose().map_err(malformed)? {
            facts.payload_bytes = data.size() as u64;
            facts.content_types =
                data.content_types().into_iter().map(|content_type| content_type as u32).collect();
        }
        match signalling.map(Signalling::decode).transpose().map_err(malformed)? {
            Some(Signalling::Sds(sds)) => {
                facts.applications = sds.application.names().collect();
                (proposal.conversation_id, proposal.message_id) = (sds.conversation, sds.message);
                (proposal.sds.wants_reports, proposal.named_sender) = (sds.report.is_some(), sds.sender);
            }
            Some(Signalling::Notification(report)) => {
                facts.set_action(Action::Report);
                (proposal.message_id, proposal.named_sender) = (report.message, report.sender);
            }
            // Its IDs cannot be read, but the same octets again are the same message.
            Some(Signalling::ProtectedSds) => {
                proposal.message_id = Letter::id_from([&proposal.sds.signalling[..], &proposal.sds.payload])
                    .parse()
                    .unwrap_or_default();
            }
            Some(Signalling::ProtectedNotification) => facts.set_action(Action::Report),
            None => {}
        }
        Ok(proposal)
    }

    /// The notifications of one message, of which there is at least one.
    pub fn from_reports(reports: Vec<Bytes>) -> Result<Self, Denial> {
        let mut proposal = Self::bare(Action::Report);
        for report in &reports {
            let Ok(Signalling::Notification(report)) = Signalling::decode(report) else {
                return Err(Refusal::BodiesMissing.into());
            };
            (proposal.conversation_id, proposal.message_id) = (report.conversation, report.message);
        }
        Ok(Self { reports, ..proposal })
    }

    /// A request with no binary parts, which so has no ID of its own.
    pub fn bare(action: Action) -> Self {
        Self {
            facts: Submission { action: action.into(), ..Submission::default() },
            message_id: Uuid::new_v4(),
            ..Self::default()
        }
    }

    /// Takes the addressing of the request that opened a session, and keeps what is known of the content.
    pub fn within(mut self, opening: &Submission, action: Action) -> Self {
        let Submission { parts_missing, payload_bytes, content_types, applications, .. } = self.facts;
        self.facts = Submission {
            action: action.into(),
            parts_missing,
            payload_bytes,
            content_types,
            applications,
            location: None,
            ..opening.clone()
        };
        self
    }

    pub fn under_alias(mut self, alias: String) -> Self {
        self.facts.sender_alias = alias;
        self
    }

    pub fn on_media_plane(mut self, media_plane: MediaPlane) -> Self {
        self.facts.set_action(Action::Transfer);
        self.sds.media_plane = Some(media_plane);
        self
    }

    /// Recipients see the signalling unchanged, and an aggregate has nothing else to name a notifier by, so
    /// signalling that names anyone else is refused.
    pub fn sign(&mut self, caller: &Caller, traceparent: &str) -> Result<(), Denial> {
        if self
            .named_sender
            .as_ref()
            .is_some_and(|name| !name.parse::<Identity>().is_ok_and(|id| id.as_str() == caller.user))
        {
            return Err(Refusal::OtherUser.because("the signalling names another sender"));
        }
        (self.facts.caller, self.facts.traceparent) = (Some(caller.clone()), traceparent.into());
        Ok(())
    }

    pub fn into_report(mut self, grant: Grant) -> Reported {
        Reported {
            notifier: self.facts.caller,
            notifier_alias: grant.sender_alias,
            sender: self.facts.targets.pop().unwrap_or_default(),
            notification: self.sds.signalling,
            outside_group: grant.outside_group,
            in_band: false,
            group: self.facts.group,
        }
    }

    pub fn into_letter(self, grant: &Grant, now: Timestamp) -> Letter {
        // Sent again as an emergency, a message is a new one.
        let (action, urgency, facts) = (self.facts.action(), self.facts.claimed_urgency(), self.facts);
        let (caller, addressing) =
            (facts.caller.unwrap_or_default(), [facts.addressing as u8, urgency as u8]);
        let targets = facts
            .targets
            .iter()
            .chain([&facts.group])
            .chain(&facts.chosen_members)
            .map(String::as_bytes)
            .chain(self.reports.iter().map(|report| &report[..]));
        let notice = |kind: NoticeKind| {
            Content::Notice(Notice {
                kind: kind.into(),
                originated_by: facts.originated_by.clone(),
                as_of: 0,
            })
        };
        let is_to_owner = grant.peers_group && !facts.relayed;
        let is_to_remote_user = facts.addressing == Addressing::User as i32
            && grant.recipients.iter().any(|recipient| recipient.clients == [PEER]);
        let mut id = Letter::id_from(
            [caller.user.as_bytes(), self.message_id.as_bytes(), &addressing].into_iter().chain(targets),
        );
        // So is another payload under a Message ID that has been used.
        if action.has_content() {
            id.extend(Letter::id_from([&self.sds.payload[..]]).chars().take(16));
        }
        let letter = Letter {
            id,
            content: Some(match action {
                _ if action.has_content() => Content::Sds(self.sds),
                Action::Report => Content::Reports(Reports { notifications: self.reports }),
                Action::Notice if facts.relayed => notice(NoticeKind::State),
                Action::Notice => notice(NoticeKind::Request),
                _ => notice(NoticeKind::Session),
            }),
            sender: caller.user,
            sender_client: caller.client,
            sender_alias: grant.sender_alias.clone(),
            group: facts.group,
            called_alias: grant.called_alias.clone(),
            conversation_id: Bytes::copy_from_slice(self.conversation_id.as_bytes()),
            message_id: Bytes::copy_from_slice(self.message_id.as_bytes()),
            priority: grant.priority.clone(),
            indicators: grant.indicators,
            terms: grant.terms,
            attachments: self.attachments,
            organisation: grant.organisation.clone(),
            peers_group: grant.peers_group,
            for_peer: is_to_owner || is_to_remote_user,
            chosen_members: if is_to_owner { facts.chosen_members } else { Vec::new() },
            ..Letter::default()
        };
        letter.dated(now)
    }

    pub fn into_envelope(self, grant: Grant, now: Timestamp) -> Envelope {
        Envelope { hunt: grant.hunt, ..Envelope::new(self.into_letter(&grant, now), grant.recipients) }
    }
}

impl Action {
    pub fn has_content(self) -> bool {
        matches!(self, Self::Message | Self::Transfer | Self::Speak)
    }
}
