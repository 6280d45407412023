//! The SIP door: sorts requests by method, keeps each client's in order, and answers them.

mod call;
mod core;
mod log_on;
mod message;
mod notify;
mod origin;
mod peer;
mod publish;
mod refusal;
mod render;
mod subscribe;

use std::{
    any::Any,
    io,
    net::SocketAddr,
    ops::ControlFlow,
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures::FutureExt;
use mcdata_platform::{
    Sequencer, Ticket,
    telemetry::{Counter, Span},
};
use mcdata_proto::{
    Proposal,
    api::{Denial, Refusal},
    internal::{Action, Caller, Capabilities, Urgency},
};
use mcdata_sip::{
    Endpoint, Flow, Hop, Incoming, Method, Reply, Request, Responder, Status, StockReply, TimerConfig,
};
use mcdata_tls::Credentials;
use mcdata_wire::{media_type, multipart::Body, xml::Info};
pub(crate) use notify::Occasion;
use origin::Origin;
use quick_cache::sync::Cache;
use refusal::{malformed, xml_fault};
pub(crate) use render::Rendered;
use tokio::sync::mpsc;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use uuid::Uuid;

use crate::{Ingress, admission::Pass};

const ALLOW: &str = "REGISTER, PUBLISH, SUBSCRIBE, MESSAGE, INVITE, ACK, CANCEL, BYE, UPDATE, INFO, OPTIONS";
const EVENTS: &str = "presence, poc-settings";
const SUPPORTED: [&str; 3] = ["pref", "resource-priority", "timer"];
const FINISH_TIMEOUT: Duration = Duration::from_secs(10);
/// Callers beyond this are looked up in the store again.
const MAX_CACHED_CALLERS: usize = 200_000;
const MAX_REMEMBERED_REGISTRATIONS: usize = 50_000;

/// Of one client's requests, those in the same line take effect in the order they arrived.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Line {
    /// Log-ons and publications. Every request waits for the earlier ones of these.
    Control,
    Ordinary,
    Urgent,
    /// Reports on one message.
    Reports(Uuid),
}

impl Line {
    fn of(proposal: Option<&Result<Proposal, Denial>>) -> Self {
        match proposal {
            Some(Ok(proposal)) if proposal.facts.action() == Action::Report => {
                Self::Reports(proposal.message_id)
            }
            Some(Ok(proposal)) if proposal.facts.claimed_urgency() != Urgency::Unspecified => Self::Urgent,
            _ => Self::Ordinary,
        }
    }
}

type Place = Ticket<(Option<Origin>, Line)>;

pub(crate) struct Door {
    endpoint: Endpoint,
    core: core::Core,
    neighbours: peer::Neighbours,
    timers: TimerConfig,
    callers: Cache<Origin, Caller>,
    /// What a client declared in a REGISTER without a token, for when it logs on by PUBLISH.
    registrations: Cache<Origin, Capabilities>,
    lines: Sequencer<(Option<Origin>, Line)>,
    /// By user.
    notifying: Sequencer<String>,
    in_hand: TaskTracker,
}

impl Door {
    pub(crate) fn new(
        config: mcdata_sip::Config,
        timers: TimerConfig,
        cores: Vec<Hop>,
    ) -> (Self, mpsc::Receiver<Incoming>) {
        let (endpoint, requests) = Endpoint::new(config);
        let door = Self {
            core: core::Core::new(&endpoint, cores),
            neighbours: peer::Neighbours::default(),
            endpoint,
            timers,
            callers: Cache::new(MAX_CACHED_CALLERS),
            registrations: Cache::new(MAX_REMEMBERED_REGISTRATIONS),
            lines: Sequencer::default(),
            notifying: Sequencer::default(),
            in_hand: TaskTracker::new(),
        };
        (door, requests)
    }

    pub(crate) fn listen(&self, address: SocketAddr, tls: Option<Credentials>) -> io::Result<SocketAddr> {
        let bound = match tls {
            Some(credentials) => self.endpoint.listen_tls(address, credentials),
            None => self.endpoint.listen(address),
        };
        bound.map_err(|error| {
            io::Error::new(error.kind(), format!("cannot listen for SIP on {address}: {error}"))
        })
    }

    /// `peers` is what policy says of them.
    pub(crate) fn follow_peers(&self, peers: &str) -> Result<(), serde_json::Error> {
        self.neighbours.update(peers, &self.endpoint)
    }

    /// Runs something that is waited for when the process stops.
    pub(crate) fn track(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.in_hand.spawn(work);
    }

    pub(crate) fn connection_count(&self) -> usize {
        self.endpoint.connection_count()
    }

    pub(crate) async fn drain(&self, per_second: u32, within: Duration) {
        self.endpoint.drain(per_second, within).await;
    }

    /// Resolves when every request taken before `stop` has been answered, and every call has ended.
    pub(crate) async fn finish_after(&self, stop: &CancellationToken) {
        stop.cancelled().await;
        self.in_hand.close();
        let _ = tokio::time::timeout(FINISH_TIMEOUT, self.in_hand.wait()).await;
    }

    pub(crate) async fn close(&self) {
        self.endpoint.close().await;
    }
}

/// One request while it is being handled.
struct Exchange {
    request: Request,
    flow: Flow,
    /// `None` when the client names itself by something that is not an identity.
    origin: Option<Origin>,
    /// The To tag of the response.
    tag: String,
    span: Span,
    pass: Pass,
    /// Guards that keep something back until the response has been sent.
    until_answered: Vec<Box<dyn Any + Send + Sync>>,
}

impl Exchange {
    fn trace(&self) -> &str {
        self.span.traceparent()
    }
}

/// The parts of a request's body, and its mcdata-info, which is empty if there is none.
fn read_body(request: &mcdata_sip::Fields) -> Result<(Body, Info), Denial> {
    let body = Body::parse(request.header("Content-Type").as_deref(), &request.body).map_err(malformed)?;
    let info = body.first(media_type::INFO).map(|xml| Info::parse(xml)).transpose().map_err(xml_fault)?;
    Ok((body, info.unwrap_or_default()))
}

impl Ingress {
    pub(crate) async fn serve_sip(
        self: &Arc<Self>,
        requests: &mut mpsc::Receiver<Incoming>,
        stop: &CancellationToken,
    ) {
        self.set_gate();
        while let Some(incoming) = requests.recv().await {
            self.admit(incoming, stop.is_cancelled());
        }
    }

    /// Dropped, they would be answered 500, which does not tell a client to go elsewhere.
    pub(crate) fn refuse_the_rest(self: &Arc<Self>, mut requests: mpsc::Receiver<Incoming>) {
        requests.close();
        while let Ok(incoming) = requests.try_recv() {
            self.admit(incoming, true);
        }
    }

    /// In an overload most requests are refused, so what surely claims no urgency is refused unparsed.
    fn set_gate(self: &Arc<Self>) {
        let (ingress, prepared) = (Arc::downgrade(self), OnceLock::new());
        self.sip.endpoint.set_gate(Box::new(move |request| {
            let ingress = ingress.upgrade()?;
            if !ingress.admission.is_shedding() || message::may_be_urgent(request) {
                return None;
            }
            let (reply, counters) = match prepared.get() {
                Some(prepared) => prepared,
                None => {
                    let identity = ingress.identity.load_full()?;
                    prepared.get_or_init(|| ingress.stock_refusal(&identity.domain))
                }
            };
            counters.iter().for_each(|counter| _ = counter.inc());
            Some(reply.clone())
        }));
    }

    /// What the gate answers, and where that is counted.
    fn stock_refusal(&self, domain: &str) -> (Arc<StockReply>, [Counter; 2]) {
        let reply = refusal::reply(&Refusal::Overloaded.into(), domain);
        let counters = [
            self.metrics.refusals_for(Refusal::Overloaded),
            self.metrics.sip_requests_with(Method::Message, reply.status),
        ];
        (StockReply::new(&reply).into(), counters)
    }

    /// Runs for each request in the order of arrival, which is what gives it its place in line.
    fn admit(self: &Arc<Self>, Incoming { request, flow, responder }: Incoming, stopping: bool) {
        let origin = match self.sort(&request, &flow, stopping) {
            ControlFlow::Continue(origin) => origin,
            ControlFlow::Break(outcome) => {
                return self.respond(request.method, responder, &flow, outcome, &Span::default());
            }
        };
        let read = || {
            (request.method == Method::Message).then(|| match origin.as_ref().and_then(Origin::speaker) {
                Some(speaker) => speaker.read(&request, || message::read(&request)),
                None => message::read(&request),
            })
        };
        // What cannot be urgent is shed before its XML is read.
        let early = message::may_be_urgent(&request.body).then(read).flatten();
        let pass = match self.pass_for(&request, origin.as_ref(), &Line::of(early.as_ref())) {
            Ok(pass) => pass,
            Err(shed) => return self.respond(request.method, responder, &flow, Err(shed), &Span::default()),
        };
        // The right may be newer than the log-on.
        if pass.is_urgent() {
            flow.carries_user(true);
        }
        let proposal = early.or_else(read);
        let line = Line::of(proposal.as_ref());
        let [control, place] = [Line::Control, line].map(|line| self.sip.lines.enter((origin.clone(), line)));
        let span = Span::start("ingress.request", "");
        span.set("sip.method", request.method.into());
        if request.method == Method::Invite {
            return self.sip.track(self.clone().on_invite(
                Incoming { request, flow, responder },
                origin,
                place,
                span,
                pass,
            ));
        }
        let mut exchange = Exchange {
            request,
            flow,
            origin,
            tag: responder.tag().into(),
            span,
            pass,
            until_answered: Vec::new(),
        };
        // A MESSAGE leaves that line at once if it can, or an urgent one would wait for the background to reach it.
        let control = Some(control).filter(|turn| proposal.is_none() || turn.wait().now_or_never().is_none());
        let (ingress, is_urgent) = (self.clone(), exchange.pass.is_urgent());
        let task = self.sip.in_hand.track_future(async move {
            if let Some(turn) = &control {
                turn.wait().await;
            }
            let _in_control = proposal.is_none().then_some(control);
            let outcome = ingress.handle(&mut exchange, proposal, place).await;
            ingress.respond(exchange.request.method, responder, &exchange.flow, outcome, &exchange.span);
            drop(exchange);
        });
        if is_urgent {
            tokio::spawn(task);
        } else {
            self.background.spawn(task);
        }
    }

    /// Whose a request is, or its answer if that needs nothing more.
    fn sort(
        &self,
        request: &Request,
        flow: &Flow,
        stopping: bool,
    ) -> ControlFlow<Result<Reply, Denial>, Option<Origin>> {
        if stopping {
            return ControlFlow::Break(Err(Refusal::Unavailable.because("this server is stopping")));
        }
        let peer = self.sip.neighbours.identify(request, flow);
        let is_for_subscription = request.method == Method::Notify && matches!(peer, Ok(Some(_)));
        if let Some(reply) = answer_at_once(request).filter(|_| !is_for_subscription) {
            return ControlFlow::Break(Ok(reply));
        }
        match peer.and_then(|peer| peer.map(|peer| self.sip.neighbours.speaker(peer, request)).transpose()) {
            Ok(Some((speaker, user))) => ControlFlow::Continue(Some(Origin::of_peer(speaker, user))),
            Ok(None) => ControlFlow::Continue(Origin::of(request, flow)),
            Err(denial) => ControlFlow::Break(Err(denial)),
        }
    }

    /// A REGISTER counts as a log-on even from a known client, which would lose its binding without it.
    fn pass_for(&self, request: &Request, origin: Option<&Origin>, line: &Line) -> Result<Pass, Denial> {
        let caller = origin
            .filter(|_| request.method != Method::Register)
            .and_then(|origin| self.cached_caller(origin));
        let Some(caller) = caller else { return self.admission.admit_log_on(request.body.len()) };
        let is_urgent_call = request.method == Method::Invite
            && read_body(request)
                .is_ok_and(|(_, info)| [info.emergency, info.imminent_peril].contains(&Some(true)));
        let claims_urgency = *line == Line::Urgent || is_urgent_call;
        if caller.is_remote() {
            return self.admission.admit_remote(&caller.user, claims_urgency, request.body.len());
        }
        self.admission.admit(&caller.user, claims_urgency, request.body.len())
    }

    async fn handle(
        self: &Arc<Self>,
        exchange: &mut Exchange,
        proposal: Option<Result<Proposal, Denial>>,
        place: Place,
    ) -> Result<Reply, Denial> {
        if let Some(proposal) = proposal {
            return self.on_message(exchange, proposal, place).await;
        }
        place.wait().await;
        if let Some(origin) = exchange.origin.clone()
            && let (Some(speaker), Some(caller)) = (origin.speaker(), origin.remote_caller())
        {
            return Box::pin(self.on_peer_request(exchange, speaker, caller)).await;
        }
        // Boxed, so that the task of a MESSAGE has no room reserved for these.
        match (exchange.request.method, exchange.request.token("Event").as_deref()) {
            (Method::Register, _) => Box::pin(self.on_register(exchange)).await,
            (Method::Publish, Some("poc-settings")) => Box::pin(self.on_settings(exchange)).await,
            (Method::Publish, Some("presence")) => Box::pin(self.on_presence(exchange)).await,
            (Method::Subscribe, Some("presence")) => Box::pin(self.on_subscribe(exchange)).await,
            _ => Ok(Reply::new(Status::BAD_EVENT).header("Allow-Events", EVENTS)),
        }
    }

    fn respond(
        &self,
        method: Method,
        responder: Responder,
        flow: &Flow,
        outcome: Result<Reply, Denial>,
        span: &Span,
    ) {
        let reply = outcome.unwrap_or_else(|denial| self.refuse(&denial, flow, span));
        self.metrics.sip_requests_with(method, reply.status).inc();
        responder.send(&reply);
    }

    fn refuse(&self, denial: &Denial, flow: &Flow, span: &Span) -> Reply {
        self.note_refusal(denial, span);
        refusal::reply(denial, &self.warning_host(flow))
    }

    fn warning_host(&self, flow: &Flow) -> String {
        self.identity
            .load()
            .as_ref()
            .map_or_else(|| flow.local_address().to_string(), |identity| identity.domain.clone())
    }
}

/// The answer to a request that needs no state and no log-on.
fn answer_at_once(request: &Request) -> Option<Reply> {
    let with_allow = |status| Reply::new(status).header("Allow", ALLOW);
    let mut unsupported = request.list("Require");
    unsupported.retain(|option| !SUPPORTED.contains(&option.as_str()));
    match request.method {
        Method::Unknown => Some(with_allow(Status::NOT_IMPLEMENTED)),
        // What belongs to a dialog that exists has gone to that dialog.
        Method::Ack | Method::Cancel | Method::Bye | Method::Notify | Method::Info | Method::Update => {
            Some(Reply::new(Status::DOES_NOT_EXIST))
        }
        Method::Invite if request.to.tag.is_some() => Some(Reply::new(Status::DOES_NOT_EXIST)),
        Method::Prack | Method::Refer => Some(with_allow(Status::METHOD_NOT_ALLOWED)),
        _ if !unsupported.is_empty() => {
            Some(Reply::new(Status::BAD_EXTENSION).header("Unsupported", unsupported.join(", ")))
        }
        Method::Options => Some(
            with_allow(Status::OK).header("Allow-Events", EVENTS).header("Supported", SUPPORTED.join(", ")),
        ),
        Method::Register | Method::Publish | Method::Subscribe | Method::Message | Method::Invite => None,
    }
}
