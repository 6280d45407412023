//! Our own aliases, as peers' users hold them and as peers follow them (TS 24.282 22.2.2.3).

use std::{collections::HashMap, sync::Arc, time::Duration};

use mcdata_contracts::{OrUnavailable, keys};
use mcdata_proto::{
    PEER_LOG_ON, Timestamp,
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

use super::{
    Speaker,
    outbound::{TAKE_OVER_POSSIBLE, request},
};
use crate::{
    Ingress,
    sip::{
        Exchange,
        log_on::{lifetime, seconds_until},
        malformed, read_body,
    },
};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const MAX_WATCHERS: usize = 65_536;
const MAX_EXPIRES: u32 = 3600;

/// By the peer and our tag in the dialog: when the subscription runs out.
#[derive(Default)]
pub(super) struct Watchers(Mutex<HashMap<(Identity, String), Timestamp>>);

impl Ingress {
    pub(super) async fn hold_for_peer(
        &self,
        alias: Identity,
        user: &str,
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
        let answer = self.alias.clone().hold_for_peer(request).await.or_unavailable()?.into_inner();
        match (answer.refused, answer.take_over_possible) {
            (false, _) => Ok(()),
            (true, true) => Err(Refusal::PolicyRule.because(TAKE_OVER_POSSIBLE)),
            (true, false) => Err(Refusal::PolicyRule.because("the alias is full, or is not for this user")),
        }
    }

    async fn check_alias_is_ours(&self, alias: &Identity) -> Result<(), Denial> {
        Refusal::Loop.unless(self.sip.neighbours.way_to(|peers| peers.of_alias(alias.as_str())).is_none())?;
        let request = ListNamesRequest { among: vec![alias.to_string()] };
        let names = self.policy.client().list_names(request).await.or_unavailable()?.into_inner();
        Refusal::CalledPartyUnknown.unless(!names.aliases.is_empty())
    }

    pub(super) async fn on_alias_subscription(
        self: &Arc<Self>,
        exchange: &mut Exchange,
        speaker: &Speaker,
    ) -> Result<Reply, Denial> {
        let expires = exchange.request.expires().unwrap_or(MAX_EXPIRES).min(MAX_EXPIRES);
        let (key, end) = ((speaker.peer.clone(), exchange.tag.clone()), Timestamp::now() + lifetime(expires));
        let contact = format!("<{}>", exchange.flow.contact("mcdata"));
        let reply = Reply::new(Status::OK).header("Contact", contact).header("Expires", expires);
        let watchers = &self.sip.neighbours.watchers.0;
        if exchange.request.to.tag.is_some() {
            let renewed = watchers.lock().get_mut(&key).map(|known| *known = end);
            return Ok(renewed.map_or(Reply::new(Status::DOES_NOT_EXIST), |()| reply));
        }
        let alias = read_body(&exchange.request)?.1.request_uri;
        let alias = alias.ok_or_else(|| malformed("a server must give mcdata-request-uri"))?;
        self.check_alias_is_ours(&alias).await?;
        Refusal::Overloaded.unless(watchers.lock().len() < MAX_WATCHERS)?;
        watchers.lock().insert(key.clone(), end);
        let (unanswered, answered) = oneshot::channel::<()>();
        exchange.until_answered.push(Box::new(unanswered));
        let (ingress, flow) = (self.clone(), exchange.flow.clone());
        let dialog = Dialog::accept(&exchange.request, &exchange.tag);
        tokio::spawn(async move {
            let _ = answered.await;
            tokio::select! {
                _ = ingress.keep_notifying(&flow, dialog, alias, &key) => {}
                () = flow.closed() => {}
            }
            ingress.sip.neighbours.watchers.0.lock().remove(&key);
        });
        Ok(reply)
    }

    /// At the start, at each change or refresh, and at the end. It stops if the peer does not answer 2xx.
    async fn keep_notifying(
        &self,
        flow: &Flow,
        mut dialog: Dialog,
        alias: Identity,
        key: &(Identity, String),
    ) -> Option<()> {
        let (record, mut told) = (keys::alias::holders(alias.as_str()), None);
        dialog.local_uri.clone_from(&self.identity.load_full()?.psi);
        loop {
            let end = *self.sip.neighbours.watchers.0.lock().get(key)?;
            let is_over =
                end <= Timestamp::now() || !self.sip.neighbours.owns(&key.0, |peers| peers.by_psi(&key.0));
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
                };
                let state = match is_over {
                    true => "terminated;reason=timeout".into(),
                    false => format!("active;expires={}", seconds_until(end.0)),
                };
                let draft = request(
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
