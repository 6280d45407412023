//! SDS sessions and tunnels, and invitations to them.

use std::fmt;

use mcdata_proto::api::{
    self, Change, Changed, Disposition, Established, Hangup, Indicators, Origin, Report, ShortData, Tunnel,
    invitation, say,
};
use tokio::{sync::mpsc, task::JoinSet};

use super::{
    Client, Error, Message, Result,
    transport::{PendingInvitation, SessionTransport},
};
use crate::Packets;

/// Beyond this, what others say waits at the server, and so do the answers to what this client says.
const MAX_UNREAD: usize = 1024;

#[derive(Debug, Clone, PartialEq)]
pub enum SessionEvent {
    /// Short data for the user.
    Message(Message),
    Report(Report),
    /// Another member has upgraded the session, or cancelled that. It has been agreed to.
    Changed(Changed),
    /// Every later event is an end too.
    Ended(Hangup),
}

/// Dropping it leaves it unanswered.
pub struct Invitation {
    pub origin: Origin,
    /// What the caller proposes, if this is for IP connectivity.
    pub tunnel: Option<Tunnel>,
    client: Client,
    ringing: Box<dyn PendingInvitation>,
}

impl fmt::Debug for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Invitation").field("origin", &self.origin).finish_non_exhaustive()
    }
}

impl Invitation {
    pub(super) fn new(
        client: Client,
        invitation: api::Invitation,
        ringing: Box<dyn PendingInvitation>,
    ) -> Self {
        let tunnel =
            if let Some(invitation::Kind::Tunnel(tunnel)) = invitation.kind { Some(tunnel) } else { None };
        Self { origin: invitation.origin.unwrap_or_default(), tunnel, client, ringing }
    }

    /// Resolves when the caller has given up, or another client has answered.
    pub async fn withdrawn(&self) {
        self.ringing.withdrawn().await;
    }

    pub async fn accept(self) -> Result<Session> {
        self.accept_with(Tunnel::default()).await
    }

    /// For IP connectivity: with application data, or a shorter time limit.
    pub async fn accept_with(self, answer: Tunnel) -> Result<Session> {
        let (established, transport) = self.ringing.join(self.origin.called_alias.clone(), answer).await?;
        Ok(Session::new(self.client, established, transport, self.origin.called_alias))
    }

    pub async fn decline(self, reason: &str, application_data: &str) -> Result<()> {
        self.ringing.decline(reason.into(), application_data.into()).await
    }
}

/// An SDS session or a tunnel. Dropping it hangs up.
pub struct Session {
    pub established: Established,
    client: Client,
    transport: std::sync::Arc<dyn SessionTransport>,
    alias: String,
    unread: tokio::sync::Mutex<mpsc::Receiver<SessionEvent>>,
    _listener: JoinSet<()>,
}

impl Session {
    pub(super) fn new(
        client: Client,
        established: Established,
        transport: Box<dyn SessionTransport>,
        alias: String,
    ) -> Self {
        let (transport, (events, unread), mut listener) = (
            std::sync::Arc::<dyn SessionTransport>::from(transport),
            mpsc::channel(MAX_UNREAD),
            JoinSet::new(),
        );
        listener.spawn(listen(client.clone(), transport.clone(), alias.clone(), events));
        Self { established, client, transport, alias, unread: unread.into(), _listener: listener }
    }

    /// Resolves when the server has taken it. Unlike a standalone message, it reaches only those in the session.
    pub async fn send(&self, data: &ShortData) -> Result<()> {
        self.transport.say(self.alias.clone(), say::Content::Data(data.clone())).await
    }

    /// Sends text in the session's conversation, and returns the message.
    pub async fn send_text(&self, text: &str) -> Result<ShortData> {
        let data =
            ShortData { conversation_id: self.established.conversation_id.clone(), ..ShortData::text(text) };
        self.send(&data).await.map(|()| data)
    }

    /// Sends the read report, if the sender asked for one. Delivery reports are sent without being asked.
    pub async fn mark_read(&self, message: &Message) -> Result<()> {
        report_if_wanted(&*self.transport, &self.alias, message, Disposition::Read).await
    }

    /// Returns what is in force instead, if the upgrade was granted only in part.
    pub async fn upgrade(&self, indicators: Indicators) -> Result<Option<Indicators>> {
        let outcome = self.change(indicators, false).await;
        self.client.note_emergency(Some(indicators), &outcome);
        outcome
    }

    pub async fn cancel_priority(&self, indicators: Indicators) -> Result<()> {
        if indicators.emergency {
            self.client.leave_emergency();
        }
        self.change(indicators, true).await.map(drop)
    }

    async fn change(&self, indicators: Indicators, cancel: bool) -> Result<Option<Indicators>> {
        let conversation_id = self.established.conversation_id.clone();
        self.transport
            .change(Change {
                conversation_id,
                indicators: Some(indicators),
                cancel,
                sender_alias: self.alias.clone(),
                location: None,
            })
            .await
    }

    /// Safe to cancel.
    pub async fn next(&self) -> SessionEvent {
        self.unread.lock().await.recv().await.unwrap_or(SessionEvent::Ended(Hangup::default()))
    }

    /// The data path of a tunnel.
    pub fn packets(&self) -> Result<&Packets> {
        self.transport.packets().ok_or_else(|| Error::Other("this session is not a tunnel".into()))
    }

    pub async fn hang_up(&self) {
        self.transport.hang_up().await;
    }
}

async fn report_if_wanted(
    transport: &dyn SessionTransport,
    alias: &str,
    message: &Message,
    disposition: Disposition,
) -> Result<()> {
    if !message.wants(disposition) {
        return Ok(());
    }
    transport.say(alias.into(), say::Content::Report(Report::on(&message.data, disposition))).await
}

/// Reports are sent apart from the listening, since the answer to each waits behind whatever is not yet heard.
async fn listen(
    client: Client,
    transport: std::sync::Arc<dyn SessionTransport>,
    alias: String,
    events: mpsc::Sender<SessionEvent>,
) {
    let (owed, mut reports) = mpsc::channel::<(Message, Disposition)>(MAX_UNREAD);
    let report = async {
        while let Some((message, disposition)) = reports.recv().await {
            let _ = report_if_wanted(&*transport, &alias, &message, disposition).await;
        }
    };
    let hear = async {
        loop {
            let event = transport.next().await;
            if let SessionEvent::Message(message) = &event {
                let is_taken = match client.0.applications.get(&message.data.application_id) {
                    _ if message.is_for_user() => true,
                    Some(application) => application.takes(message).await,
                    None => false,
                };
                let heading = Message {
                    origin: Origin::default(),
                    data: ShortData { payloads: Vec::new(), ..message.data.clone() },
                };
                let _ = owed
                    .send((heading, if is_taken { Disposition::Delivered } else { Disposition::Undelivered }))
                    .await;
                if !message.is_for_user() {
                    continue;
                }
            }
            let is_last = matches!(event, SessionEvent::Ended(_));
            if events.send(event).await.is_err() || is_last {
                return;
            }
        }
    };
    tokio::select! {
        () = hear => {}
        () = report => {}
    }
}
