//! NOTIFY of a user's affiliations or aliases (TS 24.282 8.3.2.5, 22.2.2.2.5).

use std::{sync::Arc, time::Duration};

use mcdata_contracts::keys;
use mcdata_platform::{Outage, Ticket, retry};
use mcdata_proto::{
    Timestamp,
    internal::{
        Binding, Bindings, ClientEntries, GetAffiliationsRequest, GetAliasesRequest, Subscription, Topic,
    },
};
use mcdata_sip::{Method, Status};
use mcdata_wire::{
    media_type,
    xml::{Presence, PresenceKind, Tuple},
};
use tokio::time::timeout;

use super::{
    log_on::seconds_until,
    subscribe::{local_tag, restored},
};
use crate::Ingress;

/// How long a notification is tried for during an outage.
const PATIENCE: Duration = Duration::from_secs(30);

/// Why to notify, which also says whom.
pub(crate) enum Occasion {
    /// Subscribers to `topic` at the process `holder`, and any there whose subscription has run out.
    Changed {
        topic: Topic,
        holder: String,
        publication: String,
    },
    Subscribed {
        local_tag: String,
    },
    /// The client may have missed something between its flows.
    Moved {
        log_on: u64,
    },
    LoggedOff(Box<Binding>),
}

impl Occasion {
    /// The binding to notify this subscription on, if the occasion concerns it.
    fn concerns<'a>(
        &'a self,
        subscription: &Subscription,
        bindings: &'a Bindings,
        now: Timestamp,
    ) -> Option<&'a Binding> {
        let binding = bindings.of_log_on(subscription.log_on, now);
        match self {
            Self::Changed { topic, holder, .. } => {
                let is_due = subscription.topic() == *topic || subscription.expires_at <= now.0;
                binding.filter(|binding| is_due && binding.ingress == *holder)
            }
            Self::Subscribed { local_tag: tag } => binding.filter(|_| local_tag(subscription) == tag),
            Self::Moved { log_on } => binding.filter(|_| subscription.log_on == *log_on),
            Self::LoggedOff(ended) => Some(&**ended).filter(|ended| ended.log_on == subscription.log_on),
        }
    }

    /// Why the subscription ends with this notification, if it does.
    fn ends(&self, subscription: &Subscription, now: Timestamp) -> Option<&'static str> {
        match self {
            Self::LoggedOff(_) => Some("noresource"),
            _ => (subscription.expires_at <= now.0).then_some("timeout"),
        }
    }
}

impl Ingress {
    /// Keeps notifications from a user until it is dropped, so that none overtakes the response that it follows.
    pub(super) fn pause_notifications(&self, user: &str) -> Ticket<String> {
        self.sip.notifying.enter(user.into())
    }

    /// A user's notifications go one after another, so a later one never has older state.
    pub(crate) fn notify(self: &Arc<Self>, user: &str, occasion: Occasion) {
        let (ingress, user, turn) = (self.clone(), user.to_owned(), self.sip.notifying.enter(user.into()));
        tokio::spawn(timeout(PATIENCE, async move {
            turn.wait().await;
            retry("notify a subscriber", || ingress.notify_now(&user, &occasion)).await;
        }));
    }

    async fn notify_now(self: &Arc<Self>, user: &str, occasion: &Occasion) -> Result<(), Outage> {
        let subscriptions = self.store.read(&keys::ingress::subscriptions(user)).await?.active;
        if subscriptions.is_empty() {
            return Ok(());
        }
        let (bindings, now) = (self.store.read(&keys::ingress::bindings(user)).await?, Timestamp::now());
        for topic in [Topic::Affiliation, Topic::Alias] {
            let concerned = |subscription: &Subscription| {
                occasion.concerns(subscription, &bindings, now).filter(|_| subscription.topic() == topic)
            };
            if !subscriptions.iter().any(|subscription| concerned(subscription).is_some()) {
                continue;
            }
            let state = self.state_of(user, topic).await?;
            let take_numbers = |active: &mut Vec<Subscription>| {
                let mut due = Vec::new();
                active.retain_mut(|subscription| {
                    let Some(binding) = concerned(subscription) else { return true };
                    subscription.dialog.get_or_insert_default().cseq += 1;
                    due.push((subscription.clone(), binding));
                    occasion.ends(subscription, now).is_none()
                });
                due
            };
            for (subscription, binding) in self.change_subscriptions(user, take_numbers).await? {
                let body = document(user, &subscription, &state, occasion);
                self.await_route(binding).await;
                self.send_notify(user, occasion.ends(&subscription, now), subscription, binding, body);
            }
        }
        Ok(())
    }

    async fn state_of(&self, user: &str, topic: Topic) -> Result<Vec<ClientEntries>, Outage> {
        Ok(match topic {
            Topic::Alias => {
                self.alias
                    .clone()
                    .get_aliases(GetAliasesRequest { user: user.into() })
                    .await?
                    .into_inner()
                    .clients
            }
            _ => {
                self.fanout
                    .clone()
                    .get_affiliations(GetAffiliationsRequest { user: user.into() })
                    .await?
                    .into_inner()
                    .clients
            }
        })
    }

    fn send_notify(
        self: &Arc<Self>,
        user: &str,
        end: Option<&str>,
        subscription: Subscription,
        binding: &Binding,
        body: String,
    ) {
        let Some(flow) = binding.sip().and_then(|contact| self.flow_to(contact)) else { return };
        let state = match end {
            Some(reason) => format!("terminated;reason={reason}"),
            None => format!("active;expires={}", seconds_until(subscription.expires_at)),
        };
        let dialog = restored(subscription.dialog.unwrap_or_default());
        let draft = dialog
            .draft(Method::Notify)
            .header("Contact", format_args!("<{}>", flow.contact("mcdata")))
            .header("Event", subscription.event)
            .header("Subscription-State", state)
            .body(media_type::PIDF, body);
        let (response, ingress, user) = (flow.request(&draft), self.clone(), user.to_owned());
        tokio::spawn(async move {
            // Silence ends nothing, as a binding outlives its connection.
            if response
                .await
                .is_ok_and(|response| [Status::DOES_NOT_EXIST, Status::BAD_EVENT].contains(&response.status))
            {
                let forget = |active: &mut Vec<Subscription>| {
                    active.retain(|known| local_tag(known) != dialog.local_tag)
                };
                // If this fails, the next notification is refused in its turn.
                let _ = ingress.change_subscriptions(&user, forget).await;
            }
        });
    }
}

fn document(user: &str, subscription: &Subscription, state: &[ClientEntries], occasion: &Occasion) -> String {
    let identities = |ids: &[String]| ids.iter().filter_map(|id| id.parse().ok()).collect();
    let shown =
        state.iter().filter(|entries| ["", &entries.client].contains(&subscription.only_client.as_str()));
    let tuples = shown.filter_map(|entries| {
        Some(Tuple {
            client: entries.client.parse().ok()?,
            entries: identities(&entries.entries),
            take_over_possible: identities(&entries.take_over_possible),
        })
    });
    let publication = match occasion {
        Occasion::Changed { topic, publication, .. }
            if *topic == subscription.topic() && !publication.is_empty() =>
        {
            Some(publication.clone())
        }
        _ => None,
    };
    let kind =
        if subscription.topic() == Topic::Alias { PresenceKind::Alias } else { PresenceKind::Affiliation };
    let presence = user.parse().map(|user| Presence {
        kind,
        user,
        tuples: tuples.collect(),
        publication,
        take_over: false,
    });
    presence.map(|presence| presence.encode_state()).unwrap_or_default()
}
