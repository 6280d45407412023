//! A handset on one SIP flow (the client procedures of TS 24.282).

mod call;
mod established;
mod invitation;
mod media_plane;
mod presence;
mod receive;
mod send;
mod session;
mod transfer;
mod tunnel_call;

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

pub use call::Opened;
pub use invitation::{Invitation, InvitationKind};
use mcdata_sip::{Dialog, Draft, Endpoint, Flow, Method, Reason, Response, Status, Transport, random_token};
use mcdata_tls::Trust;
use mcdata_wire::{
    ClientId, FOREVER, Identity, Service, media_type,
    multipart::{Body, Part},
    xml::{Info, PocSettings, PresenceKind},
};
pub use media_plane::MediaConfig;
use media_plane::MediaPlane;
use parking_lot::Mutex;
pub use presence::Notification;
pub use receive::Received;
pub use send::Sent;
pub use session::{Session, SessionEvent};
use tokio::sync::{Semaphore, broadcast, mpsc};
pub use tunnel_call::TunnelCall;
use uuid::Uuid;

use crate::{Error, Refused};

/// Messages beyond this that the application has not taken are answered 480, and so wait at the server.
const MAX_UNREAD: usize = 32_768;
const MAX_UNREAD_NOTIFICATIONS: usize = 64;
/// Further invitations are answered 486.
const MAX_UNREAD_INVITATIONS: usize = 64;
/// Further transfers are answered 480.
const MAX_INCOMING_TRANSFERS: usize = 64;

/// Something that passed between the handset and the server.
pub enum Step<'a> {
    Sent(Method, &'a Body),
    Answered(&'a Response),
    Received(Method, &'a Body),
    Replied(Status),
    /// On the media plane.
    Spoke(&'a Body),
    Heard(Option<&'a Identity>, &'a Body),
    HungUp(&'a Reason),
    /// A call ended other than by this handset's wish.
    Ended(&'a Reason),
}

pub type Observer = Arc<dyn Fn(Step) + Send + Sync>;

#[derive(Clone)]
pub struct HandsetConfig {
    pub server: SocketAddr,
    pub transport: Transport,
    /// The server's certificate, for [`Transport::Tls`].
    pub trust: Option<Trust>,
    pub psi: Identity,
    pub user: Identity,
    pub public_identity: Identity,
    /// Keep it across restarts, to get the messages that waited.
    pub client_id: ClientId,
    pub services: Vec<Service>,
    pub media: MediaConfig,
    pub observer: Option<Observer>,
}

impl HandsetConfig {
    /// A new client on TCP, whose public identity is its MCData ID.
    pub fn new(server: SocketAddr, psi: Identity, user: Identity) -> Self {
        Self {
            server,
            transport: Transport::Tcp,
            trust: None,
            psi,
            public_identity: user.clone(),
            user,
            client_id: Uuid::new_v4().into(),
            services: vec![Service::Base, Service::Sds, Service::IpConnectivity],
            media: MediaConfig::default(),
            observer: None,
        }
    }

    /// The same client with SIP on TLS. [`MediaConfig::tls`] does that for MSRP.
    pub fn over_tls(self, trust: Trust) -> Self {
        Self { transport: Transport::Tls, trust: Some(trust), ..self }
    }
}

/// What the handset and its receiving task share.
struct Shared {
    config: HandsetConfig,
    answers_by_itself: AtomicBool,
    notifications: broadcast::Sender<Notification>,
    plane: MediaPlane,
    transfer_permits: Arc<Semaphore>,
}

impl Shared {
    fn contact(&self, flow: &Flow) -> String {
        let parameters = Service::contact_parameters(&self.config.services);
        format!("<{}>{parameters}", flow.contact(self.config.user.short_name()))
    }

    fn observe(&self, step: Step) {
        if let Some(observer) = &self.config.observer {
            observer(step);
        }
    }
}

/// What proves a handset on another flow without its token: the Call-ID and CSeq of its REGISTERs, and its Service-Route.
#[derive(Clone)]
pub struct Registration {
    dialog: Dialog,
    service_route: Vec<String>,
}

/// Dropping it closes its connection, which does not log it off.
pub struct Handset {
    shared: Arc<Shared>,
    flow: Flow,
    inbox: tokio::sync::Mutex<mpsc::Receiver<Received>>,
    invitations: tokio::sync::Mutex<mpsc::Receiver<Invitation>>,
    registration: Mutex<Registration>,
    subscribed: Mutex<Vec<PresenceKind>>,
    endpoint: Endpoint,
}

impl Handset {
    pub async fn connect(config: HandsetConfig) -> Result<Self, Error> {
        let registrar = format!("sip:{}", config.psi.domain().unwrap_or_default());
        let dialog = Dialog {
            target: registrar,
            ..Dialog::start(config.public_identity.as_str(), config.public_identity.as_str())
        };
        Self::resume(config, Registration { dialog, service_route: Vec::new() }).await
    }

    /// Opens another flow for a client that has registered on an earlier one. [`Self::register`] then needs no token.
    pub async fn resume(config: HandsetConfig, registration: Registration) -> Result<Self, Error> {
        let (endpoint, requests) =
            Endpoint::new(mcdata_sip::Config { trust: config.trust.clone(), ..Default::default() });
        let flow = endpoint.connect(config.transport, config.server).await?;
        let notifications = broadcast::Sender::new(MAX_UNREAD_NOTIFICATIONS);
        let shared = Arc::new(Shared {
            plane: MediaPlane::open(&config.media, flow.local_address().ip())?,
            config,
            answers_by_itself: true.into(),
            notifications,
            transfer_permits: Semaphore::new(MAX_INCOMING_TRANSFERS).into(),
        });
        let (ringing, invitations) = mpsc::channel(MAX_UNREAD_INVITATIONS);
        let (unread, inbox) = mpsc::channel(MAX_UNREAD);
        tokio::spawn(receive::run(shared.clone(), flow.clone(), requests, unread, ringing));
        Ok(Self {
            shared,
            flow,
            inbox: inbox.into(),
            invitations: invitations.into(),
            registration: registration.into(),
            subscribed: Mutex::default(),
            endpoint,
        })
    }

    pub fn config(&self) -> &HandsetConfig {
        &self.shared.config
    }

    /// Closes the connection after what has been sent on it.
    pub async fn disconnect(self) -> HandsetConfig {
        self.endpoint.close().await;
        self.config().clone()
    }

    /// Logs on with a token, or refreshes without one. With `expires` 0 it logs off.
    pub async fn register(&self, token: Option<&str>, expires: u32) -> Result<Response, Error> {
        let draft = self.registration.lock().dialog.request(Method::Register);
        let draft = draft.header("Contact", self.contact()).header("Expires", expires);
        let body = Body(token.map(|token| self.credentials(token)).into_iter().collect());
        let response = success(self.request(draft, body).await?)?;
        self.registration.lock().service_route =
            response.addresses("Service-Route").into_iter().map(|address| address.uri).collect();
        Ok(response)
    }

    /// For [`Self::resume`].
    pub fn registration(&self) -> Registration {
        self.registration.lock().clone()
    }

    /// The other way to log on, for when the SIP core does not pass REGISTER bodies on.
    pub async fn publish_settings(&self, token: &str) -> Result<Response, Error> {
        let settings = PocSettings { client: self.config().client_id.clone() };
        let draft = self
            .routed_draft(Method::Publish, Service::Base)
            .header("Event", "poc-settings")
            .header("Expires", FOREVER);
        success(
            self.request(
                draft,
                Body(vec![self.credentials(token), Part::new(media_type::POC_SETTINGS, settings.encode())]),
            )
            .await?,
        )
    }

    pub async fn log_off(&self) -> Result<(), Error> {
        self.subscribed.lock().clear();
        self.register(None, 0).await.map(drop)
    }

    /// The next message, report or notice. `None` once the connection has closed.
    pub async fn receive(&self) -> Option<Received> {
        self.inbox.lock().await.recv().await
    }

    /// With `false`, what arrives from now on is unanswered until [`Received::answer`].
    pub fn answer_by_itself(&self, on: bool) {
        self.shared.answers_by_itself.store(on, Ordering::Relaxed);
    }

    /// A dialog with the server that has yet to be set up.
    pub fn new_dialog(&self) -> Dialog {
        Dialog::start(self.config().public_identity.as_str(), self.config().psi.as_str())
    }

    /// Starts a request outside any dialog. It has no Route, so only the flow that it is sent on proves whose it is.
    pub fn draft(&self, method: Method, service: Service) -> Draft {
        for_service(self.new_dialog().request(method), service)
    }

    /// Like [`Self::new_dialog`], but along the Service-Route. That proves the handset even if a NAT has changed its port.
    fn routed_dialog(&self) -> Dialog {
        Dialog { routes: self.registration.lock().service_route.clone(), ..self.new_dialog() }
    }

    fn routed_draft(&self, method: Method, service: Service) -> Draft {
        for_service(self.routed_dialog().request(method), service)
    }

    /// Sends before it returns, and resolves to the final response whatever that is.
    pub fn request(&self, draft: Draft, body: Body) -> impl Future<Output = Result<Response, Error>> + use<> {
        self.shared.observe(Step::Sent(draft.method, &body));
        let (response, shared) = (self.flow.request(&with_body(draft, &body)), self.shared.clone());
        async move {
            let response = response.await?;
            shared.observe(Step::Answered(&response));
            Ok(response)
        }
    }

    pub fn contact(&self) -> String {
        self.shared.contact(&self.flow)
    }

    fn credentials(&self, token: &str) -> Part {
        info_part(&Info {
            access_token: Some(token.into()),
            client_id: Some(self.config().client_id.clone()),
            ..Info::default()
        })
    }
}

fn for_service(draft: Draft, service: Service) -> Draft {
    let [by_tag, by_icsi] = service.accept_contact();
    draft
        .header("Accept-Contact", by_tag)
        .header("Accept-Contact", by_icsi)
        .header("P-Preferred-Service", service.icsi())
}

fn with_body(draft: Draft, body: &Body) -> Draft {
    if body.0.is_empty() {
        return draft;
    }
    let (content_type, bytes) = body.encode(&random_token());
    draft.body(&content_type, bytes)
}

fn info_part(info: &Info) -> Part {
    Part::new(media_type::INFO, info.encode())
}

fn success(response: Response) -> Result<Response, Error> {
    if response.status.is_success() { Ok(response) } else { Err(Error::Refused(Refused::of(&response))) }
}
