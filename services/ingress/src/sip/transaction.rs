//! What a handler is given with a request.

use std::any::Any;

use mcdata_platform::telemetry::Span;
use mcdata_sip::{Flow, Request};

use super::origin::Origin;
use crate::{overload::Permit, pipeline::RequestTicket};

/// A request's position among those of its origin.
pub(crate) type SipTicket = RequestTicket<Option<Origin>>;

/// One request while it is being handled.
pub(crate) struct Transaction {
    pub(super) request: Request,
    pub(super) flow: Flow,
    /// This is `None` when the client names itself by something that is not an identity.
    pub(super) origin: Option<Origin>,
    /// The To tag of the response.
    pub(super) tag: String,
    pub(super) span: Span,
    pub(super) permit: Permit,
    /// Guards that keep something back until the response has been sent.
    pub(super) until_answered: Vec<Box<dyn Any + Send + Sync>>,
}

impl Transaction {
    pub(super) fn trace(&self) -> &str {
        self.span.traceparent()
    }
}
