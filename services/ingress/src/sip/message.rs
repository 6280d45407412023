//! MESSAGE from a client: short data, a report, an alert or cancellation, or a location report.

use std::sync::Arc;

use futures::future::BoxFuture;
use mcdata_model::{Caller, Proposal};
use mcdata_proto::api::{Denial, Refusal};
use mcdata_sip::{Reply, Status};

use super::{
    callers::Callers,
    origin::Origin,
    responses::redirect,
    transaction::{SipTicket, Transaction},
};
use crate::pipeline::{Accepted, CallerCache, Pipeline};

/// Finds out whose a MESSAGE is, and takes it through the pipeline.
pub(crate) struct MessageHandler {
    pipeline: Arc<Pipeline>,
    callers: Arc<Callers>,
}

impl MessageHandler {
    pub(crate) fn new(pipeline: &Arc<Pipeline>, callers: &Arc<Callers>) -> Self {
        Self { pipeline: pipeline.clone(), callers: callers.clone() }
    }

    pub(super) async fn handle(
        &self,
        transaction: &Transaction,
        proposal: Result<Proposal, Denial>,
        ticket: SipTicket,
    ) -> Result<Reply, Denial> {
        // What is malformed is so whoever sent it. Any other fault is told only to a client that is known.
        if let Err(denial) = &proposal
            && denial.reason() == Refusal::Malformed
        {
            return Err(denial.clone());
        }
        let Transaction { origin, permit, span, request, .. } = transaction;
        let origin = origin.as_ref().ok_or(Refusal::NotLoggedOn)?;
        let entry = CacheEntry { callers: &self.callers, origin };
        let caller = match self.callers.cached(origin) {
            Some(caller) => caller,
            None => entry.refresh().await?,
        };
        // Even one that has just been looked up may move to another of its flows before policy looks.
        let cache = origin.peer_role().is_none().then_some(&entry as &dyn CallerCache);
        Ok(match self.pipeline.submit(caller, cache, proposal?, ticket, permit, span).await? {
            Accepted::ForDelivery(_) => Reply::new(Status::ACCEPTED),
            Accepted::Noted => Reply::new(Status::OK),
            Accepted::Redirected(holder) => redirect(holder.as_str(), &request.uri),
        })
    }
}

/// The cached caller of one origin.
struct CacheEntry<'a> {
    callers: &'a Callers,
    origin: &'a Origin,
}

impl CallerCache for CacheEntry<'_> {
    fn refresh(&self) -> BoxFuture<'_, Result<Caller, Denial>> {
        self.callers.forget(self.origin);
        Box::pin(async { Ok(self.callers.require(Some(self.origin)).await?.0) })
    }
}
