//! Requests from a peer. It may speak for its own users, and for anyone within its own groups.

use bytes::Bytes;
use mcdata_contracts::OrUnavailable;
use mcdata_proto::{
    Proposal,
    api::{Denial, Refusal},
    internal::{Action, Addressing, AffiliateRequest, Caller, Letter, affiliate_request::Mode},
};
use mcdata_sip::{Method, Reply, Request, Status, random_token};
use mcdata_wire::{
    FOREVER, Identity, media_type,
    multipart::Body,
    xml::{HoldersPresence, Info},
};
use uuid::Uuid;

use super::Neighbours;
use crate::{
    Ingress,
    sip::{Exchange, malformed, read_body, xml_fault},
};

/// For whom a peer speaks in one request.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(in crate::sip) struct Speaker {
    pub(super) peer: Identity,
    /// The peer controls the group, and passes on what it has accepted in it.
    pub(in crate::sip) relays: bool,
}

impl Neighbours {
    /// Also gives the user. A subscription and its notifications are the peer's own.
    pub(in crate::sip) fn speaker(
        &self,
        peer: Identity,
        request: &Request,
    ) -> Result<(Speaker, Identity), Denial> {
        if matches!(request.method, Method::Subscribe | Method::Notify) {
            return Ok((Speaker { peer: peer.clone(), relays: false }, peer));
        }
        let (_, info) = read_body(request)?;
        let user = info.calling_user.ok_or_else(|| malformed("a server must give mcdata-calling-user-id"))?;
        let relays = request.method != Method::Publish
            && info
                .calling_group
                .is_some_and(|group| self.owns(&peer, |peers| peers.of_group(group.as_str())));
        if !relays && !self.owns(&peer, |peers| peers.of_user(user.as_str())) {
            return Err(Refusal::OtherUser.because("the peer owns neither the user nor the group"));
        }
        Ok((Speaker { peer, relays }, user))
    }
}

/// Amends what was read as if from a client. `info` is that of the request.
pub(in crate::sip) fn adapt(proposal: &mut Proposal, info: &Info, speaker: &Speaker) {
    let (facts, named) = (&mut proposal.facts, info.request_uri.iter().map(ToString::to_string));
    facts.requested_priority = info.used_priority.or(info.requested_priority);
    facts.claimed_client.clear();
    facts.relayed = speaker.relays;
    if speaker.relays {
        facts.group = info.calling_group.as_ref().map(ToString::to_string).unwrap_or_default();
        facts.targets = named.collect();
        facts.set_addressing(Addressing::Group);
    } else if facts.addressing() != Addressing::Group && facts.targets.is_empty() {
        facts.targets = named.collect();
    }
}

impl Speaker {
    /// A MESSAGE. `as_from_client` reads what a client could have sent.
    pub(in crate::sip) fn read(
        &self,
        request: &Request,
        as_from_client: impl Fn() -> Result<Proposal, Denial>,
    ) -> Result<Proposal, Denial> {
        let (body, info) = read_body(request)?;
        let mut proposal = match aggregate_in(&body).filter(|_| self.relays) {
            Some(reports) => Proposal::from_reports(reports)?,
            None => as_from_client()?,
        };
        if proposal.facts.action() == Action::Notice {
            // It has no message ID, and a peer that tries again keeps the Call-ID.
            proposal.message_id =
                Uuid::parse_str(&Letter::id_from([request.call_id.as_bytes()])).unwrap_or_default();
        }
        adapt(&mut proposal, &info, self);
        Ok(proposal)
    }
}

fn aggregate_in(body: &Body) -> Option<Vec<Bytes>> {
    let parts: Vec<_> = body.all(media_type::SIGNALLING).cloned().collect();
    (!parts.is_empty() && body.first(media_type::PAYLOAD).is_none()).then_some(parts)
}

impl Ingress {
    /// Anything but a MESSAGE or an INVITE.
    pub(in crate::sip) async fn on_peer_request(
        self: &std::sync::Arc<Self>,
        exchange: &mut Exchange,
        speaker: &Speaker,
        caller: Caller,
    ) -> Result<Reply, Denial> {
        match (exchange.request.method, exchange.request.token("Event").as_deref()) {
            (Method::Publish, Some("presence")) => self.on_peer_publication(exchange, caller).await,
            (Method::Subscribe, Some("presence")) => self.on_alias_subscription(exchange, speaker).await,
            (Method::Notify, Some("presence")) => self.on_alias_notification(&exchange.request, speaker),
            (Method::Register, _) => Ok(Reply::new(Status::METHOD_NOT_ALLOWED)),
            _ => Ok(Reply::new(Status::BAD_EVENT).header("Allow-Events", "presence")),
        }
    }

    /// One user joins or leaves one group (TS 24.282 8.3.3.3) or alias (22.2.2.3.3).
    async fn on_peer_publication(&self, exchange: &Exchange, caller: Caller) -> Result<Reply, Denial> {
        let (body, info) = read_body(&exchange.request)?;
        let Some(expires @ (0 | FOREVER)) = exchange.request.expires() else {
            return Ok(Reply::new(Status::INTERVAL_TOO_BRIEF).header("Min-Expires", FOREVER));
        };
        let id = info.request_uri.ok_or_else(|| malformed("a server must give mcdata-request-uri"))?;
        let presence = body.first(media_type::PIDF).map(|xml| HoldersPresence::parse(xml));
        match presence.transpose().map_err(xml_fault)?.filter(HoldersPresence::is_about_alias) {
            Some(presence) => {
                self.hold_for_peer(id, &caller.user, presence, expires > 0, exchange.trace()).await?
            }
            None => {
                let mode = if expires > 0 { Mode::Add } else { Mode::Drop };
                let request = AffiliateRequest {
                    caller: Some(caller),
                    groups: vec![id.into()],
                    mode: mode.into(),
                    traceparent: exchange.trace().into(),
                    ..AffiliateRequest::default()
                };
                let answer = self.fanout.clone().affiliate(request).await.or_unavailable()?.into_inner();
                Refusal::NotAMember.unless(!answer.refused)?;
            }
        }
        Ok(Reply::new(Status::OK).header("SIP-ETag", random_token()).header("Expires", expires))
    }
}
