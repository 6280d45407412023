//! The HTTP port for probes and scrapes.

use std::io;

use axum::{
    Router,
    http::{StatusCode, header::CONTENT_TYPE},
    routing::get,
};
use tokio::net::TcpListener;

use crate::{health::Health, telemetry::Metrics};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub async fn serve(listener: TcpListener, health: Health, metrics: Metrics) -> io::Result<()> {
    let ready = async move || match health.failures().as_slice() {
        [] => (StatusCode::OK, "ready\n".to_owned()),
        failures => (StatusCode::SERVICE_UNAVAILABLE, failures.join("\n") + "\n"),
    };
    let routes = Router::new()
        .route("/healthz", get(async || "alive\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(async move || ([(CONTENT_TYPE, OPEN_METRICS)], metrics.render())));
    axum::serve(listener, routes).await
}
