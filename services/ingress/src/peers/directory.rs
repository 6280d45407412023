//! The configured peers, and a trunk to each.

use std::{collections::HashMap, sync::Arc};

use arc_swap::ArcSwap;
use mcdata_model::{Letter, UserId};
use mcdata_proto::api::{Denial, Refusal};
use mcdata_resources::{Peer, Peers};
use mcdata_sip::{Dialog, Endpoint, Flow, Hop, Request, Trunk};
use mcdata_wire::Identity;

use crate::settings::Settings;

/// One version of the configuration.
#[derive(Default)]
struct Snapshot {
    /// As policy gave it.
    text: String,
    peers: Peers,
    trunks: HashMap<Vec<Hop>, Trunk>,
}

/// Tells which peer a request is from, and which owns a user, group or alias.
pub(crate) struct PeerDirectory {
    current: ArcSwap<Snapshot>,
    endpoint: Arc<Endpoint>,
    settings: Arc<Settings>,
}

impl PeerDirectory {
    pub(crate) fn new(endpoint: &Arc<Endpoint>, settings: &Arc<Settings>) -> Self {
        Self { current: ArcSwap::default(), endpoint: endpoint.clone(), settings: settings.clone() }
    }

    /// Takes the peers as policy describes them. A trunk stays open for as long as some peer has its addresses.
    pub(crate) fn update(&self, text: &str) -> Result<(), serde_json::Error> {
        let known = self.current.load();
        if known.text != text {
            let peers = Peers::from_json(text)?;
            let trunk = |Peer { addresses, .. }: &Peer| {
                let kept = known.trunks.get(addresses).cloned();
                (addresses.clone(), kept.unwrap_or_else(|| self.endpoint.trunk(addresses.clone())))
            };
            let trunks = peers.all().iter().map(trunk).collect();
            self.current.store(Arc::new(Snapshot { text: text.into(), peers, trunks }));
        }
        Ok(())
    }

    /// Returns the PSI of the peer that a request is from. One that claims to be a peer's, and cannot be, is refused.
    pub(crate) fn identify(&self, request: &Request, flow: &Flow) -> Result<Option<Identity>, Denial> {
        let peers = &self.current.load().peers;
        if peers.all().is_empty() {
            return Ok(None);
        }
        let admits = |peer: &Peer| peer.admits(flow.id().remote.ip(), flow.certificate_names());
        if peers.all().iter().any(admits) {
            flow.vouch();
        }
        let asserted = request.addresses("P-Asserted-Identity");
        let Some(peer) = asserted.iter().find_map(|address| peers.by_psi(&address.uri.parse().ok()?)) else {
            return Ok(None);
        };
        if !admits(peer) {
            return Err(Refusal::AuthorisationFailed.because("this is not the peer's network or certificate"));
        }
        Ok(Some(peer.psi.clone()))
    }

    /// Whether the peer with this PSI is the one that `owner` picks.
    pub(crate) fn owns(&self, psi: &Identity, owner: impl Fn(&Peers) -> Option<&Peer>) -> bool {
        owner(&self.current.load().peers).is_some_and(|peer| peer.psi == *psi)
    }

    /// Returns the PSI of the peer that `owner` picks, and the trunk to it.
    pub(crate) fn trunk_to(&self, owner: impl Fn(&Peers) -> Option<&Peer>) -> Option<(Identity, Trunk)> {
        let directory = self.current.load();
        let peer = owner(&directory.peers)?;
        Some((peer.psi.clone(), directory.trunks.get(&peer.addresses)?.clone()))
    }

    /// Starts a dialog with the peer that `owner` picks. Returns `None` while that peer cannot be reached.
    pub(crate) async fn open_to(&self, owner: impl Fn(&Peers) -> Option<&Peer>) -> Option<(Flow, Dialog)> {
        let (psi, trunk) = self.trunk_to(owner)?;
        let flow = trunk.flow().await?;
        let mut dialog = Dialog::start(&self.settings.get()?.psi, psi.as_str());
        dialog.routes.extend(flow.hop().map(Hop::route));
        Some((flow, dialog))
    }
}

/// Returns the peer that a letter for `user` goes to. Everything about a peer's group goes to that peer,
/// whoever it is for.
pub(crate) fn owner_of<'a>(peers: &'a Peers, letter: &Letter, user: &UserId) -> Option<&'a Peer> {
    letter
        .group
        .as_ref()
        .and_then(|group| peers.of_group(group.as_str()))
        .or_else(|| peers.of_user(user.as_str()))
}
