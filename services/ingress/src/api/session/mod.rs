//! A Session stream: how it starts, as a caller's leg or a callee's.

mod bridge;
mod invitation;
mod tunnel;

use bridge::{Bridge, respond};
pub(super) use invitation::Invitations;
use mcdata_contracts::OrUnavailable;
use mcdata_proto::{
    Names, Proposal, Timestamp,
    api::{
        self, Denial, Established, Open, Refusal, SessionRequest, SessionResponse, open, session_request,
        session_response::Kind as Response,
    },
    internal::{
        Acceptance, Action, Answer, Call, Particulars, Rejection, SessionKind, Urgency, answer::Outcome,
        signal::Kind,
    },
};
use tokio::time::timeout;
use tonic::{Status, Streaming};

use super::{
    access::Visitor,
    required,
    service::{FIRST_MESSAGE_TIMEOUT, Outlet},
    stopping,
};
use crate::Ingress;

pub(super) const MAX_UNSENT: usize = 8;
const MAX_REASON_BYTES: usize = 256;

impl Ingress {
    pub(super) async fn session(
        &self,
        visitor: &Visitor,
        mut requests: Streaming<SessionRequest>,
        outlet: &Outlet<SessionResponse>,
    ) -> Result<(), Status> {
        let first = timeout(FIRST_MESSAGE_TIMEOUT, requests.message()).await.unwrap_or(Ok(None))?;
        let bridge = match first.and_then(|request| request.kind) {
            Some(session_request::Kind::Open(open)) => tokio::select! {
                opened = self.open_by_api(visitor, open, outlet) => opened.map_err(|fault| fault.within("open"))?,
                () = self.stop.cancelled() => return Err(stopping().into()),
            },
            Some(session_request::Kind::Join(join)) => Some(self.join(visitor, join).await?),
            Some(session_request::Kind::Decline(decline)) => return self.decline(visitor, decline).await,
            _ => {
                return Err(Denial::invalid("kind", "the first message must be open, join or decline").into());
            }
        };
        match bridge {
            Some(bridge) => self.run_api_bridge(bridge, requests, outlet).await,
            None => Ok(()),
        }
    }

    /// `None` when the client has been told why there is no session.
    async fn open_by_api(
        &self,
        visitor: &Visitor,
        open: Open,
        outlet: &Outlet<SessionResponse>,
    ) -> Result<Option<Bridge>, Denial> {
        let (addressing, now) = (required("addressing", open.addressing)?, Timestamp::now());
        let (kind, action, media, particulars) = match required("kind", open.kind)? {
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
                    Action::OpenConversation,
                    None,
                    Particulars { heading: Some(heading), ..Particulars::default() },
                )
            }
            open::Kind::Tunnel(offer) => {
                let (media, particulars) = tunnel::read(offer)?;
                (SessionKind::Tunnel, Action::OpenTunnel, Some(media), particulars)
            }
        };
        let mut proposal = Proposal::bare(action)
            .addressed(&addressing, Names(&self.settings()?.domain), now)
            .map_err(|fault| fault.within("addressing"))?;
        let group = proposal.facts.group.clone();
        if kind == SessionKind::Tunnel && !group.is_empty() {
            return Err(Denial::invalid("addressing.target.group", "cannot have IP connectivity"));
        }
        let is_urgent = proposal.facts.claimed_urgency() != Urgency::Unspecified;
        let _pass = self.admission.admit(visitor.user(), is_urgent, 0)?;
        let (client, binding) = self.caller(visitor).await?;
        if kind == SessionKind::Tunnel && !binding.takes_tunnels() {
            // By asking, the client has shown that it is capable.
            self.edit_binding(&client, |binding| {
                binding.capabilities.iter_mut().for_each(|declared| declared.ip_connectivity = true)
            })
            .await?;
        }
        proposal.sign(&client, visitor.trace())?;
        let conversation_id =
            particulars.heading.as_ref().map(|heading| heading.conversation_id.clone()).unwrap_or_default();
        let call = Call {
            kind: kind.into(),
            facts: Some(proposal.facts),
            media,
            particulars: Some(particulars),
            attachments: proposal.attachments,
        };
        let mut line = self.media.open(call).await.or_unavailable()?;
        let Some(Kind::Answer(Answer { outcome: Some(outcome) })) = line.next().await else {
            return Err(Refusal::Unavailable.because("the media server was lost"));
        };
        let refusal = match outcome {
            Outcome::Acceptance(Acceptance { media, user, alias, particulars, session_id, correction }) => {
                let established = Established {
                    session_id,
                    conversation_id,
                    initiator: client.user.clone(),
                    responder: user,
                    responder_alias: alias,
                    group,
                    tunnel: tunnel::show(media.as_ref(), particulars.as_ref()),
                    correction: correction.map(Into::into),
                };
                return Ok(Some(Bridge { line, client, established }));
            }
            Outcome::Denial(denial) => return Err(denial),
            Outcome::Redirect(holder) => Response::Redirect(holder),
            Outcome::Rejection(rejection) => Response::Rejected(rejected(rejection)),
        };
        respond(outlet, refusal).await;
        Ok(None)
    }
}

fn rejected(Rejection { status, reasons, application_data }: Rejection) -> api::Rejected {
    api::Rejected { status, reasons, application_data }
}

fn check_reason(field: &str, text: &str) -> Result<(), Denial> {
    if text.len() > MAX_REASON_BYTES {
        Err(Denial::invalid(field, format!("must be at most {MAX_REASON_BYTES} bytes")))
    } else {
        Ok(())
    }
}
