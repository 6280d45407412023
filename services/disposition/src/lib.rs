//! The disposition service: it matches reports to messages, passes them on singly or together, delivers again
//! after UNDELIVERED, and keeps what became of each letter (TS 24.282 12.2).

mod aggregation;
mod forward;
mod history;
mod progress;
mod redelivery;
mod reports;
mod search;
mod service;

use std::sync::Arc;

use futures::join;
use mcdata_contracts::keys;
use mcdata_model::LetterId;
use mcdata_platform::{Platform, bus::Bus, rpc, store::Store, telemetry::Counters, timers::Timers};
use mcdata_proto::internal::disposition_service_server::DispositionServiceServer;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

struct Disposition {
    store: Store,
    bus: Bus,
    aggregation_timers: Timers,
    redelivery_timers: Timers,
    reports: Counters<1>,
}

/// Serves until `stop`.
pub fn run(
    platform: &Platform,
    listener: rpc::Listener,
    stop: CancellationToken,
) -> impl Future<Output = ()> + use<> {
    let disposition = Arc::new(Disposition {
        store: platform.store.clone(),
        bus: platform.bus.clone(),
        aggregation_timers: Timers::new(&platform.store, keys::disposition::AGGREGATION_TIMERS),
        redelivery_timers: Timers::new(&platform.store, keys::disposition::REDELIVERY_TIMERS),
        reports: platform.metrics.counters("reports", "Reports that matched a message, by disposition"),
    });
    let server = DispositionServiceServer::new(service::Service(disposition.clone()))
        .max_decoding_message_size(rpc::MAX_MESSAGE_BYTES);
    async move {
        join!(
            rpc::serve(listener, Routes::new(server), &stop),
            disposition
                .aggregation_timers
                .run(&stop, |letter_id| disposition.clone().send_aggregate(LetterId::new(letter_id))),
            disposition.redelivery_timers.run(&stop, |name| disposition.clone().redeliver(name)),
        );
    }
}
