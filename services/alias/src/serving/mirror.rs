//! Keeps the serving role's copy of the holders in step with the controller.

use std::{collections::BTreeSet, pin::pin, time::Duration};

use futures::StreamExt;
use mcdata_contracts::keys;
use mcdata_platform::{
    Outage, rpc,
    store::{Change, StoreError},
};
use mcdata_proto::internal::{Holders, WatchRequest, WatchResponse};
use tokio::time::sleep;
use tonic::Status;

use super::Server;

pub(super) const CHECK: &str = "alias-controller";
const RECONNECT_DELAY: Duration = Duration::from_millis(250);

/// Where a watcher is in the controller's stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Position {
    InSnapshot,
    After(u64),
}

impl Position {
    /// `None` when updates have been missed.
    fn step(self, update: &WatchResponse) -> Option<Self> {
        match (self, &update.holders) {
            (Self::InSnapshot, Some(_)) => Some(self),
            (Self::InSnapshot, None) => Some(Self::After(update.sequence)),
            (Self::After(last), _) => (update.sequence == last + 1).then_some(Self::After(update.sequence)),
        }
    }
}

impl Server {
    pub(crate) async fn follow_controller(&self) {
        loop {
            if let Err(outage) = self.watch().await {
                self.health.set(CHECK, Some(outage.to_string()));
            }
            sleep(RECONNECT_DELAY).await;
        }
    }

    /// Returns when the stream ends or has a gap, or when its process is withdrawn from the service.
    async fn watch(&self) -> Result<(), Outage> {
        let response = self.controller.clone().watch(WatchRequest {}).await?;
        let withdrawn = rpc::withdrawn(&response);
        let mut updates = pin!(response.into_inner().take_until(withdrawn));
        let mut position = Position::InSnapshot;
        while let Some(update) = updates.next().await.transpose()? {
            position = position.step(&update).ok_or_else(|| Status::data_loss("updates were missed"))?;
            match update.holders {
                Some(holders) => self.mirror(holders, None).await?,
                None => {
                    self.resynchronisations.inc();
                    self.health.set(CHECK, None);
                }
            }
        }
        Ok(())
    }

    /// Takes `news` over unless the copy is newer, and tells those who have lost the alias by it, as in a
    /// take-over. `asker` is told later, in answer to its own request.
    pub(super) async fn mirror(&self, news: Holders, asker: Option<&str>) -> Result<(), StoreError> {
        if news.revision == 0 {
            return Ok(());
        }
        let apply = |copy: Holders| {
            if copy.revision >= news.revision {
                return (Change::Keep, BTreeSet::new());
            }
            let losers = copy.holders.into_iter().filter(|holder| !news.holders.contains(holder));
            (Change::Put(news.clone(), None), losers.map(|holder| holder.user).collect())
        };
        for user in self.store.update(&keys::alias::holders(&news.alias), apply).await? {
            if asker != Some(&user) {
                self.announce(&user, "").await?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_of_other_than_one_is_a_gap() {
        let update = |sequence| WatchResponse { sequence, holders: Some(Holders::default()) };
        assert_eq!(Position::InSnapshot.step(&update(0)), Some(Position::InSnapshot));
        assert_eq!(
            Position::InSnapshot.step(&WatchResponse { sequence: 7, holders: None }),
            Some(Position::After(7))
        );
        assert_eq!(
            [8, 9, 1].map(|sequence| Position::After(7).step(&update(sequence))),
            [Some(Position::After(8)), None, None]
        );
    }
}
