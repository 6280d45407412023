use std::time::Duration;

use crate::{Outage, telemetry::may_log_outage};

const FIRST_DELAY: Duration = Duration::from_millis(50);
const LONGEST_DELAY: Duration = Duration::from_secs(1);

/// Repeats `attempt` until it succeeds. It is for work on a record from the bus, which may wait but not fail: the bus
/// bounds how much such work there is, and keeps it if the process ends first.
pub async fn retry<T, E: Into<Outage>, F: Future<Output = Result<T, E>>>(
    what: &'static str,
    mut attempt: impl FnMut() -> F,
) -> T {
    let mut delay = FIRST_DELAY;
    loop {
        match attempt().await.map_err(Into::into) {
            Ok(value) => return value,
            Err(outage) if may_log_outage() => tracing::warn!(%outage, "could not {what}; will keep trying"),
            Err(_) => {}
        }
        tokio::time::sleep(delay).await;
        delay = (delay * 2).min(LONGEST_DELAY);
    }
}
