//! Sends reports to the sender of a message, over the bus like any other letter.

use bytes::Bytes;
use mcdata_contracts::{Post, keys};
use mcdata_model::{AliasId, ClientId, Content, Envelope, Letter, LetterId, Recipient, Timestamp, UserId};
use mcdata_platform::Outage;
use mcdata_wire::binary::{self, Application, Notification};
use uuid::Uuid;

use crate::Disposition;

/// One or more reports on a letter, on their way to its sender.
pub(crate) struct Forward<'a> {
    /// Tells this from other reports on the same letter. Two with one name are delivered once.
    pub(crate) name: &'a str,
    /// Whom the sender sees it as coming from.
    pub(crate) notifier: UserId,
    pub(crate) alias: Option<AliasId>,
    pub(crate) notifications: Vec<Bytes>,
}

impl Disposition {
    pub(crate) async fn forward(
        &self,
        original: &Letter,
        report: Forward<'_>,
        trace: &str,
    ) -> Result<(), Outage> {
        let now = Timestamp::now();
        let bindings = self.store.read(&keys::ingress::bindings(original.sender.as_str())).await?;
        let capable = bindings.live(now).filter(|binding| binding.takes_sds());
        let mut clients: Vec<_> = capable.map(|binding| ClientId::new(&binding.client)).collect();
        // What came from a peer is answered through it, even if the sender is one of ours.
        if clients.is_empty() || original.sender_client.as_ref().is_some_and(ClientId::is_peer) {
            clients = original.sender_client.iter().cloned().collect();
        }
        let id = LetterId::digest([original.id.as_str().as_bytes(), report.name.as_bytes()]);
        let letter = Letter {
            sender_alias: report.alias,
            group: original.group.clone(),
            conversation_id: original.conversation_id.clone(),
            message_id: original.message_id.clone(),
            priority: original.priority.clone(),
            terms: original.terms,
            traceparent: original.traceparent.clone(),
            content: Some(Content::Reports(report.notifications)),
            ..Letter::new(id, report.notifier)
        };
        let recipient = Recipient::new(original.sender.clone(), clients);
        Ok(self.bus.post(&Envelope::new(letter.dated(now), vec![recipient]), trace).await?)
    }

    /// Tells the sender, in the name of `recipient`, that the server has given up.
    pub(crate) async fn report_undelivered(
        &self,
        original: &Letter,
        recipient: &UserId,
        trace: &str,
    ) -> Result<(), Outage> {
        let notification = Notification {
            disposition: binary::Disposition::Undelivered,
            time: Timestamp::now().seconds(),
            conversation: Uuid::from_slice(&original.conversation_id).unwrap_or_default(),
            message: Uuid::from_slice(&original.message_id).unwrap_or_default(),
            application: Application::default(),
            sender: Some(recipient.into()),
        };
        // Encoding fails only for an identity far longer than any can be.
        let notifications = notification.encode().into_iter().collect();
        let report = Forward {
            name: &format!("{recipient} given up {}", original.accepted_at.0),
            notifier: recipient.clone(),
            alias: None,
            notifications,
        };
        self.forward(original, report, trace).await
    }
}
