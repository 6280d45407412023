//! The gRPC health service, which says what `/readyz` does.

use std::sync::atomic::{AtomicU8, Ordering};

use mcdata_platform::health::Health;
use mcdata_proto::api::{mcdata_service_server, operator_service_server};
use tonic_health::{
    ServingStatus,
    pb::health_server::HealthServer,
    server::{HealthReporter, HealthService},
};

/// Passes the process's readiness on to the health service.
pub(crate) struct HealthReport {
    health: Health,
    reporter: HealthReporter,
    reported: AtomicU8,
}

impl HealthReport {
    pub(crate) fn new(health: &Health) -> Self {
        Self {
            health: health.clone(),
            reporter: HealthReporter::new(),
            reported: (ServingStatus::Unknown as u8).into(),
        }
    }

    pub(super) fn server(&self) -> HealthServer<HealthService> {
        HealthServer::new(HealthService::from_health_reporter(self.reporter.clone()))
    }

    /// Reports the readiness, if it has changed.
    pub(crate) async fn update(&self) {
        let status = if self.health.failures().is_empty() {
            ServingStatus::Serving
        } else {
            ServingStatus::NotServing
        };
        if self.reported.swap(status as u8, Ordering::Relaxed) != status as u8 {
            for service in ["", mcdata_service_server::SERVICE_NAME, operator_service_server::SERVICE_NAME] {
                self.reporter.set_service_status(service, status).await;
            }
        }
    }
}
