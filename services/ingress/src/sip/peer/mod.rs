//! Other MCData servers: who they are, and the way to each.
//!
//! To the other services, a peer's user has one client, [`mcdata_proto::PEER`], which any ingress process can reach.

mod alias_client;
mod alias_server;
mod inbound;
mod outbound;

use std::{collections::HashMap, sync::Arc};

use arc_swap::ArcSwap;
pub(super) use inbound::{Speaker, adapt};
use mcdata_proto::api::{Denial, Refusal};
use mcdata_resources::{Peer, Peers};
use mcdata_sip::{Dialog, Endpoint, Flow, Hop, Request, Trunk};
use mcdata_wire::Identity;

use crate::Ingress;

#[derive(Default)]
struct Directory {
    /// As policy gave it.
    text: String,
    peers: Peers,
    trunks: HashMap<Vec<Hop>, Trunk>,
}

#[derive(Default)]
pub(super) struct Neighbours {
    directory: ArcSwap<Directory>,
    watched: alias_client::Watched,
    watchers: alias_server::Watchers,
}

impl Neighbours {
    /// A trunk stays open for as long as some peer has its addresses.
    pub(super) fn update(&self, text: &str, endpoint: &Endpoint) -> Result<(), serde_json::Error> {
        let known = self.directory.load();
        if known.text != text {
            let peers = Peers::from_json(text)?;
            let trunk = |Peer { addresses, .. }: &Peer| {
                let kept = known.trunks.get(addresses).cloned();
                (addresses.clone(), kept.unwrap_or_else(|| endpoint.trunk(addresses.clone())))
            };
            let trunks = peers.all().iter().map(trunk).collect();
            self.directory.store(Arc::new(Directory { text: text.into(), peers, trunks }));
        }
        Ok(())
    }

    /// The PSI of the peer that a request is from. One that claims to be a peer's, and cannot be, is refused.
    pub(super) fn identify(&self, request: &Request, flow: &Flow) -> Result<Option<Identity>, Denial> {
        let peers = &self.directory.load().peers;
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

    fn owns(&self, psi: &Identity, owner: impl Fn(&Peers) -> Option<&Peer>) -> bool {
        owner(&self.directory.load().peers).is_some_and(|peer| peer.psi == *psi)
    }

    /// The PSI of the peer that `owner` picks, and the way to it.
    fn way_to(&self, owner: impl Fn(&Peers) -> Option<&Peer>) -> Option<(Identity, Trunk)> {
        let directory = self.directory.load();
        let peer = owner(&directory.peers)?;
        Some((peer.psi.clone(), directory.trunks.get(&peer.addresses)?.clone()))
    }
}

impl Ingress {
    /// `None` while the peer that `owner` picks cannot be reached.
    async fn open_to(&self, owner: impl Fn(&Peers) -> Option<&Peer>) -> Option<(Flow, Dialog)> {
        let (psi, trunk) = self.sip.neighbours.way_to(owner)?;
        let flow = trunk.flow().await?;
        let mut dialog = Dialog::start(&self.identity.load_full()?.psi, psi.as_str());
        dialog.routes.extend(flow.hop().map(Hop::route));
        Some((flow, dialog))
    }
}
