//! What every service stands on: the bus, the store, RPC, telemetry and shutdown. It knows nothing of MCData.

pub mod admin;
mod background;
mod batch;
pub mod bus;
pub mod credentials;
pub mod health;
mod retry;
pub mod rpc;
mod sequencer;
pub mod shutdown;
pub mod store;
pub mod telemetry;
pub mod timers;

pub use background::{Background, give_way};
pub use batch::BatchPacer;
pub use retry::retry;
pub use sequencer::{Sequencer, Ticket};

/// Handles on what a process shares between its services. Cheap to clone.
#[derive(Clone)]
pub struct Platform {
    pub bus: bus::Bus,
    pub store: store::Store,
    pub metrics: telemetry::Metrics,
    pub health: health::Health,
}

impl Platform {
    /// Makes readiness depend on the store.
    pub fn watch_store(&self) {
        let store = self.store.clone();
        self.health.watch("store", move || {
            let store = store.clone();
            async move { store.ping().await }
        });
    }

    /// Makes readiness depend on the bus, and so also has missing topics created.
    pub fn watch_bus(&self) {
        let bus = self.bus.clone();
        self.health.watch("bus", move || {
            let bus = bus.clone();
            async move { bus.check().await }
        });
    }
}

/// A dependency did not do what was asked. The same request may succeed later.
#[derive(Debug, thiserror::Error)]
pub enum Outage {
    #[error(transparent)]
    Store(#[from] store::StoreError),
    #[error(transparent)]
    Bus(#[from] bus::BusError),
    #[error("a call to another service failed: {} ({:?})", .0.message(), .0.code())]
    Rpc(#[from] tonic::Status),
}

impl From<Outage> for tonic::Status {
    fn from(outage: Outage) -> Self {
        Self::unavailable(outage.to_string())
    }
}
