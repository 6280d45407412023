use std::{
    io::{self, IsTerminal},
    sync::atomic::{AtomicU64, Ordering},
    time::SystemTime,
};

use tracing_subscriber::{EnvFilter, filter::ParseError};

/// At their more talkative levels these would print the bytes that pass through them.
const QUIET_LIBRARIES: &str =
    "h2=warn,hyper=warn,hyper_util=warn,tonic=warn,tower=warn,rustls=warn,reqwest=warn,kube=warn";

#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

/// Sends logs to standard error. `filter` is a level, or directives such as `info,mcdata_sip=debug`.
pub fn init_logs(filter: &str, format: LogFormat) -> Result<(), ParseError> {
    let filter = EnvFilter::builder().parse(format!("{QUIET_LIBRARIES},{filter}"))?;
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr);
    match format {
        LogFormat::Text => logs.with_ansi(io::stderr().is_terminal()).init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
    Ok(())
}

/// True once a second. An outage fails every request alike, and must not flood the log as well.
pub fn may_log_outage() -> bool {
    static LAST_SECOND: AtomicU64 = AtomicU64::new(0);
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    LAST_SECOND.swap(now, Ordering::Relaxed) != now
}
