//! The policy service: it owns the resources and the token keys, and says every yes or no.
//!
//! A decision is a pure function, [`decide`], of the request, the resources and a [`State`] read beforehand.

#![deny(clippy::wildcard_enum_match_arm)]

mod admission;
mod decision;
mod headroom;
mod in_force;
mod kubernetes;
mod managed;
mod reload;
mod service;
mod state;
mod tokens;

use std::{path::PathBuf, sync::Arc};

pub use decision::{Decision, decide};
use futures::FutureExt;
pub use managed::{XcapAccess, XcapError};
use mcdata_platform::{Platform, rpc};
use mcdata_proto::internal::policy_service_server::PolicyServiceServer;
use mcdata_resources::Resources;
pub use state::{Holder, State};
pub use tokens::{KeySource, TokenConfig};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

pub struct Config {
    pub resources: ResourceSource,
    pub tokens: TokenConfig,
    pub xcap: XcapAccess,
}

pub enum ResourceSource {
    /// The set to start with, and where it came from, to be watched. A set that is built in has no paths.
    Files { first: Box<Resources>, paths: Vec<PathBuf> },
    /// The API server is that of `KUBECONFIG`, or else that of the pod's own cluster.
    Kubernetes { namespace: String },
}

/// Registers its readiness checks at once; the future serves until `stop`.
pub fn run(
    config: Config,
    platform: &Platform,
    listener: rpc::Listener,
    stop: CancellationToken,
) -> impl Future<Output = ()> + use<> {
    let in_force = in_force::InForce::new(&platform.metrics);
    let follow_changes = match config.resources {
        ResourceSource::Files { first, paths } => {
            in_force.replace(*first);
            reload::Reloader::new(paths, in_force.clone()).run().boxed()
        }
        ResourceSource::Kubernetes { namespace } => {
            kubernetes::Follower::new(namespace, in_force.clone(), platform).run().boxed()
        }
    };
    let verifier = Arc::new(tokens::Verifier::new(config.tokens, &platform.health));
    let (store, headroom) = (platform.store.clone(), Arc::new(headroom::Headroom::default()));
    let managed = Arc::new(managed::ManagedGroups::new(config.xcap, platform));
    async move {
        let serve = async {
            let Some(resources) = stop.run_until_cancelled(in_force.shared()).await else { return };
            let service =
                service::Service::new(store.clone(), resources, verifier.clone(), managed, headroom.clone());
            let server = PolicyServiceServer::new(service).max_decoding_message_size(rpc::MAX_MESSAGE_BYTES);
            rpc::serve(listener, Routes::new(server), &stop).await;
        };
        tokio::select! {
            () = serve => {}
            () = follow_changes => {}
            () = verifier.keep_fresh() => {}
            () = headroom.keep_measuring(&store) => {}
        }
    }
}
