//! An established call: what passes between the dialog and the leg.

use std::{future::pending, pin::pin, sync::Arc, time::Duration};

use futures::future::{BoxFuture, OptionFuture};
use mcdata_contracts::SignalStream;
use mcdata_model::{Caller, Letter, Procedure, Proposal, Service};
use mcdata_platform::telemetry::Span;
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{
        Acceptance, Change, ChangeRequest, DialogOwner, Hangup, LegAddress, MediaEnd, Rejection, SessionKind,
        SipCall, answer::Outcome, change::Direction, signal::Kind,
    },
};
use mcdata_sip::{
    Call, CallEvent, CallState, Content, Fields, Flow, Incoming, Method, Reason, Reply, Request, Response,
    Status, sdp::Sdp,
};
use mcdata_wire::{media_type, multipart::Body, xml::Info};
use tokio::{
    sync::oneshot,
    time::{sleep, timeout},
};

use super::{
    negotiation::Negotiation,
    replies::{CallReplies, body_with_sdp, contact, correction_content, rejection_in, shortened},
    sdp,
    table::Entry,
    whereabouts::{Departure, Locator, Whereabouts},
};
use crate::{
    session::{Legs, change_request, logged_off, media_lost, server_stopping, unknown_change},
    shutdown::Shutdown,
    sip::{
        body::read_body,
        dialog_owners::{DialogId, DialogOwners, stored},
        parse, render,
    },
};

/// How long a BYE is waited for when it cannot be sent again elsewhere.
const BYE_WAIT: Duration = Duration::from_secs(1);
/// A call's owner is stored for this long, and again three times as often. That outlasts the longest wait for a client.
const LISTING_LIFETIME: Duration = Duration::from_secs(900);
const LISTING_RETRY: Duration = Duration::from_secs(1);

/// What every call of this process uses.
pub(crate) struct CallContext {
    pub(crate) replies: CallReplies,
    pub(crate) locator: Locator,
    pub(crate) owners: DialogOwners,
    pub(crate) legs: Arc<Legs>,
    pub(crate) shutdown: Shutdown,
    /// A process that stops then ends its calls, which no other could resume.
    pub(crate) media_stops_too: bool,
}

/// A call that has been answered.
pub(super) struct Bridge {
    pub(super) call: Call,
    pub(super) stream: SignalStream,
    pub(super) flow: Flow,
    pub(super) client: Caller,
    pub(super) session_id: String,
    pub(super) media: Negotiation,
    pub(super) movable: Option<Movable>,
}

/// What only a call that follows its client has.
pub(super) struct Movable {
    pub(super) leg: LegAddress,
    pub(super) whereabouts: Whereabouts,
}

/// Why a bridge stops.
enum End {
    /// The dialog is over already.
    Over(Hangup),
    /// The client is to be told, wherever it is.
    ByMedia(Hangup),
    /// The client is to be told on the present flow, and so is the media service.
    ByIngress(Hangup),
    /// The call goes on, but not here.
    Released,
}

/// What the media service has yet to answer.
enum Asked {
    /// A re-INVITE or UPDATE, with its SDP if it has any.
    Request { method: Method, offer: Option<Box<Sdp>>, replier: oneshot::Sender<Reply> },
    /// The client has given a new end in an answer.
    Move,
}

impl Bridge {
    pub(super) fn id(&self) -> DialogId {
        DialogId::of_stored(&stored(self.call.state().borrow().dialog.clone()))
    }

    pub(super) async fn run(mut self, context: &CallContext, entry: &mut Entry) {
        let (counted, id) = (context.legs.count(), entry.id.clone());
        let (client, owner) = (self.client.clone(), self.owner());
        let is_listed = owner.is_some();
        let is_ended_here = async {
            let Some(owner) = owner else { return End::ByIngress(context.legs.must_end(&client).await) };
            context.shutdown.token().run_until_cancelled(keep_listed(&context.owners, &id, owner)).await;
            if context.media_stops_too { End::ByIngress(server_stopping()) } else { End::Released }
        };
        let end = tokio::select! {
            end = self.pass_signals(&context.replies, entry) => end,
            end = is_ended_here => end,
        };
        drop(counted);
        if self.finish(end, &context.shutdown, entry).await && is_listed {
            context.owners.remove(&id).await;
        }
    }

    async fn pass_signals(&mut self, replies: &CallReplies, entry: &mut Entry) -> End {
        let (mut asked, mut asked_of_client) = (None, None::<BoxFuture<Option<Response>>>);
        let mut state = self.call.state();
        state.mark_changed();
        loop {
            let (flow, can_move) = (self.flow.clone(), self.movable.is_some());
            let end = tokio::select! {
                biased;
                Ok(()) = state.changed(), if can_move => {
                    self.save().await;
                    None
                }
                event = self.call.next() => self.on_event(event, &mut asked, replies).await,
                Some(incoming) = entry.next_request() => {
                    self.move_with(incoming);
                    None
                }
                signal = self.stream.next() => match signal {
                    Some(Kind::Answer(answer)) => self.on_answer(asked.take(), answer.outcome, replies).await,
                    Some(Kind::Change(Change { direction: Some(Direction::Notice(notice)) })) => {
                        match (Letter::try_from(notice), self.hurry().await) {
                            (_, Some(departure)) => return end_after(departure),
                            (Ok(notice), None) => {
                                asked_of_client = Some(Box::pin(self.call.modify(self.change_content(&notice, replies))));
                            }
                            (Err(_), None) => self.answer_media(unknown_change().into()).await,
                        }
                        None
                    }
                    Some(Kind::Hangup(hangup)) => Some(End::ByMedia(hangup)),
                    Some(Kind::Superseded(_)) => Some(End::Released),
                    Some(_) => None,
                    None => Some(End::ByIngress(media_lost())),
                },
                Some(response) = OptionFuture::from(asked_of_client.as_mut()) => {
                    asked_of_client = None;
                    self.answer_media(outcome_of(response)).await;
                    None
                }
                () = flow.closed(), if can_move => Some(End::Released),
                departure = departure(&mut self.movable, &flow) => {
                    // A request that is in hand is answered first.
                    Some(end_after(departure)).filter(|_| departure == Departure::LoggedOff || asked.is_none())
                }
            };
            if let Some(end) = end {
                return end;
            }
        }
    }

    /// Returns whether the call is over.
    async fn finish(mut self, end: End, shutdown: &Shutdown, entry: &mut Entry) -> bool {
        let end = match end {
            End::ByMedia(_) if self.hurry().await == Some(Departure::Moved) => End::Released,
            end => end,
        };
        let reason = |hangup: &Hangup| Reason::new(hangup.cause as u16, &hangup.text);
        match end {
            End::Released => {
                self.save().await;
                self.call.release();
                return false;
            }
            End::Over(hangup) => self.stream.send(Kind::Hangup(hangup)).await,
            End::ByMedia(hangup) if self.movable.is_some() => {
                let Self { call, mut stream, flow, mut movable, .. } = self;
                let mut bye = pin!(call.hang_up(reason(&hangup)));
                // If this process lets go first, the media service has the next holder send the BYE.
                let is_over = tokio::select! {
                    biased;
                    is_answered = &mut bye => is_answered,
                    Some(incoming) = entry.next_request() => {
                        entry.put_back(incoming);
                        false
                    }
                    () = flow.closed() => false,
                    departure = departure(&mut movable, &flow) => departure == Departure::LoggedOff,
                    signal = stream.next() => {
                        // The process may be about to stop, with the media service.
                        let _ = timeout(BYE_WAIT, bye).await;
                        signal.is_none()
                    }
                    () = async { shutdown.begun().await; sleep(BYE_WAIT).await } => false,
                };
                if is_over {
                    stream.send(Kind::Hangup(hangup)).await;
                }
                return is_over;
            }
            End::ByMedia(hangup) | End::ByIngress(hangup) => {
                self.stream.send(Kind::Hangup(hangup.clone())).await;
                drop(self.stream);
                let _ = timeout(BYE_WAIT, self.call.hang_up(reason(&hangup))).await;
            }
        }
        true
    }

    /// Takes a request that has come on another flow, and moves the call there if it is the client's.
    pub(super) fn move_with(&mut self, incoming: Incoming) {
        let flow = incoming.flow.clone();
        // A client behind the core knows the tags too, but must not go round the core with them.
        if self.flow.is_core() && !flow.is_core() {
            return incoming.responder.send(&Reply::new(Status::DOES_NOT_EXIST));
        }
        if self.call.move_with(incoming, contact(&flow, &self.session_id, self.media.kind)) {
            flow.vouch();
            self.flow = flow;
            self.movable.iter_mut().for_each(|movable| movable.whereabouts.heard());
        }
    }

    async fn hurry(&mut self) -> Option<Departure> {
        self.movable.as_mut()?.whereabouts.hurry(&self.flow).await
    }

    fn owner(&self) -> Option<DialogOwner> {
        let Movable { leg, whereabouts } = self.movable.as_ref()?;
        let (user, leg) = ((&self.client.user).into(), Some(leg.clone()));
        Some(DialogOwner { user, log_on: whereabouts.log_on, leg, ..DialogOwner::default() })
    }

    /// Gives the media service the call as it is now, if the call can move.
    fn save(&self) -> impl Future<Output = ()> + use<> {
        let saved = self.owner().map(|DialogOwner { user, log_on, leg, .. }| {
            let CallState { dialog, remote_cseq, started_here, timer, min_interval } =
                self.call.state().borrow().clone();
            self.stream.send(Kind::Saved(SipCall {
                leg,
                user,
                log_on,
                kind: self.media.kind.into(),
                session_id: self.session_id.clone(),
                dialog: Some(stored(dialog)),
                remote_cseq,
                server_called: started_here,
                interval_seconds: timer.seconds,
                min_interval_seconds: min_interval,
                server_refreshes: timer.we_refresh,
                local_sdp: self.media.local.encode(),
                remote_sdp: self.media.remote.encode(),
            }))
        });
        async move { _ = OptionFuture::from(saved).await }
    }

    async fn on_event(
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

    async fn answer_media(&mut self, outcome: Outcome) {
        self.movable.iter_mut().for_each(|movable| movable.whereabouts.relax());
        self.stream.send(Kind::answer(outcome)).await;
    }

    async fn on_answer(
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

    fn change_content(&self, notice: &Letter, replies: &CallReplies) -> Content {
        let mut headers = replies.identity();
        render::add_priority(notice, &mut headers);
        let (sdp, info) = (self.media.local.encode().into(), render::info_for(notice, &self.client.user));
        let (content_type, body) = body_with_sdp(&sdp, &info, render::other_parts(notice));
        Content { headers, content_type, body }
    }
}

/// Keeps a call's owner in the store. It never returns.
async fn keep_listed(owners: &DialogOwners, id: &DialogId, owner: DialogOwner) {
    loop {
        let is_stored = owners.put(id, owner.clone(), LISTING_LIFETIME).await.is_ok();
        sleep(if is_stored { LISTING_LIFETIME / 3 } else { LISTING_RETRY }).await;
    }
}

/// Never resolves for a call that cannot move.
async fn departure(movable: &mut Option<Movable>, flow: &Flow) -> Departure {
    match movable {
        Some(movable) => movable.whereabouts.departure(flow).await,
        None => pending().await,
    }
}

fn end_after(departure: Departure) -> End {
    match departure {
        Departure::Moved => End::Released,
        Departure::LoggedOff => End::ByIngress(logged_off()),
    }
}

fn media_is_fixed() -> Denial {
    Refusal::MediaNotAcceptable.because("the media of this call cannot be changed")
}

fn outcome_of(response: Option<Response>) -> Outcome {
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
