//! OpenTelemetry spans. A batched call carries many items, so the W3C `traceparent` travels with each
//! item and each Kafka record, not in the call's metadata.

use std::{collections::HashMap, sync::OnceLock};

use opentelemetry::{
    Context, KeyValue,
    propagation::TextMapPropagator,
    trace::{Status, TraceContextExt, Tracer, TracerProvider},
};
use opentelemetry_otlp::{ExporterBuildError, SpanExporter, WithExportConfig};
use opentelemetry_sdk::{
    Resource,
    propagation::TraceContextPropagator,
    trace::{Sampler, SdkTracer, SdkTracerProvider},
};

const TRACEPARENT: &str = "traceparent";

static TRACER: OnceLock<SdkTracer> = OnceLock::new();

/// Exports this process's spans.
pub struct Tracing(SdkTracerProvider);

impl Tracing {
    /// `endpoint` takes OTLP over gRPC. `ratio` is the share of new traces that are kept.
    pub fn start(service: &str, endpoint: &str, ratio: f64) -> Result<Self, ExporterBuildError> {
        let provider = SdkTracerProvider::builder()
            .with_batch_exporter(SpanExporter::builder().with_tonic().with_endpoint(endpoint).build()?)
            .with_sampler(Sampler::ParentBased(Box::new(Sampler::TraceIdRatioBased(ratio))))
            .with_resource(Resource::builder().with_service_name(service.to_owned()).build())
            .build();
        TRACER.get_or_init(|| provider.tracer("mcdata"));
        Ok(Self(provider))
    }

    /// Sends the spans that are still waiting.
    pub async fn stop(self) {
        if let Ok(Err(error)) = tokio::task::spawn_blocking(move || self.0.shutdown()).await {
            tracing::warn!(%error, "could not export the last spans");
        }
    }
}

/// Ends when dropped. In a process that exports nothing, it only passes its parent on.
#[derive(Default)]
pub struct Span {
    context: Option<Context>,
    traceparent: String,
}

impl Span {
    /// With an empty `parent`, starts a trace.
    pub fn start(name: &'static str, parent: &str) -> Self {
        let Some(tracer) = TRACER.get() else { return Self { context: None, traceparent: parent.into() } };
        let mut carrier = HashMap::from([(TRACEPARENT.to_owned(), parent.to_owned())]);
        let propagator = TraceContextPropagator::new();
        let parent = propagator.extract(&carrier);
        let context = parent.with_span(tracer.start_with_context(name, &parent));
        propagator.inject_context(&context, &mut carrier);
        Self { context: Some(context), traceparent: carrier.remove(TRACEPARENT).unwrap_or_default() }
    }

    pub fn traceparent(&self) -> &str {
        &self.traceparent
    }

    /// For log lines, so that they can be found from the trace.
    pub fn trace_id(&self) -> Option<&str> {
        self.traceparent.split('-').nth(1)
    }

    pub fn set(&self, key: &'static str, value: &str) {
        if let Some(context) = &self.context {
            context.span().set_attribute(KeyValue::new(key, value.to_owned()));
        }
    }

    pub fn fail(&self, reason: &'static str) {
        if let Some(context) = &self.context {
            context.span().set_status(Status::error(reason));
        }
    }
}
