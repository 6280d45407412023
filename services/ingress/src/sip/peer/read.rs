//! Reads a peer's requests. It may speak for its own users, and for anyone within its own groups.

use bytes::Bytes;
use mcdata_model::{Procedure, Proposal, Target};
use mcdata_proto::api::{Denial, Refusal};
use mcdata_sip::{Method, Request};
use mcdata_wire::{Identity, media_type, multipart::Body, xml::Info};

use crate::{
    peers::PeerDirectory,
    sip::{
        body::read_body,
        origin::{Origin, PeerRole},
        parse,
        refusal::malformed,
        unoffered::check_is_offered,
    },
};

/// Returns for whom a peer speaks in a request. A subscription and its notifications are the peer's own.
pub(crate) fn peer_origin(
    directory: &PeerDirectory,
    peer: Identity,
    request: &Request,
) -> Result<Origin, Denial> {
    if matches!(request.method, Method::Subscribe | Method::Notify) {
        return Ok(Origin::of_peer(PeerRole { peer: peer.clone(), relays: false }, peer));
    }
    let (_, info) = read_body(request)?;
    let user = info.calling_user.ok_or_else(|| malformed("a server must give mcdata-calling-user-id"))?;
    let relays = request.method != Method::Publish
        && info
            .calling_group
            .is_some_and(|group| directory.owns(&peer, |peers| peers.of_group(group.as_str())));
    if !relays && !directory.owns(&peer, |peers| peers.of_user(user.as_str())) {
        return Err(Refusal::OtherUser.because("the peer owns neither the user nor the group"));
    }
    Ok(Origin::of_peer(PeerRole { peer, relays }, user))
}

/// Amends what was read as if from a client. `info` is that of the request.
pub(crate) fn adapt(proposal: &mut Proposal, info: &Info, peer_role: &PeerRole) {
    let (request, named) = (&mut proposal.request, info.request_uri.as_ref().map(parse::user_id));
    request.requested_priority = info.used_priority.or(info.requested_priority);
    request.claimed_client = None;
    if let Some(group) = info.calling_group.as_ref().filter(|_| peer_role.relays) {
        request.target = Target::Relayed { group: parse::group_id(group), member: named };
    } else if request.target == Target::Unclear(Vec::new()) {
        request.target = parse::named_target(request.procedure, info, named.into_iter().collect());
    }
}

/// Reads a MESSAGE from a peer.
pub(crate) fn read_from_peer(request: &Request, peer_role: &PeerRole) -> Result<Proposal, Denial> {
    let (body, info) = read_body(request)?;
    check_is_offered(&body, &info)?;
    let mut proposal = match aggregate_in(&body).filter(|_| peer_role.relays) {
        Some(reports) => Proposal::from_reports(reports)?,
        None => parse::read(request)?,
    };
    if proposal.request.procedure == Procedure::Notice {
        // It has no message ID, and a peer that tries again keeps the Call-ID.
        proposal.identify_by([request.call_id.as_bytes()]);
    }
    adapt(&mut proposal, &info, peer_role);
    Ok(proposal)
}

fn aggregate_in(body: &Body) -> Option<Vec<Bytes>> {
    let parts: Vec<_> = body.all(media_type::SIGNALLING).cloned().collect();
    (!parts.is_empty() && body.first(media_type::PAYLOAD).is_none()).then_some(parts)
}
