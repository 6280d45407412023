//! The alias service (TS 24.282 clause 22), in two roles that talk only over gRPC.
//!
//! The controlling role decides who holds each alias. The serving role acts for this server's users, and keeps
//! the copy of the holders from which aliases are resolved.

mod controlling;
mod serving;

use std::sync::Arc;

use futures::join;
use mcdata_platform::{
    Platform,
    rpc::{self, Address},
};
use mcdata_proto::internal::{
    alias_control_service_server::AliasControlServiceServer, alias_service_server::AliasServiceServer,
};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

pub struct Config {
    pub policy: Address,
    /// Any ingress process.
    pub ingress: Address,
    /// The controlling role that the serving role turns to. It may be this very process.
    pub controller: Address,
}

/// Registers its readiness check at once; the future serves until `stop`.
pub fn run(
    config: Config,
    platform: &Platform,
    listener: rpc::Listener,
    stop: CancellationToken,
) -> impl Future<Output = ()> + use<> {
    let controller = Arc::new(controlling::Controller::new(&config.policy, platform, stop.clone()));
    let server = Arc::new(serving::Server::new(&config, platform));
    let routes = Routes::new(AliasControlServiceServer::from_arc(controller.clone()))
        .add_service(AliasServiceServer::from_arc(server.clone()));
    async move {
        join!(
            rpc::serve(listener, routes, &stop),
            controller.run(),
            stop.run_until_cancelled(server.follow_controller()),
            stop.run_until_cancelled(server.clone().follow_peers()),
        );
    }
}
