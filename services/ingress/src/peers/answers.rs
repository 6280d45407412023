//! How a peer's refusal gets back to the sender.
//!
//! A letter for a peer goes by the bus like any other, which keeps it in order and safe. Whichever process hands it
//! to the peer leaves the answer in the store, where the sender's process looks for it.

use std::{sync::Arc, time::Duration};

use mcdata_contracts::keys;
use mcdata_model::{Letter, UserId};
use mcdata_platform::store::Store;
use mcdata_proto::{api::Denial, internal::PeerAnswer};
use tokio::time::{sleep, timeout};

use super::directory::{PeerDirectory, owner_of};

/// How long a sender is kept waiting for a peer's answer, before it is told that its message is accepted.
const ANSWER_WAIT: Duration = Duration::from_secs(2);
const ANSWER_LIFETIME: Duration = Duration::from_secs(10);
const LONGEST_POLL: Duration = Duration::from_millis(50);

/// Peers' recent answers to letters, in the store.
pub(crate) struct PeerAnswers {
    store: Store,
    peers: Arc<PeerDirectory>,
}

impl PeerAnswers {
    pub(crate) fn new(store: &Store, peers: &Arc<PeerDirectory>) -> Self {
        Self { store: store.clone(), peers: peers.clone() }
    }

    /// Records the answer to a letter. If that fails, the sender is told after its wait that the message is
    /// accepted, which it is.
    pub(crate) async fn record(&self, letter: &Letter, denial: Option<Denial>) {
        let _ = self
            .store
            .put(&keys::ingress::peer_answer(letter), &PeerAnswer { denial }, ANSWER_LIFETIME)
            .await;
    }

    /// Waits briefly for the answer to a letter. Only a refusal is an error.
    pub(crate) async fn wait_for(&self, letter: &Letter, user: &UserId) -> Result<(), Denial> {
        let route = self.peers.trunk_to(|peers| owner_of(peers, letter, user));
        if letter.media_plane().is_some() || route.is_none_or(|(_, trunk)| trunk.current(None).is_none()) {
            return Ok(());
        }
        let (key, mut pause) = (keys::ingress::peer_answer(letter), Duration::from_millis(4));
        let poll = async {
            loop {
                sleep(pause).await;
                pause = (pause * 3 / 2).min(LONGEST_POLL);
                if let Ok(Some(answer)) = self.store.get(&key).await {
                    return answer.denial;
                }
            }
        };
        timeout(ANSWER_WAIT, poll).await.ok().flatten().map_or(Ok(()), Err)
    }
}
