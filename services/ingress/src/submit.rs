//! Takes a request from either door to policy, and then to the bus or to disposition.

use std::hash::Hash;

use mcdata_platform::{Outage, Turn, telemetry::Span};
use mcdata_proto::{
    Proposal, Timestamp,
    api::Denial,
    internal::{Action, Caller, Indicators, event, verdict::Outcome},
};

use crate::{Ingress, admission::Pass};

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
        turn: Turn<K>,
        pass: &Pass,
        span: &Span,
    ) -> Result<Accepted, Denial> {
        proposal.sign(&caller, span.traceparent())?;
        let grant = match self
            .policy
            .decide_as(pass.is_urgent(), proposal.facts.clone())
            .await
            .map_err(Outage::from)?
        {
            Outcome::Grant(grant) => grant,
            Outcome::Denial(denial) => return Err(denial),
            Outcome::Redirect(holder) => return Ok(Accepted::Redirected(holder)),
        };
        // The right may be newer than the log-on, or this process may be.
        let claimed = proposal.facts.indicators.unwrap_or_default();
        if !pass.is_urgent()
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
            Action::Report => {
                let report = proposal.into_report(grant);
                self.disposition
                    .record(event::Kind::Reported(report), span.traceparent())
                    .await
                    .map_err(Outage::from)??;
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
                publication.await?;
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
                Ok(if action.has_content() { Accepted::ForDelivery(applied) } else { Accepted::Noted })
            }
        }
    }
}
