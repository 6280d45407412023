//! The way to an engine from other tasks.

use mcdata_model::{Client, ClientId, GroupId, Timestamp, UserId};
use mcdata_platform::Outage;
use tokio::sync::{mpsc, oneshot};
use tonic::Status;

use crate::engine::{Input, Mailbox};

const MAX_QUEUED: usize = 4096;

/// An input that is yet to get its number, and whom to tell of its end. Only a visit ends with a time.
pub(crate) type Request = (Box<dyn FnOnce(u64) -> Input + Send>, oneshot::Sender<Option<Timestamp>>);

#[derive(Clone)]
pub(crate) struct EngineHandle(mpsc::Sender<Request>);

impl EngineHandle {
    pub(crate) fn new() -> (Self, mpsc::Receiver<Request>) {
        let (sender, requests) = mpsc::channel(MAX_QUEUED);
        (Self(sender), requests)
    }

    /// Says when to visit the mailbox again.
    pub(crate) async fn visit(self, mailbox: Mailbox, woken: bool) -> Result<Option<Timestamp>, Outage> {
        self.ask(move |lease| Input::MailboxDue { mailbox, lease, woken }).await
    }

    pub(crate) async fn logged_on(&self, user: UserId, clients: Vec<ClientId>) -> Result<(), Outage> {
        self.ask(|request| Input::LoggedOn { request, user, clients }).await.map(drop)
    }

    pub(crate) async fn affiliated(&self, client: Client, group: GroupId) -> Result<(), Outage> {
        self.ask(|request| Input::Affiliated { request, client, group }).await.map(drop)
    }

    pub(crate) async fn stop(&self) {
        drop(self.ask(|_| Input::Stop).await);
    }

    async fn ask(
        &self,
        input: impl FnOnce(u64) -> Input + Send + 'static,
    ) -> Result<Option<Timestamp>, Outage> {
        let (waiter, end) = oneshot::channel();
        drop(self.0.send((Box::new(input), waiter)).await);
        Ok(end.await.map_err(|_| Status::unavailable("fanout is stopping"))?)
    }
}
