//! The way to Redis: one server, the primary that Sentinel names, or a cluster.

use std::{fs, path::Path, sync::Arc, time::Duration};

use redis::{
    Client, ClientTlsConfig, Cmd, ConnectionAddr, ConnectionInfo, ErrorKind, FromRedisValue,
    IntoConnectionInfo, Pipeline, RedisError, RedisResult, ScriptInvocation, TlsCertificates, TlsMode, Value,
    aio::{ConnectionManager, ConnectionManagerConfig},
    cluster::{ClusterClient, ClusterConfig},
    cluster_async::ClusterConnection,
    sentinel::{SentinelClient, SentinelClientBuilder, SentinelServerType},
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::redis_barrier::Barrier;
use crate::credentials::{Password, TlsFiles};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(4);
/// A planned failover leaves the old primary taking writes for a while, so no error would prompt a look.
const SENTINEL_INTERVAL: Duration = Duration::from_millis(500);
/// Enough to pass over Sentinels that do not answer.
const SENTINEL_TIMEOUT: Duration = Duration::from_secs(8);
/// Enough to follow a slot that has moved. Longer faults are for callers to retry.
const CLUSTER_RETRIES: u32 = 4;
const LONGEST_CLUSTER_WAIT_MILLIS: u64 = 100;

#[derive(Clone, Default)]
pub struct RedisConfig {
    /// `redis://` or `rediss://`. For Sentinel and Cluster, one or more with commas between them.
    pub url: String,
    pub topology: Topology,
    /// These two take the place of those in the URL.
    pub username: Option<String>,
    pub password: Option<Password>,
    pub tls: TlsFiles,
    /// With Sentinel, how many replicas [`Store::replicated`](super::Store::replicated) waits for.
    pub replicas: u8,
}

#[derive(Debug, Clone, Default)]
pub enum Topology {
    #[default]
    Standalone,
    /// The URLs are those of the Sentinels, and the password here is theirs.
    Sentinel {
        primary: String,
        password: Option<Password>,
    },
    Cluster,
}

/// The connections to one server, for as long as the Sentinels name it as the primary.
pub(super) struct Epoch {
    number: u64,
    commands: ConnectionManager,
    barrier: Barrier,
}

impl Epoch {
    fn begin(number: u64, client: Client) -> RedisResult<Arc<Self>> {
        Ok(Arc::new(Self {
            number,
            commands: manage(client.clone())?,
            barrier: Barrier::new(manage(client)?),
        }))
    }
}

/// `None` until the Sentinels have first been asked.
type Primary = Option<RedisResult<Arc<Epoch>>>;

pub(super) enum Link {
    Standalone(ConnectionManager),
    Sentinel(watch::Receiver<Primary>),
    Cluster(ClusterConnection),
}

impl Link {
    pub(super) fn new(config: &RedisConfig) -> RedisResult<Self> {
        let first = config.server(config.urls().next().unwrap_or_default())?;
        let servers = config.urls().map(|url| config.server(url)).collect::<RedisResult<Vec<_>>>()?;
        if servers.iter().any(|server| uses_tls(server) != uses_tls(&first)) {
            return Err(invalid("either all URLs are rediss://, or none"));
        }
        let certificates = certificates(&config.tls)?;
        if certificates.is_some() && !uses_tls(&first) {
            return Err(invalid("certificates need a rediss:// URL"));
        }
        Ok(match &config.topology {
            Topology::Standalone => Self::Standalone(manage(match certificates {
                Some(certificates) => Client::build_with_tls(first, certificates)?,
                None => Client::open(first)?,
            })?),
            Topology::Sentinel { primary, password } => {
                let addresses = servers.iter().map(|server| server.addr().clone());
                let builder = SentinelClientBuilder::new(addresses, primary, SentinelServerType::Master)?;
                let sentinels = sentinels(builder, &first, password.as_ref(), certificates)?;
                let (sender, primary) = watch::channel(None);
                tokio::spawn(follow_primary(sentinels, sender));
                Self::Sentinel(primary)
            }
            Topology::Cluster => {
                let mut builder = ClusterClient::builder(servers)
                    .connection_timeout(CONNECT_TIMEOUT)
                    .response_timeout(RESPONSE_TIMEOUT)
                    .retries(CLUSTER_RETRIES)
                    .min_retry_wait(1)
                    .max_retry_wait(LONGEST_CLUSTER_WAIT_MILLIS);
                if let Some(certificates) = certificates {
                    builder = builder.certs(certificates);
                }
                Self::Cluster(builder.build()?.get_pending_async_connection_with_config(ClusterConfig::new()))
            }
        })
    }

    pub(super) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Standalone(server) => command.query_async(&mut server.clone()).await,
            Self::Sentinel(primary) => {
                command.query_async(&mut current(primary).await?.commands.clone()).await
            }
            Self::Cluster(cluster) => command.query_async(&mut cluster.clone()).await,
        }
    }

    pub(super) async fn query_each(&self, pipeline: &Pipeline) -> RedisResult<Vec<Value>> {
        match self {
            Self::Standalone(server) => pipeline.query_async(&mut server.clone()).await,
            Self::Sentinel(primary) => {
                pipeline.query_async(&mut current(primary).await?.commands.clone()).await
            }
            Self::Cluster(cluster) => pipeline.query_async(&mut cluster.clone()).await,
        }
    }

    pub(super) async fn invoke<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> RedisResult<T> {
        match self {
            Self::Standalone(server) => script.invoke_async(&mut server.clone()).await,
            Self::Sentinel(primary) => {
                script.invoke_async(&mut current(primary).await?.commands.clone()).await
            }
            Self::Cluster(cluster) => script.invoke_async(&mut cluster.clone()).await,
        }
    }

    /// Changes whenever the Sentinels name another primary.
    pub(super) async fn epoch(&self) -> RedisResult<u64> {
        let Self::Sentinel(primary) = self else { return Err(needs_sentinel()) };
        Ok(current(primary).await?.number)
    }

    /// Succeeds once replicas have everything that was written since `epoch` was read.
    pub(super) async fn await_replicas(&self, epoch: u64, key: &str, replicas: u8) -> RedisResult<()> {
        let Self::Sentinel(primary) = self else { return Err(needs_sentinel()) };
        let current = current(primary).await?;
        if current.number != epoch {
            return Err((ErrorKind::Io, "the primary changed during a write").into());
        }
        current.barrier.pass(key, replicas).await
    }
}

impl RedisConfig {
    /// A lone URL is never split, since its password may have a comma.
    fn urls(&self) -> impl Iterator<Item = &str> {
        let most = if matches!(self.topology, Topology::Standalone) { 1 } else { usize::MAX };
        self.url.splitn(most, ',')
    }

    fn server(&self, url: &str) -> RedisResult<ConnectionInfo> {
        let server = url.into_connection_info()?;
        let mut settings = server.redis_settings().clone();
        if let Some(username) = &self.username {
            settings = settings.set_username(username);
        }
        if let Some(Password(password)) = &self.password {
            settings = settings.set_password(password);
        }
        Ok(server.set_redis_settings(settings))
    }
}

fn invalid(reason: &'static str) -> RedisError {
    (ErrorKind::InvalidClientConfig, reason).into()
}

fn needs_sentinel() -> RedisError {
    invalid("waiting for replicas needs Sentinel")
}

fn uses_tls(server: &ConnectionInfo) -> bool {
    matches!(server.addr(), ConnectionAddr::TcpTls { .. })
}

fn certificates(files: &TlsFiles) -> RedisResult<Option<TlsCertificates>> {
    let read = |path: &Path| {
        fs::read(path).map_err(|error| {
            let detail = format!("{}: {error}", path.display());
            RedisError::from((ErrorKind::InvalidClientConfig, "cannot read a PEM file", detail))
        })
    };
    let client_tls = match &files.certificate_and_key {
        Some((certificate, key)) => {
            Some(ClientTlsConfig { client_cert: read(certificate)?, client_key: read(key)? })
        }
        None => None,
    };
    let root_cert = files.ca.as_deref().map(read).transpose()?;
    Ok((*files != TlsFiles::default()).then_some(TlsCertificates { client_tls, root_cert }))
}

/// Callers do the retrying. Each new connection looks the host name up again.
fn manage(client: Client) -> RedisResult<ConnectionManager> {
    let config = ConnectionManagerConfig::new()
        .set_number_of_retries(0)
        .set_connection_timeout(Some(CONNECT_TIMEOUT))
        .set_response_timeout(Some(RESPONSE_TIMEOUT));
    ConnectionManager::new_lazy_with_config(client, config)
}

/// The primary is reached as `model` says: with its user, password and database, and TLS if it has that.
fn sentinels(
    mut builder: SentinelClientBuilder,
    model: &ConnectionInfo,
    sentinel_password: Option<&Password>,
    certificates: Option<TlsCertificates>,
) -> RedisResult<SentinelClient> {
    let settings = model.redis_settings();
    builder = builder.set_client_to_redis_db(settings.db());
    if let Some(username) = settings.username() {
        builder = builder.set_client_to_redis_username(username);
    }
    if let Some(password) = settings.password() {
        builder = builder.set_client_to_redis_password(password);
    }
    if let Some(Password(password)) = sentinel_password {
        builder = builder.set_client_to_sentinel_password(password);
    }
    if uses_tls(model) {
        builder = builder
            .set_client_to_redis_tls_mode(TlsMode::Secure)
            .set_client_to_sentinel_tls_mode(TlsMode::Secure);
    }
    if let Some(certificates) = certificates {
        builder = builder
            .set_client_to_redis_certificates(certificates.clone())
            .set_client_to_sentinel_certificates(certificates);
    }
    builder.build()
}

/// While no Sentinel answers, the primary that was named last stays in use.
async fn follow_primary(mut sentinels: SentinelClient, primary: watch::Sender<Primary>) {
    let (mut in_use, mut epochs) = (None, 0);
    while !primary.is_closed() {
        let named = timeout(SENTINEL_TIMEOUT, sentinels.async_get_client()).await;
        match named.unwrap_or_else(|_| Err(no_primary())) {
            Ok(client) if in_use.as_ref() != Some(client.get_connection_info().addr()) => {
                let address = client.get_connection_info().addr().clone();
                tracing::info!(%address, "Sentinel has named the Redis primary");
                in_use = Some(address);
                epochs += 1;
                primary.send_replace(Some(Epoch::begin(epochs, client)));
            }
            Err(error) if in_use.is_none() => drop(primary.send_replace(Some(Err(error)))),
            _ => {}
        }
        sleep(SENTINEL_INTERVAL).await;
    }
}

async fn current(primary: &watch::Receiver<Primary>) -> RedisResult<Arc<Epoch>> {
    let mut primary = primary.clone();
    let _ = timeout(RESPONSE_TIMEOUT, primary.wait_for(Option::is_some)).await;
    primary.borrow().clone().unwrap_or_else(|| Err(no_primary()))
}

fn no_primary() -> RedisError {
    (ErrorKind::Io, "no Sentinel has named a primary in time").into()
}
