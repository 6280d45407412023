//! What a client does of its own accord in sending.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use mcdata_proto::{Names, Timestamp, api::*};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::{
    Application, Config, Connection, Error, Inbox, Message, Result, Session,
    grpc::GrpcTransport,
    sip::SipTransport,
    transport::{Opened, Transport},
};

/// How long a request that can safely be repeated is tried while the server is away.
const RETRY_TIME: Duration = Duration::from_secs(30);
pub(super) const FIRST_RETRY: Duration = Duration::from_millis(100);
pub(super) const LONGEST_RETRY: Duration = Duration::from_secs(2);
/// Their reports wait in the session until all have been sent.
const MAX_TRANSACTIONS: usize = 32;

/// Told how many bytes of a message have left, now and then.
pub type Progress = Arc<dyn Fn(u64) + Send + Sync>;

/// How [`Client::send_all`] went.
pub enum Conversation {
    Standalone(SendResponse),
    /// It is still open, for reports and replies.
    Session(Box<Session>),
}

/// One client of one user. Clones are the same client.
#[derive(Clone)]
pub struct Client(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub(super) transport: Box<dyn Transport>,
    pub(super) applications: HashMap<String, Application>,
    pub(super) in_emergency: AtomicBool,
    /// What was last granted, to ask for again if the log-on lapses while the server is away.
    groups: Mutex<Vec<String>>,
    aliases: Mutex<Vec<String>>,
}

async fn with_retries<T, F: Future<Output = Result<T>>>(attempt: impl Fn() -> F) -> Result<T> {
    let (deadline, mut pause) = (Instant::now() + RETRY_TIME, FIRST_RETRY);
    loop {
        match attempt().await {
            Err(error) if error.is_passing() && Instant::now() < deadline => sleep(pause).await,
            outcome => return outcome,
        }
        pause = LONGEST_RETRY.min(pause * 2);
    }
}

/// The alias stays, for the holder to see what was called.
fn resolved(mut addressing: Addressing, holder: String) -> Addressing {
    addressing.target.get_or_insert_default().user = holder;
    addressing
}

impl Client {
    /// Fails at once if the server cannot be reached. From then on, a lost connection is made again.
    pub async fn connect(config: Config) -> Result<Self> {
        let transport: Box<dyn Transport> = match &config.connection {
            Connection::Grpc { .. } => Box::new(GrpcTransport::connect(&config).await?),
            Connection::Sip { handset, max_signalling_payload_bytes } => {
                Box::new(SipTransport::connect(handset, *max_signalling_payload_bytes, config.token).await?)
            }
        };
        Ok(Self(Arc::new(Shared {
            transport,
            applications: config.applications,
            in_emergency: false.into(),
            groups: Mutex::default(),
            aliases: Mutex::default(),
        })))
    }

    /// The MCData ID.
    pub fn user(&self) -> &str {
        &self.0.transport.settings().user
    }

    pub(super) fn names(&self) -> Names<'_> {
        Names(&self.0.transport.settings().domain)
    }

    /// Starts receiving. Only one inbox of a client works at a time.
    pub async fn listen(&self) -> Result<Inbox> {
        Ok(Inbox::start(self.clone(), self.0.transport.listen().await?))
    }

    /// Sends one standalone message, on the plane that its size needs. Success means that it will be delivered.
    pub async fn send(&self, addressing: &Addressing, data: &ShortData) -> Result<SendResponse> {
        self.send_with(addressing, data, Plane::Unspecified, None).await
    }

    /// In the response, `redirect` is the holder to whom the message has been sent.
    pub async fn send_with(
        &self,
        addressing: &Addressing,
        data: &ShortData,
        plane: Plane,
        progress: Option<Progress>,
    ) -> Result<SendResponse> {
        let fits = data.payload_bytes() <= self.0.transport.settings().max_signalling_payload_bytes as usize;
        let attempt = async |addressing: &Addressing, plane: Plane| {
            let request = SendRequest {
                addressing: Some(addressing.clone()),
                data: Some(data.clone()),
                plane: plane.into(),
            };
            with_retries(|| self.0.transport.send(request.clone(), progress.clone())).await
        };
        let on_right_plane = async |addressing: Addressing| match plane {
            Plane::Unspecified if fits => match attempt(&addressing, Plane::Signalling).await {
                Err(error) if error.refusal() == Some(Refusal::OverSignallingLimit) => {
                    attempt(&addressing, Plane::Media).await
                }
                outcome => outcome,
            },
            Plane::Unspecified => attempt(&addressing, Plane::Media).await,
            chosen => attempt(&addressing, chosen).await,
        };
        let addressing = self.as_things_stand(addressing)?;
        let outcome = match on_right_plane(addressing.clone()).await {
            Ok(SendResponse { redirect, .. }) if !redirect.is_empty() => {
                on_right_plane(resolved(addressing.clone(), redirect.clone()))
                    .await
                    .map(|sent| SendResponse { redirect, ..sent })
            }
            outcome => outcome,
        };
        self.note_emergency(addressing.indicators, &outcome);
        outcome
    }

    /// One transaction goes standalone, and several in a session, which the other end must accept.
    pub async fn send_all(
        &self,
        addressing: &Addressing,
        transactions: &[ShortData],
    ) -> Result<Conversation> {
        match transactions {
            [only] => self.send(addressing, only).await.map(Conversation::Standalone),
            [first, ..] if transactions.len() <= MAX_TRANSACTIONS => {
                let session = self
                    .open(
                        addressing,
                        open::Kind::Conversation(ShortData { payloads: Vec::new(), ..first.clone() }),
                    )
                    .await?;
                for data in transactions {
                    session.send(data).await?;
                }
                Ok(Conversation::Session(session.into()))
            }
            _ => Err(Denial::invalid("transactions", format!("must number 1 to {MAX_TRANSACTIONS}")).into()),
        }
    }

    /// Resolves when the first of those who are called has accepted.
    pub async fn open_session(&self, addressing: &Addressing) -> Result<Session> {
        self.open(
            addressing,
            open::Kind::Conversation(ShortData { payloads: Vec::new(), ..ShortData::text("") }),
        )
        .await
    }

    /// The address in `request` is filled in here.
    pub async fn open_tunnel(&self, addressing: &Addressing, request: Tunnel) -> Result<Session> {
        self.open(addressing, open::Kind::Tunnel(request)).await
    }

    async fn open(&self, addressing: &Addressing, kind: open::Kind) -> Result<Session> {
        let addressing = self.as_things_stand(addressing)?;
        let outcome = match self.0.transport.open(addressing.clone(), kind.clone()).await {
            Ok(Opened::Redirected(holder)) => {
                self.0.transport.open(resolved(addressing.clone(), holder), kind).await
            }
            outcome => outcome,
        };
        self.note_emergency(addressing.indicators, &outcome);
        match outcome? {
            Opened::Open(established, session) => {
                Ok(Session::new(self.clone(), *established, session, addressing.sender_alias))
            }
            Opened::Redirected(_) => Err(Error::Other("the server redirected a request for a user".into())),
        }
    }

    /// From its first emergency message, session or upgrade until it cancels, all that a client sends is an
    /// emergency (TS 23.282 7.4.2.2.2 step 1).
    pub fn is_in_emergency(&self) -> bool {
        self.0.in_emergency.load(Relaxed)
    }

    /// Ends this client's own emergency state, and tells no one.
    pub fn leave_emergency(&self) {
        self.0.in_emergency.store(false, Relaxed);
    }

    /// Ends the emergency or imminent peril of a group or with a user. This client's own emergency state ends
    /// even if the server refuses.
    pub async fn cancel_priority(&self, target: Target, indicators: Indicators) -> Result<()> {
        if indicators.emergency {
            self.leave_emergency();
        }
        let request = CancelPriorityRequest {
            target: Some(Target::checked(Some(&target), self.names())?),
            conversation_id: uuid::Uuid::new_v4().to_string(),
            indicators: Some(indicators),
        };
        with_retries(|| self.0.transport.cancel_priority(request.clone())).await
    }

    fn as_things_stand(&self, addressing: &Addressing) -> Result<Addressing> {
        let mut addressing = addressing.checked(self.names()).map_err(|fault| fault.within("addressing"))?;
        if self.is_in_emergency() {
            let alert = addressing.indicators.is_some_and(|flags| flags.alert);
            addressing.indicators = Some(Indicators { alert, ..Indicators::EMERGENCY });
        }
        Ok(addressing)
    }

    /// An emergency stands though it could not be sent, unless the user may not declare one: then nothing more
    /// could be sent at all.
    pub(super) fn note_emergency<T>(&self, indicators: Option<Indicators>, outcome: &Result<T>) {
        if indicators.is_some_and(|flags| flags.emergency) {
            let refusal = outcome.as_ref().err().and_then(Error::refusal);
            self.0.in_emergency.store(refusal != Some(Refusal::MayNotDeclareEmergency), Relaxed);
        }
    }

    /// Sends the read report, if the sender asked for one. Delivery reports are sent without being asked.
    pub async fn mark_read(&self, message: &Message) -> Result<()> {
        if message.wants(Disposition::Read) { self.report(message, Disposition::Read).await } else { Ok(()) }
    }

    pub async fn report(&self, message: &Message, disposition: Disposition) -> Result<()> {
        let report =
            Report { reported_at: Some(Timestamp::now().into()), ..Report::on(&message.data, disposition) };
        let Origin { sender: to, group, called_alias, .. } = message.origin.clone();
        let notifier_alias = Some(called_alias)
            .filter(|alias| !alias.is_empty())
            .or_else(|| self.0.aliases.lock().first().cloned())
            .unwrap_or_default();
        let request = SendReportRequest { to, group, notifier_alias, report: Some(report) };
        with_retries(|| self.0.transport.report(request.clone())).await
    }

    /// Replaces this client's groups, and returns those that it got.
    pub async fn affiliate(&self, groups: &[String]) -> Result<Vec<String>> {
        let groups = self.names().list("groups", groups)?;
        let granted = with_retries(|| self.0.transport.affiliate(groups.clone())).await?;
        self.0.groups.lock().clone_from(&granted);
        Ok(granted)
    }

    /// Replaces this client's functional aliases.
    pub async fn activate(&self, aliases: &[String], take_over: bool) -> Result<ActivateAliasesResponse> {
        let request = ActivateAliasesRequest { aliases: self.names().list("aliases", aliases)?, take_over };
        let granted = with_retries(|| self.0.transport.activate(request.clone())).await?;
        self.0.aliases.lock().clone_from(&granted.aliases);
        Ok(granted)
    }

    pub(super) async fn restore(&self) -> Result<()> {
        let (groups, aliases) = (self.0.groups.lock().clone(), self.0.aliases.lock().clone());
        if !groups.is_empty() {
            self.affiliate(&groups).await?;
        }
        if !aliases.is_empty() {
            self.activate(&aliases, false).await?;
        }
        Ok(())
    }

    /// Raises or cancels an emergency alert.
    pub async fn alert(&self, request: AlertRequest) -> Result<()> {
        let request = AlertRequest {
            target: Some(Target::checked(request.target.as_ref(), self.names())?),
            sender_alias: self.names().optional("sender_alias", &request.sender_alias)?,
            originated_by: self.names().optional("originated_by", &request.originated_by)?,
            ..request
        };
        with_retries(|| self.0.transport.alert(request.clone())).await
    }

    pub async fn report_location(&self, location: Location) -> Result<()> {
        with_retries(|| self.0.transport.report_location(location)).await
    }

    /// Without this the log-on stays, and messages wait for the next client with the same ID.
    pub async fn log_off(&self) -> Result<()> {
        self.0.groups.lock().clear();
        self.0.aliases.lock().clear();
        self.0.transport.log_off().await
    }
}
