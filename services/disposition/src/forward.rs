//! Sends reports to the sender of a message, over the bus like any other letter.

use bytes::Bytes;
use mcdata_contracts::{Post, keys};
use mcdata_platform::Outage;
use mcdata_proto::{
    PEER, Timestamp,
    internal::{Envelope, Letter, Recipient, Reports, letter::Content},
};
use mcdata_wire::binary::{self, Application, Notification};
use uuid::Uuid;

use crate::Disposition;

pub(crate) struct Forward<'a> {
    /// Tells this from other reports on the same letter. Two with one name are delivered once.
    pub(crate) name: &'a str,
    /// Whom the sender sees it as coming from.
    pub(crate) notifier: &'a str,
    pub(crate) alias: &'a str,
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
        let bindings = self.store.read(&keys::ingress::bindings(&original.sender)).await?;
        let mut clients: Vec<_> = bindings
            .live(now)
            .filter(|binding| binding.takes_sds())
            .map(|binding| binding.client.clone())
            .collect();
        // What came from a peer is answered through it, even if the sender is one of ours.
        if clients.is_empty() || original.sender_client == PEER {
            clients = vec![original.sender_client.clone()];
        }
        let letter = Letter {
            id: Letter::id_from([original.id.as_bytes(), report.name.as_bytes()]),
            sender: report.notifier.into(),
            sender_alias: report.alias.into(),
            group: original.group.clone(),
            conversation_id: original.conversation_id.clone(),
            message_id: original.message_id.clone(),
            priority: original.priority.clone(),
            terms: original.terms,
            traceparent: original.traceparent.clone(),
            content: Some(Content::Reports(Reports { notifications: report.notifications })),
            ..Letter::default()
        };
        let recipient = Recipient { user: original.sender.clone(), clients, ..Recipient::default() };
        Ok(self.bus.post(&Envelope::new(letter.dated(now), vec![recipient]), trace).await?)
    }

    /// Tells the sender, in the name of `recipient`, that the server has given up.
    pub(crate) async fn report_undelivered(
        &self,
        original: &Letter,
        recipient: &str,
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
            name: &format!("{recipient} given up {}", original.accepted_at),
            notifier: recipient,
            alias: "",
            notifications,
        };
        self.forward(original, report, trace).await
    }
}
