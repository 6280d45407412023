//! What a client is told when a dependency fails.

use mcdata_platform::{Outage, telemetry::may_log_outage};
use mcdata_proto::api::{Denial, Refusal};

/// The refusal that tells a client to try again. The cause is logged, since it is for the operator.
pub fn unavailable(outage: impl Into<Outage>) -> Denial {
    if may_log_outage() {
        let outage = outage.into();
        tracing::warn!(%outage, "refusing requests");
    }
    Refusal::Unavailable.into()
}

/// Turns a failure of the store, the bus or another service into [`unavailable`].
pub trait OrUnavailable<T> {
    fn or_unavailable(self) -> Result<T, Denial>;
}

impl<T, E: Into<Outage>> OrUnavailable<T> for Result<T, E> {
    fn or_unavailable(self) -> Result<T, Denial> {
        self.map_err(unavailable)
    }
}
