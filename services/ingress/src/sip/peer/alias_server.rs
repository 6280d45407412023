//! Our own aliases, as peers' users hold them and as peers follow them (TS 24.282 22.2.2.3).

use std::{collections::HashMap, sync::Arc, time::Duration};

use mcdata_contracts::{OrUnavailable, Policy, keys};
use mcdata_model::{Timestamp, UserId};
use mcdata_platform::store::Store;
use mcdata_proto::{
    PEER_LOG_ON,
    api::{Denial, Refusal},
    internal::{HoldForPeerRequest, Holder, ListNamesRequest},
};
use mcdata_sip::{Dialog, Flow, Method, Reply, Status};
use mcdata_wire::{
    Identity, media_type,
    multipart::Part,
    xml::{HoldersPresence, PresenceKind},
};
use parking_lot::Mutex;
use tokio::{sync::oneshot, time::sleep};

use super::outbound::{TAKE_OVER_POSSIBLE, presence_request};
use crate::{
    peers::PeerDirectory,
    presence::PresenceClient,
    settings::Settings,
    sip::{
        body::{lifetime, read_body, seconds_until},
        origin::PeerRole,
        refusal::malformed,
        transaction::Transaction,
    },
};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const MAX_WATCHERS: usize = 65_536;
const MAX_EXPIRES: u32 = 3600;

/// Lets peers' users hold our aliases, and tells subscribed peers who holds them.
pub(crate) struct AliasServer {
    peers: Arc<PeerDirectory>,
    presence: Arc<PresenceClient>,
    policy: Policy,
    store: Store,
    settings: Arc<Settings>,
    /// When each subscription runs out, by the peer and our tag in the dialog.
    watchers: Mutex<HashMap<(Identity, String), Timestamp>>,
}

impl AliasServer {
    pub(crate) fn new(
        peers: &Arc<PeerDirectory>,
        presence: &Arc<PresenceClient>,
        policy: &Policy,
        store: &Store,
        settings: &Arc<Settings>,
    ) -> Self {
        Self {
            peers: peers.clone(),
            presence: presence.clone(),
            policy: policy.clone(),
            store: store.clone(),
            settings: settings.clone(),
            watchers: Mutex::default(),
        }
    }

    pub(super) async fn hold(
        &self,
        alias: Identity,
        user: &UserId,
        presence: HoldersPresence,
        wanted: bool,
        trace: &str,
    ) -> Result<(), Denial> {
        self.check_alias_is_ours(&alias).await?;
        let client = presence.holders.into_iter().find_map(|(_, client)| client).map(String::from);
        let request = HoldForPeerRequest {
            alias: alias.into(),
            holder: Some(Holder {
                user: user.into(),
                client: client.unwrap_or_default(),
                log_on: PEER_LOG_ON,
            }),
            wanted,
            take_over: presence.take_over,
            traceparent: trace.into(),
        };
        let answer = self.presence.hold_for_peer(request).await.or_unavailable()?;
        match (answer.refused, answer.take_over_possible) {
            (false, _) => Ok(()),
            (true, true) => Err(Refusal::PolicyRule.because(TAKE_OVER_POSSIBLE)),
            (true, false) => Err(Refusal::PolicyRule.because("the alias is full, or is not for this user")),
        }
    }

    async fn check_alias_is_ours(&self, alias: &Identity) -> Result<(), Denial> {
        Refusal::Loop.unless(self.peers.trunk_to(|peers| peers.of_alias(alias.as_str())).is_none())?;
        let request = ListNamesRequest { among: vec![alias.to_string()] };
        let names = self.policy.client().list_names(request).await.or_unavailable()?.into_inner();
        Refusal::CalledPartyUnknown.unless(!names.aliases.is_empty())
    }

    pub(super) async fn on_subscribe(
        self: &Arc<Self>,
        transaction: &mut Transaction,
        peer_role: &PeerRole,
    ) -> Result<Reply, Denial> {
        let expires = transaction.request.expires().unwrap_or(MAX_EXPIRES).min(MAX_EXPIRES);
        let (key, end) =
            ((peer_role.peer.clone(), transaction.tag.clone()), Timestamp::now() + lifetime(expires));
        let contact = format!("<{}>", transaction.flow.contact("mcdata"));
        let reply = Reply::new(Status::OK).header("Contact", contact).header("Expires", expires);
        let watchers = &self.watchers;
        if transaction.request.to.tag.is_some() {
            let renewed = watchers.lock().get_mut(&key).map(|known| *known = end);
            return Ok(renewed.map_or(Reply::new(Status::DOES_NOT_EXIST), |()| reply));
        }
        let alias = read_body(&transaction.request)?.1.request_uri;
        let alias = alias.ok_or_else(|| malformed("a server must give mcdata-request-uri"))?;
        self.check_alias_is_ours(&alias).await?;
        Refusal::Overloaded.unless(watchers.lock().len() < MAX_WATCHERS)?;
        watchers.lock().insert(key.clone(), end);
        let (unanswered, answered) = oneshot::channel::<()>();
        transaction.until_answered.push(Box::new(unanswered));
        let (server, flow) = (self.clone(), transaction.flow.clone());
        let dialog = Dialog::accept(&transaction.request, &transaction.tag);
        tokio::spawn(async move {
            let _ = answered.await;
            tokio::select! {
                _ = server.keep_notifying(&flow, dialog, alias, &key) => {}
                () = flow.closed() => {}
            }
            server.watchers.lock().remove(&key);
        });
        Ok(reply)
    }

    /// Notifies at the start, at each change or refresh, and at the end. It stops if the peer does not answer 2xx.
    async fn keep_notifying(
        &self,
        flow: &Flow,
        mut dialog: Dialog,
        alias: Identity,
        key: &(Identity, String),
    ) -> Option<()> {
        let (record, mut told) = (keys::alias::holders(alias.as_str()), None);
        dialog.local_uri.clone_from(&self.settings.get()?.psi);
        loop {
            let end = *self.watchers.lock().get(key)?;
            let is_over = end <= Timestamp::now() || !self.peers.owns(&key.0, |peers| peers.by_psi(&key.0));
            if let Ok(holders) = self.store.read(&record).await
                && (is_over || told != Some((holders.revision, end)))
            {
                told = Some((holders.revision, end));
                let named = |holder: &Holder| Some((holder.user.parse().ok()?, holder.client.parse().ok()));
                let holders = holders.holders.iter().filter_map(named).collect();
                let presence = HoldersPresence {
                    kind: PresenceKind::Alias,
                    entity: alias.clone(),
                    holders,
                    take_over: false,
                    publication: None,
                };
                let state = match is_over {
                    true => "terminated;reason=timeout".into(),
                    false => format!("active;expires={}", seconds_until(end.0)),
                };
                let draft = presence_request(
                    &mut dialog,
                    Method::Notify,
                    vec![Part::new(media_type::PIDF, presence.encode())],
                )
                .header("Contact", format_args!("<{}>", flow.contact("mcdata")))
                .header("Subscription-State", state);
                flow.request(&draft).await.ok().filter(|response| response.status.is_success())?;
            }
            if is_over {
                return None;
            }
            sleep(POLL_INTERVAL).await;
        }
    }
}
