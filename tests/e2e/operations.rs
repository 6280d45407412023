//! What an operator sees.

use std::{collections::HashMap, sync::Arc};

use mcdata_client::Message;
use mcdata_wire::{
    Point,
    binary::{Disposition, ReportRequest},
};
use opentelemetry_proto::tonic::{
    collector::trace::v1::{
        ExportTraceServiceRequest, ExportTraceServiceResponse,
        trace_service_server::{TraceService, TraceServiceServer},
    },
    trace::v1::Span,
};
use parking_lot::Mutex;
use tonic::{
    Request, Response, Status,
    transport::{Server, server::TcpIncoming},
};

use crate::lab::*;

scenarios![
    metrics_count_and_logs_keep_secrets,
    a_trace_follows_a_message_through_every_service,
    sigterm_fails_readiness_first
];

async fn metrics_count_and_logs_keep_secrets(setup: Setup) {
    let lab = setup.flags(&["--log", "trace"]).start().await;
    let (alice, bob, token) = (lab.connect("alice").await, lab.user("bob").await, lab.token("alice"));
    assert_eq!(outcome(alice.register(Some(&format!("{token}x")), 60).await), "403/101");
    alice.register(Some(&token), 60).await.unwrap();
    let secret = |name| Message {
        location: Some(Point { latitude: 22.5, longitude: 78.75 }),
        ..to(name, "the password")
    };
    assert_eq!(outcome(alice.send(&secret("nobody")).await), "404");
    alice.say(&secret("bob")).await;
    bob.hears("the password").await;

    for series in [
        "mcdata_deliveries_total{outcome=\"delivered\",kind=\"message\",urgency=\"ordinary\"}",
        "mcdata_accepted_total{kind=\"message\",urgency=\"ordinary\"}",
        "mcdata_refusals_total{reason=\"target_not_logged_on\"}",
        "mcdata_sip_requests_total{method=\"REGISTER\",status=\"4xx\"}",
        "mcdata_delivery_latency_seconds_count",
    ] {
        lab.await_metric(series, 1).await;
        assert_eq!(lab.metric(series).await, 1.0, "{series}");
    }
    let logs = lab.logs();
    assert!(
        logs.contains("\"reason\":\"authorisation_failed\"") && logs.contains("\"message\":\"accepted\"")
    );
    for secret in [token.rsplit('.').next().unwrap(), "the password", "78.75", "3670016"] {
        assert!(!logs.contains(secret), "{secret} is in a log");
    }
}

#[derive(Default)]
struct Collector(Mutex<Vec<Span>>);

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: Request<ExportTraceServiceRequest>,
    ) -> Result<Response<ExportTraceServiceResponse>, Status> {
        let scopes =
            request.into_inner().resource_spans.into_iter().flat_map(|resource| resource.scope_spans);
        self.0.lock().extend(scopes.flat_map(|scope| scope.spans));
        Ok(Response::new(ExportTraceServiceResponse::default()))
    }
}

impl Collector {
    /// For each span, the names from the root of its trace down to it.
    fn paths(&self) -> Vec<String> {
        let spans = self.0.lock();
        let by_id: HashMap<_, _> = spans.iter().map(|span| ((&span.trace_id, &span.span_id), span)).collect();
        let path = |leaf| {
            let upwards = std::iter::successors(Some(leaf), |span: &&Span| {
                by_id.get(&(&span.trace_id, &span.parent_span_id)).copied()
            });
            upwards.map(|span| span.name.clone()).reduce(|below, name| format!("{name} > {below}"))
        };
        spans.iter().filter_map(path).collect()
    }
}

async fn a_trace_follows_a_message_through_every_service(setup: Setup) {
    let (collector, incoming) =
        (Arc::<Collector>::default(), TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap());
    let url = format!("http://{}", incoming.local_addr().unwrap());
    tokio::spawn(
        Server::builder().serve_with_incoming(TraceServiceServer::from_arc(collector.clone()), incoming),
    );
    let mut lab = setup.flags(&["--otlp", &url, "--trace-ratio", "1"]).start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    alice.say(&to("bob", "traced").with_report(ReportRequest::Delivery)).await;
    bob.report(&bob.hears("traced").await, Disposition::Delivered, None).await.unwrap();
    alice.next().await;
    for process in lab.processes.iter_mut().rev() {
        process.terminate().await;
    }
    let paths = collector.paths();
    for expected in [
        "ingress.request > policy.decide",
        "ingress.request > fanout.deliver > disposition.record",
        "ingress.request > fanout.deliver > ingress.deliver",
        "ingress.request > disposition.record",
        "ingress.request > fanout.deliver > fanout.deliver > ingress.deliver",
    ] {
        assert!(paths.iter().any(|path| path == expected), "{expected} is not among {paths:#?}");
    }
}

async fn sigterm_fails_readiness_first(setup: Setup) {
    let mut lab = setup.flags(&["--shutdown-delay", "1h"]).start().await;
    let [alice, bob] = lab.users(["alice", "bob"]).await;
    let ingress = lab.process("ingress-1");
    ingress.signal("TERM");
    eventually("readiness to fail", async || {
        ingress.get("/readyz").await == Some((503, "process: stopping\n".into()))
    })
    .await;
    assert_eq!(ingress.get("/healthz").await.unwrap().0, 200);
    alice.say(&to("bob", "still served")).await;
    bob.hears("still served").await;
    ingress.terminate().await;
}
