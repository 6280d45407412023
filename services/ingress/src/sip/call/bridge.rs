//! An established call: what passes between the dialog and the leg.

use std::{sync::Arc, time::Duration};

use futures::future::{BoxFuture, OptionFuture};
use mcdata_contracts::SignalStream;
use mcdata_model::{Caller, Letter, Procedure, Proposal, Service};
use mcdata_platform::telemetry::Span;
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{
        Acceptance, Change, ChangeRequest, Hangup, Indicators, Rejection, SessionKind, answer::Outcome,
        change::Direction, signal::Kind,
    },
};
use mcdata_sip::{
    Call, CallConfig, CallEvent, Content, Flow, Headers, Reason, Reply, Request, Response, Status,
    TimerConfig, random_token, sdp::Sdp,
};
use mcdata_wire::{
    media_type,
    multipart::{Body, Part},
    xml::Info,
};
use tokio::{sync::oneshot, time::timeout};

use super::sdp;
use crate::{
    session::{Legs, change_request, media_lost, unknown_change, usage_of},
    sip::{
        body::read_body,
        parse, render,
        responses::{Responses, redirect},
    },
};

/// How long a process that is stopping waits for the answer to its BYE.
const BYE_WAIT: Duration = Duration::from_secs(1);
const MAX_REASONS: usize = 4;
const MAX_REASON_CHARS: usize = 256;

pub(crate) fn icsi_of(kind: SessionKind) -> mcdata_wire::Service {
    usage_of(kind).0.row().icsi
}

/// A call that has been answered.
pub(crate) struct Bridge {
    pub(super) call: Call,
    pub(super) stream: SignalStream,
    pub(super) flow: Flow,
    pub(super) client: Caller,
    pub(super) local_sdp: bytes::Bytes,
    pub(super) remote_sdp: Sdp,
}

/// Runs established calls, and writes what both the caller and the callee are sent.
pub(crate) struct Calls {
    legs: Arc<Legs>,
    responses: Arc<Responses>,
    timers: TimerConfig,
}

impl Calls {
    pub(crate) fn new(legs: &Arc<Legs>, responses: &Arc<Responses>, timers: TimerConfig) -> Self {
        Self { legs: legs.clone(), responses: responses.clone(), timers }
    }

    /// Returns the refusal of an INVITE whose session timer is not acceptable.
    pub(super) fn timer_refusal(&self, invite: &Request) -> Option<Reply> {
        self.timers.refusal(invite)
    }

    /// Returns the settings of one call. The Contact is the session identity (TS 24.282 4.2.2).
    pub(crate) fn config(&self, flow: &Flow, session_id: &str, kind: SessionKind, sdp: &Sdp) -> CallConfig {
        let contact = format!(
            "<{}>;isfocus{}",
            flow.contact(session_id),
            mcdata_wire::Service::contact_parameters(&[icsi_of(kind)])
        );
        CallConfig { contact, sdp: sdp.encode().into(), timers: self.timers }
    }

    pub(crate) async fn run(&self, mut bridge: Bridge) {
        let (_counted, client) = (self.legs.count(), bridge.client.clone());
        let hangup = tokio::select! {
            ended = self.pass_signals(&mut bridge) => match ended {
                Some(hangup) => hangup,
                None => return,
            },
            hangup = self.legs.must_end(&client) => {
                bridge.stream.send(Kind::Hangup(hangup.clone())).await;
                hangup
            }
        };
        drop(bridge.stream);
        let _ = timeout(BYE_WAIT, bridge.call.hang_up(Reason::new(hangup.cause as u16, &hangup.text))).await;
    }

    /// Returns what to tell the client, unless it is the client that has hung up.
    async fn pass_signals(&self, bridge: &mut Bridge) -> Option<Hangup> {
        let mut asked_by_client: Option<oneshot::Sender<Reply>> = None;
        let mut asked_of_client: Option<BoxFuture<Option<Response>>> = None;
        loop {
            tokio::select! {
                event = bridge.call.next() => match event {
                    CallEvent::Offer(request, replier) => match read_change(&request, &bridge.remote_sdp) {
                        Ok(Some(change)) => {
                            bridge.stream.send(Kind::Change(Change { direction: Some(Direction::Request(change)) })).await;
                            asked_by_client = Some(replier);
                        }
                        Ok(None) => drop(replier.send(bridge.same_media())),
                        Err(denial) => drop(replier.send(self.responses.refuse(&denial, &bridge.flow, &Span::default()))),
                    },
                    CallEvent::Info(_) => {}
                    CallEvent::Ended(reason) => {
                        bridge.stream.send(Kind::Hangup(Hangup::new(reason.cause.into(), &shortened(&reason.text)))).await;
                        return None;
                    }
                },
                signal = bridge.stream.next() => match signal {
                    Some(Kind::Answer(answer)) => {
                        if let Some((replier, outcome)) = asked_by_client.take().zip(answer.outcome) {
                            self.answer_change(bridge, replier, outcome);
                        }
                    }
                    Some(Kind::Change(Change { direction: Some(Direction::Notice(notice)) })) => {
                        match Letter::try_from(notice) {
                            Ok(notice) => asked_of_client = Some(Box::pin(bridge.call.modify(bridge.change_content(&notice)))),
                            Err(_) => bridge.stream.send(Kind::answer(unknown_change())).await,
                        }
                    }
                    Some(Kind::Hangup(hangup)) => return Some(hangup),
                    Some(_) => {}
                    None => return Some(media_lost()),
                },
                Some(response) = OptionFuture::from(asked_of_client.as_mut()) => {
                    asked_of_client = None;
                    let outcome: Outcome = match response {
                        Some(response) if response.status.is_success() => Acceptance::default().into(),
                        Some(response) => rejection_in(&response).into(),
                        None => Rejection::new(408, "the user did not answer").into(),
                    };
                    bridge.stream.send(Kind::answer(outcome)).await;
                }
            }
        }
    }

    fn answer_change(&self, bridge: &Bridge, replier: oneshot::Sender<Reply>, outcome: Outcome) {
        let (reply, correction) = match outcome {
            Outcome::Acceptance(Acceptance { correction, .. }) => {
                (self.with_correction(bridge.same_media(), correction, &bridge.flow), correction)
            }
            refusal => (self.reply_to_refusal(refusal, "", &bridge.flow, &Span::default()), None),
        };
        drop(replier.send(reply));
        correction.into_iter().for_each(|in_force| bridge.call.inform(correction_content(in_force)));
    }

    /// A request that was granted only in part is answered 200, and an INFO follows (6.3.7.1.23).
    pub(crate) fn with_correction(&self, reply: Reply, correction: Option<Indicators>, flow: &Flow) -> Reply {
        if correction.is_some() {
            reply.warning(self.responses.warning_host(flow), "149 SIP INFO request pending")
        } else {
            reply
        }
    }

    /// Returns the response to a request that was not accepted. `uri` is where the request was sent.
    pub(crate) fn reply_to_refusal(&self, outcome: Outcome, uri: &str, flow: &Flow, span: &Span) -> Reply {
        match outcome {
            Outcome::Denial(denial) => self.responses.refuse(&denial, flow, span),
            Outcome::Redirect(holder) => redirect(&holder, uri),
            Outcome::Acceptance(_) => Reply::new(Status::SERVER_ERROR),
            Outcome::Rejection(Rejection { status, reasons, application_data }) => {
                // These would have the caller act on something that is between the server and the callee.
                let is_about_the_hop =
                    matches!(status, 0..=399 | 401 | 407 | 420..=423 | 430 | 481 | 487 | 491 | 503 | 700..);
                let reply = Reply::new(if is_about_the_hop {
                    Status::TEMPORARILY_UNAVAILABLE
                } else {
                    Status(status as u16)
                });
                let reply = reasons
                    .iter()
                    .fold(reply, |reply, reason| reply.warning(self.responses.warning_host(flow), reason));
                match application_data.as_str() {
                    "" => reply,
                    _ => reply.body(
                        media_type::INFO,
                        Info { application_data: Some(application_data), ..Info::default() }.encode(),
                    ),
                }
            }
        }
    }
}

impl Bridge {
    fn same_media(&self) -> Reply {
        Reply::new(Status::OK).body(media_type::SDP, self.local_sdp.clone())
    }

    fn change_content(&self, notice: &Letter) -> Content {
        let mut headers = Headers::default();
        render::add_priority(notice, &mut headers);
        let info = render::info_for(notice, &self.client.user);
        let (content_type, body) = body_with_sdp(&self.local_sdp, &info, render::other_parts(notice));
        Content { headers, content_type, body }
    }
}

pub(crate) fn body_with_sdp(sdp: &bytes::Bytes, info: &Info, others: Vec<Part>) -> (String, bytes::Bytes) {
    let parts = [Part::new(media_type::SDP, sdp.clone()), Part::new(media_type::INFO, info.encode())];
    Body(parts.into_iter().chain(others).collect()).encode(&random_token())
}

pub(crate) fn correction_content(in_force: Indicators) -> Content {
    let mut headers = Headers::default();
    headers.add("Info-Package", "g.3gpp.mcdata-info");
    headers.add("Content-Disposition", "Info-Package");
    let info = Info {
        emergency: in_force.emergency,
        imminent_peril: in_force.imminent_peril,
        alert: in_force.alert,
        ..Info::default()
    };
    Content { headers, content_type: media_type::INFO.into(), body: info.encode().into() }
}

/// Reads a re-INVITE or UPDATE, and returns `None` for a refresh. The media of a session cannot be changed.
fn read_change(request: &Request, agreed: &Sdp) -> Result<Option<ChangeRequest>, Denial> {
    let (body, info) = read_body(request)?;
    if body.first(media_type::SDP).is_some() && !sdp::is_same_end(&sdp::sdp_in(&body)?, agreed) {
        return Err(Refusal::MediaNotAcceptable.because("the media of a session cannot be changed"));
    }
    if info.emergency.is_none() && info.imminent_peril.is_none() && info.alert != Some(true) {
        return Ok(None);
    }
    let mut proposal = Proposal::bare(Service::Sds, Procedure::Change);
    // It counts only from the peer that controls the group.
    let user = info.calling_user.as_ref().map(|user| Caller::remote(parse::user_id(user)));
    parse::address(&mut proposal, &body, info)?;
    Ok(Some(change_request(&proposal, user.as_ref())))
}

pub(crate) fn rejection_in(response: &Response) -> Rejection {
    let reasons = response.warnings().into_iter().chain(Reason::of(response).map(|reason| reason.text));
    Rejection {
        status: response.status.0.into(),
        reasons: reasons
            .filter(|reason| !reason.is_empty())
            .take(MAX_REASONS)
            .map(|reason| shortened(&reason))
            .collect(),
        application_data: read_body(response)
            .ok()
            .and_then(|(_, info)| info.application_data)
            .unwrap_or_default(),
    }
}

fn shortened(text: &str) -> String {
    text.chars().take(MAX_REASON_CHARS).collect()
}
