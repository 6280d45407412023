//! Takes a request from either door to policy, and then to the bus or to disposition.

use std::hash::Hash;

use bytes::Bytes;
use mcdata_platform::{Outage, Turn, telemetry::Span};
use mcdata_proto::{
    Timestamp,
    api::{Denial, Refusal},
    internal::{
        Action, Attachment, Caller, Envelope, Grant, Letter, Notice, NoticeKind, Reported, Sds, Submission,
        event, letter::Content, verdict::Outcome,
    },
};
use mcdata_wire::{
    Identity,
    binary::{Data, Signalling},
};
use uuid::Uuid;

use crate::Ingress;

/// What a client asks for, before it is known who the client is.
#[derive(Default)]
pub(crate) struct Proposal {
    pub(crate) facts: Submission,
    pub(crate) attachments: Vec<Attachment>,
    pub(crate) message_id: Uuid,
    conversation_id: Uuid,
    signalling: Bytes,
    payload: Bytes,
    wants_reports: bool,
    /// Whom the signalling says it is from.
    named_sender: Option<String>,
}

pub(crate) enum Accepted {
    /// It is durable, and will be delivered.
    ForDelivery,
    /// There is nothing more to it, or its receipt will follow.
    Noted,
    /// Nothing is delivered; the client should send to this user.
    Redirected(String),
}

impl Proposal {
    /// Short data or a report, as the binary parts say. Either part may be missing.
    pub(crate) fn from_parts(signalling: Option<&Bytes>, payload: Option<&Bytes>) -> Result<Self, Denial> {
        let malformed = |error| Refusal::Malformed.because(error);
        let mut proposal = Self {
            signalling: signalling.cloned().unwrap_or_default(),
            payload: payload.cloned().unwrap_or_default(),
            ..Self::default()
        };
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
                (proposal.wants_reports, proposal.named_sender) = (sds.report.is_some(), sds.sender);
            }
            Some(Signalling::Notification(report)) => {
                facts.set_action(Action::Report);
                (proposal.message_id, proposal.named_sender) = (report.message, report.sender);
            }
            // Its IDs cannot be read, but the same octets again are the same message.
            Some(Signalling::ProtectedSds) => {
                proposal.message_id = Letter::id_from([&proposal.signalling[..], &proposal.payload])
                    .parse()
                    .unwrap_or_default();
            }
            Some(Signalling::ProtectedNotification) => facts.set_action(Action::Report),
            None => {}
        }
        Ok(proposal)
    }

    /// A request with no binary parts, which so has no ID of its own.
    pub(crate) fn bare(action: Action) -> Self {
        Self {
            facts: Submission { action: action.into(), ..Submission::default() },
            message_id: Uuid::new_v4(),
            ..Self::default()
        }
    }

    fn into_envelope(self, caller: Caller, grant: Grant, now: Timestamp) -> Envelope {
        let facts = self.facts;
        let addressing = facts.addressing.to_be_bytes();
        let targets =
            facts.targets.iter().chain([&facts.group]).chain(&facts.chosen_members).map(String::as_bytes);
        let id = Letter::id_from(
            [caller.user.as_bytes(), self.message_id.as_bytes(), &addressing].into_iter().chain(targets),
        );
        let content = match facts.action() {
            Action::Notice => Content::Notice(Notice {
                kind: NoticeKind::Request.into(),
                originated_by: facts.originated_by,
            }),
            _ => Content::Sds(Sds {
                signalling: self.signalling,
                payload: self.payload,
                wants_reports: self.wants_reports,
            }),
        };
        let letter = Letter {
            id,
            sender: caller.user,
            sender_client: caller.client,
            sender_alias: grant.sender_alias,
            group: facts.group,
            called_alias: grant.called_alias,
            conversation_id: Bytes::copy_from_slice(self.conversation_id.as_bytes()),
            message_id: Bytes::copy_from_slice(self.message_id.as_bytes()),
            priority: grant.priority,
            indicators: grant.indicators,
            terms: grant.terms,
            attachments: self.attachments,
            content: Some(content),
            organisation: grant.organisation,
            ..Letter::default()
        };
        Envelope { hunt: grant.hunt, ..Envelope::new(letter.dated(now), grant.recipients) }
    }
}

impl Ingress {
    /// Requests are decided concurrently; `turn` is what puts them on the bus in the order they arrived.
    pub(crate) async fn submit<K: Hash + Eq>(
        &self,
        caller: Caller,
        mut proposal: Proposal,
        turn: Turn<K>,
        span: &Span,
    ) -> Result<Accepted, Denial> {
        // Recipients see the signalling unchanged, and an aggregate has nothing else to name a notifier by.
        if proposal
            .named_sender
            .as_ref()
            .is_some_and(|name| !name.parse::<Identity>().is_ok_and(|id| id.as_str() == caller.user))
        {
            return Err(Refusal::OtherUser.because("the signalling names another sender"));
        }
        proposal.facts.caller = Some(caller.clone());
        proposal.facts.traceparent = span.traceparent().into();
        let grant = match self.policy.decide(proposal.facts.clone()).await.map_err(Outage::from)? {
            Outcome::Grant(grant) => grant,
            Outcome::Denial(denial) => return Err(denial),
            Outcome::Redirect(holder) => return Ok(Accepted::Redirected(holder)),
        };
        turn.wait().await;
        match proposal.facts.action() {
            Action::Location | Action::Unspecified => Ok(Accepted::Noted),
            Action::Report => {
                let report = Reported {
                    notifier: Some(caller),
                    notifier_alias: grant.sender_alias,
                    sender: proposal.facts.targets.pop().unwrap_or_default(),
                    notification: proposal.signalling,
                    outside_group: grant.outside_group,
                };
                self.disposition
                    .record(event::Kind::Reported(report), span.traceparent())
                    .await
                    .map_err(Outage::from)??;
                Ok(Accepted::ForDelivery)
            }
            action @ (Action::Message | Action::Notice) => {
                let envelope = proposal.into_envelope(caller, grant, Timestamp::now());
                let publication = self.bus.post(&envelope, span.traceparent());
                drop(turn);
                publication.await?;
                if let Some(letter) = &envelope.letter {
                    self.metrics
                        .accepted
                        .get_or_create(&[("kind", letter.kind()), ("urgency", letter.urgency().label())])
                        .inc();
                    tracing::debug!(
                        trace_id = span.trace_id(),
                        letter = letter.id,
                        sender = letter.sender,
                        "accepted"
                    );
                }
                Ok(if action == Action::Message { Accepted::ForDelivery } else { Accepted::Noted })
            }
        }
    }
}
