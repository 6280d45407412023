//! The mailboxes' timers. Each class has its own, so that no crowd of ordinary mailboxes delays an urgent one.

use futures::join;
use mcdata_contracts::keys::{self, client_name, split_client_name};
use mcdata_model::{ClientId, Timestamp, UserId};
use mcdata_platform::{
    store::{Store, StoreError},
    timers::Timers,
};
use tokio_util::sync::CancellationToken;

use crate::{
    engine::{Class, Mailbox, WOKEN},
    handle::EngineHandle,
};

/// A visit to a silent handset takes seconds. Visits that a log-on starts have room beyond these.
const MAX_URGENT_VISITS: usize = 16_384;
const MAX_ORDINARY_VISITS: usize = 2048;

#[derive(Clone)]
pub(crate) struct MailboxTimers {
    urgent: Timers,
    ordinary: Timers,
}

impl MailboxTimers {
    pub(crate) fn new(store: &Store) -> Self {
        Self {
            urgent: Timers::new(store, keys::fanout::URGENT_MAILBOX_TIMERS)
                .with_max_concurrent(MAX_URGENT_VISITS),
            ordinary: Timers::new(store, keys::fanout::MAILBOX_TIMERS)
                .with_max_concurrent(MAX_ORDINARY_VISITS),
        }
    }

    fn of(&self, class: Class) -> &Timers {
        match class {
            Class::Urgent => &self.urgent,
            Class::Ordinary => &self.ordinary,
        }
    }

    pub(super) async fn set(&self, mailbox: &Mailbox, class: Class, at: Timestamp) -> Result<(), StoreError> {
        let name = client_name(mailbox.user.as_str(), mailbox.client.as_ref().map_or("", ClientId::as_str));
        if at == WOKEN { self.of(class).wake(&name).await } else { self.of(class).set(&name, at).await }
    }

    /// Has the engine visit each mailbox that falls due, until `stop`.
    pub(crate) async fn start_visits(&self, class: Class, engine: &EngineHandle, stop: &CancellationToken) {
        let visit = |name: String, woken| {
            let (user, client) = split_client_name(&name);
            engine
                .clone()
                .visit(Mailbox { user: UserId::new(user), client: ClientId::non_empty(client) }, woken)
        };
        let end_visits = async {
            stop.cancelled().await;
            engine.stop().await;
        };
        join!(self.of(class).run_noting_woken(stop, visit), end_visits);
    }
}
