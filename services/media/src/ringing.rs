//! Inviting clients to a session.

use std::time::Duration;

use futures::{StreamExt, stream::FuturesUnordered};
use mcdata_contracts::keys;
use mcdata_proto::{
    Timestamp,
    internal::{
        Acceptance, Action, Binding, Caller, Hangup, Invitation, Letter, MediaEnd, Rejection, Submission,
        answer::Outcome, signal::Kind,
    },
};
use tokio::time::{sleep, timeout};

use crate::{Media, leg::Leg, plane::Port, session::Session};

/// Between looks at whether a client that has not answered has logged on elsewhere.
const MOVE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A client that has accepted short data.
pub(crate) struct Joined {
    pub(crate) leg: Leg,
    pub(crate) port: Port,
    pub(crate) acceptance: Acceptance,
}

pub(crate) fn unreachable() -> Rejection {
    Rejection::new(480, "the user cannot be reached")
}

/// Of two rejections, the one that tells the caller more: a client's own word before mere absence.
pub(crate) fn more_telling(one: Rejection, other: Rejection) -> Rejection {
    if one == unreachable() || (one.status == 408 && other != unreachable()) { other } else { one }
}

impl Session {
    pub(crate) fn invitation(&self, about: &Letter, user: &str, binding: Binding) -> Invitation {
        Invitation {
            kind: self.kind.into(),
            user: user.into(),
            binding: Some(binding),
            about: Some(about.clone()),
            media: None,
            particulars: Some(self.particulars.clone()),
            session_id: self.id.clone(),
            traceparent: self.span.traceparent().into(),
            claims: String::new(),
        }
    }

    /// How long each client is waited for.
    pub(crate) fn patience(&self) -> Duration {
        Duration::from_millis(if self.grant.hunt {
            self.about.terms().hunt_timeout_ms
        } else {
            self.terms.invite_timeout_ms
        })
    }

    /// The first of the granted clients to accept: one after another in a hunt, and otherwise all at once.
    /// Dropping the others' futures withdraws their invitations.
    pub(crate) async fn find_one<'a, T, F>(
        &'a self,
        ring: impl Fn(&'a str, &'a str) -> F,
    ) -> Result<T, Rejection>
    where
        F: Future<Output = Result<T, Rejection>>,
    {
        let mut clients = self.clients().into_iter();
        let mut ringing: FuturesUnordered<F> = FuturesUnordered::new();
        let mut best = unreachable();
        loop {
            for (user, client) in clients.by_ref().take(if self.grant.hunt { 1 } else { usize::MAX }) {
                ringing.push(ring(user, client));
            }
            match ringing.next().await {
                Some(Ok(found)) => return Ok(found),
                Some(Err(rejection)) => best = more_telling(best, rejection),
                None if self.grant.hunt => {
                    return Err(Rejection::new(480, "no holder of the alias accepted"));
                }
                None => return Err(best),
            }
        }
    }

    /// The users and clients that policy granted, in its order.
    pub(crate) fn clients(&self) -> Vec<(&str, &str)> {
        let recipients = self.grant.recipients.iter();
        recipients
            .flat_map(|recipient| {
                recipient.clients.iter().map(|client| (recipient.user.as_str(), client.as_str()))
            })
            .collect()
    }
}

impl Media {
    async fn binding_of(&self, user: &str, client: &str) -> Result<Binding, Rejection> {
        let bindings = self.store.read(&keys::ingress::bindings(user)).await.map_err(|_| unreachable())?;
        bindings.of_client(client, Timestamp::now()).cloned().ok_or_else(unreachable)
    }

    /// Rings a client where it is logged on, and once more if it moves while the caller waits. An address that it has
    /// left may never answer.
    pub(crate) async fn reach<T, F: Future<Output = Result<T, Rejection>>>(
        &self,
        session: &Session,
        user: &str,
        client: &str,
        ring: impl Fn(Binding) -> F,
    ) -> Result<T, Rejection> {
        let binding = self.binding_of(user, client).await?;
        let attachment = binding.attachment;
        let has_moved = async {
            // Later, a transfer may be in fanout's hands, which would deliver it at the new address as well.
            while session.caller_waits() {
                sleep(MOVE_CHECK_INTERVAL).await;
                let moved =
                    self.binding_of(user, client).await.ok().filter(|now| now.attachment != attachment);
                if moved.is_some() && session.caller_waits() {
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
        invitation: Invitation,
        patience: Duration,
    ) -> Result<(Leg, Acceptance), Rejection> {
        let binding = invitation.binding.clone().unwrap_or_default();
        let client =
            Caller { user: invitation.user.clone(), client: binding.client, attachment: binding.attachment };
        let mut leg = Leg::new(self.ingress.invite(invitation).await.map_err(|_| unreachable())?, client);
        let answer = timeout(patience, leg.next())
            .await
            .map_err(|_| Rejection::new(408, "the user did not answer"))?;
        let mut acceptance = match answer
            .map(|signal| if let Kind::Answer(answer) = signal { answer.outcome } else { None })
        {
            Ok(Some(Outcome::Acceptance(acceptance))) => acceptance,
            Ok(Some(Outcome::Rejection(rejection))) => return Err(rejection),
            _ => return Err(unreachable()),
        };
        acceptance.user.clone_from(&leg.client.user);
        if !acceptance.alias.is_empty() {
            let claim = Submission {
                caller: Some(leg.client.clone()),
                action: Action::ShowAlias.into(),
                sender_alias: acceptance.alias,
                ..Submission::default()
            };
            acceptance.alias = self.ask(claim).await.map(|grant| grant.sender_alias).unwrap_or_default();
        }
        Ok((leg, acceptance))
    }

    /// `plain` says that the sender uses no TLS.
    pub(crate) async fn ring_for_sds(
        &self,
        mut invitation: Invitation,
        plain: bool,
        max_payload_bytes: u64,
        patience: Duration,
    ) -> Result<Joined, Rejection> {
        let uses_msrp = invitation.binding.as_ref().is_some_and(Binding::speaks_sip);
        let (channel, offer) = uses_msrp.then(|| self.plane.offer(plain, max_payload_bytes)).unzip();
        invitation.media = offer;
        let (leg, acceptance) = self.ring(invitation, patience).await?;
        let Some(channel) = channel else { return Ok(Joined { leg, port: Port::InBand, acceptance }) };
        match self.plane.take_answer(channel, acceptance.media.as_ref().unwrap_or(&MediaEnd::default())).await
        {
            Ok(port) => Ok(Joined { leg, port, acceptance }),
            Err(denial) => Err(refuse_media(leg, &denial.detail).await),
        }
    }

    pub(crate) async fn invite(
        &self,
        session: &Session,
        about: &Letter,
        user: &str,
        client: &str,
        plain: bool,
    ) -> Result<Joined, Rejection> {
        let ring = |binding| {
            let invitation = session.invitation(about, user, binding);
            self.ring_for_sds(invitation, plain, session.terms.max_payload_bytes, session.patience())
        };
        self.reach(session, user, client, ring).await
    }
}

/// Hangs up on a client whose answer cannot be used.
pub(crate) async fn refuse_media(leg: Leg, why: &str) -> Rejection {
    leg.hang_up(Hangup::new(488, why)).await;
    Rejection::new(488, why)
}
