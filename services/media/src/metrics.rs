use mcdata_platform::telemetry::{Counters, Gauge, Metrics};
use mcdata_proto::internal::SessionKind;
use prometheus_client::metrics::family::Family;

pub(crate) struct MediaMetrics {
    pub(crate) sessions: Family<[(&'static str, &'static str); 1], Gauge>,
    pub(crate) sessions_started: Counters<1>,
    pub(crate) msrp_connections: Gauge,
    pub(crate) msrp_messages: Counters<1>,
}

impl MediaMetrics {
    pub(crate) fn new(metrics: &Metrics) -> Self {
        let this = Self {
            sessions: metrics.register("sessions", "Sessions that this process holds", Family::default()),
            sessions_started: metrics.counters("sessions_started", "Sessions that policy granted"),
            msrp_connections: metrics.gauge("msrp_connections", "Open MSRP connections"),
            msrp_messages: metrics.counters("msrp_messages", "InboundMessage messages on the media plane"),
        };
        for kind in [SessionKind::Standalone, SessionKind::Conversation, SessionKind::Tunnel] {
            drop(this.sessions.get_or_create(&[("kind", kind.label())]));
            drop(this.sessions_started.get_or_create(&[("kind", kind.label())]));
        }
        for direction in ["in", "out"] {
            drop(this.msrp_messages.get_or_create(&[("direction", direction)]));
        }
        this
    }

    pub(crate) fn count_message(&self, direction: &'static str) {
        self.msrp_messages.get_or_create(&[("direction", direction)]).inc();
    }
}
