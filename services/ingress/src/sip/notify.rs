//! NOTIFY of a user's affiliations or aliases (TS 24.282 8.3.2.5, 22.2.2.2.5).

use std::{sync::Arc, time::Duration};

use mcdata_model::{Binding, Bindings, Timestamp, UserId};
use mcdata_platform::{Outage, Sequencer, Ticket, retry};
use mcdata_proto::internal::{ClientEntries, Subscription, Topic};
use mcdata_sip::{Method, Status};
use mcdata_wire::{
    media_type,
    xml::{Presence, PresenceKind, Tuple},
};
use tokio::time::timeout;

use super::{
    body::seconds_until,
    dialog_owners::restored,
    routing::Router,
    subscriptions::{SubscriptionStore, local_tag},
};
use crate::{presence::PresenceClient, registration::Registrar, settings::Settings};

/// How long a notification is tried for during an outage.
const RETRY_TIME: Duration = Duration::from_secs(30);

/// Why to notify, which also says whom.
pub(crate) enum NotifyTrigger {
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

impl NotifyTrigger {
    /// Returns the binding to notify this subscription on, if the trigger concerns it.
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

    /// Returns why the subscription ends with this notification, if it does.
    fn ends(&self, subscription: &Subscription, now: Timestamp) -> Option<&'static str> {
        match self {
            Self::LoggedOff(_) => Some("noresource"),
            _ => (subscription.expires_at <= now.0).then_some("timeout"),
        }
    }
}

/// Sends a user's state to its subscribed clients.
pub(crate) struct Notifier {
    subscriptions: Arc<SubscriptionStore>,
    registrar: Arc<Registrar>,
    presence: Arc<PresenceClient>,
    router: Arc<Router>,
    settings: Arc<Settings>,
    /// The order of each user's notifications.
    order: Sequencer<UserId>,
}

impl Notifier {
    pub(crate) fn new(
        subscriptions: &Arc<SubscriptionStore>,
        registrar: &Arc<Registrar>,
        presence: &Arc<PresenceClient>,
        router: &Arc<Router>,
        settings: &Arc<Settings>,
    ) -> Self {
        Self {
            subscriptions: subscriptions.clone(),
            registrar: registrar.clone(),
            presence: presence.clone(),
            router: router.clone(),
            settings: settings.clone(),
            order: Sequencer::default(),
        }
    }

    /// Keeps notifications from a user until it is dropped, so that none overtakes the response that it follows.
    pub(super) fn pause(&self, user: &UserId) -> Ticket<UserId> {
        self.order.enter(user.clone())
    }

    /// Notifies in the background. A user's notifications go one after another, so a later one never has older state.
    pub(crate) fn notify(self: &Arc<Self>, user: &UserId, trigger: NotifyTrigger) {
        let (notifier, user, ticket) = (self.clone(), user.clone(), self.order.enter(user.clone()));
        tokio::spawn(timeout(RETRY_TIME, async move {
            ticket.wait().await;
            retry("notify a subscriber", || notifier.notify_now(&user, &trigger)).await;
        }));
    }

    async fn notify_now(&self, user: &UserId, trigger: &NotifyTrigger) -> Result<(), Outage> {
        let subscriptions = self.subscriptions.active(user).await?;
        if subscriptions.is_empty() {
            return Ok(());
        }
        let (bindings, now) = (self.registrar.bindings(user).await?, Timestamp::now());
        for topic in [Topic::Affiliation, Topic::Alias] {
            let concerned = |subscription: &Subscription| {
                trigger.concerns(subscription, &bindings, now).filter(|_| subscription.topic() == topic)
            };
            if !subscriptions.iter().any(|subscription| concerned(subscription).is_some()) {
                continue;
            }
            let state = match topic {
                Topic::Alias => self.presence.aliases_of(user).await?,
                Topic::Affiliation | Topic::Unspecified => self.presence.affiliations_of(user).await?,
            };
            let take_numbers = |active: &mut Vec<Subscription>| {
                let mut due = Vec::new();
                active.retain_mut(|subscription| {
                    let Some(binding) = concerned(subscription) else { return true };
                    subscription.dialog.get_or_insert_default().cseq += 1;
                    due.push((subscription.clone(), binding));
                    trigger.ends(subscription, now).is_none()
                });
                due
            };
            for (subscription, binding) in self.subscriptions.change(user, take_numbers).await? {
                let body = document(user, &subscription, &state, trigger);
                self.router.await_route(binding).await;
                self.send_notify(user, trigger.ends(&subscription, now), subscription, binding, body);
            }
        }
        Ok(())
    }

    fn send_notify(
        &self,
        user: &UserId,
        end: Option<&str>,
        subscription: Subscription,
        binding: &Binding,
        body: String,
    ) {
        let Some(flow) = binding.sip().and_then(|contact| self.router.flow_to(contact)) else { return };
        let Some(settings) = self.settings.get() else { return };
        let state = match end {
            Some(reason) => format!("terminated;reason={reason}"),
            None => format!("active;expires={}", seconds_until(subscription.expires_at)),
        };
        let dialog = restored(subscription.dialog.unwrap_or_default());
        let draft = dialog
            .draft(Method::Notify)
            .header("Contact", format_args!("<{}>", flow.contact("mcdata")))
            .header("P-Asserted-Identity", format_args!("<{}>", settings.psi))
            .header("Event", subscription.event)
            .header("Subscription-State", state)
            .body(media_type::PIDF, body);
        let (response, subscriptions, user) =
            (flow.request(&draft), self.subscriptions.clone(), user.clone());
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
                let _ = subscriptions.change(&user, forget).await;
            }
        });
    }
}

fn document(
    user: &UserId,
    subscription: &Subscription,
    state: &[ClientEntries],
    trigger: &NotifyTrigger,
) -> String {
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
    let publication = match trigger {
        NotifyTrigger::Changed { topic, publication, .. }
            if *topic == subscription.topic() && !publication.is_empty() =>
        {
            Some(publication.clone())
        }
        _ => None,
    };
    let kind =
        if subscription.topic() == Topic::Alias { PresenceKind::Alias } else { PresenceKind::Affiliation };
    let presence = user.as_str().parse().map(|user| Presence {
        kind,
        user,
        tuples: tuples.collect(),
        publication,
        take_over: false,
    });
    presence.map(|presence| presence.encode_state()).unwrap_or_default()
}
