//! Feeds one watcher: a snapshot, then the journal.

use std::time::Duration;

use futures::{StreamExt, stream};
use mcdata_contracts::keys;
use mcdata_platform::{
    rpc::Answers,
    store::{Store, StoreError},
};
use mcdata_proto::internal::WatchResponse;
use tokio::{sync::mpsc, time::sleep};
use tokio_util::sync::CancellationToken;
use tonic::Status;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const MAX_UNSENT: usize = 256;

type Watcher = mpsc::Sender<Result<WatchResponse, Status>>;

pub(super) fn start(store: Store, stop: CancellationToken) -> Answers<WatchResponse> {
    let (watcher, mut updates) = mpsc::channel(MAX_UNSENT);
    tokio::spawn(async move {
        tokio::select! {
            Err(error) = feed(&store, &watcher) => drop(watcher.send(Err(error.into())).await),
            () = watcher.closed() => {}
            () = stop.cancelled() => {}
        }
    });
    stream::poll_fn(move |context| updates.poll_recv(context)).boxed()
}

async fn feed(store: &Store, watcher: &Watcher) -> Result<(), StoreError> {
    // Taken first, so that a change during the snapshot is sent again rather than missed.
    let mut position = store.journal_end(&keys::alias::changes()).await?;
    let names = store.map_all(&keys::alias::controlled_names()).await?;
    send(store, watcher, names.into_iter().map(|(alias, ())| (0, alias)).collect()).await?;
    let _ = watcher.send(Ok(WatchResponse { sequence: position, holders: None })).await;
    loop {
        sleep(POLL_INTERVAL).await;
        // A journal that has been emptied counts from 1 again, which the watcher sees as a gap.
        let end = store.journal_end(&keys::alias::changes()).await?;
        if end != position {
            let changes = store
                .journal_read(&keys::alias::changes(), if end < position { 0 } else { position })
                .await?;
            position = changes.last().map_or(end, |(sequence, _)| *sequence);
            send(
                store,
                watcher,
                changes.into_iter().map(|(sequence, change)| (sequence, change.alias)).collect(),
            )
            .await?;
        }
    }
}

async fn send(store: &Store, watcher: &Watcher, aliases: Vec<(u64, String)>) -> Result<(), StoreError> {
    let records =
        store.get_many(aliases.iter().map(|(_, alias)| keys::alias::controlled(alias)).collect()).await?;
    for ((sequence, _), holders) in aliases.into_iter().zip(records) {
        let _ =
            watcher.send(Ok(WatchResponse { sequence, holders: Some(holders.unwrap_or_default()) })).await;
    }
    Ok(())
}
