//! The reasons for a NOTIFY, and which subscriptions each concerns.

use mcdata_model::{Binding, Bindings, Timestamp};
use mcdata_proto::internal::{Subscription, Topic};
use mcdata_sip::Flow;

use super::subscriptions::{detour, local_tag};

/// Why to notify, which also says whom.
pub(crate) enum NotifyTrigger {
    /// Subscribers to `topic` at the process `holder`, and any there whose subscription has run out.
    Changed {
        topic: Topic,
        holder: String,
        publication: String,
        /// It is for those whose detour leads there from another process.
        for_detours: bool,
    },
    Subscribed {
        local_tag: String,
        /// The one that the SUBSCRIBE came on, unless it is the core's.
        flow: Option<Flow>,
    },
    /// The client could not take its last NOTIFY.
    Repeat {
        local_tag: String,
        publication: Option<String>,
        count: u8,
    },
    /// The client may have missed something between its flows.
    Moved {
        log_on: u64,
    },
    LoggedOff(Box<Binding>),
}

impl NotifyTrigger {
    /// Returns the binding to notify this subscription on, if the trigger concerns it.
    pub(super) fn concerns<'a>(
        &'a self,
        subscription: &Subscription,
        bindings: &'a Bindings,
        now: Timestamp,
    ) -> Option<&'a Binding> {
        let binding = bindings.of_log_on(subscription.log_on, now);
        match self {
            Self::Changed { holder, for_detours, .. } => binding.filter(|binding| {
                let sender = &detour(subscription, binding).unwrap_or(binding).ingress;
                self.is_news_to(subscription, now)
                    && sender == holder
                    && *for_detours == (binding.ingress != *holder)
            }),
            Self::Subscribed { local_tag: tag, .. } | Self::Repeat { local_tag: tag, .. } => {
                binding.filter(|_| local_tag(subscription) == tag)
            }
            Self::Moved { log_on } => binding.filter(|_| subscription.log_on == *log_on),
            Self::LoggedOff(ended) => Some(&**ended).filter(|ended| ended.log_on == subscription.log_on),
        }
    }

    pub(super) fn is_news_to(&self, subscription: &Subscription, now: Timestamp) -> bool {
        matches!(self, Self::Changed { topic, .. } if subscription.topic() == *topic)
            || subscription.expires_at <= now.0
    }

    /// Returns the client's ID for the publication that the subscription is told of, if there is one.
    pub(super) fn publication(&self, subscription: &Subscription) -> Option<String> {
        match self {
            Self::Changed { topic, publication, .. } if *topic == subscription.topic() => {
                Some(publication.clone()).filter(|id| !id.is_empty())
            }
            Self::Repeat { publication, .. } => publication.clone(),
            _ => None,
        }
    }

    /// Returns why the subscription ends with this notification, if it does.
    pub(super) fn ends(&self, subscription: &Subscription, now: Timestamp) -> Option<&'static str> {
        match self {
            Self::LoggedOff(_) => Some("noresource"),
            _ => (subscription.expires_at <= now.0).then_some("timeout"),
        }
    }
}
