//! Credentials that follow their files.

use std::{
    fs,
    path::PathBuf,
    sync::{Arc, Weak},
    time::Duration,
};

use arc_swap::ArcSwap;
use tokio::{task::spawn_blocking, time::sleep};

use crate::{Credentials, Pem, TlsError, credentials::Configs};

/// Contents are compared, not times, since Kubernetes replaces a mounted Secret by moving a link.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// All in PEM.
#[derive(Debug, Clone, Default)]
pub struct Files {
    /// A certificate chain, and its private key.
    pub identity: Option<(PathBuf, PathBuf)>,
    pub authorities: Option<PathBuf>,
}

impl Files {
    pub fn load(&self) -> Result<Credentials, TlsError> {
        Credentials::from_pem(&self.read()?)
    }

    /// Loads them, and again after each change for as long as the credentials are held. A set that cannot be
    /// used leaves the last good one in force.
    pub fn watch(self) -> Result<Credentials, TlsError> {
        let pem = self.read()?;
        let credentials = Credentials::from_pem(&pem)?;
        tokio::spawn(self.follow(pem, Arc::downgrade(&credentials.0)));
        Ok(credentials)
    }

    fn read(&self) -> Result<Pem, TlsError> {
        let read =
            |file: &PathBuf| fs::read(file).map_err(|cause| TlsError::Read { file: file.clone(), cause });
        let identity = match &self.identity {
            Some((chain, key)) => Some((read(chain)?, read(key)?)),
            None => None,
        };
        Ok(Pem { identity, authorities: self.authorities.as_ref().map(read).transpose()? })
    }

    async fn follow(self, first: Pem, in_force: Weak<ArcSwap<Configs>>) {
        let mut seen = Some(first);
        loop {
            sleep(POLL_INTERVAL).await;
            let files = self.clone();
            let (Ok(latest), Some(in_force)) =
                (spawn_blocking(move || files.read()).await, in_force.upgrade())
            else {
                return;
            };
            if latest.as_ref().ok() == seen.as_ref() {
                continue;
            }
            seen = latest.as_ref().ok().cloned();
            match latest.and_then(|pem| Configs::from_pem(&pem)) {
                Ok(configs) => {
                    in_force.store(Arc::new(configs));
                    tracing::info!(files = ?self, "certificates reloaded");
                }
                Err(error) => tracing::warn!(files = ?self, %error, "keeping the last good certificates"),
            }
        }
    }
}
