//! Takes a request from either door to policy, and then to the bus or to disposition.

use std::hash::Hash;

use mcdata_platform::{Outage, Turn, telemetry::Span};
use mcdata_proto::{
    Proposal, Timestamp,
    api::Denial,
    internal::{Action, Caller, event, verdict::Outcome},
};

use crate::Ingress;

pub(crate) enum Accepted {
    /// It is durable, and will be delivered.
    ForDelivery,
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
        span: &Span,
    ) -> Result<Accepted, Denial> {
        proposal.sign(&caller, span.traceparent())?;
        let grant = match self.policy.decide(proposal.facts.clone()).await.map_err(Outage::from)? {
            Outcome::Grant(grant) => grant,
            Outcome::Denial(denial) => return Err(denial),
            Outcome::Redirect(holder) => return Ok(Accepted::Redirected(holder)),
        };
        turn.wait().await;
        match proposal.facts.action() {
            Action::Location => Ok(Accepted::Noted),
            Action::Report => {
                let report = proposal.into_report(grant);
                self.disposition
                    .record(event::Kind::Reported(report), span.traceparent())
                    .await
                    .map_err(Outage::from)??;
                Ok(Accepted::ForDelivery)
            }
            action => {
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
                Ok(if action.has_content() { Accepted::ForDelivery } else { Accepted::Noted })
            }
        }
    }
}
