//! Access tokens (TS 33.180 annex B), and the identity server's keys that verify them.

mod key;
#[cfg(test)]
mod shapes;
mod verify;

use std::{io, path::PathBuf, str::FromStr, time::Duration};

use arc_swap::ArcSwap;
use mcdata_platform::{health::Health, telemetry::may_log_outage};
use mcdata_proto::Timestamp;
use tokio::{
    sync::{Mutex, OnceCell},
    time::{Instant, sleep, sleep_until},
};
use verify::KeySet;
pub(crate) use verify::{Claims, Role, TokenError};

const CHECK: &str = "token-keys";
const FETCH_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const MAX_JWKS_BYTES: usize = 1 << 20;

#[derive(Debug, Clone)]
pub enum KeySource {
    File(PathBuf),
    Url(reqwest::Url),
    /// The JWKS itself.
    Fixed(String),
}

impl FromStr for KeySource {
    type Err = <reqwest::Url as FromStr>::Err;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_url = text.starts_with("https://") || text.starts_with("http://");
        if is_url { text.parse().map(Self::Url) } else { Ok(Self::File(text.into())) }
    }
}

impl KeySource {
    /// The least and the most time between two fetches.
    fn intervals(&self) -> (Duration, Duration) {
        match self {
            Self::Url(_) => (Duration::from_secs(1), Duration::from_secs(60)),
            Self::File(_) | Self::Fixed(_) => (Duration::from_millis(50), Duration::from_secs(1)),
        }
    }
}

#[derive(Debug, Clone)]
pub struct TokenConfig {
    pub keys: KeySource,
    pub issuer: Option<String>,
    pub audience: Option<String>,
}

#[derive(Debug, thiserror::Error)]
enum FetchError {
    #[error("cannot read the JWKS file: {0}")]
    File(#[from] io::Error),
    #[error("cannot fetch the JWKS: {0}")]
    Http(#[from] reqwest::Error),
    #[error("the JWKS is larger than {MAX_JWKS_BYTES} bytes")]
    TooLarge,
    #[error("the JWKS is not JSON with a list of keys, one of them for RS256 or ES256")]
    Unusable,
}

pub(crate) struct Verifier {
    config: TokenConfig,
    keys: ArcSwap<KeySet>,
    last_fetch: Mutex<Option<Instant>>,
    http: OnceCell<reqwest::Client>,
    health: Health,
}

impl Verifier {
    pub(crate) fn new(config: TokenConfig, health: &Health) -> Self {
        health.set_starting(CHECK);
        Self {
            config,
            keys: ArcSwap::default(),
            last_fetch: Mutex::default(),
            http: OnceCell::new(),
            health: health.clone(),
        }
    }

    pub(crate) fn has_keys(&self) -> bool {
        !self.keys.load().is_empty()
    }

    pub(crate) async fn verify(&self, token: &str, role: Role) -> Result<Claims, TokenError> {
        let attempt = || self.keys.load().verify(token, role, &self.config, Timestamp::now());
        match attempt() {
            // The identity server may have just changed its key.
            Err(TokenError::Signature) => {
                self.refresh().await;
                attempt()
            }
            outcome => outcome,
        }
    }

    /// Also notices a key that has been withdrawn, which no token would prompt.
    pub(crate) async fn keep_fresh(&self) {
        loop {
            self.refresh().await;
            sleep(if self.has_keys() { self.config.keys.intervals().1 } else { RETRY_INTERVAL }).await;
        }
    }

    /// Callers that wait together share one fetch, so forged tokens cannot hammer the identity server.
    async fn refresh(&self) {
        let asked_at = Instant::now();
        let mut last_fetch = self.last_fetch.lock().await;
        match *last_fetch {
            Some(at) if at >= asked_at => return,
            Some(at) => sleep_until(at + self.config.keys.intervals().0).await,
            None => {}
        }
        *last_fetch = Some(Instant::now());
        match self.fetch().await {
            Ok(keys) => {
                self.keys.store(keys.into());
                self.health.set(CHECK, None);
            }
            Err(error) if !self.has_keys() => self.health.set(CHECK, Some(error.to_string())),
            Err(error) if may_log_outage() => tracing::warn!(%error, "keeping the last good token keys"),
            Err(_) => {}
        }
    }

    async fn fetch(&self) -> Result<KeySet, FetchError> {
        let json = match &self.config.keys {
            KeySource::Fixed(json) => json.clone().into_bytes(),
            KeySource::File(path) => tokio::fs::read(path).await?,
            KeySource::Url(url) => self.download(url).await?,
        };
        KeySet::parse(&json).ok_or(FetchError::Unusable)
    }

    async fn download(&self, url: &reqwest::Url) -> Result<Vec<u8>, FetchError> {
        let client = self
            .http
            .get_or_try_init(async || reqwest::Client::builder().timeout(FETCH_TIMEOUT).build())
            .await?;
        let mut response = client.get(url.clone()).send().await?.error_for_status()?;
        let mut json = Vec::new();
        while let Some(chunk) = response.chunk().await? {
            json.extend_from_slice(&chunk);
            if json.len() > MAX_JWKS_BYTES {
                return Err(FetchError::TooLarge);
            }
        }
        Ok(json)
    }
}
