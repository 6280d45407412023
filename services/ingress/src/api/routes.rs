//! The services on the API's port.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    middleware::{Next, from_fn_with_state},
    response::Response,
};
use mcdata_proto::{
    API_DESCRIPTORS, MAX_API_MESSAGE_BYTES,
    api::{mcdata_service_server::McdataServiceServer, operator_service_server::OperatorServiceServer},
};
use tonic::service::Routes;
use tonic_reflection::server::Builder;

use super::{guard::Guard, health::HealthReport, operator::OperatorApi, service::UserApi};

/// Puts the users' and operators' services behind the guard, and adds health and reflection, which need no token.
pub(crate) fn routes(users: UserApi, operators: OperatorApi, guard: Guard, health: &HealthReport) -> Routes {
    let users = McdataServiceServer::new(users).max_decoding_message_size(MAX_API_MESSAGE_BYTES);
    let guarded = Routes::new(users)
        .add_service(OperatorServiceServer::new(operators))
        .into_axum_router()
        .route_layer(from_fn_with_state(Arc::new(guard), check));
    let mut routes = Routes::from(guarded).add_service(health.server());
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
    routes
}

async fn check(State(guard): State<Arc<Guard>>, request: Request, next: Next) -> Response {
    guard.check(request, next).await
}
