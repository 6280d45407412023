//! Chooses how a letter reaches its client: by MESSAGE, through a peer, on the media plane or on a gRPC stream.

use std::sync::Arc;

use crate::{
    api::Receivers,
    delivery::{Completion, Offer, Transport},
    session::MediaPool,
    sip::{MessageSender, PeerClient},
};

/// Every way to a client, as the one transport that delivery is given.
pub(crate) struct Transports {
    sip: Arc<MessageSender>,
    peers: Arc<PeerClient>,
    media: Arc<MediaPool>,
    api: Arc<Receivers>,
}

impl Transports {
    pub(crate) fn new(
        sip: &Arc<MessageSender>,
        peers: &Arc<PeerClient>,
        media: &Arc<MediaPool>,
        api: &Arc<Receivers>,
    ) -> Self {
        Self { sip: sip.clone(), peers: peers.clone(), media: media.clone(), api: api.clone() }
    }
}

impl Transport for Transports {
    fn send(&self, offer: &Offer, completion: Completion) {
        let binding = offer.binding();
        if !binding.speaks_sip() {
            completion.spawn(self.api.deliver(offer.letter(), offer.user(), binding));
        } else if offer.letter().media_plane().is_some() {
            let (media, sip, offer) = (self.media.clone(), self.sip.clone(), offer.clone());
            completion.spawn(async move {
                sip.await_transfer(&offer, media.carry(offer.letter(), offer.user(), offer.binding())).await
            });
        } else if binding.is_remote() {
            let (peers, offer) = (self.peers.clone(), offer.clone());
            completion.spawn(async move { peers.send(offer.letter(), offer.user()).await });
        } else {
            self.sip.send(offer, completion);
        }
    }
}
