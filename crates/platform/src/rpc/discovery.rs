//! Spreads calls over all the addresses that a name has, and follows them as they change.
//!
//! In Kubernetes the name is that of a headless Service, which has one address for each pod that is ready.

use std::{collections::BTreeSet, net::SocketAddr, time::Duration};

use futures::future::join_all;
use tokio::{
    net::{TcpStream, lookup_host},
    sync::mpsc,
    time::{sleep, timeout},
};
use tonic::transport::{Channel, Endpoint, channel::Change};

use super::{CONNECT_TIMEOUT, tuned};

const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);
/// Addresses of one name beyond this are not used.
const MAX_ADDRESSES: usize = 256;

/// One connection of a channel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Target {
    /// The name itself, while no address is known to work: with no target at all, a call would wait for ever.
    Name,
    Address(SocketAddr),
}

pub(super) fn balanced(name: Endpoint, host: String, port: u16) -> Channel {
    let (channel, changes) = Channel::balance_channel(2 * MAX_ADDRESSES);
    tokio::spawn(async move {
        tokio::select! {
            () = changes.closed() => {}
            _ = follow(&name, &host, port, &changes) => {}
        }
    });
    channel
}

async fn follow(
    name: &Endpoint,
    host: &str,
    port: u16,
    changes: &mpsc::Sender<Change<Target, Endpoint>>,
) -> Option<()> {
    changes.send(Change::Insert(Target::Name, name.clone())).await.ok()?;
    let (mut in_use, mut known) = (BTreeSet::from([Target::Name]), BTreeSet::new());
    loop {
        // While DNS is away, the addresses that it gave last are the best there is.
        if let Ok(Ok(found)) = timeout(LOOKUP_TIMEOUT, lookup_host((host, port))).await {
            known = found.take(MAX_ADDRESSES).collect();
        }
        let wanted = targets(&known).await;
        for target in wanted.difference(&in_use) {
            let endpoint = match target {
                Target::Name => Some(name.clone()),
                Target::Address(address) => {
                    Endpoint::from_shared(format!("http://{address}")).ok().map(tuned)
                }
            };
            if let Some(endpoint) = endpoint {
                changes.send(Change::Insert(*target, endpoint)).await.ok()?;
            }
        }
        for target in in_use.difference(&wanted) {
            changes.send(Change::Remove(*target)).await.ok()?;
        }
        if wanted != in_use {
            tracing::debug!(host, targets = ?wanted, "the addresses of a service have changed");
        }
        in_use = wanted;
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
