//! The policy service: it owns the resources and the token keys, and says every yes or no.
//!
//! A decision is a pure function, [`decide`], of the request, the resources and a [`State`] read beforehand.

mod admission;
mod decision;
mod reload;
mod service;
mod state;
mod tokens;

use std::{path::PathBuf, sync::Arc};

use arc_swap::ArcSwap;
pub use decision::{Decision, decide};
use mcdata_platform::{Platform, rpc};
use mcdata_proto::internal::policy_service_server::PolicyServiceServer;
use mcdata_resources::Resources;
pub use state::State;
pub use tokens::{KeySource, TokenConfig};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

pub struct Config {
    /// The set to start with.
    pub resources: Resources,
    /// Where that set came from, to be watched. Empty when it is built in.
    pub resource_paths: Vec<PathBuf>,
    pub tokens: TokenConfig,
}

/// Registers its readiness checks at once; the future serves until `stop`.
pub fn run(
    config: Config,
    platform: &Platform,
    listener: TcpListener,
    stop: CancellationToken,
) -> impl Future<Output = ()> + use<> {
    let resources = Arc::new(ArcSwap::from_pointee(config.resources));
    let reloader = reload::Reloader::new(config.resource_paths, resources.clone(), &platform.metrics);
    let verifier = Arc::new(tokens::Verifier::new(config.tokens, &platform.health));
    let service = service::Service::new(platform.store.clone(), resources, verifier.clone());
    let server = PolicyServiceServer::new(service).max_decoding_message_size(rpc::MAX_MESSAGE_BYTES);
    async move {
        tokio::select! {
            () = rpc::serve(listener, Routes::new(server), &stop) => {}
            () = reloader.run() => {}
            () = verifier.keep_fresh() => {}
        }
    }
}
