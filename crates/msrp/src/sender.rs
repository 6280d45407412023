//! The outgoing half of a session.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use mcdata_wire::msrp::{Flag, Head, Kind};
use tokio::{
    sync::{oneshot, watch},
    time::{sleep, timeout},
};

use crate::{TIMEOUT, channel::Lease, connection::Connection, random_id, reports::Reports};

const CHUNK_BYTES: usize = 64 * 1024;
/// A longer chunk must not say where it ends, so that a relay can interrupt it (RFC 4975 7.1.1).
const MAX_UNINTERRUPTIBLE_BYTES: usize = 2048;
const MAX_UNANSWERED_CHUNKS: usize = 4;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SendError {
    #[error("refused with MSRP {status} {comment}")]
    Refused { status: u16, comment: String },
    /// A relay took the message, and then could not reach the peer.
    #[error("reported as lost with MSRP {status}")]
    Lost { status: u16 },
    #[error("no MSRP response came in time")]
    Timeout,
    #[error("the MSRP connection is closed")]
    Closed,
}

impl SendError {
    /// Whether the peer does not want the message. Any other failure is one of the way to the peer.
    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::Refused { status, .. } if !is_about_the_way(*status))
    }
}

/// Whether a status says that the session or a relay has failed, and nothing about the message (RFC 4975 section 10).
pub(crate) fn is_about_the_way(status: u16) -> bool {
    matches!(status, 408 | 481 | 506)
}

#[derive(Clone)]
pub struct Sender {
    lease: Arc<Lease>,
    connection: Arc<Connection>,
    to_path: String,
}

impl Sender {
    pub(crate) fn new(lease: Arc<Lease>, connection: Arc<Connection>, to_path: String) -> Self {
        Self { lease, connection, to_path }
    }

    /// Resolves when the peer has the whole message.
    pub async fn send(
        &self,
        content_type: &str,
        body: Bytes,
        extensions: Vec<(&'static str, String)>,
    ) -> Result<(), SendError> {
        let mut message = self.begin(content_type, Some(body.len()));
        message.extensions = extensions;
        message.finish(body).await
    }

    /// Starts a message whose bytes are not all there yet.
    pub fn begin(&self, content_type: &str, total: Option<usize>) -> Outgoing {
        let (id, (reporter, reports)) = (random_id(), watch::channel(Reports::default()));
        self.connection.reports.lock().insert(id.clone(), reporter);
        Outgoing {
            sender: self.clone(),
            id,
            reports,
            content_type: content_type.into(),
            extensions: Vec::new(),
            total,
            sent: 0,
            unanswered: VecDeque::new(),
        }
    }

    pub async fn closed(&self) {
        self.connection.closed.cancelled().await;
    }

    /// A relay answers a chunk before it passes the chunk on, so only a REPORT says that the peer has it
    /// (RFC 4976 6.4.1).
    fn is_relayed(&self) -> bool {
        self.lease.session.peer.get().is_some_and(|path| path.len() > 1)
    }
}

pub struct Outgoing {
    sender: Sender,
    id: String,
    reports: watch::Receiver<Reports>,
    content_type: String,
    extensions: Vec<(&'static str, String)>,
    total: Option<usize>,
    sent: usize,
    unanswered: VecDeque<(String, oneshot::Receiver<(u16, String)>)>,
}

impl Outgoing {
    /// How many bytes have been written.
    pub fn sent(&self) -> usize {
        self.sent
    }

    pub async fn write(&mut self, bytes: Bytes) -> Result<(), SendError> {
        for chunk in bytes.chunks(CHUNK_BYTES) {
            self.send_chunk(bytes.slice_ref(chunk), Flag::More).await?;
        }
        Ok(())
    }

    pub async fn finish(mut self, mut rest: Bytes) -> Result<(), SendError> {
        self.total = Some(self.sent + rest.len());
        let last = rest.split_off(rest.len().saturating_sub(1) / CHUNK_BYTES * CHUNK_BYTES);
        self.write(rest).await?;
        self.send_chunk(last, Flag::Complete).await?;
        self.await_answers(0).await?;
        if self.sender.is_relayed() && self.sent > 0 {
            self.await_reports().await?;
        }
        self.reports.borrow().check()
    }

    /// Waits until REPORTs have confirmed every byte, or one has told of a failure.
    async fn await_reports(&mut self) -> Result<(), SendError> {
        let length = self.sent;
        tokio::select! {
            biased;
            _ = self.reports.wait_for(|reports| reports.settle(length)) => Ok(()),
            () = self.sender.closed() => Err(SendError::Closed),
            () = sleep(TIMEOUT) => Err(SendError::Timeout),
        }
    }

    /// Tells the peer to discard what it has.
    pub async fn abort(mut self) -> Result<(), SendError> {
        self.send_chunk(Bytes::new(), Flag::Aborted).await
    }

    async fn send_chunk(&mut self, bytes: Bytes, flag: Flag) -> Result<(), SendError> {
        self.await_answers(MAX_UNANSWERED_CHUNKS - 1).await?;
        self.reports.borrow().check()?;
        let or_star = |number: Option<usize>| number.map_or("*".into(), |number| number.to_string());
        let end = Some(self.sent + bytes.len()).filter(|_| bytes.len() <= MAX_UNINTERRUPTIBLE_BYTES);
        let head = Head { transaction: random_id(), kind: Kind::Send, headers: Vec::new() }
            .with("To-Path", &self.sender.to_path)
            .with("From-Path", &self.sender.lease.session.local)
            .with("Message-ID", &self.id)
            .with("Byte-Range", format!("{}-{}/{}", self.sent + 1, or_star(end), or_star(self.total)));
        let wants_report = self.sender.is_relayed() && self.sent + bytes.len() > 0;
        let head = if wants_report { head.with("Success-Report", "yes") } else { head };
        let head = self.extensions.iter().fold(head, |head, (name, value)| head.with(name, value));
        let head = if bytes.is_empty() { head } else { head.with("Content-Type", &self.content_type) };
        let (connection, (waiter, answer)) = (&self.sender.connection, oneshot::channel());
        connection.awaited.lock().insert(head.transaction.clone(), waiter);
        self.unanswered.push_back((head.transaction.clone(), answer));
        self.sent += bytes.len();
        match timeout(TIMEOUT, connection.chunks.send(head.encode(bytes, flag))).await {
            // One that was queued too late will never be answered.
            Ok(Ok(()))
                if !connection.closed.is_cancelled()
                    || !connection.awaited.lock().contains_key(&head.transaction) =>
            {
                Ok(())
            }
            Ok(_) => Err(SendError::Closed),
            Err(_) => Err(SendError::Timeout),
        }
    }

    /// Waits until no more than `left` chunks are unanswered.
    async fn await_answers(&mut self, left: usize) -> Result<(), SendError> {
        while self.unanswered.len() > left
            && let Some((_, answer)) = self.unanswered.front_mut()
        {
            let (status, comment) = timeout(TIMEOUT, answer)
                .await
                .map_err(|_| SendError::Timeout)?
                .map_err(|_| SendError::Closed)?;
            self.unanswered.pop_front();
            if status != 200 {
                return Err(SendError::Refused { status, comment });
            }
        }
        Ok(())
    }
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        self.sender.connection.reports.lock().remove(&self.id);
        let mut awaited = self.sender.connection.awaited.lock();
        self.unanswered.iter().for_each(|(transaction, _)| drop(awaited.remove(transaction)));
    }
}
