//! The fanout service: it takes letters off the bus and gets each to its recipients, or into their mailboxes,
//! or on record as having failed. It also owns affiliations and the groups' emergency state.

mod affiliation;
mod backlog;
mod claims;
mod emergency;
mod failure;
mod hunt;
mod intake;
mod job;
mod lanes;
mod ledger;
mod mailbox;
mod service;

use std::{sync::Arc, time::Duration};

use futures::{future::join_all, join};
use mcdata_contracts::{IngressPool, Policy, keys};
use mcdata_platform::{
    Platform,
    bus::{Bus, BusError, Topic},
    rpc::{self, Address},
    store::Store,
    timers::Timers,
};
use mcdata_proto::{Timestamp, internal::fanout_service_server::FanoutServiceServer};
use quick_cache::sync::Cache;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

/// How long a client may keep letters waiting before they move to its mailbox, and off the bus.
const PATIENCE: Duration = Duration::from_secs(2);
/// The most letters that are offered to one client in one call.
const MAX_RUN: usize = 128;
const MAX_RUN_BYTES: usize = 1 << 20;
const INTAKE_INTERVAL: Duration = Duration::from_millis(3);
const MAX_REMEMBERED_SILENCES: usize = 4096;

pub struct Config {
    pub policy: Address,
    pub disposition: Address,
    /// Any ingress process.
    pub ingress: Address,
}

struct Fanout {
    store: Store,
    bus: Bus,
    policy: Policy,
    ingress: IngressPool,
    ledger: ledger::Ledger,
    lanes: lanes::Lanes,
    /// By user and attachment: when a hunt last gave up waiting for the client.
    hunt_silences: Cache<(String, u64), Timestamp>,
    mailbox_timers: Timers,
    affiliation_timers: Timers,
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
    let fanout = Arc::new(Fanout {
        store: platform.store.clone(),
        bus: platform.bus.clone(),
        policy: Policy::new(&config.policy),
        ingress: IngressPool::new(&config.ingress),
        ledger: ledger::Ledger::new(&config.disposition, &platform.metrics),
        lanes: lanes::Lanes::default(),
        hunt_silences: Cache::new(MAX_REMEMBERED_SILENCES),
        mailbox_timers: Timers::new(&platform.store, keys::fanout::MAILBOX_TIMERS),
        affiliation_timers: Timers::new(&platform.store, keys::fanout::AFFILIATION_TIMERS),
    });
    let backlog = backlog::Backlog::new(platform);
    Ok(async move {
        let [urgent, ordinary] = consumers;
        let intakes = [(urgent, Duration::ZERO), (ordinary, INTAKE_INTERVAL)]
            .map(|(consumer, interval)| tokio::spawn(fanout.clone().take_in(consumer, interval)));
        join!(
            rpc::serve(listener, Routes::new(FanoutServiceServer::from_arc(fanout.clone())), &stop),
            fanout.mailbox_timers.run(&stop, |name| fanout.clone().drain(name)),
            fanout.affiliation_timers.run(&stop, |user| fanout.clone().repair_affiliations(user)),
            stop.run_until_cancelled(backlog.keep_measuring()),
            join_all(intakes),
        );
    })
}

/// How many of the letters with these sizes make one run. The one that passes the limit is the last.
fn run_length(sizes: impl Iterator<Item = usize>) -> usize {
    let mut bytes = 0;
    let has_room = |size: &usize| {
        bytes += size;
        bytes - size < MAX_RUN_BYTES
    };
    sizes.take(MAX_RUN).take_while(has_room).count()
}
