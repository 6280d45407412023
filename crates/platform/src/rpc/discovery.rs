//! Spreads calls over all the addresses that a name has, and follows them as they change.
//!
//! In Kubernetes the name is that of a headless Service, which has one address for each pod that is ready.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::SocketAddr,
    sync::{Arc, Weak},
    time::Duration,
};

use futures::future::join_all;
use tokio::{
    net::TcpStream,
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

/// Keeps the channel's connections in step with what `resolve` returns, until the channel has gone. Its one
/// connection is at first to `name` itself.
pub(super) async fn follow<F, A>(
    name: Address,
    resolve: impl Fn() -> F,
    channel: Weak<Connections>,
) -> Option<()>
where
    F: Future<Output = io::Result<A>>,
    A: Iterator<Item = SocketAddr>,
{
    let (host, mut is_resolving) = (name.endpoint.uri().host()?, true);
    let first = channel.upgrade()?.current.load().first()?.clone();
    let (mut in_use, mut known) = (BTreeMap::from([(Target::Name, first)]), BTreeSet::new());
    loop {
        let lookup = async { Ok(timeout(LOOKUP_TIMEOUT, resolve()).await??.take(MAX_ADDRESSES).collect()) };
        let found: io::Result<BTreeSet<_>> = lookup.await;
        match (std::mem::replace(&mut is_resolving, found.is_ok()), &found) {
            (true, Err(error)) => {
                tracing::warn!(host, %error, ?known, "cannot resolve a service, so its last addresses stay in use")
            }
            (false, Ok(_)) => tracing::info!(host, "a service resolves again"),
            (true, Ok(_)) | (false, Err(_)) => {}
        }
        // While DNS is away, the addresses that it gave last are the best there is.
        known = found.unwrap_or(known);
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
        let next: BTreeMap<_, _> = wanted.into_iter().filter_map(keep_or_connect).collect();
        channel.upgrade()?.current.store(Arc::new(next.values().cloned().collect()));
        // This comes second, so that a stream which is opened again cannot land on the same process.
        std::mem::replace(&mut in_use, next).values().for_each(|dropped| dropped.withdrawn.cancel());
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

#[cfg(test)]
mod tests;
