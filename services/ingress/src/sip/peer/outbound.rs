//! Letters and publications to a peer.

use std::{sync::Arc, time::Duration};

use mcdata_model::{DeliveryResult, Letter, LetterId, UserId};
use mcdata_proto::{
    api::Refusal,
    internal::{PublishRequest, PublishResponse, publish_request::Subject},
};
use mcdata_sip::{Dialog, Draft, Method, Response, random_token};
use mcdata_wire::{
    FOREVER, Identity, Service, media_type,
    multipart::{Body, Part},
    xml::{HoldersPresence, Info, PresenceKind, ResourceLists},
};
use tokio::time::timeout;
use tonic::Status;

use crate::{
    peers::{PeerAnswers, PeerDirectory, owner_of},
    sip::{refusal, render},
};

/// This is shorter than the time limit of the call that asks for it.
const PUBLICATION_TIMEOUT: Duration = Duration::from_secs(3);
pub(super) const TAKE_OVER_POSSIBLE: &str = "the alias is full, and can be taken over";

/// Returns a request that a server makes in its own name, with these parts.
pub(super) fn presence_request(dialog: &mut Dialog, method: Method, parts: Vec<Part>) -> Draft {
    let (content_type, body) = Body(parts).encode(&random_token());
    let own = format!("<{}>", dialog.local_uri);
    let draft = dialog.request(method).header("P-Asserted-Identity", own);
    draft
        .header("P-Asserted-Service", Service::Base.icsi())
        .header("Event", "presence")
        .body(&content_type, body)
}

/// Whether a refusal is final. A peer that does not know us yet has not judged the request.
fn is_final_refusal(response: &Response) -> bool {
    DeliveryResult::of_status(response.status.0.into()) == DeliveryResult::Refused
        && ![Refusal::AuthorisationFailed, Refusal::NotLoggedOn]
            .contains(&refusal::denial_in(response).reason())
}

/// Makes requests of peers.
pub(crate) struct PeerClient {
    peers: Arc<PeerDirectory>,
    answers: Arc<PeerAnswers>,
}

impl PeerClient {
    pub(crate) fn new(peers: &Arc<PeerDirectory>, answers: &Arc<PeerAnswers>) -> Self {
        Self { peers: peers.clone(), answers: answers.clone() }
    }

    pub(crate) async fn send(&self, letter: &Letter, user: &UserId) -> DeliveryResult {
        let Some((flow, mut dialog)) = self.peers.open_to(|peers| owner_of(peers, letter, user)).await else {
            return DeliveryResult::Unreachable;
        };
        dialog.call_id =
            LetterId::digest([letter.delivery_id().as_str(), user.as_str()].map(str::as_bytes)).to_string();
        let mut parts = vec![Part::new(media_type::INFO, render::info_for(letter, user).encode())];
        if letter.group.is_none() {
            let list = ResourceLists(user.as_str().parse().into_iter().collect());
            parts.push(Part::new(media_type::RESOURCE_LISTS, list.encode()));
        }
        parts.extend(render::other_parts(letter));
        let (content_type, body) = Body(parts).encode(&random_token());
        let mut draft = dialog.request(Method::Message).body(&content_type, body);
        draft.headers.extend(&render::headers(letter, render::service_of(letter), &dialog.local_uri));
        draft.urgent = letter.rank().is_urgent();
        let (result, denial) = match flow.request(&draft).await {
            Ok(response) if response.status.is_success() => (DeliveryResult::Delivered, None),
            Ok(response) if is_final_refusal(&response) => {
                (DeliveryResult::Refused, Some(refusal::denial_in(&response)))
            }
            _ => (DeliveryResult::Unreachable, None),
        };
        if letter.for_peer {
            self.answers.record(letter, denial).await;
        }
        result
    }

    /// Tells the owner of a group or alias that one of our users wants it, or no longer does.
    pub(crate) async fn publish(&self, publication: PublishRequest) -> Result<PublishResponse, Status> {
        let PublishRequest { subject, user, client, wanted, take_over } = publication;
        let (kind, id) = match subject.ok_or_else(|| Status::invalid_argument("no subject"))? {
            Subject::Group(group) => (PresenceKind::Affiliation, group),
            Subject::Alias(alias) => (PresenceKind::Alias, alias),
        };
        let identity =
            |text: &str| text.parse::<Identity>().map_err(|_| Status::invalid_argument("no identity"));
        let (entity, user) = (identity(&id)?, identity(&user)?);
        let info =
            Info { request_uri: Some(entity.clone()), calling_user: Some(user.clone()), ..Info::default() };
        let client = match kind {
            PresenceKind::Affiliation => render::client_at_peers(user.as_str()),
            PresenceKind::Alias => client.parse().ok(),
        };
        let presence = HoldersPresence {
            kind,
            entity,
            holders: vec![(user, client)],
            take_over,
            publication: Some(random_token()),
        };
        let parts =
            vec![Part::new(media_type::INFO, info.encode()), Part::new(media_type::PIDF, presence.encode())];
        let attempt = async {
            let (flow, mut dialog) = match kind {
                PresenceKind::Affiliation => self.peers.open_to(|peers| peers.of_group(&id)).await?,
                PresenceKind::Alias => self.peers.open_to(|peers| peers.of_alias(&id)).await?,
            };
            let draft = presence_request(&mut dialog, Method::Publish, parts)
                .header("Expires", if wanted { FOREVER } else { 0 });
            flow.request(&draft).await.ok()
        };
        let response = timeout(PUBLICATION_TIMEOUT, attempt).await.ok().flatten();
        let response = response.filter(|response| response.status.is_success() || is_final_refusal(response));
        let response = response.ok_or_else(|| Status::unavailable("the peer cannot be reached"))?;
        Ok(PublishResponse {
            refused: !response.status.is_success(),
            take_over_possible: response.warnings().iter().any(|text| text.ends_with(TAKE_OVER_POSSIBLE)),
        })
    }
}
