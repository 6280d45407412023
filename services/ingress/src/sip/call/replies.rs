//! What the server says in a call, to a caller and a callee alike, and what it reads in their refusals.

use std::sync::Arc;

use bytes::Bytes;
use mcdata_platform::telemetry::Span;
use mcdata_proto::{
    api::Denial,
    internal::{Indicators, Rejection, SessionKind, answer::Outcome},
};
use mcdata_sip::{
    CallConfig, Content, Flow, Headers, Incoming, Method, Reason, Reply, Request, Response, Status,
    TimerConfig, random_token, sdp::Sdp,
};
use mcdata_wire::{
    media_type,
    multipart::{Body, Part},
    xml::Info,
};

use crate::{
    session::usage_of,
    settings::Settings,
    sip::{
        body::read_body,
        responses::{Responses, redirect},
    },
};

const MAX_REASONS: usize = 4;
const MAX_REASON_CHARS: usize = 256;

pub(super) fn icsi_of(kind: SessionKind) -> mcdata_wire::Service {
    usage_of(kind).0.row().icsi
}

/// Returns the server's Contact on a flow, which is the session identity (TS 24.282 4.2.2).
pub(super) fn contact(flow: &Flow, session_id: &str, kind: SessionKind) -> String {
    let tags = mcdata_wire::Service::contact_parameters(&[icsi_of(kind)]);
    format!("<{}>;isfocus{tags}", flow.contact(session_id))
}

pub(crate) struct CallReplies {
    responses: Arc<Responses>,
    settings: Arc<Settings>,
    timers: TimerConfig,
}

impl CallReplies {
    pub(crate) fn new(responses: &Arc<Responses>, settings: &Arc<Settings>, timers: TimerConfig) -> Self {
        Self { responses: responses.clone(), settings: settings.clone(), timers }
    }

    /// Returns the refusal of an INVITE whose session timer is not acceptable.
    pub(super) fn timer_refusal(&self, invite: &Request) -> Option<Reply> {
        self.timers.refusal(invite)
    }

    pub(super) fn config(&self, contact: String, sdp: &Sdp, can_move: bool) -> CallConfig {
        CallConfig { contact, sdp: sdp.encode().into(), timers: self.timers, outlives_flow: can_move }
    }

    /// Returns the header by which the server names itself.
    pub(super) fn identity(&self) -> Headers {
        let mut headers = Headers::default();
        if let Some(settings) = self.settings.get() {
            headers.add("P-Asserted-Identity", format_args!("<{}>", settings.psi));
        }
        headers
    }

    /// Starts the 200 to an offer. If that was granted only in part, the 200 says that an INFO follows (6.3.7.1.23).
    pub(super) fn acceptance(
        &self,
        correction: Option<Indicators>,
        warnings: &[String],
        flow: &Flow,
    ) -> Reply {
        let mut reply = Reply::new(Status::OK);
        reply.headers = self.identity();
        let pending = correction.map(|_| "149 SIP INFO request pending");
        self.with_warnings(reply, pending.into_iter().chain(warnings.iter().map(String::as_str)), flow)
    }

    pub(super) fn denial(&self, denial: &Denial, flow: &Flow) -> Reply {
        self.responses.refuse(denial, flow, &Span::default())
    }

    /// Returns the response to a request that was not accepted. `uri` is where the request was sent.
    pub(super) fn refusal(&self, outcome: Outcome, uri: &str, flow: &Flow, span: &Span) -> Reply {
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
                let reply = self.with_warnings(reply, reasons.iter().map(String::as_str), flow);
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

    /// Answers a request that reaches no call. An ACK gets no answer.
    pub(super) fn turn_away(
        &self,
        Incoming { request, flow, responder }: Incoming,
        why: Result<Status, Denial>,
    ) {
        if request.method != Method::Ack {
            self.responses.respond(request.method, responder, &flow, why.map(Reply::new), &Span::default());
        }
    }

    fn with_warnings<'a>(&self, reply: Reply, texts: impl Iterator<Item = &'a str>, flow: &Flow) -> Reply {
        texts.fold(reply, |reply, text| reply.warning(self.responses.warning_host(flow), text))
    }
}

pub(super) fn body_with_sdp(sdp: &Bytes, info: &Info, others: Vec<Part>) -> (String, Bytes) {
    let parts = [Part::new(media_type::SDP, sdp.clone()), Part::new(media_type::INFO, info.encode())];
    Body(parts.into_iter().chain(others).collect()).encode(&random_token())
}

pub(super) fn correction_content(in_force: Indicators) -> Content {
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

/// Returns the texts that a client's response gives as its reasons, within bounds.
pub(super) fn reasons_in(response: &Response) -> Vec<String> {
    let reasons = response.warnings().into_iter().chain(Reason::of(response).map(|reason| reason.text));
    reasons.filter(|reason| !reason.is_empty()).take(MAX_REASONS).map(|reason| shortened(&reason)).collect()
}

pub(super) fn rejection_in(response: &Response) -> Rejection {
    Rejection {
        status: response.status.0.into(),
        reasons: reasons_in(response),
        application_data: read_body(response)
            .ok()
            .and_then(|(_, info)| info.application_data)
            .unwrap_or_default(),
    }
}

pub(super) fn shortened(text: &str) -> String {
    text.chars().take(MAX_REASON_CHARS).collect()
}
