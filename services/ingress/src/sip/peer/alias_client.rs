//! A subscription to the holders of a peer's alias (TS 24.282 22.2.2.2.8), on behalf of the alias service.
//!
//! It lasts as long as its flow and its caller. The caller then starts another, whose first NOTIFY has the whole state.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use mcdata_platform::rpc::Answers;
use mcdata_proto::{
    api::Denial,
    internal::{Holder, WatchAliasResponse},
};
use mcdata_sip::{Dialog, Flow, Method, Reply, Request, Status};
use mcdata_wire::{
    FOREVER, Identity, media_type,
    multipart::Part,
    xml::{HoldersPresence, Info},
};
use parking_lot::Mutex;
use tokio::{sync::watch, time::sleep};

use super::outbound::presence_request;
use crate::{
    peers::PeerDirectory,
    shutdown::Shutdown,
    sip::{
        body::{read_body, read_pidf},
        origin::PeerRole,
    },
};

/// A subscription is refreshed this often even if it is granted for longer, to find out whether the peer still has it.
const MAX_REFRESH_SECONDS: u32 = 60;

/// One subscription, and where its news goes.
struct Watch {
    peer: Identity,
    alias: Identity,
    last_cseq: u32,
    news: watch::Sender<WatchAliasResponse>,
}

/// Subscribes to peers' aliases.
pub(crate) struct AliasClient {
    peers: Arc<PeerDirectory>,
    shutdown: Shutdown,
    /// The subscriptions, by our tag in the dialog. The calls of the alias service bound their number.
    watches: Mutex<HashMap<String, Watch>>,
}

impl AliasClient {
    pub(crate) fn new(peers: &Arc<PeerDirectory>, shutdown: &Shutdown) -> Self {
        Self { peers: peers.clone(), shutdown: shutdown.clone(), watches: Mutex::default() }
    }

    pub(crate) async fn watch(
        self: Arc<Self>,
        alias: Identity,
    ) -> Result<Answers<WatchAliasResponse>, tonic::Status> {
        let opened = self.peers.open_to(|peers| peers.of_alias(alias.as_str())).await;
        let (flow, dialog) =
            opened.ok_or_else(|| tonic::Status::unavailable("the peer cannot be reached"))?;
        let peer =
            dialog.remote_uri.parse().map_err(|_| tonic::Status::internal("the PSI is no identity"))?;
        let ((news, heard), (_listening, has_gone)) =
            (watch::channel(Default::default()), watch::channel(()));
        let (tag, watch) =
            (dialog.local_tag.clone(), Watch { peer, alias: alias.clone(), last_cseq: 0, news });
        self.watches.lock().insert(tag.clone(), watch);
        tokio::spawn(async move {
            self.keep_subscribed(flow, dialog, alias, has_gone).await;
            self.watches.lock().remove(&tag);
        });
        let updates = stream::unfold((heard, _listening), async |(mut heard, listening)| {
            heard.changed().await.ok()?;
            let holders = heard.borrow_and_update().clone();
            Some((Ok(holders), (heard, listening)))
        });
        Ok(updates.boxed())
    }

    async fn keep_subscribed(
        &self,
        flow: Flow,
        mut dialog: Dialog,
        alias: Identity,
        mut caller: watch::Receiver<()>,
    ) {
        let info = Part::new(media_type::INFO, Info { request_uri: Some(alias), ..Info::default() }.encode());
        // The owner may answer any shorter time with 423.
        let mut expires = FOREVER;
        loop {
            let draft = presence_request(&mut dialog, Method::Subscribe, vec![info.clone()])
                .header("Contact", format_args!("<{}>", flow.contact("mcdata")))
                .header("Accept", media_type::PIDF)
                .header("Expires", expires);
            let response = match flow.request(&draft).await {
                Ok(response) if response.status.is_success() && expires > 0 => response,
                _ => return,
            };
            dialog.confirm(&response);
            let refresh = (response.expires().unwrap_or(FOREVER) / 2).clamp(1, MAX_REFRESH_SECONDS);
            tokio::select! {
                () = sleep(Duration::from_secs(refresh.into())) => {}
                _ = caller.changed() => expires = 0,
                () = flow.closed() => return,
                () = self.shutdown.begun() => return,
            }
        }
    }

    pub(super) fn on_notify(&self, request: &Request, peer_role: &PeerRole) -> Result<Reply, Denial> {
        let (body, _) = read_body(request)?;
        let presence = read_pidf(&body, HoldersPresence::parse)?;
        let (tag, mut watched) = (request.to.tag.clone().unwrap_or_default(), self.watches.lock());
        let Some(watch) = watched.get_mut(&tag).filter(|watch| watch.peer == peer_role.peer) else {
            return Ok(Reply::new(Status::DOES_NOT_EXIST));
        };
        let is_news =
            |presence: &HoldersPresence| presence.entity == watch.alias && request.cseq >= watch.last_cseq;
        if let Some(presence) = presence.filter(is_news) {
            let holder = |(user, client): (Identity, Option<_>)| Holder {
                user: user.into(),
                client: client.map(String::from).unwrap_or_default(),
                log_on: 0,
            };
            watch.last_cseq = request.cseq;
            watch.news.send_replace(WatchAliasResponse {
                holders: presence.holders.into_iter().map(holder).collect(),
            });
        }
        if request.token("Subscription-State").as_deref() == Some("terminated") {
            watched.remove(&tag);
        }
        Ok(Reply::new(Status::OK))
    }
}
