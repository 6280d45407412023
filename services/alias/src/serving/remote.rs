//! Aliases that a peer controls (TS 24.282 22.2.2.2.6 to 22.2.2.2.8). Ingress speaks the SIP.

use std::{collections::HashMap, sync::Arc, time::Duration};

use mcdata_contracts::keys;
use mcdata_platform::Outage;
use mcdata_proto::{
    PEER_LOG_ON, Timestamp,
    internal::{DescribeRequest, HoldResponse, Holder, Holders, PublishRequest, publish_request::Subject},
};
use mcdata_resources::Peers;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use super::Server;

/// How soon a change to the Peer resources is followed.
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);
const RESUBSCRIBE_DELAY: Duration = Duration::from_millis(500);
const FIRST_NOTIFICATION_TIMEOUT: Duration = Duration::from_secs(5);
const FETCH_TIMEOUT: Duration = Duration::from_secs(2);

impl Server {
    pub(super) async fn peers(&self) -> Result<Peers, Status> {
        let description = self.policy.client().describe(DescribeRequest {}).await?.into_inner();
        Peers::from_json(&description.peers).map_err(|error| Status::internal(error.to_string()))
    }

    /// Keeps one subscription for each alias of each peer. While a peer is away, the last copy stays in use.
    pub(crate) async fn follow_peers(self: Arc<Self>) {
        let mut following = HashMap::new();
        loop {
            if let Ok(peers) = self.peers().await.map(Arc::new) {
                let mut before = std::mem::take(&mut following);
                for alias in peers.all().iter().flat_map(|peer| &peer.aliases) {
                    let start = || tokio::spawn(self.clone().follow_alias(alias.to_string(), peers.clone()));
                    let task = before.remove(alias).unwrap_or_else(|| AbortOnDropHandle::new(start()));
                    following.insert(alias.clone(), task);
                }
            }
            sleep(REVIEW_INTERVAL).await;
        }
    }

    async fn follow_alias(self: Arc<Self>, alias: String, peers: Arc<Peers>) {
        let follow = async || {
            let mut updates = self.ingress.watch_alias(&alias).await?;
            let first = timeout(FIRST_NOTIFICATION_TIMEOUT, updates.message()).await;
            let mut next = first.map_err(|_| Status::deadline_exceeded("no notification came"))??;
            self.resynchronisations.inc_by(next.is_some().into());
            while let Some(update) = next {
                let (copy, forgotten) = self.translate(&alias, update.holders, &peers).await?;
                self.mirror(copy, None).await?;
                for holder in forgotten {
                    self.release_if_unwanted(&alias, &holder).await?;
                }
                next = updates.message().await?;
            }
            Ok::<_, Outage>(())
        };
        loop {
            if let Err(outage) = follow().await {
                tracing::debug!(%outage, alias, "cannot follow a peer's alias");
            }
            sleep(RESUBSCRIBE_DELAY).await;
        }
    }

    /// The peer knows our users' clients, but not their log-ons. Also gives those of our users that the peer
    /// counts as holders, though they no longer want the alias.
    async fn translate(
        &self,
        alias: &str,
        told: Vec<Holder>,
        peers: &Peers,
    ) -> Result<(Holders, Vec<Holder>), Outage> {
        let (mut holders, mut forgotten) = (Vec::new(), Vec::new());
        for holder in told {
            match self.log_on_wanting(alias, &holder).await? {
                Some(log_on) => holders.push(Holder { log_on, ..holder }),
                None if peers.is_in_own_domain(&holder.user) && peers.of_user(&holder.user).is_none() => {
                    forgotten.push(holder)
                }
                None => holders.push(Holder { log_on: PEER_LOG_ON, ..holder }),
            }
        }
        let known = self.store.read(&keys::alias::holders(alias)).await?.revision;
        Ok((Holders { alias: alias.into(), revision: Timestamp::now().0.max(known + 1), holders }, forgotten))
    }

    async fn log_on_wanting(&self, alias: &str, holder: &Holder) -> Result<Option<u64>, Outage> {
        let wishes = self.store.read(&keys::alias::wishes(&holder.user)).await?.clients;
        let own = wishes.iter().rev().find(|wishes| {
            (holder.client.is_empty() || wishes.client == holder.client)
                && wishes.entries.iter().any(|id| id == alias)
        });
        Ok(own.map(|wishes| wishes.log_on))
    }

    async fn release_if_unwanted(&self, alias: &str, holder: &Holder) -> Result<(), Outage> {
        let turn = self.changing.enter(holder.user.clone());
        turn.wait().await;
        if self.log_on_wanting(alias, holder).await?.is_none() {
            self.ingress.publish(wish(alias, holder, false, false)).await?;
        }
        Ok(())
    }

    /// The answer has the holders as they are afterwards, unless the peer has refused.
    pub(super) async fn hold_at_peer(
        &self,
        alias: &str,
        holder: &Holder,
        take_over: bool,
        peers: &Peers,
    ) -> Result<HoldResponse, Outage> {
        let copy = self.store.read(&keys::alias::holders(alias)).await?;
        // So that a client can keep what it has, and change the rest, while the peer is away.
        if copy.holders.contains(holder) {
            return Ok(HoldResponse { holders: Some(copy), take_over_possible: false });
        }
        let answer = self.ingress.publish(wish(alias, holder, true, take_over)).await?;
        if answer.refused {
            return Ok(HoldResponse { holders: None, take_over_possible: answer.take_over_possible });
        }
        let fetch = async { self.ingress.watch_alias(alias).await?.message().await };
        let update = timeout(FETCH_TIMEOUT, fetch).await.unwrap_or(Ok(None))?;
        let update = update.ok_or_else(|| Status::unavailable("the peer did not say who holds the alias"))?;
        let (holders, _) = self.translate(alias, update.holders, peers).await?;
        Ok(HoldResponse { holders: Some(holders), take_over_possible: false })
    }

    /// It counts here at once. A peer that is away is told when its next notification shows the holder.
    pub(super) async fn release_at_peer(
        &self,
        alias: &str,
        holder: &Holder,
        peers: &Peers,
    ) -> Result<Holders, Outage> {
        let mut copy = self.store.read(&keys::alias::holders(alias)).await?;
        let told = self.ingress.publish(wish(alias, holder, false, false)).await;
        if told.is_err() && !peers.is_in_own_domain(&holder.user) {
            told?;
        }
        copy.holders.retain(|known| known != holder);
        Ok(Holders { alias: alias.into(), revision: Timestamp::now().0.max(copy.revision + 1), ..copy })
    }
}

fn wish(alias: &str, holder: &Holder, wanted: bool, take_over: bool) -> PublishRequest {
    let (user, client) = (holder.user.clone(), holder.client.clone());
    PublishRequest { subject: Some(Subject::Alias(alias.into())), user, client, wanted, take_over }
}
