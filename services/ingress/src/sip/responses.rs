//! Final responses: one place writes refusals, and counts what is sent.

use std::sync::Arc;

use mcdata_platform::telemetry::{Counter, Counters, Metrics, Span};
use mcdata_proto::api::{Denial, Refusal};
use mcdata_sip::{Flow, Method, Reply, Responder, Status, StockReply};
use mcdata_wire::{media_type, xml::Info};

use super::refusal;
use crate::{metrics::RefusalLog, settings::Settings};

/// Turns the result of a request into its response.
pub(crate) struct Responses {
    settings: Arc<Settings>,
    refusals: RefusalLog,
    sent: Counters<2>,
}

impl Responses {
    pub(crate) fn new(settings: &Arc<Settings>, refusals: &RefusalLog, metrics: &Metrics) -> Self {
        Self {
            settings: settings.clone(),
            refusals: refusals.clone(),
            sent: metrics.counters("sip_requests", "SIP requests, by method and class of response"),
        }
    }

    pub(crate) fn respond(
        &self,
        method: Method,
        responder: Responder,
        flow: &Flow,
        outcome: Result<Reply, Denial>,
        span: &Span,
    ) {
        let reply = outcome.unwrap_or_else(|denial| self.refuse(&denial, flow, span));
        self.counter(method, reply.status).inc();
        responder.send(&reply);
    }

    pub(crate) fn refuse(&self, denial: &Denial, flow: &Flow, span: &Span) -> Reply {
        self.refusals.record(denial, span);
        refusal::reply(denial, &self.warning_host(flow))
    }

    pub(crate) fn warning_host(&self, flow: &Flow) -> String {
        self.settings
            .get()
            .map_or_else(|| flow.local_address().to_string(), |settings| settings.domain.clone())
    }

    pub(crate) fn counter(&self, method: Method, status: Status) -> Counter {
        let class = ["1xx", "2xx", "3xx", "4xx", "5xx", "6xx"][usize::from(status.0 / 100).clamp(1, 6) - 1];
        self.sent.get_or_create(&[("method", method.into()), ("status", class)]).clone()
    }

    /// Encodes the refusal of a MESSAGE in an overload, and returns the counters that each use of it adds to.
    pub(super) fn overload_refusal(&self) -> Option<(Arc<StockReply>, [Counter; 2])> {
        let reply = refusal::reply(&Refusal::Overloaded.into(), &self.settings.get()?.domain);
        let counters =
            [self.refusals.counter(Refusal::Overloaded), self.counter(Method::Message, reply.status)];
        Some((StockReply::new(&reply).into(), counters))
    }
}

/// Returns the resolution response (TS 24.282 9.2.2.4.2 step 5b ii). The new request goes where this one did.
pub(super) fn redirect(holder: &str, uri: &str) -> Reply {
    let info = Info { request_uri: holder.parse().ok(), ..Info::default() };
    Reply::new(Status::MULTIPLE_CHOICES)
        .header("Contact", format_args!("<{uri}>"))
        .body(media_type::INFO, info.encode())
}
