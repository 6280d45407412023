//! NOTIFY of a user's affiliations or aliases (TS 24.282 8.3.2.5, 22.2.2.2.5).

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use mcdata_contracts::IngressPool;
use mcdata_model::{Binding, Bindings, Timestamp, UserId};
use mcdata_platform::{Outage, Sequencer, Ticket, retry};
use mcdata_proto::internal::{AnnounceRequest, ClientEntries, Subscription, Topic};
use mcdata_sip::{Draft, Flow, Method, Response};
use mcdata_wire::{
    media_type,
    xml::{Presence, PresenceKind, Tuple},
};
use tokio::time::{sleep, timeout};

pub(crate) use super::notify_trigger::NotifyTrigger;
use super::{
    body::seconds_until,
    dialog_owners::restored,
    routing::Router,
    subscriptions::{SubscriptionStore, detour, local_tag},
};
use crate::{presence::PresenceClient, registration::Registrar, settings::Settings};

/// How long a notification is tried for during an outage.
const RETRY_TIME: Duration = Duration::from_secs(30);
/// A NOTIFY that meets a passing fault is followed by this many more at most, each after a pause within these bounds.
const MAX_REPEATS: u8 = 3;
const LEAST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// Sends a user's state to its subscribed clients.
pub(crate) struct Notifier {
    subscriptions: Arc<SubscriptionStore>,
    registrar: Arc<Registrar>,
    presence: Arc<PresenceClient>,
    router: Arc<Router>,
    settings: Arc<Settings>,
    /// All ingress processes, this one included.
    processes: IngressPool,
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
        processes: &IngressPool,
    ) -> Self {
        Self {
            subscriptions: subscriptions.clone(),
            registrar: registrar.clone(),
            presence: presence.clone(),
            router: router.clone(),
            settings: settings.clone(),
            processes: processes.clone(),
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

    async fn notify_now(self: &Arc<Self>, user: &UserId, trigger: &NotifyTrigger) -> Result<(), Outage> {
        let subscriptions = self.subscriptions.active(user).await?;
        if subscriptions.is_empty() {
            return Ok(());
        }
        let (bindings, now) = (self.registrar.bindings(user).await?, Timestamp::now());
        self.pass_on_to_detours(user, trigger, &subscriptions, &bindings, now);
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
                self.router.await_route(binding).await;
                let end = trigger.ends(&subscription, now);
                let Some(flow) = self.flow_for(&subscription, binding, trigger) else {
                    if end.is_none() && detour(&subscription, binding).is_some() {
                        self.leave_detour(user, &subscription, &bindings, trigger).await?;
                    }
                    continue;
                };
                let body = document(user, &subscription, &state, trigger);
                let Some(draft) = self.draft(&subscription, end, &flow) else { continue };
                self.send(user, &subscription, trigger, &flow, &draft.body(media_type::PIDF, body));
            }
        }
        Ok(())
    }

    /// A change is announced to the holders of bindings. Each passes it on to where its clients' detours lead.
    fn pass_on_to_detours(
        &self,
        user: &UserId,
        trigger: &NotifyTrigger,
        subscriptions: &[Subscription],
        bindings: &Bindings,
        now: Timestamp,
    ) {
        let NotifyTrigger::Changed { topic, holder, publication, for_detours: false } = trigger else {
            return;
        };
        let elsewhere =
            subscriptions.iter().filter(|known| trigger.is_news_to(known, now)).filter_map(|known| {
                let binding =
                    bindings.of_log_on(known.log_on, now).filter(|binding| binding.ingress == *holder)?;
                Some(&detour(known, binding)?.ingress).filter(|ingress| *ingress != holder)
            });
        for process in elsewhere.collect::<BTreeSet<_>>() {
            self.processes.announce_to_holder(AnnounceRequest {
                user: user.into(),
                topic: (*topic).into(),
                publication: publication.clone(),
                holder: process.clone(),
                for_detours: true,
            });
        }
    }

    fn flow_for(
        &self,
        subscription: &Subscription,
        binding: &Binding,
        trigger: &NotifyTrigger,
    ) -> Option<Flow> {
        let flow_to = |binding: &Binding| self.router.flow_to(binding.sip()?);
        match (trigger, detour(subscription, binding)) {
            (NotifyTrigger::Subscribed { flow: Some(flow), .. }, _) => Some(flow.clone()),
            // There is no later NOTIFY, which could go another way.
            (NotifyTrigger::LoggedOff(_), Some(detour)) => flow_to(detour).or_else(|| flow_to(binding)),
            (_, detour) => flow_to(detour.unwrap_or(binding)),
        }
    }

    /// Has a subscription whose detour has closed go by its client's binding again, starting with this notification.
    async fn leave_detour(
        &self,
        user: &UserId,
        subscription: &Subscription,
        bindings: &Bindings,
        trigger: &NotifyTrigger,
    ) -> Result<(), Outage> {
        let leave = |active: &mut Vec<Subscription>| {
            let on_it = active.iter_mut().filter(|known| known.detour == subscription.detour);
            on_it.for_each(|known| known.detour = None);
        };
        self.subscriptions.change(user, leave).await?;
        let publication = trigger.publication(subscription).unwrap_or_default();
        self.processes.announce(bindings, user.as_str(), subscription.topic(), &publication);
        Ok(())
    }

    /// `end` is why the subscription ends with it, if it does.
    fn draft(&self, subscription: &Subscription, end: Option<&str>, flow: &Flow) -> Option<Draft> {
        let state = match end {
            Some(reason) => format!("terminated;reason={reason}"),
            None => format!("active;expires={}", seconds_until(subscription.expires_at)),
        };
        let draft = restored(subscription.dialog.clone()?)
            .draft(Method::Notify)
            .header("Contact", format_args!("<{}>", flow.contact("mcdata")))
            .header("P-Asserted-Identity", format_args!("<{}>", self.settings.get()?.psi))
            .header("Event", &subscription.event)
            .header("Subscription-State", state);
        Some(draft)
    }

    fn send(
        self: &Arc<Self>,
        user: &UserId,
        subscription: &Subscription,
        trigger: &NotifyTrigger,
        flow: &Flow,
        draft: &Draft,
    ) {
        let (response, notifier, user) = (flow.request(draft), self.clone(), user.clone());
        let (tag, publication) = (local_tag(subscription).to_owned(), trigger.publication(subscription));
        let count = if let NotifyTrigger::Repeat { count, .. } = trigger { count + 1 } else { 1 };
        tokio::spawn(async move {
            // Silence ends nothing, as a binding outlives its connection.
            let Ok(response) = response.await else { return };
            if ends_subscription(&response) {
                let forget = |active: &mut Vec<Subscription>| active.retain(|known| local_tag(known) != tag);
                // If this fails, the next notification is refused in its turn.
                let _ = notifier.subscriptions.change(&user, forget).await;
            } else if matches!(response.status.0, 500 | 503 | 504) && count <= MAX_REPEATS {
                sleep(response.retry_after().unwrap_or_default().clamp(LEAST_PAUSE, LONGEST_PAUSE)).await;
                notifier.notify(&user, NotifyTrigger::Repeat { local_tag: tag, publication, count });
            }
        });
    }
}

/// By RFC 6665 4.2.2, but for 404 and 480. A core says those of a client that is out of coverage, and that will expect its
/// subscription to be there when it is back.
fn ends_subscription(response: &Response) -> bool {
    matches!(response.status.0, 405 | 410 | 416 | 481..=485 | 489 | 501 | 604)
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
    let publication = trigger.publication(subscription);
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
