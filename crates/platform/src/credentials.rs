//! What this process proves itself with to Kafka and Redis, and whom it trusts.

use std::{convert::Infallible, fmt, path::PathBuf, str::FromStr};

/// Shows nothing of itself, so that it cannot reach a log.
#[derive(Clone)]
pub struct Password(pub(crate) String);

impl FromStr for Password {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(Self(text.into()))
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

/// PEM files.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct TlsFiles {
    /// Takes the place of the system's certificate authorities.
    pub ca: Option<PathBuf>,
    pub certificate_and_key: Option<(PathBuf, PathBuf)>,
}
