//! The fanout service: it takes letters off the bus and gets each to its recipients, or into their mailboxes,
//! or on record as having failed. It also owns affiliations and the groups' emergency state.
//!
//! [`engine`] has the rules of delivery and does no IO. `driver` carries out what it asks for.

mod affiliation;
mod backlog;
mod driver;
pub mod engine;
mod handle;
mod service;

use std::sync::Arc;

use futures::{future::join_all, join};
use mcdata_contracts::{IngressPool, Policy};
use mcdata_platform::{
    Platform,
    bus::{BusError, Topic},
    rpc::{self, Address},
};
use mcdata_proto::internal::fanout_service_server::FanoutServiceServer;
use tokio::task::JoinError;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::{
    affiliation::Affiliator,
    backlog::Backlog,
    driver::{Driver, Ledger, MailboxTimers, Services},
    engine::Class,
    handle::EngineHandle,
    service::Service,
};

pub struct Config {
    pub policy: Address,
    pub disposition: Address,
    /// Any ingress process.
    pub ingress: Address,
}

/// Joins the bus and registers its readiness checks at once. The future serves until `stop`, and then
/// finishes the letters in hand.
pub fn run(
    config: Config,
    platform: &Platform,
    listener: rpc::Listener,
    stop: CancellationToken,
) -> Result<impl Future<Output = ()> + use<>, BusError> {
    let consumers = [
        platform.bus.consume(Topic::Urgent, stop.clone())?,
        platform.bus.consume(Topic::Ordinary, stop.clone())?,
    ];
    let memberships = consumers.each_ref().map(|consumer| consumer.membership.clone());
    platform.health.watch("consumers", move || {
        let joined = memberships.iter().all(|membership| membership.is_joined());
        std::future::ready(if joined { Ok(()) } else { Err("waiting for a share of the topics") })
    });
    let (policy, ingress) = (Policy::new(&config.policy), IngressPool::new(&config.ingress));
    let [(urgent, urgent_inputs), (ordinary, ordinary_inputs)] = [(), ()].map(|()| EngineHandle::new());
    let affiliator =
        Arc::new(Affiliator::new(&platform.store, policy.clone(), ingress.clone(), urgent.clone()));
    let timers = MailboxTimers::new(&platform.store);
    let services = Arc::new(Services {
        store: platform.store.clone(),
        bus: platform.bus.clone(),
        policy,
        ingress,
        ledger: Ledger::new(&config.disposition, &platform.metrics),
        affiliator: affiliator.clone(),
        timers: timers.clone(),
    });
    let service = Service::new(affiliator.clone(), [urgent.clone(), ordinary.clone()]);
    let backlog = Backlog::new(platform);
    Ok(async move {
        let (no_more_inputs, [urgent_records, ordinary_records]) = (CancellationToken::new(), consumers);
        let drivers = [
            Driver::new(Class::Urgent, &services).run(urgent_records, urgent_inputs, no_more_inputs.clone()),
            Driver::new(Class::Ordinary, &services).run(
                ordinary_records,
                ordinary_inputs,
                no_more_inputs.clone(),
            ),
        ];
        let callers = async {
            let _at_the_end = no_more_inputs.drop_guard();
            join!(
                rpc::serve(listener, Routes::new(FanoutServiceServer::new(service)), &stop),
                timers.start_visits(Class::Urgent, &urgent, &stop),
                timers.start_visits(Class::Ordinary, &ordinary, &stop),
                affiliator.repair_on_timers(&stop),
                stop.run_until_cancelled(backlog.keep_measuring()),
            );
        };
        // A driver's panic ends the process, which would otherwise stay ready and deliver nothing.
        let drivers = drivers.map(tokio::spawn).map(|driver| async {
            if let Err(Ok(panic)) = driver.await.map_err(JoinError::try_into_panic) {
                std::panic::resume_unwind(panic);
            }
        });
        join!(join_all(drivers), callers);
    })
}
