//! Changes to a call: new offers of media, upgrades and cancellations.

use mcdata_model::{Caller, Letter, Procedure, Proposal, Service};
use mcdata_platform::telemetry::Span;
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{
        Acceptance, Change, ChangeRequest, Hangup, MediaEnd, Rejection, SessionKind, answer::Outcome,
        change::Direction, signal::Kind,
    },
};
use mcdata_sip::{CallEvent, Content, Fields, Method, Reply, Request, Response, Status, sdp::Sdp};
use mcdata_wire::{media_type, multipart::Body, xml::Info};
use tokio::sync::oneshot;

use super::{
    bridge::{Bridge, End},
    replies::{CallReplies, body_with_sdp, correction_content, rejection_in, shortened},
    sdp,
};
use crate::{
    session::change_request,
    sip::{body::read_body, parse, render},
};

/// What the media service has yet to answer.
pub(super) enum Asked {
    /// A re-INVITE or UPDATE, with its SDP if it has any.
    Request { method: Method, offer: Option<Box<Sdp>>, replier: oneshot::Sender<Reply> },
    /// The client has given a new end in an answer.
    Move,
}

impl Bridge {
    pub(super) async fn on_event(
        &mut self,
        event: CallEvent,
        asked: &mut Option<Asked>,
        replies: &CallReplies,
    ) -> Option<End> {
        match event {
            CallEvent::Offer(_, replier) if asked.is_some() => {
                drop(replier.send(Reply::new(Status::SERVER_ERROR).header("Retry-After", 1)));
            }
            CallEvent::Offer(request, replier) => match self.read_request(&request) {
                Ok((offer, change)) => {
                    *asked =
                        Some(Asked::Request { method: request.method, offer: offer.map(Box::new), replier });
                    if change == ChangeRequest::default() {
                        return self
                            .on_answer(asked.take(), Some(Acceptance::default().into()), replies)
                            .await;
                    }
                    self.ask_media(change).await;
                }
                Err(denial) => drop(replier.send(replies.denial(&denial, &self.flow))),
            },
            CallEvent::Answer(answer) => match self.read_answer(&answer) {
                Ok(None) => {}
                Ok(media) => {
                    *asked = Some(Asked::Move);
                    self.ask_media(ChangeRequest { media, ..ChangeRequest::default() }).await;
                }
                Err(denial) => return Some(End::ByIngress(Hangup::new(488, &denial.detail))),
            },
            CallEvent::Info(_) => {}
            CallEvent::Ended(reason) => {
                return Some(End::Over(Hangup::new(reason.cause.into(), &shortened(&reason.text))));
            }
        }
        None
    }

    /// Reads a re-INVITE or UPDATE. Returns its offer, and what the media service has to be asked, which may be nothing.
    fn read_request(&self, request: &Request) -> Result<(Option<Sdp>, ChangeRequest), Denial> {
        let (body, info) = read_body(request)?;
        let offer = body.first(media_type::SDP).map(|_| sdp::sdp_in(&body)).transpose()?;
        let media = offer.as_ref().map(|offer| self.end_to_pass_on(offer)).transpose()?.flatten();
        Ok((offer, ChangeRequest { media, ..priority_change(&body, info)? }))
    }

    /// Even an offer of the same MSRP path is passed on, as the client may be about to connect again.
    fn end_to_pass_on(&self, offer: &Sdp) -> Result<Option<MediaEnd>, Denial> {
        let (end, is_same) = (self.media.end_offered(offer)?, self.media.changes_nothing(offer));
        match (self.movable.is_some(), is_same) {
            (true, _) => Ok(Some(end).filter(|_| !is_same || self.media.kind == SessionKind::Conversation)),
            (false, true) => Ok(None),
            (false, false) => Err(media_is_fixed()),
        }
    }

    /// Returns the client's new end, if its answer has one. An answer without usable SDP leaves the media as it is.
    fn read_answer(&mut self, answer: &Fields) -> Result<Option<MediaEnd>, Denial> {
        let Ok(sdp) = read_body(answer).and_then(|(body, _)| sdp::sdp_in(&body)) else { return Ok(None) };
        match self.media.take_answer(sdp)? {
            Some(_) if self.movable.is_none() => Err(media_is_fixed()),
            end => Ok(end),
        }
    }

    fn ask_media(&self, request: ChangeRequest) -> impl Future<Output = ()> + use<> {
        self.stream.send(Kind::Change(Change { direction: Some(Direction::Request(request)) }))
    }

    pub(super) async fn answer_media(&mut self, outcome: Outcome) {
        self.movable.iter_mut().for_each(|movable| movable.whereabouts.relax());
        self.stream.send(Kind::answer(outcome)).await;
    }

    pub(super) async fn on_answer(
        &mut self,
        asked: Option<Asked>,
        outcome: Option<Outcome>,
        replies: &CallReplies,
    ) -> Option<End> {
        match (asked?, outcome?) {
            (
                Asked::Request { method, offer, replier },
                Outcome::Acceptance(Acceptance { media, correction, .. }),
            ) => {
                // The 200 to an INVITE that makes no offer makes one itself.
                let has_sdp = offer.is_some() || method == Method::Invite;
                offer.into_iter().for_each(|offer| self.media.answer(*offer, media.as_ref()));
                let (reply, sdp) =
                    (replies.acceptance(correction, &[], &self.flow), self.media.local.encode());
                self.call.set_sdp(sdp.clone().into());
                drop(replier.send(if has_sdp { reply.body(media_type::SDP, sdp) } else { reply }));
                correction.into_iter().for_each(|in_force| self.call.inform(correction_content(in_force)));
            }
            (Asked::Request { replier, .. }, refusal) => {
                drop(replier.send(replies.refusal(refusal, "", &self.flow, &Span::default())));
            }
            (Asked::Move, Outcome::Acceptance(_)) => {}
            (Asked::Move, _) => {
                return Some(End::ByIngress(Hangup::new(488, "the answer's SDP cannot be used")));
            }
        }
        self.save().await;
        None
    }

    pub(super) fn change_content(&self, notice: &Letter, replies: &CallReplies) -> Content {
        let mut headers = replies.identity();
        render::add_priority(notice, &mut headers);
        let (sdp, info) = (self.media.local.encode().into(), render::info_for(notice, &self.client.user));
        let (content_type, body) = body_with_sdp(&sdp, &info, render::other_parts(notice));
        Content { headers, content_type, body }
    }
}

fn media_is_fixed() -> Denial {
    Refusal::MediaNotAcceptable.because("the media of this call cannot be changed")
}

pub(super) fn outcome_of(response: Option<Response>) -> Outcome {
    match response {
        Some(response) if response.status.is_success() => Acceptance::default().into(),
        Some(response) => rejection_in(&response).into(),
        None => Rejection::new(408, "the user did not answer").into(),
    }
}

/// Returns an empty request if the body asks for no upgrade and no cancellation.
fn priority_change(body: &Body, info: Info) -> Result<ChangeRequest, Denial> {
    if info.emergency.is_none() && info.imminent_peril.is_none() && info.alert != Some(true) {
        return Ok(ChangeRequest::default());
    }
    let mut proposal = Proposal::bare(Service::Sds, Procedure::Change);
    // It counts only from the peer that controls the group.
    let user = info.calling_user.as_ref().map(|user| Caller::remote(parse::user_id(user)));
    parse::address(&mut proposal, body, info)?;
    Ok(change_request(&proposal, user.as_ref()))
}
