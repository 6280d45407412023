//! A callee's answer to an invitation.

use std::sync::Arc;

use mcdata_contracts::{IngressPool, SignalStream, unavailable};
use mcdata_model::Caller;
use mcdata_proto::{
    Names,
    api::{Decline, Denial, Established, Join},
    internal::{Acceptance, Invitation, Particulars, Rejection, signal::Kind},
};
use tonic::Status;

use super::{
    bridge::{Bridge, check_reason},
    invitation::heading_of,
    tunnel,
};
use crate::{
    api::{callers::ApiCallers, fields::required, tokens::Principal},
    session::check_particulars,
    settings::Settings,
};

/// Claims an invitation from the process that holds it, to join or to decline.
pub(crate) struct InvitationClaims {
    callers: Arc<ApiCallers>,
    settings: Arc<Settings>,
    /// All ingress processes, this one included.
    processes: IngressPool,
}

impl InvitationClaims {
    pub(crate) fn new(callers: &Arc<ApiCallers>, settings: &Arc<Settings>, processes: &IngressPool) -> Self {
        Self { callers: callers.clone(), settings: settings.clone(), processes: processes.clone() }
    }

    pub(super) async fn join(&self, principal: &Principal, join: Join) -> Result<Bridge, Status> {
        let alias = Names(&self.settings.require()?.domain).optional("join.alias", &join.alias)?;
        let answer = join.tunnel.map(tunnel::read).transpose().map_err(|fault| fault.within("join"))?;
        let (client, invitation, stream) =
            self.claim(principal, "join.invitation_id", join.invitation_id).await?;
        let mut relay = tunnel::show(invitation.media.as_ref(), invitation.particulars.as_ref());
        let (media, particulars) =
            relay.as_ref().map(|_| required("join.tunnel", answer)).transpose()?.unzip();
        if let Some((relay, own)) = relay.as_mut().zip(particulars.as_ref()) {
            relay.time_limit_seconds = [relay.time_limit_seconds, own.time_limit_seconds]
                .into_iter()
                .filter(|limit| *limit > 0)
                .min()
                .unwrap_or(0);
        }
        stream.send(Kind::answer(Acceptance { media, particulars, alias, ..Acceptance::default() })).await;
        let about = invitation.about.clone().unwrap_or_default();
        let established = Established {
            conversation_id: if relay.is_some() {
                String::new()
            } else {
                heading_of(&invitation).conversation_id
            },
            session_id: invitation.session_id,
            initiator: about.sender,
            responder: (&client.user).into(),
            group: about.group,
            tunnel: relay,
            ..Established::default()
        };
        Ok(Bridge { stream, client, established })
    }

    pub(super) async fn decline(&self, principal: &Principal, decline: Decline) -> Result<(), Status> {
        check_reason("decline.reason", &decline.reason)?;
        let said = check_particulars(Particulars {
            application_data: decline.application_data,
            ..Particulars::default()
        })
        .map_err(|fault| fault.within("decline"))?;
        let (.., stream) = self.claim(principal, "decline.invitation_id", decline.invitation_id).await?;
        stream
            .send(Kind::answer(Rejection {
                application_data: said.application_data,
                ..Rejection::new(603, &decline.reason)
            }))
            .await;
        Ok(())
    }

    async fn claim(
        &self,
        principal: &Principal,
        field: &str,
        id: String,
    ) -> Result<(Caller, Invitation, SignalStream), Status> {
        if id.is_empty() {
            return Err(Denial::invalid(field, "is required").into());
        }
        let (caller, binding) = self.callers.require(principal).await?;
        let gone = || Status::not_found("the invitation has been withdrawn or answered");
        if binding.sip().is_some() {
            return Err(gone());
        }
        let claim = Invitation {
            user: (&caller.user).into(),
            binding: Some(binding),
            claims: id,
            ..Invitation::default()
        };
        let mut stream = self.processes.invite(claim).await.map_err(unavailable)?;
        match stream.next().await {
            Some(Kind::Invitation(invitation)) => Ok((caller, invitation, stream)),
            _ => Err(gone()),
        }
    }
}
