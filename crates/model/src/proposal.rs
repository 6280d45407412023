//! From what a client sent to the request that policy decides, and then to a letter. Both APIs and both planes go
//! through this.

use std::time::Duration;

use bytes::Bytes;
use mcdata_proto::api::{Denial, Refusal};
use mcdata_wire::{
    Identity,
    binary::{BinaryError, Data, Signalling},
};
use uuid::Uuid;

use crate::{
    AliasId, Binding, BodyPart, Caller, Content, Envelope, Grant, Letter, LetterId, MediaPlane, Notice,
    NoticeKind, Procedure, Reported, Request, Sds, Service, Target, Timestamp, UserId,
    convert::addressing_of,
};

/// How many characters of the payload's digest end the ID of a letter with content.
const PAYLOAD_DIGEST_LENGTH: usize = 16;
/// In a hunt on the media plane, a holder that has accepted gets this long to connect and to answer.
const MSRP_ALLOWANCE: Duration = Duration::from_secs(60);
/// It also gets the time that the content takes at this rate.
const SLOWEST_BYTES_PER_SECOND: u64 = 8 * 1024;

/// A request with its content. It has no `Debug`, since it holds a payload and a location.
#[derive(Clone)]
pub struct Proposal {
    pub request: Request,
    /// Further body parts, passed on unchanged.
    pub parts: Vec<BodyPart>,
    pub message_id: Uuid,
    pub conversation_id: Uuid,
    pub sds: Sds,
    /// Reports that the peer which controls the group passes on.
    reports: Vec<Bytes>,
    /// Whom the signalling says it is from.
    named_sender: Option<String>,
}

impl Proposal {
    /// A request with no binary parts. It has no message ID of its own, so it gets a random one.
    pub fn new(request: Request) -> Self {
        Self::with_id(request, Uuid::new_v4())
    }

    fn with_id(request: Request, message_id: Uuid) -> Self {
        Self {
            request,
            parts: Vec::new(),
            message_id,
            conversation_id: Uuid::nil(),
            sds: Sds::default(),
            reports: Vec::new(),
            named_sender: None,
        }
    }

    /// A request with no binary parts, whose target is still to be set.
    pub fn bare(service: Service, procedure: Procedure) -> Self {
        Self::new(Request::new(service, procedure, Target::Unspecified))
    }

    /// Short data or a report, as the binary parts say. Either part may be missing.
    pub fn from_parts(signalling: Option<&Bytes>, payload: Option<&Bytes>) -> Result<Self, Denial> {
        let refusal = |error| {
            if error == BinaryError::FileDistribution {
                Refusal::NotOffered.because("file distribution")
            } else {
                Refusal::Malformed.because(error)
            }
        };
        let decoded = signalling.map(Signalling::decode).transpose().map_err(refusal)?;
        let mut proposal =
            Self::with_id(Request::new(Service::Sds, Procedure::Message, Target::Unspecified), Uuid::nil());
        proposal.sds.signalling = signalling.cloned().unwrap_or_default();
        proposal.sds.payload = payload.cloned().unwrap_or_default();
        let request = &mut proposal.request;
        request.content.parts_missing = signalling.is_none() || payload.is_none();
        if let Some(data) = payload.map(Data::decode).transpose().map_err(refusal)? {
            request.content.payload_bytes = data.size() as u64;
            request.content.content_types =
                data.content_types().into_iter().map(|content_type| content_type as u32).collect();
        }
        match decoded {
            Some(Signalling::Sds(sds)) => {
                request.content.applications = sds.application.names().collect();
                (proposal.conversation_id, proposal.message_id) = (sds.conversation, sds.message);
                (proposal.sds.wants_reports, proposal.named_sender) = (sds.report.is_some(), sds.sender);
            }
            Some(Signalling::Notification(report)) => {
                request.procedure = Procedure::Report;
                (proposal.message_id, proposal.named_sender) = (report.message, report.sender);
            }
            // Its IDs cannot be read, but the same octets again are the same message.
            Some(Signalling::ProtectedSds) => {
                let (signalling, payload) = (proposal.sds.signalling.clone(), proposal.sds.payload.clone());
                proposal.identify_by([&signalling[..], &payload]);
            }
            Some(Signalling::ProtectedNotification) => request.procedure = Procedure::Report,
            None => {}
        }
        Ok(proposal)
    }

    /// The notifications of one message, of which there is at least one.
    pub fn from_reports(reports: Vec<Bytes>) -> Result<Self, Denial> {
        let mut proposal = Self::bare(Service::Sds, Procedure::Report);
        for report in &reports {
            let Ok(Signalling::Notification(report)) = Signalling::decode(report) else {
                return Err(Refusal::BodiesMissing.into());
            };
            (proposal.conversation_id, proposal.message_id) = (report.conversation, report.message);
        }
        Ok(Self { reports, ..proposal })
    }

    /// Derives the message ID from `parts`, for a request that has none and may be repeated.
    pub fn identify_by<'a>(&mut self, parts: impl IntoIterator<Item = &'a [u8]>) {
        self.message_id = LetterId::digest(parts).as_str().parse().unwrap_or_default();
    }

    /// Takes all but the location from `context`, and keeps what is known of the content.
    pub fn within(mut self, context: Request) -> Self {
        self.request = Request { content: self.request.content, location: None, ..context };
        self
    }

    pub fn under_alias(mut self, alias: Option<AliasId>) -> Self {
        self.request.sender_alias = alias;
        self
    }

    pub fn on_media_plane(mut self, media_plane: MediaPlane) -> Self {
        self.request.procedure = Procedure::Transfer;
        self.sds.media_plane = Some(media_plane);
        self
    }

    /// Refuses signalling that names a sender other than the caller. Recipients see the signalling unchanged, and
    /// an aggregate has nothing else to name a notifier by.
    pub fn check_sender(&self, caller: &Caller) -> Result<(), Denial> {
        let is_caller =
            |name: &String| name.parse::<Identity>().is_ok_and(|id| id.as_str() == caller.user.as_str());
        if self.named_sender.as_ref().is_none_or(is_caller) {
            Ok(())
        } else {
            Err(Refusal::OtherUser.because("the signalling names another sender"))
        }
    }

    /// Fails unless the target is the sender of a message, which policy has checked.
    pub fn into_report(self, notifier: &Caller, grant: Grant) -> Result<Reported, Denial> {
        let Target::Sender { user, group } = self.request.target else {
            return Err(Refusal::CalledPartyUnknown.into());
        };
        Ok(Reported {
            notifier: notifier.clone(),
            notifier_alias: grant.sender_alias,
            sender: user,
            group,
            notification: self.sds.signalling,
            outside_group: grant.outside_group,
            in_band: false,
        })
    }

    pub fn into_letter(self, sender: &Caller, grant: &Grant, now: Timestamp) -> Letter {
        let (id, request) = (self.letter_id(&sender.user), self.request);
        let notice = |kind| {
            Content::Notice(Notice { kind, originated_by: request.originated_by.clone(), as_of: None })
        };
        let content = match request.procedure {
            Procedure::Message | Procedure::Transfer | Procedure::SessionMessage => Content::Sds(self.sds),
            Procedure::Report => Content::Reports(self.reports),
            Procedure::Notice if request.target.is_relayed() => notice(NoticeKind::State),
            Procedure::Notice => notice(NoticeKind::Request),
            Procedure::OpenTransfer
            | Procedure::OpenSession
            | Procedure::Change
            | Procedure::Roster
            | Procedure::Location
            | Procedure::ShowAlias => notice(NoticeKind::Session),
        };
        let is_to_owner = grant.peers_group && !request.target.is_relayed();
        let is_to_remote_user = matches!(request.target, Target::User { .. })
            && grant
                .recipients
                .iter()
                .any(|recipient| matches!(&recipient.clients[..], [only] if only.is_peer()));
        let letter = Letter {
            content: Some(content),
            sender_client: Some(sender.client.clone()),
            sender_alias: grant.sender_alias.clone(),
            group: request.target.group().cloned(),
            called_alias: grant.called_alias.clone(),
            conversation_id: Bytes::copy_from_slice(self.conversation_id.as_bytes()),
            message_id: Bytes::copy_from_slice(self.message_id.as_bytes()),
            priority: grant.priority.clone(),
            indicators: grant.indicators,
            terms: grant.terms,
            parts: self.parts,
            organisation: grant.organisation.clone(),
            peers_group: grant.peers_group,
            for_peer: is_to_owner || is_to_remote_user,
            chosen_members: if is_to_owner { request.target.chosen_members().to_vec() } else { Vec::new() },
            ..Letter::new(id, sender.user.clone())
        };
        letter.dated(grant.accepted_at(now))
    }

    pub fn into_envelope(self, sender: &Caller, grant: Grant, now: Timestamp) -> Envelope {
        let mut letter = self.into_letter(sender, &grant, now);
        if grant.hunt && grant.recipients.iter().flat_map(|holder| &holder.routes).any(Binding::speaks_sip) {
            allow_time_for_msrp(&mut letter);
        }
        Envelope { hunt: grant.hunt, ..Envelope::new(letter, grant.recipients) }
    }

    /// A message is a new one when it is sent again to another target, as an emergency, or with another payload.
    fn letter_id(&self, sender: &UserId) -> LetterId {
        let target = &self.request.target;
        let urgency = self.request.claimed_urgency();
        let codes = [addressing_of(target) as u8, mcdata_proto::internal::Urgency::from(urgency) as u8];
        let names = target
            .names()
            .chain([target.group().map_or("", |group| group.as_str())])
            .chain(target.chosen_members().iter().map(UserId::as_str));
        let id = LetterId::digest(
            [sender.as_str().as_bytes(), self.message_id.as_bytes(), &codes]
                .into_iter()
                .chain(names.map(str::as_bytes))
                .chain(self.reports.iter().map(|report| &report[..])),
        );
        if !self.request.procedure.has_content() {
            return id;
        }
        let payload = LetterId::digest([&self.sds.payload[..]]);
        LetterId::new([id.as_str(), &payload.as_str()[..PAYLOAD_DIGEST_LENGTH]].concat())
    }
}

/// A hunt leaves a holder after `hunt_timeout`, which would cut a transfer off. So on the media plane that time
/// bounds only the ringing, and the offer as a whole gets longer.
fn allow_time_for_msrp(letter: &mut Letter) {
    let at_slowest = Duration::from_secs(letter.content_bytes() as u64 / SLOWEST_BYTES_PER_SECOND);
    if let Some(Content::Sds(Sds { media_plane: Some(plane), .. })) = &mut letter.content {
        plane.hunt_ringing_ms = letter.terms.hunt_timeout.as_millis() as u64;
        letter.terms.hunt_timeout += MSRP_ALLOWANCE + at_slowest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::GroupId;

    fn id_of(change: impl FnOnce(&mut Proposal)) -> LetterId {
        let target = Target::whole_group(GroupId::new("sip:g@x"));
        let mut proposal =
            Proposal::with_id(Request::new(Service::Sds, Procedure::Message, target), Uuid::nil());
        change(&mut proposal);
        proposal.letter_id(&UserId::new("sip:a@x"))
    }

    /// Processes of two versions must recognise each other's duplicates.
    #[test]
    fn a_letter_is_named_as_format_v1_names_it() {
        let parts: [&[u8]; 4] = [b"sip:a@x", &[0; 16], &[2, 0], b"sip:g@x"];
        assert_eq!(id_of(|_| {}).without_payload(), LetterId::digest(parts).as_str());
    }

    #[test]
    fn another_target_urgency_or_payload_makes_another_letter() {
        let changes: [fn(&mut Proposal); 3] = [
            |proposal| proposal.request.target = Target::user(UserId::new("sip:g@x")),
            |proposal| proposal.request.indicators.emergency = Some(true),
            |proposal| proposal.sds.payload = "other".into(),
        ];
        for change in changes {
            assert_ne!(id_of(change), id_of(|_| {}));
        }
        assert_eq!(id_of(|proposal| proposal.request.requested_priority = Some(3)), id_of(|_| {}));
    }
}
