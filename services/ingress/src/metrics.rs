use mcdata_platform::telemetry::{Counters, Gauge, Metrics};

pub(crate) struct IngressMetrics {
    pub(crate) accepted: Counters<2>,
    pub(crate) refusals: Counters<1>,
    pub(crate) sip_requests: Counters<2>,
    pub(crate) sip_connections: Gauge,
}

impl IngressMetrics {
    pub(crate) fn new(metrics: &Metrics) -> Self {
        Self {
            accepted: metrics.counters("accepted", "Letters that were made durable"),
            refusals: metrics.counters("refusals", "Requests that were refused, by reason"),
            sip_requests: metrics.counters("sip_requests", "SIP requests, by method and class of response"),
            sip_connections: metrics.gauge("sip_connections", "Open SIP connections"),
        }
    }
}
