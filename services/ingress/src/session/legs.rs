//! The legs of this process's clients, whichever API they use.

use std::{sync::Arc, time::Duration};

use mcdata_model::{Caller, Timestamp};
use mcdata_platform::telemetry::{Gauge, Metrics};
use mcdata_proto::internal::Hangup;
use tokio::time::sleep;

use crate::{delivery::Delivery, metrics::Counted, registration::Registrar, shutdown::Shutdown};

/// How soon a session ends after its client's binding has.
pub(crate) const BINDING_CHECK_INTERVAL: Duration = Duration::from_secs(3);

/// Counts the legs, and tells each when it has to end.
pub(crate) struct Legs {
    registrar: Arc<Registrar>,
    delivery: Arc<Delivery>,
    shutdown: Shutdown,
    open: Gauge,
}

impl Legs {
    pub(crate) fn new(
        registrar: &Arc<Registrar>,
        delivery: &Arc<Delivery>,
        shutdown: &Shutdown,
        metrics: &Metrics,
    ) -> Self {
        Self {
            registrar: registrar.clone(),
            delivery: delivery.clone(),
            shutdown: shutdown.clone(),
            open: metrics.gauge("session_legs", "Clients of this process that are in a session"),
        }
    }

    pub(crate) fn count(&self) -> Counted {
        Counted::new(&self.open)
    }

    /// Resolves when something other than the client or its session ends a leg.
    pub(crate) async fn must_end(&self, client: &Caller) -> Hangup {
        let binding_ended = async {
            // An outage of the store ends no session.
            loop {
                sleep(BINDING_CHECK_INTERVAL).await;
                if self
                    .registrar
                    .bindings(&client.user)
                    .await
                    .is_ok_and(|bindings| client.binding(&bindings, Timestamp::now()).is_none())
                {
                    return;
                }
            }
        };
        let stopping = async {
            self.shutdown.begun().await;
            // The leg may be carrying a letter.
            self.delivery.await_last_answers(client.attachment).await;
        };
        tokio::select! {
            () = binding_ended => logged_off(),
            () = stopping => server_stopping(),
        }
    }
}

pub(crate) fn logged_off() -> Hangup {
    Hangup::new(403, "the user has logged off")
}

pub(crate) fn server_stopping() -> Hangup {
    Hangup::new(503, "the server is stopping")
}
