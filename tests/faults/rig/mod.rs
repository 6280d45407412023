//! A whole system with its own Kafka and Redis, on a loopback network of its own.

mod kafka;
mod process;
mod radio;
mod redis;
mod relay;
mod services;

use std::{fs, net::Ipv4Addr, path::PathBuf, time::Duration};

use kafka::Kafka;
use mcdata_proto::nonce;
use process::Process;
pub(crate) use radio::{Radio, Weather};
use relay::Relay;
pub(crate) use services::Service;
use services::Services;
use tokio::time::{sleep, timeout};

use self::redis::Redis;
pub(crate) use self::redis::Topology;

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_mcdata");
const NAMESPACE: &str = "faults";
/// Long enough that only a fault runs it out, however busy the machine is.
pub(crate) const PATIENCE: Duration = Duration::from_secs(180);

pub(crate) async fn within(limit: Duration, mut holds: impl AsyncFnMut() -> bool) -> bool {
    let wait = async {
        while !holds().await {
            sleep(Duration::from_millis(100)).await;
        }
    };
    timeout(limit, wait).await.is_ok()
}

pub(crate) async fn until(what: &str, holds: impl AsyncFnMut() -> bool) {
    assert!(within(PATIENCE, holds).await, "waited in vain for {what}");
}

/// The folder has every server's data and log, and is kept if the test fails.
struct Site {
    folder: PathBuf,
    network: [u8; 2],
}

impl Site {
    fn host(&self, number: u8) -> Ipv4Addr {
        Ipv4Addr::new(127, self.network[0], self.network[1], number)
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The logs are in {}", self.folder.display());
        } else {
            let _ = fs::remove_dir_all(&self.folder);
        }
    }
}

pub(crate) struct Rig {
    pub(crate) services: Services,
    pub(crate) kafka: Kafka,
    pub(crate) redis: Redis,
    /// Last, so that the servers have ended when their folder is removed.
    _site: Site,
}

impl Rig {
    pub(crate) async fn start(topology: Topology, binary: &str, resources: &str, jwks: &str) -> Self {
        let [a, b, ..] = nonce().to_be_bytes();
        let folder = tempfile::Builder::new().prefix("mcdata-faults-").tempdir().unwrap().keep();
        let site = Site { folder, network: [a.clamp(1, 254), b] };
        let redis = Redis::start(&site, topology).await;
        let kafka = Kafka::start(&site).await;
        let backends = format!("--kafka {} {}", kafka.config.brokers, redis.flags());
        Self {
            services: Services::start(&site, binary, &backends, resources, jwks).await,
            kafka,
            redis,
            _site: site,
        }
    }
}
