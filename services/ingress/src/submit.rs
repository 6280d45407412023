//! Takes a request from either door to policy, and then to the bus or to disposition.

use std::hash::Hash;

use mcdata_contracts::{OrUnavailable, Post};
use mcdata_platform::{Ticket, telemetry::Span};
use mcdata_proto::{
    Proposal, Timestamp,
    api::Denial,
    internal::{Action, Caller, Indicators, event, verdict::Outcome},
};

use crate::{
    Ingress,
    admission::{Pass, Stage},
};

/// What policy made of what the sender asked for.
#[derive(Default)]
pub(crate) struct Applied {
    pub(crate) sender_alias: String,
    pub(crate) indicators: Indicators,
    pub(crate) priority: u32,
}

pub(crate) enum Accepted {
    /// It is durable, and will be delivered.
    ForDelivery(Applied),
    /// There is nothing more to it, or its receipt will follow.
    Noted,
    /// Nothing is delivered; the client should send to this user.
    Redirected(String),
}

impl Ingress {
    /// Requests are decided concurrently; `turn` is what puts them on the bus in the order they arrived.
    pub(crate) async fn submit<K: Hash + Eq>(
        &self,
        caller: Caller,
        mut proposal: Proposal,
        turn: Ticket<K>,
        pass: &Pass,
        span: &Span,
    ) -> Result<Accepted, Denial> {
        let outcome = self.decide(&caller, &mut proposal, pass, span).await?;
        self.carry_out(outcome, caller, proposal, turn, pass, span).await
    }

    pub(crate) async fn decide(
        &self,
        caller: &Caller,
        proposal: &mut Proposal,
        pass: &Pass,
        span: &Span,
    ) -> Result<Outcome, Denial> {
        proposal.sign(caller, span.traceparent())?;
        pass.await_start().await;
        match self.policy.decide_as(pass.is_urgent(), proposal.facts.clone()).await.or_unavailable()? {
            Outcome::Denial(denial) => Err(denial),
            outcome => Ok(outcome),
        }
    }

    pub(crate) async fn carry_out<K: Hash + Eq>(
        &self,
        outcome: Outcome,
        caller: Caller,
        proposal: Proposal,
        turn: Ticket<K>,
        pass: &Pass,
        span: &Span,
    ) -> Result<Accepted, Denial> {
        let grant = match outcome {
            Outcome::Grant(grant) => grant,
            Outcome::Denial(denial) => return Err(denial),
            Outcome::Redirect(holder) => return Ok(Accepted::Redirected(holder)),
        };
        // The right may be newer than the log-on, or this process may be.
        let claimed = proposal.facts.indicators.unwrap_or_default();
        if !pass.is_urgent()
            && !caller.is_remote()
            && grant.indicators.is_some_and(|granted| {
                (claimed.emergency() && granted.emergency())
                    || (claimed.imminent_peril() && granted.imminent_peril())
                    || (claimed.alert() && granted.alert())
            })
        {
            self.admission.set_urgent_right(&caller.user, true);
        }
        turn.wait().await;
        match proposal.facts.action() {
            Action::Location => Ok(Accepted::Noted),
            Action::Report if !proposal.facts.relayed => {
                let report = event::Kind::Reported(proposal.into_report(grant));
                // Boxed, or every request's task would be larger by this.
                Box::pin(self.disposition.record(report, span.traceparent())).await.or_unavailable()??;
                Ok(Accepted::ForDelivery(Applied::default()))
            }
            action => {
                let applied = Applied {
                    sender_alias: grant.sender_alias.clone(),
                    indicators: grant.indicators.unwrap_or_default(),
                    priority: grant.priority.as_ref().map_or(0, |priority| priority.level),
                };
                let envelope = proposal.into_envelope(grant, Timestamp::now());
                let publication = self.bus.post(&envelope, span.traceparent());
                drop(turn);
                publication.await.or_unavailable()?;
                if !pass.is_urgent() {
                    self.admission.observe(Stage::Acceptance, pass.starts_at.elapsed());
                }
                if let Some(letter) = &envelope.letter {
                    self.metrics
                        .accepted
                        .get_or_create(&[("kind", letter.kind()), ("urgency", letter.urgency().label())])
                        .inc();
                    tracing::debug!(
                        trace_id = span.trace_id(),
                        letter = letter.id,
                        sender = letter.sender,
                        "accepted"
                    );
                }
                if let (Some(letter), [target]) = (&envelope.letter, &envelope.recipients[..])
                    && letter.for_peer
                {
                    Box::pin(self.await_peers_answer(letter, &target.user)).await?;
                }
                Ok(if action.has_content() || action == Action::Report {
                    Accepted::ForDelivery(applied)
                } else {
                    Accepted::Noted
                })
            }
        }
    }
}
