//! Spreads calls over all the addresses that a name has, and follows them as they change.
//!
//! In Kubernetes the name is that of a headless Service, which has one address for each pod that is ready.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    sync::{Arc, Weak},
    time::Duration,
};

use futures::future::join_all;
use tokio::{
    net::{TcpStream, lookup_host},
    time::{sleep, timeout},
};

use super::{Address, CONNECT_TIMEOUT, channel::Connections};

const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);
/// Addresses of one name beyond this are not used.
const MAX_ADDRESSES: usize = 256;

/// One connection of a channel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Target {
    /// The name itself, while no address is known to work.
    Name,
    Address(SocketAddr),
}

/// Ends when the channel has gone. Its one connection is at first to `name` itself.
pub(super) async fn follow(name: Address, host: String, port: u16, channel: Weak<Connections>) -> Option<()> {
    let first = channel.upgrade()?.current.load().first()?.clone();
    let (mut in_use, mut known) = (BTreeMap::from([(Target::Name, first)]), BTreeSet::new());
    loop {
        // While DNS is away, the addresses that it gave last are the best there is.
        if let Ok(Ok(found)) = timeout(LOOKUP_TIMEOUT, lookup_host((host.as_str(), port))).await {
            known = found.take(MAX_ADDRESSES).collect();
        }
        let wanted = targets(&known).await;
        if !wanted.iter().eq(in_use.keys()) {
            tracing::debug!(host, targets = ?wanted, "the addresses of a service have changed");
        }
        let keep_or_connect = |target: Target| {
            let connection = in_use.remove(&target).or_else(|| match target {
                Target::Name => Some(name.connection()),
                Target::Address(address) => Some(name.sibling(&address.to_string()).ok()?.connection()),
            });
            Some((target, connection?))
        };
        in_use = wanted.into_iter().filter_map(keep_or_connect).collect();
        channel.upgrade()?.current.store(Arc::new(in_use.values().cloned().collect()));
        sleep(REFRESH_INTERVAL).await;
    }
}

/// Those that take a connection: DNS goes on naming a dead pod until its caches expire.
async fn targets(addresses: &BTreeSet<SocketAddr>) -> BTreeSet<Target> {
    let try_one = async |address: SocketAddr| {
        timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await.ok()?.ok()?;
        Some(Target::Address(address))
    };
    let live: BTreeSet<_> =
        join_all(addresses.iter().copied().map(try_one)).await.into_iter().flatten().collect();
    if live.is_empty() { BTreeSet::from([Target::Name]) } else { live }
}
