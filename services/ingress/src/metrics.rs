use mcdata_platform::telemetry::{Counter, Counters, Gauge, Metrics, Span};
use mcdata_proto::api::{Denial, Refusal};
use mcdata_sip::{Method, Status};

pub(crate) struct IngressMetrics {
    pub(crate) accepted: Counters<2>,
    refusals: Counters<1>,
    sip_requests: Counters<2>,
    pub(crate) sip_connections: Gauge,
    pub(crate) api_requests: Counters<2>,
    pub(crate) api_streams: Gauge,
    pub(crate) clients: Gauge,
    pub(crate) legs: Gauge,
}

impl IngressMetrics {
    pub(crate) fn new(metrics: &Metrics) -> Self {
        Self {
            accepted: metrics.counters("accepted", "Letters that were made durable"),
            refusals: metrics.counters("refusals", "Requests that were refused, by reason"),
            sip_requests: metrics.counters("sip_requests", "SIP requests, by method and class of response"),
            sip_connections: metrics.gauge("sip_connections", "Open SIP connections"),
            api_requests: metrics
                .counters("api_requests", "Calls of the public gRPC API, by method and status code"),
            api_streams: metrics.gauge("api_streams", "Open receive streams of the public gRPC API"),
            clients: metrics.gauge("clients", "Users who are logged on, in the whole system"),
            legs: metrics.gauge("session_legs", "Clients of this process that are in a session"),
        }
    }

    pub(crate) fn refusals_for(&self, reason: Refusal) -> Counter {
        self.refusals.get_or_create(&[("reason", reason.label())]).clone()
    }

    pub(crate) fn sip_requests_with(&self, method: Method, status: Status) -> Counter {
        let class = ["1xx", "2xx", "3xx", "4xx", "5xx", "6xx"][usize::from(status.0 / 100).clamp(1, 6) - 1];
        self.sip_requests.get_or_create(&[("method", method.into()), ("status", class)]).clone()
    }
}

impl crate::Ingress {
    pub(crate) fn note_refusal(&self, denial: &Denial, span: &Span) {
        let reason = denial.reason().label();
        self.metrics.refusals_for(denial.reason()).inc();
        span.fail(reason);
        tracing::debug!(trace_id = span.trace_id(), reason, detail = denial.detail, "refused");
    }
}
