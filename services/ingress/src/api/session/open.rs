//! A Session stream: how it starts, as a caller's leg or a callee's.

use std::sync::Arc;

use mcdata_model::{Procedure, Proposal, Service, Timestamp};
use mcdata_proto::{
    Names,
    api::{
        Denial, Established, Open, SessionRequest, SessionResponse, open, session_request,
        session_response::Kind as Response,
    },
    internal::{Acceptance, Particulars, SessionKind, answer::Outcome},
};
use tokio::time::timeout;
use tonic::{Status, Streaming};

use super::{
    bridge::{Bridge, rejected, respond},
    join::InvitationClaims,
    tunnel,
};
use crate::{
    api::{
        callers::ApiCallers,
        fields::required,
        streams::{FIRST_MESSAGE_TIMEOUT, ResponseSender},
        tokens::Principal,
    },
    pipeline::{Pipeline, RequestClass, Requester, SessionOffer},
    session::Legs,
    settings::Settings,
    shutdown::{Shutdown, stopping},
};

/// Runs Session streams.
pub(crate) struct SessionHandler {
    pipeline: Arc<Pipeline>,
    callers: Arc<ApiCallers>,
    claims: InvitationClaims,
    legs: Arc<Legs>,
    settings: Arc<Settings>,
    shutdown: Shutdown,
}

impl SessionHandler {
    pub(crate) fn new(
        pipeline: &Arc<Pipeline>,
        callers: &Arc<ApiCallers>,
        claims: InvitationClaims,
        legs: &Arc<Legs>,
        settings: &Arc<Settings>,
        shutdown: &Shutdown,
    ) -> Self {
        Self {
            pipeline: pipeline.clone(),
            callers: callers.clone(),
            claims,
            legs: legs.clone(),
            settings: settings.clone(),
            shutdown: shutdown.clone(),
        }
    }

    pub(crate) async fn run(
        &self,
        principal: &Principal,
        mut requests: Streaming<SessionRequest>,
        responses: &ResponseSender<SessionResponse>,
    ) -> Result<(), Status> {
        let first = timeout(FIRST_MESSAGE_TIMEOUT, requests.message()).await.unwrap_or(Ok(None))?;
        let bridge = match first.and_then(|request| request.kind) {
            Some(session_request::Kind::Open(open)) => tokio::select! {
                opened = self.open(principal, open, responses) => opened.map_err(|fault| fault.within("open"))?,
                () = self.shutdown.begun() => return Err(stopping().into()),
            },
            Some(session_request::Kind::Join(join)) => Some(self.claims.join(principal, join).await?),
            Some(session_request::Kind::Decline(decline)) => {
                return self.claims.decline(principal, decline).await;
            }
            _ => {
                return Err(Denial::invalid("kind", "the first message must be open, join or decline").into());
            }
        };
        match bridge {
            Some(bridge) => {
                bridge.run(&self.legs, &self.settings.require()?.domain, requests, responses).await
            }
            None => Ok(()),
        }
    }

    /// Opens a session. Returns `None` when the client has been told why there is no session.
    async fn open(
        &self,
        principal: &Principal,
        open: Open,
        responses: &ResponseSender<SessionResponse>,
    ) -> Result<Option<Bridge>, Denial> {
        let (addressing, now) = (required("addressing", open.addressing)?, Timestamp::now());
        let (kind, service, media, particulars) = match required("kind", open.kind)? {
            open::Kind::Conversation(heading) => {
                heading.signalling(now).map_err(|fault| fault.within("conversation"))?;
                if !heading.payloads.is_empty() {
                    return Err(Denial::invalid(
                        "conversation.payloads",
                        "go in `say`, once the session is established",
                    ));
                }
                (
                    SessionKind::Conversation,
                    Service::Sds,
                    None,
                    Particulars { heading: Some(heading), ..Particulars::default() },
                )
            }
            open::Kind::Tunnel(offer) => {
                let (media, particulars) = tunnel::read(offer)?;
                (SessionKind::Tunnel, Service::IpConnectivity, Some(media), particulars)
            }
        };
        let proposal = Proposal::bare(service, Procedure::OpenSession)
            .addressed(&addressing, Names(&self.settings.require()?.domain), now)
            .map_err(|fault| fault.within("addressing"))?;
        let group = proposal.request.target.group().map(String::from).unwrap_or_default();
        if kind == SessionKind::Tunnel && !group.is_empty() {
            return Err(Denial::invalid("addressing.target.group", "cannot have IP connectivity"));
        }
        let _permit =
            self.pipeline.admit(Requester::User(principal.user()), RequestClass::of(&proposal), 0)?;
        let (client, binding) = self.callers.require(principal).await?;
        if kind == SessionKind::Tunnel && !binding.takes_tunnels() {
            // By asking, the client has shown that it is capable.
            self.callers.allow_tunnels(&client).await?;
        }
        let conversation_id =
            particulars.heading.as_ref().map(|heading| heading.conversation_id.clone()).unwrap_or_default();
        let offer = SessionOffer { kind, media, particulars };
        let (stream, outcome) = self.pipeline.open_session(&client, proposal, offer, &principal.span).await?;
        let refusal = match outcome {
            Outcome::Acceptance(Acceptance {
                media,
                user,
                alias,
                particulars,
                session_id,
                correction,
                ..
            }) => {
                let established = Established {
                    session_id,
                    conversation_id,
                    initiator: (&client.user).into(),
                    responder: user,
                    responder_alias: alias,
                    group,
                    tunnel: tunnel::show(media.as_ref(), particulars.as_ref()),
                    correction: correction.map(Into::into),
                };
                return Ok(Some(Bridge { stream, client, established }));
            }
            Outcome::Denial(denial) => return Err(denial),
            Outcome::Redirect(holder) => Response::Redirect(holder),
            Outcome::Rejection(rejection) => Response::Rejected(rejected(rejection)),
        };
        respond(responses, refusal).await;
        Ok(None)
    }
}
