//! Letters and publications to a peer.

use std::{sync::Arc, time::Duration};

use mcdata_contracts::keys;
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{Handover, Letter, PeerAnswer, PublishRequest, PublishResponse, publish_request::Subject},
};
use mcdata_resources::{Peer, Peers};
use mcdata_sip::{Dialog, Draft, Flow, Method, Response, random_token};
use mcdata_wire::{
    FOREVER, Identity, Service, media_type,
    multipart::{Body, Part},
    xml::{HoldersPresence, Info, PresenceKind, ResourceLists},
};
use tokio::time::{sleep, timeout};
use tonic::Status;

use crate::{
    Ingress,
    delivery::Outgoing,
    sip::{refusal, render},
};

/// How long a sender is kept waiting for a peer's answer, before it is told that its message is accepted.
const ANSWER_WAIT: Duration = Duration::from_secs(2);
const ANSWER_LIFETIME: Duration = Duration::from_secs(10);
const LONGEST_POLL: Duration = Duration::from_millis(50);
/// Shorter than the time limit of the call that asks for it.
const PUBLICATION_TIMEOUT: Duration = Duration::from_secs(3);
pub(super) const TAKE_OVER_POSSIBLE: &str = "the alias is full, and can be taken over";

/// Everything about a peer's group goes to that peer, whoever it is for.
fn owner<'a>(peers: &'a Peers, letter: &Letter, user: &str) -> Option<&'a Peer> {
    peers.of_group(&letter.group).or_else(|| peers.of_user(user))
}

/// A request that a server makes in its own name, with these parts.
pub(super) fn request(dialog: &mut Dialog, method: Method, parts: Vec<Part>) -> Draft {
    let (content_type, body) = Body(parts).encode(&random_token());
    let own = format!("<{}>", dialog.local_uri);
    let draft = dialog.request(method).header("P-Asserted-Identity", own);
    draft
        .header("P-Asserted-Service", Service::Base.icsi())
        .header("Event", "presence")
        .body(&content_type, body)
}

/// A peer that does not know us yet has not judged the request, so it is worth making again.
fn is_final_refusal(response: &Response) -> bool {
    Handover::of_status(response.status.0.into()) == Handover::Refused
        && ![Refusal::AuthorisationFailed, Refusal::NotLoggedOn]
            .contains(&refusal::denial_in(response).reason())
}

impl Ingress {
    pub(in crate::sip) async fn open_to_owner(&self, letter: &Letter, user: &str) -> Option<(Flow, Dialog)> {
        self.open_to(|peers| owner(peers, letter, user)).await
    }

    pub(crate) async fn send_to_peer(self: Arc<Self>, outgoing: Arc<Outgoing>, user: String) -> Handover {
        let letter = &outgoing.letter;
        let Some((flow, mut dialog)) = self.open_to_owner(letter, &user).await else {
            return Handover::Unreachable;
        };
        dialog.call_id = Letter::id_from([letter.delivery_id().as_bytes(), user.as_bytes()]);
        let mut parts = vec![Part::new(media_type::INFO, render::info_for(letter, &user).encode())];
        if letter.group.is_empty() {
            let list = ResourceLists(user.parse().into_iter().collect());
            parts.push(Part::new(media_type::RESOURCE_LISTS, list.encode()));
        }
        parts.extend(render::other_parts(letter));
        let (content_type, body) = Body(parts).encode(&random_token());
        let mut draft = dialog.request(Method::Message).body(&content_type, body);
        draft.headers.extend(&render::headers(letter, render::service_of(letter), &dialog.local_uri));
        draft.urgent = letter.rank().is_urgent();
        let (handover, denial) = match flow.request(&draft).await {
            Ok(response) if response.status.is_success() => (Handover::Delivered, None),
            Ok(response) if is_final_refusal(&response) => {
                (Handover::Refused, Some(refusal::denial_in(&response)))
            }
            _ => (Handover::Unreachable, None),
        };
        if letter.for_peer {
            // If this fails, the sender is told after its wait that the message is accepted, which it is.
            let _ = self
                .store
                .put(&keys::ingress::peer_answer(letter), &PeerAnswer { denial }, ANSWER_LIFETIME)
                .await;
        }
        handover
    }

    /// The letter goes by the bus like any other, which keeps it in order and safe. Whichever process hands it to
    /// the peer leaves the answer in the store, so that a refusal can still reach the sender.
    pub(crate) async fn await_peers_answer(&self, letter: &Letter, user: &str) -> Result<(), Denial> {
        let way = self.sip.neighbours.way_to(|peers| owner(peers, letter, user));
        if letter.media_plane().is_some() || way.is_none_or(|(_, trunk)| trunk.current(None).is_none()) {
            return Ok(());
        }
        let (key, mut pause) = (keys::ingress::peer_answer(letter), Duration::from_millis(4));
        let poll = async {
            loop {
                sleep(pause).await;
                pause = (pause * 3 / 2).min(LONGEST_POLL);
                if let Ok(Some(answer)) = self.store.get(&key).await {
                    return answer.denial;
                }
            }
        };
        timeout(ANSWER_WAIT, poll).await.ok().flatten().map_or(Ok(()), Err)
    }

    /// Tells the owner of a group or alias that one of our users wants it, or no longer does.
    pub(crate) async fn publish_to_peer(&self, wish: PublishRequest) -> Result<PublishResponse, Status> {
        let PublishRequest { subject, user, client, wanted, take_over } = wish;
        let (kind, id) = match subject.ok_or_else(|| Status::invalid_argument("no subject"))? {
            Subject::Group(group) => (PresenceKind::Affiliation, group),
            Subject::Alias(alias) => (PresenceKind::Alias, alias),
        };
        let identity =
            |text: &str| text.parse::<Identity>().map_err(|_| Status::invalid_argument("no identity"));
        let (entity, user) = (identity(&id)?, identity(&user)?);
        let info =
            Info { request_uri: Some(entity.clone()), calling_user: Some(user.clone()), ..Info::default() };
        let presence =
            HoldersPresence { kind, entity, holders: vec![(user, client.parse().ok())], take_over };
        let parts =
            vec![Part::new(media_type::INFO, info.encode()), Part::new(media_type::PIDF, presence.encode())];
        let exchange = async {
            let (flow, mut dialog) = match kind {
                PresenceKind::Affiliation => self.open_to(|peers| peers.of_group(&id)).await?,
                PresenceKind::Alias => self.open_to(|peers| peers.of_alias(&id)).await?,
            };
            let draft = request(&mut dialog, Method::Publish, parts)
                .header("Expires", if wanted { FOREVER } else { 0 });
            flow.request(&draft).await.ok()
        };
        let response = timeout(PUBLICATION_TIMEOUT, exchange).await.ok().flatten();
        let response = response.filter(|response| response.status.is_success() || is_final_refusal(response));
        let response = response.ok_or_else(|| Status::unavailable("the peer cannot be reached"))?;
        Ok(PublishResponse {
            refused: !response.status.is_success(),
            take_over_possible: response.warnings().iter().any(|text| text.ends_with(TAKE_OVER_POSSIBLE)),
        })
    }
}
