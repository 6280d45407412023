//! What the client needs of gRPC or SIP to reach the server. Neither transport decides anything.

use futures::{future::BoxFuture, stream::BoxStream};
use mcdata_proto::api::{self, *};

use super::{Progress, Result, SessionEvent};
use crate::Packets;

#[tonic::async_trait]
pub(super) trait Transport: Send + Sync {
    /// The user, the domain and the limit of the signalling plane.
    fn settings(&self) -> &DescribeResponse;
    /// Its addressing has been checked, and its plane chosen.
    async fn send(&self, request: SendRequest, progress: Option<Progress>) -> Result<SendResponse>;
    async fn report(&self, request: SendReportRequest) -> Result<()>;
    async fn open(&self, addressing: Addressing, kind: open::Kind) -> Result<Opened>;
    async fn affiliate(&self, groups: Vec<String>) -> Result<Vec<String>>;
    async fn activate(&self, request: ActivateAliasesRequest) -> Result<ActivateAliasesResponse>;
    async fn alert(&self, request: AlertRequest) -> Result<()>;
    async fn cancel_priority(&self, request: CancelPriorityRequest) -> Result<()>;
    async fn report_location(&self, location: Location) -> Result<()>;
    /// Extends the log-on, with the current token.
    async fn refresh(&self) -> Result<()>;
    async fn log_off(&self) -> Result<()>;
    /// Resolves once the client can be sent to. The stream ends when the connection does.
    async fn listen(&self) -> Result<BoxStream<'static, Result<Arrival>>>;
}

pub(super) enum Arrival {
    Delivery(Delivery, Reply),
    Invitation(api::Invitation, Box<dyn PendingInvitation>),
    StatusChanged,
}

/// Resolves once the verdict is on its way.
pub(super) type Reply = Box<dyn FnOnce(Verdict) -> BoxFuture<'static, ()> + Send + Sync>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Taken,
    Refused,
    /// Have it come again.
    Later,
}

pub(super) enum Opened {
    Open(Box<Established>, Box<dyn SessionTransport>),
    Redirected(String),
}

#[tonic::async_trait]
pub(super) trait PendingInvitation: Send + Sync {
    async fn withdrawn(&self);
    /// `tunnel` has no address.
    async fn join(
        self: Box<Self>,
        alias: String,
        tunnel: Tunnel,
    ) -> Result<(Established, Box<dyn SessionTransport>)>;
    async fn decline(self: Box<Self>, reason: String, application_data: String) -> Result<()>;
}

/// An established session. Dropping it hangs up.
#[tonic::async_trait]
pub(super) trait SessionTransport: Send + Sync {
    async fn say(&self, sender_alias: String, content: say::Content) -> Result<()>;
    /// Returns what is in force instead, if it was granted only in part.
    async fn change(&self, change: Change) -> Result<Option<Indicators>>;
    /// Safe to cancel.
    async fn next(&self) -> SessionEvent;
    async fn hang_up(&self);
    fn packets(&self) -> Option<&Packets>;
}
