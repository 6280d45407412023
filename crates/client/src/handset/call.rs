//! Sending and answering an INVITE, whatever its media.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use mcdata_sip::{
    Call, CallConfig, CallError, Draft, Flow, Incoming, Method, Reply, RequestError, Status, random_token,
    sdp::{Media, Sdp},
};
use mcdata_wire::{
    Identity, Service, media_type,
    multipart::{Body, Part},
    xml::Info,
};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::{
    Handset, Shared, Step, established::EstablishedCall, for_service, info_part, receive::read,
    send::holder_in,
};
use crate::Error;

/// The server gives up on each callee much sooner, but a hunt tries several.
const RINGING_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(Debug)]
pub enum Opened<T> {
    Open(T),
    /// No one was invited: the alias is this user's.
    Redirected(Identity),
}

/// A call that the other end has accepted.
pub(super) struct Answered {
    pub(super) call: EstablishedCall,
    pub(super) info: Info,
    pub(super) sdp: Sdp,
}

impl Handset {
    /// Dropping the future cancels the INVITE.
    pub(super) async fn invite(
        &self,
        service: Service,
        media: Media,
        mut body: Body,
    ) -> Result<Opened<Answered>, Error> {
        let config = self.shared.call_config(&self.flow, &Sdp::offer(media));
        let own_sdp = config.sdp.clone();
        body.0.insert(0, Part::new(media_type::SDP, own_sdp.clone()));
        self.shared.observe(Step::Sent(Method::Invite, &body));
        let (content_type, bytes) = body.encode(&random_token());
        let complete = move |draft: Draft| for_service(draft, service).body(&content_type, bytes.clone());
        let (flow, dialog, cancel) = (self.flow.clone(), self.routed_dialog(), CancellationToken::new());
        let _cancel_when_dropped = cancel.clone().drop_guard();
        // A task of its own sees the CANCEL through, and hangs up on an answer that crosses it.
        let inviting =
            tokio::spawn(async move { Call::invite(flow, dialog, complete, config, &cancel).await });
        let outcome = timeout(RINGING_TIMEOUT, inviting).await.map_err(|_| RequestError::Timeout)?;
        let (call, response) = match outcome.map_err(|_| RequestError::Closed)? {
            Ok(accepted) => accepted,
            Err(CallError::Refused(response)) => {
                self.shared.observe(Step::Answered(&response));
                return match response.status {
                    Status::MULTIPLE_CHOICES => holder_in(&response).map(Opened::Redirected),
                    _ => Err(CallError::Refused(response).into()),
                };
            }
            Err(error) => return Err(error.into()),
        };
        self.shared.observe(Step::Answered(&response));
        let (body, info) = read(&response)?;
        let call = EstablishedCall::start(self.shared.clone(), call, own_sdp);
        Ok(Opened::Open(Answered { call, info, sdp: sdp_in(&body)? }))
    }
}

impl Shared {
    fn call_config(&self, flow: &Flow, sdp: &Sdp) -> CallConfig {
        CallConfig {
            contact: self.contact(flow),
            sdp: sdp.encode().into(),
            timers: self.config.media.timers,
            outlives_flow: false,
        }
    }

    pub(super) fn accept(
        self: &Arc<Self>,
        incoming: Incoming,
        sdp: &Sdp,
        info: Option<&Info>,
    ) -> EstablishedCall {
        let config = self.call_config(&incoming.flow, sdp);
        let own_sdp: Bytes = config.sdp.clone();
        let parts = [Part::new(media_type::SDP, own_sdp.clone())].into_iter().chain(info.map(info_part));
        let (content_type, body) = Body(parts.collect()).encode(&random_token());
        self.observe(Step::Replied(Status::OK));
        let call = Call::answer(incoming, Reply::new(Status::OK).body(&content_type, body), config);
        EstablishedCall::start(self.clone(), call, own_sdp)
    }
}

pub(super) fn sdp_in(body: &Body) -> Result<Sdp, Error> {
    Ok(Sdp::parse(body.first(media_type::SDP).ok_or(Error::Missing("SDP"))?)?)
}
