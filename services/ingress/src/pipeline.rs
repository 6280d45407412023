//! The one path of a request, for SIP and gRPC alike: admit, decide, publish in order, answer.
//!
//! An API reads a request into a proposal and finds out whose it is. It calls [`Pipeline::admit`], takes a ticket from
//! its [`RequestOrder`], calls [`Pipeline::submit`], and writes the result in its own protocol. No rule about who
//! may do what lives here: policy decides.

use std::{hash::Hash, sync::Arc};

use futures::future::BoxFuture;
use mcdata_contracts::{Disposition, OrUnavailable, Policy, Post, SignalStream};
use mcdata_model::{
    AliasId, Caller, Envelope, Grant, Indicators, Procedure, Proposal, Timestamp, Urgency, UserId, Verdict,
};
use mcdata_platform::{
    Sequencer, Ticket,
    bus::Bus,
    telemetry::{Counters, Metrics, Span},
};
use mcdata_proto::{
    api::{Denial, Refusal},
    internal::{Answer, Call, MediaEnd, Particulars, SessionKind, answer, signal},
};
use uuid::Uuid;

use crate::{
    overload::{Admission, Permit, Stage},
    peers::PeerAnswers,
    session::MediaPool,
    shutdown::Shutdown,
};

/// Whose allowance a request counts against.
#[derive(Clone, Copy)]
pub(crate) enum Requester<'a> {
    /// It is a log-on, or its sender is not known yet.
    Unknown,
    User(&'a UserId),
    /// A peer speaks for this user.
    Remote(&'a UserId),
}

/// Of one client's requests, those of the same class take effect in the order in which they arrived.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum RequestClass {
    /// Log-ons and publications. Every SIP request waits for the earlier ones of these.
    Control,
    Ordinary,
    Urgent,
    /// Reports on the message with this ID.
    Reports(Uuid),
}

impl RequestClass {
    pub(crate) fn of(proposal: &Proposal) -> Self {
        if proposal.request.procedure == Procedure::Report {
            Self::Reports(proposal.message_id)
        } else if proposal.request.claimed_urgency() == Urgency::Ordinary {
            Self::Ordinary
        } else {
            Self::Urgent
        }
    }
}

/// The order of arrival of each client's requests. `K` is how an API tells its clients apart.
pub(crate) type RequestOrder<K> = Sequencer<(K, RequestClass)>;
/// A request's position in a [`RequestOrder`].
pub(crate) type RequestTicket<K> = Ticket<(K, RequestClass)>;

/// A cache from which a caller was taken, and which may be out of date.
pub(crate) trait CallerCache: Sync {
    /// Forgets the cached caller, and finds the current one.
    fn refresh(&self) -> BoxFuture<'_, Result<Caller, Denial>>;
}

/// What policy made of what the sender asked for.
#[derive(Default)]
pub(crate) struct Applied {
    pub(crate) sender_alias: Option<AliasId>,
    pub(crate) indicators: Indicators,
    pub(crate) priority: u8,
}

/// The answer to a request that was not refused.
pub(crate) enum Accepted {
    /// It is durable, and will be delivered.
    ForDelivery(Applied),
    /// There is nothing more to it, or its receipt will follow.
    Noted,
    /// Nothing is delivered; the client should send to this user.
    Redirected(UserId),
}

/// What a caller offers for a session, beside whom it is for.
pub(crate) struct SessionOffer {
    pub(crate) kind: SessionKind,
    pub(crate) media: Option<MediaEnd>,
    pub(crate) particulars: Particulars,
}

/// Where the pipeline sends what it has admitted.
pub(crate) struct Downstream {
    pub(crate) policy: Policy,
    pub(crate) bus: Bus,
    pub(crate) disposition: Disposition,
    pub(crate) media: Arc<MediaPool>,
    pub(crate) peer_answers: Arc<PeerAnswers>,
}

/// Takes requests to policy, and then to the bus, to disposition or to media.
pub(crate) struct Pipeline {
    admission: Arc<Admission>,
    shutdown: Shutdown,
    downstream: Downstream,
    accepted: Counters<2>,
}

impl Pipeline {
    pub(crate) fn new(
        admission: &Arc<Admission>,
        shutdown: &Shutdown,
        downstream: Downstream,
        metrics: &Metrics,
    ) -> Self {
        Self {
            admission: admission.clone(),
            shutdown: shutdown.clone(),
            downstream,
            accepted: metrics.counters("accepted", "Letters that were made durable"),
        }
    }

    /// Takes a request of so many `bytes` on, or sheds it. The permit is to be held until the request is answered.
    pub(crate) fn admit(
        &self,
        requester: Requester<'_>,
        class: RequestClass,
        bytes: usize,
    ) -> Result<Permit, Denial> {
        self.shutdown.check()?;
        let claims_urgency = class == RequestClass::Urgent;
        match requester {
            Requester::Unknown => self.admission.admit_log_on(bytes),
            Requester::User(user) => self.admission.admit(user.as_str(), claims_urgency, bytes),
            Requester::Remote(user) => self.admission.admit_remote(user.as_str(), claims_urgency, bytes),
        }
    }

    /// Decides a request and carries it out. Requests are decided concurrently, and `ticket` puts them on the bus in
    /// the order in which they arrived.
    pub(crate) async fn submit<K: Hash + Eq>(
        &self,
        mut caller: Caller,
        mut cache: Option<&dyn CallerCache>,
        proposal: Proposal,
        ticket: RequestTicket<K>,
        permit: &Permit,
        span: &Span,
    ) -> Result<Accepted, Denial> {
        let grant = loop {
            let denial = match self.decide(&caller, &proposal, permit, span).await {
                Ok(Verdict::Grant(grant)) => break grant,
                Ok(Verdict::Redirect(holder)) => return Ok(Accepted::Redirected(holder)),
                Err(denial) => denial,
            };
            // Another client may have logged on in place of the cached one, by way of another process.
            let may_be_stale = [Refusal::NotLoggedOn, Refusal::OtherUser].contains(&denial.reason());
            let Some(cache) = cache.take().filter(|_| may_be_stale) else { return Err(denial) };
            caller = cache.refresh().await?;
        };
        if !permit.is_urgent() && !caller.is_remote() && grants_urgency(&proposal, &grant) {
            // The right may be newer than the log-on, or this process may be.
            self.admission.set_urgent_right(caller.user.as_str(), true);
        }
        ticket.wait().await;
        let procedure = proposal.request.procedure;
        if procedure == Procedure::Location {
            return Ok(Accepted::Noted);
        }
        // The rarer paths are boxed, so that the task of a message has no space reserved for them.
        if procedure == Procedure::Report && !proposal.request.target.is_relayed() {
            let report = proposal.into_report(&caller, grant)?.into();
            Box::pin(self.downstream.disposition.record(report, span.traceparent()))
                .await
                .or_unavailable()??;
            return Ok(Accepted::ForDelivery(Applied::default()));
        }
        let applied = Applied {
            sender_alias: grant.sender_alias.clone(),
            indicators: grant.indicators,
            priority: grant.priority.level,
        };
        let envelope = proposal.into_envelope(&caller, grant, Timestamp::now());
        self.publish(&envelope, ticket, permit, span).await?;
        Ok(if procedure.has_content() || procedure == Procedure::Report {
            Accepted::ForDelivery(applied)
        } else {
            Accepted::Noted
        })
    }

    /// Has the media service decide a request for a session. Returns the caller's leg, and the answer on it.
    pub(crate) async fn open_session(
        &self,
        caller: &Caller,
        proposal: Proposal,
        offer: SessionOffer,
        span: &Span,
    ) -> Result<(SignalStream, answer::Outcome), Denial> {
        proposal.check_sender(caller)?;
        let call = Call {
            kind: offer.kind.into(),
            facts: Some(proposal.request.to_submission(Some(caller), span.traceparent())),
            media: offer.media,
            particulars: Some(offer.particulars),
            attachments: proposal.parts.iter().map(Into::into).collect(),
        };
        let mut stream = self.downstream.media.open(call).await.or_unavailable()?;
        match stream.next().await {
            Some(signal::Kind::Answer(Answer { outcome: Some(outcome) })) => Ok((stream, outcome)),
            _ => Err(Refusal::Unavailable.because("the media server was lost")),
        }
    }

    async fn decide(
        &self,
        caller: &Caller,
        proposal: &Proposal,
        permit: &Permit,
        span: &Span,
    ) -> Result<Verdict, Denial> {
        proposal.check_sender(caller)?;
        permit.await_start().await;
        self.downstream.policy.decide(caller, &proposal.request, permit.is_urgent(), span.traceparent()).await
    }

    /// Resolves once the letter is durable. The client's next request need not wait for that.
    async fn publish<K: Hash + Eq>(
        &self,
        envelope: &Envelope,
        ticket: RequestTicket<K>,
        permit: &Permit,
        span: &Span,
    ) -> Result<(), Denial> {
        let publication = self.downstream.bus.post(envelope, span.traceparent());
        drop(ticket);
        publication.await.or_unavailable()?;
        if !permit.is_urgent() {
            self.admission.observe(Stage::Acceptance, permit.elapsed());
        }
        let letter = &envelope.letter;
        self.accepted
            .get_or_create(&[("kind", letter.kind()), ("urgency", letter.priority.urgency.label())])
            .inc();
        tracing::debug!(
            trace_id = span.trace_id(),
            letter = letter.id.as_str(),
            sender = letter.sender.as_str(),
            "accepted"
        );
        match &envelope.recipients[..] {
            [target] if letter.for_peer => {
                Box::pin(self.downstream.peer_answers.wait_for(letter, &target.user)).await
            }
            _ => Ok(()),
        }
    }
}

/// Whether policy has let the sender declare something that it asked to declare.
fn grants_urgency(proposal: &Proposal, grant: &Grant) -> bool {
    let (claimed, granted) = (proposal.request.indicators, grant.indicators);
    (claimed.emergency() && granted.emergency())
        || (claimed.imminent_peril() && granted.imminent_peril())
        || (claimed.alert() && granted.alert())
}
