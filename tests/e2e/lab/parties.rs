//! Users of the SDK, behind either door.

use mcdata_client::sdk::{
    Api, Client, Config, Connection, Event, Inbox, Invitation, Message, Session, SessionEvent, api::*,
};
use uuid::Uuid;

use super::{API_PORT, Lab, soon};

pub(crate) const DOORS: [Door; 2] = [Door::Sip, Door::Grpc];

pub(crate) struct Party {
    pub(crate) client: Client,
    pub(crate) inbox: Inbox,
}

pub(crate) fn for_user(name: &str) -> Addressing {
    Addressing::to(Target::user(name))
}

pub(crate) fn for_group(name: &str) -> Addressing {
    Addressing::to(Target::group(name))
}

pub(crate) fn with_reports(data: ShortData) -> ShortData {
    ShortData { report_request: ReportRequest::DeliveryAndRead.into(), ..data }
}

impl Lab {
    pub(crate) fn api_address(&self, replica: u8) -> String {
        format!("{}:{API_PORT}", self.host(replica))
    }

    /// The user's default client.
    pub(crate) fn api(&self, name: &str, replica: u8) -> Api {
        Api::new(&Config::grpc(self.api_address(replica), self.token(name))).unwrap()
    }

    pub(crate) fn operator(&self) -> Api {
        let token = self.issuer.operator_token("sre", std::time::Duration::from_secs(3600)).unwrap();
        Api::new(&Config::grpc(self.api_address(2), token)).unwrap()
    }

    /// A new client. Successive ones go to different ingress processes.
    pub(crate) fn sdk_config(&self, name: &str, door: Door) -> Config {
        let handset = self.config(name);
        let url = format!("{}:{API_PORT}", handset.server.ip());
        let config = Config { takes_tunnels: true, ..Config::sip(handset, self.token(name)) };
        match door {
            Door::Grpc => Config {
                connection: Connection::Grpc {
                    url,
                    client_id: Some(Uuid::new_v4().into()),
                    media_address: None,
                },
                ..config
            },
            _ => config,
        }
    }

    pub(crate) async fn party(&self, name: &str, door: Door) -> Party {
        Party::start(self.sdk_config(name, door)).await
    }
}

impl Party {
    pub(crate) async fn start(config: Config) -> Self {
        let client = Client::connect(config).await.unwrap();
        Self { inbox: client.listen().await.unwrap(), client }
    }

    pub(crate) async fn in_yard(self) -> Self {
        assert_eq!(self.client.affiliate(&["yard".into()]).await.unwrap(), ["sip:yard@rail.example"]);
        self
    }

    /// The next event that is not a mere change of status, acknowledged.
    pub(crate) async fn event(&mut self) -> Event {
        loop {
            let event =
                soon(&format!("an event for {}", self.client.user()), self.inbox.next()).await.unwrap();
            self.inbox.acknowledge().await;
            if !matches!(event, Event::StatusChanged) {
                return event;
            }
        }
    }

    pub(crate) async fn message(&mut self) -> Message {
        match self.event().await {
            Event::Message(message) => message,
            other => panic!("expected a message, got {other:?}"),
        }
    }

    pub(crate) async fn notice(&mut self) -> (Origin, Notice) {
        match self.event().await {
            Event::Notice(origin, notice) => (origin, notice),
            other => panic!("expected a notice, got {other:?}"),
        }
    }

    pub(crate) async fn invitation(&mut self) -> Invitation {
        match self.event().await {
            Event::Invitation(invitation) => invitation,
            other => panic!("expected an invitation, got {other:?}"),
        }
    }

    pub(crate) async fn join(&mut self) -> Session {
        self.invitation().await.accept().await.unwrap()
    }

    /// The next `count` reports, as sorted pairs of notifier and disposition. All must be on `data`.
    pub(crate) async fn reports(&mut self, data: &ShortData, count: usize) -> Vec<(String, Disposition)> {
        let mut found = Vec::new();
        while found.len() < count {
            let Event::Reports(_, reports) = self.event().await else { panic!("expected reports") };
            assert!(reports.iter().all(|report| report.message_id == data.message_id));
            found.extend(reports.iter().map(|report| (report.notifier.clone(), report.disposition())));
        }
        found.sort();
        found
    }
}

pub(crate) async fn next_in(session: &Session) -> SessionEvent {
    soon("an event in a session", session.next()).await
}

pub(crate) async fn heard_in(session: &Session) -> Message {
    match next_in(session).await {
        SessionEvent::Message(message) => message,
        other => panic!("expected a message, got {other:?}"),
    }
}
