//! The gRPC door: the public API, turned into the same internal model as SIP.

mod access;
mod operator;
mod receive;
mod requests;
mod service;
mod session;
mod status;

use std::sync::Arc;

use axum::middleware::from_fn_with_state;
use mcdata_platform::{
    Sequencer,
    health::Health,
    rpc::{Address, Channel, MAX_MESSAGE_BYTES},
};
use mcdata_proto::{
    API_DESCRIPTORS, MAX_API_MESSAGE_BYTES,
    api::{
        Denial, Refusal,
        mcdata_service_server::{self, McdataServiceServer},
        operator_service_server::{self, OperatorServiceServer},
    },
    internal::{DescribeResponse, disposition_service_client::DispositionServiceClient},
};
use tonic::service::Routes;
use tonic_health::{
    ServingStatus,
    pb::health_server::HealthServer,
    server::{HealthReporter, HealthService},
};
use tonic_reflection::server::Builder;

use crate::Ingress;

const DEFAULT_PAGE_SIZE: u32 = 50;
const MAX_PAGE_SIZE: u32 = 500;

pub(crate) struct Door {
    tokens: access::Tokens,
    receivers: receive::Receivers,
    invitations: session::Invitations,
    /// By attachment, and whether the request is urgent.
    lines: Sequencer<(u64, bool)>,
    /// Without TLS.
    is_plain: bool,
    history: DispositionServiceClient<Channel>,
    health: Health,
    reporter: HealthReporter,
    reported: std::sync::atomic::AtomicU8,
}

impl Door {
    pub(crate) fn new(disposition: &Address, health: &Health, is_plain: bool) -> Self {
        Self {
            tokens: access::Tokens::default(),
            receivers: receive::Receivers::default(),
            invitations: session::Invitations::default(),
            lines: Sequencer::default(),
            is_plain,
            history: DispositionServiceClient::new(disposition.channel())
                .max_decoding_message_size(MAX_MESSAGE_BYTES),
            health: health.clone(),
            reporter: HealthReporter::new(),
            reported: (ServingStatus::Unknown as u8).into(),
        }
    }
}

impl Ingress {
    pub(crate) async fn api_routes(self: &Arc<Self>) -> Routes {
        let users = McdataServiceServer::new(service::Service(self.clone()))
            .max_decoding_message_size(MAX_API_MESSAGE_BYTES);
        let guarded = Routes::new(users)
            .add_service(OperatorServiceServer::new(operator::Service(self.clone())))
            .into_axum_router()
            .route_layer(from_fn_with_state(self.clone(), access::guard));
        let mut routes = Routes::from(guarded)
            .add_service(HealthServer::new(HealthService::from_health_reporter(self.api.reporter.clone())));
        let reflection = || {
            Builder::configure()
                .register_encoded_file_descriptor_set(API_DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        // Many tools still ask for the alpha version.
        match (reflection().build_v1(), reflection().build_v1alpha()) {
            (Ok(current), Ok(alpha)) => routes = routes.add_service(current).add_service(alpha),
            (Err(error), _) | (_, Err(error)) => tracing::error!(%error, "the API has no reflection"),
        }
        self.report_api_health().await;
        routes
    }

    /// The gRPC health service says what `/readyz` does.
    pub(crate) async fn report_api_health(&self) {
        let status = if self.api.health.failures().is_empty() {
            ServingStatus::Serving
        } else {
            ServingStatus::NotServing
        };
        if self.api.reported.swap(status as u8, std::sync::atomic::Ordering::Relaxed) != status as u8 {
            for service in ["", mcdata_service_server::SERVICE_NAME, operator_service_server::SERVICE_NAME] {
                self.api.reporter.set_service_status(service, status).await;
            }
        }
    }

    fn settings(&self) -> Result<Arc<DescribeResponse>, Denial> {
        self.identity.load_full().ok_or_else(|| Refusal::Unavailable.because("this server is starting"))
    }
}

fn page_size(asked: u32) -> u32 {
    if asked == 0 { DEFAULT_PAGE_SIZE } else { asked.min(MAX_PAGE_SIZE) }
}

fn required<T>(field: &str, value: Option<T>) -> Result<T, Denial> {
    value.ok_or_else(|| Denial::invalid(field, "is required"))
}

fn stopping() -> Denial {
    Refusal::Unavailable.because("this server is stopping")
}
