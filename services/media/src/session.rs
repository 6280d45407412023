//! What sessions of every kind have in common: how one starts, and the list of those that are running.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use mcdata_contracts::{SignalStream, keys};
use mcdata_model::{
    Caller, Grant, GroupId, Letter, Proposal, Request, SessionTerms, Submitted, Timestamp, Verdict,
};
use mcdata_platform::telemetry::Span;
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{
        Acceptance, Call, Hangup, Heartbeat, MediaEnd, Particulars, SessionKind, SessionSummary, answer,
        signal::Kind,
    },
};
use parking_lot::Mutex;
use tokio::{
    sync::SetOnce,
    time::{interval, timeout},
};
use tokio_util::sync::CancellationToken;

use crate::{Media, leg::Leg, sds_session};

const MAX_SESSIONS: usize = 20_000;
const FIRST_SIGNAL_TIMEOUT: Duration = Duration::from_secs(5);
const HEARTBEAT_LIFETIME: Duration = Duration::from_secs(3600);

/// A transfer, an SDS session or a tunnel that policy has granted.
pub(crate) struct Session {
    pub(crate) id: String,
    pub(crate) kind: SessionKind,
    pub(crate) initiator: Caller,
    /// The request that opened it.
    pub(crate) opening: Request,
    pub(crate) grant: Grant,
    pub(crate) terms: SessionTerms,
    /// Who is calling, for those who are invited.
    pub(crate) about: Letter,
    pub(crate) particulars: Particulars,
    pub(crate) span: Span,
    caller_waits: AtomicBool,
    /// Set when an operator or a shutdown ends it.
    ended: SetOnce<Hangup>,
}

impl Session {
    pub(crate) async fn ended(&self) -> Hangup {
        self.ended.wait().await.clone()
    }

    /// The group, if this server controls it.
    pub(crate) fn own_group(&self) -> Option<&GroupId> {
        self.opening.target.group().filter(|_| !self.grant.peers_group)
    }

    pub(crate) fn caller_waits(&self) -> bool {
        self.caller_waits.load(Ordering::Relaxed)
    }

    /// Tells the caller of the first callee to accept.
    pub(crate) async fn answer(&self, caller: &Leg, media: MediaEnd, callee: Acceptance) {
        self.caller_waits.store(false, Ordering::Relaxed);
        let was_refused_alert = self.opening.indicators.alert() && !self.about.indicators.alert();
        let correction = was_refused_alert.then_some(self.about.indicators);
        let acceptance = Acceptance {
            media: Some(media),
            session_id: self.id.clone(),
            correction,
            leg: caller.address.clone(),
            ..callee
        };
        caller.send(Kind::answer(acceptance)).await;
    }
}

/// The running sessions, by ID. `None` once the process is stopping.
pub(crate) struct Sessions(Mutex<Option<HashMap<String, Arc<Session>>>>);

impl Default for Sessions {
    fn default() -> Self {
        Self(Some(HashMap::new()).into())
    }
}

impl Sessions {
    pub(crate) fn list(&self) -> Vec<SessionSummary> {
        let summary = |session: &Arc<Session>| SessionSummary {
            id: session.id.clone(),
            kind: session.kind.into(),
            initiator: (&session.initiator.user).into(),
            target: match session.opening.target.group() {
                Some(group) => group.into(),
                None => session.opening.target.names().next().unwrap_or_default().into(),
            },
            started_at: session.about.accepted_at.0,
        };
        self.0.lock().iter().flat_map(HashMap::values).map(summary).collect()
    }

    pub(crate) fn end(&self, id: &str) -> bool {
        let session = self.0.lock().as_ref().and_then(|running| running.get(id).cloned());
        session.map(|session| session.ended.set(Hangup::new(403, "released by an operator"))).is_some()
    }
}

/// Keeps a session on the list and in the metrics.
struct Listed<'a>(&'a Media, Arc<Session>);

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.0.sessions.0.lock().iter_mut().for_each(|running| drop(running.remove(&self.1.id)));
        self.0.metrics.sessions.get_or_create(&[("kind", self.1.kind.label())]).dec();
    }
}

impl Media {
    /// Runs one session from its caller's first signal to its end, unless the stream is for a leg that has moved.
    pub(crate) async fn open(self: Arc<Self>, mut stream: SignalStream) {
        let mut call = match timeout(FIRST_SIGNAL_TIMEOUT, stream.next()).await {
            Ok(Some(Kind::Call(call))) => call,
            Ok(Some(Kind::Claim(claim))) => return self.movable_legs.claim(&claim, stream),
            _ => return,
        };
        let offer = call.media.take().unwrap_or_default();
        let listed = match self.admit(call).await {
            Ok(listed) => listed,
            Err(answer) => return stream.send(Kind::answer(answer)).await,
        };
        let session = listed.1.clone();
        let address = self.movable_legs.address_for(session.kind, &session.initiator, offer.kind.is_some());
        let leg =
            Leg::new(self.movable_legs.keep(stream, address.as_ref()), session.initiator.clone(), address);
        match session.kind {
            SessionKind::Standalone => self.transfer(session, leg, offer).await,
            SessionKind::Conversation => sds_session::run(&self, session, leg, offer).await,
            SessionKind::Tunnel | SessionKind::Unspecified => self.tunnel(&session, leg, offer).await,
        }
    }

    async fn admit(&self, call: Call) -> Result<Listed<'_>, Box<answer::Outcome>> {
        let refuse = |denial: Denial| Box::new(denial.into());
        let kind = call.kind();
        let Submitted { caller, request: opening, traceparent } =
            Submitted::try_from(call.facts.unwrap_or_default()).map_err(|error| refuse(error.into()))?;
        let initiator = caller.ok_or_else(|| refuse(Refusal::NotLoggedOn.into()))?;
        let span = Span::start("media.session", &traceparent);
        let mut grant = match self.decide(&initiator, &opening, span.traceparent()).await.map_err(refuse)? {
            Verdict::Grant(grant) => grant,
            Verdict::Redirect(holder) => return Err(answer::Outcome::Redirect((&holder).into()).into()),
        };
        let mut proposal = Proposal::new(opening.clone());
        proposal.parts = call.attachments.into_iter().map(Into::into).collect();
        let session = Arc::new(Session {
            id: uuid::Uuid::new_v4().simple().to_string(),
            kind,
            about: proposal.into_letter(&initiator, &grant, Timestamp::now()),
            terms: *grant.session.take().unwrap_or_default(),
            particulars: call.particulars.unwrap_or_default(),
            initiator,
            opening,
            grant,
            span,
            caller_waits: true.into(),
            ended: SetOnce::new(),
        });
        let mut sessions = self.sessions.0.lock();
        let running = sessions.as_mut().filter(|running| running.len() < MAX_SESSIONS);
        running
            .ok_or_else(|| refuse(Refusal::Unavailable.because("this server takes no more sessions")))?
            .insert(session.id.clone(), session.clone());
        self.metrics.sessions.get_or_create(&[("kind", kind.label())]).inc();
        self.metrics.sessions_started.get_or_create(&[("kind", kind.label())]).inc();
        Ok(Listed(self, session))
    }

    /// Until `stop`, says that this process is there. Then ends its sessions.
    pub(crate) async fn keep_heartbeat(&self, stop: &CancellationToken) {
        let (processes, mut each_second) = (keys::media::processes(), interval(Duration::from_secs(1)));
        let beat = async {
            loop {
                each_second.tick().await;
                self.metrics.msrp_connections.set(self.plane.connection_count() as i64);
                // A failure shows in the store's readiness check.
                let _ = self
                    .store
                    .map_put(
                        &processes,
                        vec![(self.address.clone(), Heartbeat { at: Timestamp::now().0 })],
                        Some(HEARTBEAT_LIFETIME),
                    )
                    .await;
            }
        };
        stop.run_until_cancelled(beat).await;
        let running = self.sessions.0.lock().take();
        running
            .into_iter()
            .flat_map(HashMap::into_values)
            .for_each(|session| drop(session.ended.set(Hangup::new(503, "the server is stopping"))));
        let _ = self.store.map_remove(&processes, std::slice::from_ref(&self.address)).await;
    }
}
