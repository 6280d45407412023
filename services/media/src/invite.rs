//! Inviting clients to a session.

use std::time::Duration;

use futures::{StreamExt, stream::FuturesUnordered};
use mcdata_contracts::keys;
use mcdata_model::{
    AliasId, Binding, Caller, Client, Letter, Procedure, Request, Service, Target, Timestamp, UserId,
};
use mcdata_proto::internal::{
    Acceptance, Hangup, Invitation, MediaEnd, Rejection, SessionKind, answer::Outcome, signal::Kind,
};
use tokio::time::{sleep, timeout};

use crate::{Media, leg::Leg, plane::Port, session::Session};

/// Between looks at whether a client that has not answered has logged on elsewhere.
const MOVE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A client that has accepted short data.
pub(crate) struct AcceptedLeg {
    pub(crate) leg: Leg,
    pub(crate) port: Port,
    pub(crate) acceptance: Acceptance,
}

pub(crate) fn unreachable() -> Rejection {
    Rejection::new(480, "the user cannot be reached")
}

/// Of two rejections, the one that tells the caller more: a client's own answer is preferred to its absence.
pub(crate) fn more_informative(one: Rejection, other: Rejection) -> Rejection {
    if one == unreachable() || (one.status == 408 && other != unreachable()) { other } else { one }
}

impl Session {
    pub(crate) fn invitation(&self, about: &Letter, user: &UserId, binding: Binding) -> Invitation {
        Invitation {
            kind: self.kind.into(),
            user: user.into(),
            binding: Some(binding),
            about: Some(about.into()),
            media: None,
            particulars: Some(self.particulars.clone()),
            session_id: self.id.clone(),
            traceparent: self.span.traceparent().into(),
            claims: String::new(),
            leg: None,
        }
    }

    /// How long each client is waited for.
    pub(crate) fn ringing_time(&self) -> Duration {
        if self.grant.hunt { self.about.terms.hunt_timeout } else { self.terms.invite_timeout }
    }

    /// The first of the granted clients to accept: one after another in a hunt, and otherwise all at once.
    /// Dropping the others' futures withdraws their invitations.
    pub(crate) async fn find_one<T, F>(&self, ring: impl Fn(Client) -> F) -> Result<T, Rejection>
    where
        F: Future<Output = Result<T, Rejection>>,
    {
        let mut clients = self.grant.clients().collect::<Vec<_>>().into_iter();
        let mut ringing: FuturesUnordered<F> = FuturesUnordered::new();
        let mut best = unreachable();
        loop {
            ringing.extend(clients.by_ref().take(if self.grant.hunt { 1 } else { usize::MAX }).map(&ring));
            match ringing.next().await {
                Some(Ok(found)) => return Ok(found),
                Some(Err(rejection)) => best = more_informative(best, rejection),
                None if self.grant.hunt => {
                    return Err(Rejection::new(480, "no holder of the alias accepted"));
                }
                None => return Err(best),
            }
        }
    }

    /// Whether a client that moves while it rings is invited at its new address. Once the sender of a transfer has its
    /// answer, the message may be with fanout, which would deliver it there as well.
    fn follows_moves(&self) -> bool {
        self.caller_waits() || self.kind == SessionKind::Conversation
    }
}

impl Media {
    pub(crate) async fn binding_of(&self, client: &Client) -> Result<Binding, Rejection> {
        let bindings = self
            .store
            .read(&keys::ingress::bindings(client.user.as_str()))
            .await
            .map_err(|_| unreachable())?;
        bindings.of_client(client.id.as_str(), Timestamp::now()).cloned().ok_or_else(unreachable)
    }

    /// Rings a client where it is logged on, and once more if it moves meanwhile. An address that it has
    /// left may never answer.
    pub(crate) async fn reach<T, F: Future<Output = Result<T, Rejection>>>(
        &self,
        session: &Session,
        client: &Client,
        ring: impl Fn(Binding) -> F,
    ) -> Result<T, Rejection> {
        let binding = self.binding_of(client).await?;
        let attachment = binding.attachment;
        let has_moved = async {
            while session.follows_moves() {
                sleep(MOVE_CHECK_INTERVAL).await;
                let moved = self.binding_of(client).await.ok().filter(|now| now.attachment != attachment);
                if moved.is_some() && session.follows_moves() {
                    return moved;
                }
            }
            None
        };
        let moved = tokio::select! {
            biased;
            outcome = ring(binding) => return outcome,
            Some(moved) = has_moved => moved,
        };
        ring(moved).await
    }

    pub(crate) async fn ring(
        &self,
        mut invitation: Invitation,
        ringing_time: Duration,
    ) -> Result<(Leg, Acceptance), Rejection> {
        let binding = invitation.binding.clone().unwrap_or_default();
        let client = Caller::of_binding(UserId::new(&invitation.user), &binding);
        let address = self.movable_legs.address_for(invitation.kind(), &client, binding.sip().is_some());
        invitation.leg.clone_from(&address);
        let stream = self.ingress.invite(invitation).await.map_err(|_| unreachable())?;
        let mut leg = Leg::new(self.movable_legs.keep(stream, address.as_ref()), client, address);
        let answer = timeout(ringing_time, leg.next())
            .await
            .map_err(|_| Rejection::new(408, "the user did not answer"))?;
        let mut acceptance = match answer
            .map(|signal| if let Kind::Answer(answer) = signal { answer.outcome } else { None })
        {
            Ok(Some(Outcome::Acceptance(acceptance))) => acceptance,
            Ok(Some(Outcome::Rejection(rejection))) => return Err(rejection),
            _ => return Err(unreachable()),
        };
        acceptance.user = (&leg.client.user).into();
        if let Some(alias) = AliasId::non_empty(&acceptance.alias) {
            let claim = Request {
                sender_alias: Some(alias),
                ..Request::new(Service::Sds, Procedure::ShowAlias, Target::Unspecified)
            };
            let shown = self.ask(&leg.client, &claim, "").await.ok().and_then(|grant| grant.sender_alias);
            acceptance.alias = shown.as_ref().map(Into::into).unwrap_or_default();
        }
        Ok((leg, acceptance))
    }

    /// `plain` says that the sender uses no TLS.
    pub(crate) async fn ring_for_sds(
        &self,
        mut invitation: Invitation,
        plain: bool,
        max_payload_bytes: u64,
        ringing_time: Duration,
    ) -> Result<AcceptedLeg, Rejection> {
        let uses_msrp = invitation.binding.as_ref().is_some_and(Binding::speaks_sip);
        let (channel, offer) = uses_msrp.then(|| self.plane.offer(plain, max_payload_bytes)).unzip();
        invitation.media = offer;
        let (leg, acceptance) = self.ring(invitation, ringing_time).await?;
        let Some(channel) = channel else { return Ok(AcceptedLeg { leg, port: Port::InBand, acceptance }) };
        match self.plane.take_answer(channel, acceptance.media.as_ref().unwrap_or(&MediaEnd::default())).await
        {
            Ok(port) => Ok(AcceptedLeg { leg, port, acceptance }),
            Err(denial) => Err(refuse_media(leg, &denial.detail).await),
        }
    }

    /// Invites a client to a transfer or an SDS session, as the caller asked.
    pub(crate) async fn invite(
        &self,
        session: &Session,
        client: Client,
        plain: bool,
    ) -> Result<AcceptedLeg, Rejection> {
        self.reach(session, &client, |binding| {
            self.invite_at(session, &session.about, &client.user, binding, plain)
        })
        .await
    }

    /// The same, at one binding. `about` says who is calling, and how urgently.
    pub(crate) async fn invite_at(
        &self,
        session: &Session,
        about: &Letter,
        user: &UserId,
        binding: Binding,
        plain: bool,
    ) -> Result<AcceptedLeg, Rejection> {
        let invitation = session.invitation(about, user, binding);
        self.ring_for_sds(invitation, plain, session.terms.max_payload_bytes, session.ringing_time()).await
    }
}

/// Hangs up on a client whose answer cannot be used.
pub(crate) async fn refuse_media(leg: Leg, why: &str) -> Rejection {
    leg.hang_up(Hangup::new(488, why)).await;
    Rejection::new(488, why)
}
