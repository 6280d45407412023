//! The task of one connection. It closes when it has no session left.

use std::{collections::HashMap, io, sync::Arc, time::Duration};

use bytes::{Buf, BufMut};
use mcdata_wire::msrp::{Decoder, Encoded};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::{Notify, OwnedSemaphorePermit, mpsc, oneshot, watch},
    time::{Instant, sleep_until, timeout},
};
use tokio_util::sync::CancellationToken;

use crate::{TIMEOUT, channel::Session, endpoint::Shared, inbound::Inbound, reports::Reports};

/// How long a connection may take to be set up and to name its first session.
pub(crate) const BIND_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_QUEUED_CHUNKS: usize = 2;
/// A peer that leaves this many responses unread is cut off.
const MAX_QUEUED_RESPONSES: usize = 4096;
const LEAST_READ_BYTES: usize = 4 * 1024;
const READ_BYTES: usize = 128 * 1024;
const LINGER: Duration = Duration::from_secs(1);

pub(crate) struct Connection {
    pub(crate) tls: bool,
    pub(crate) chunks: mpsc::Sender<Encoded>,
    responses: mpsc::Sender<Encoded>,
    /// By transaction ID: who waits for the status and comment of a response.
    pub(crate) awaited: Mutex<HashMap<String, oneshot::Sender<(u16, String)>>>,
    /// By message ID: what the REPORTs on a message that is being sent have said.
    pub(crate) reports: Mutex<HashMap<String, watch::Sender<Reports>>>,
    pub(crate) on_session_ended: Notify,
    pub(crate) closed: CancellationToken,
}

impl Connection {
    /// Goes ahead of chunks that wait.
    pub(crate) fn respond(&self, frame: Encoded) {
        if self.responses.try_send(frame).is_err() {
            self.closed.cancel();
        }
    }
}

/// `session` is the one that this end opened the connection for.
pub(crate) fn start(
    stream: impl AsyncRead + AsyncWrite + Send + 'static,
    tls: bool,
    shared: Arc<Shared>,
    permit: OwnedSemaphorePermit,
    session: Option<Arc<Session>>,
) {
    let ((chunks, queued_chunks), (responses, queued_responses)) =
        (mpsc::channel(MAX_QUEUED_CHUNKS), mpsc::channel(MAX_QUEUED_RESPONSES));
    let connection = Arc::new(Connection {
        tls,
        chunks,
        responses,
        awaited: Mutex::default(),
        reports: Mutex::default(),
        on_session_ended: Notify::new(),
        closed: CancellationToken::new(),
    });
    let mut inbound = Inbound::new(connection.clone(), shared);
    session.into_iter().for_each(|session| _ = inbound.bind(session));
    tokio::spawn(async move {
        let (mut reader, writer) = tokio::io::split(stream);
        let reading = async {
            if let Some(Err(error)) =
                connection.closed.run_until_cancelled(read(&mut reader, &connection, inbound)).await
            {
                tracing::debug!(%error, "closing an MSRP connection");
            }
            connection.closed.cancel();
            connection.awaited.lock().clear();
        };
        let writing = async {
            let _ = write(writer, queued_responses, queued_chunks, &connection.closed).await;
            connection.closed.cancel();
        };
        tokio::join!(reading, writing);
        // Closing with bytes unread would reset the connection, and the peer could lose the last frame.
        let _ = timeout(LINGER, tokio::io::copy(&mut reader, &mut tokio::io::sink())).await;
        drop(permit);
    });
}

async fn read(
    reader: &mut (impl AsyncRead + Unpin),
    connection: &Connection,
    mut inbound: Inbound,
) -> io::Result<()> {
    let (mut decoder, bind_by) = (Decoder::default(), Instant::now() + BIND_TIMEOUT);
    loop {
        decoder.buffer.reserve(LEAST_READ_BYTES);
        tokio::select! {
            length = reader.read_buf(&mut decoder.buffer) => match length? {
                0 => return Ok(()),
                // A peer that fills the buffer has more to send.
                _ if decoder.buffer.len() == decoder.buffer.capacity() => decoder.buffer.reserve(READ_BYTES),
                _ => {}
            },
            () = connection.on_session_ended.notified() => if !inbound.forget_ended_sessions() {
                return Ok(());
            },
            () = sleep_until(bind_by), if !inbound.has_sessions() => return Err(io::ErrorKind::TimedOut.into()),
        }
        while let Some(piece) = decoder.decode().map_err(io::Error::other)? {
            inbound.on_piece(piece).await;
        }
    }
}

/// Once closed, it writes what is queued and ends.
async fn write(
    mut writer: impl AsyncWrite + Unpin,
    mut responses: mpsc::Receiver<Encoded>,
    mut chunks: mpsc::Receiver<Encoded>,
    closed: &CancellationToken,
) -> io::Result<()> {
    loop {
        let frame = tokio::select! {
            biased;
            Some(frame) = responses.recv() => frame,
            Some(frame) = chunks.recv() => frame,
            () = closed.cancelled() => return timeout(LINGER, writer.shutdown()).await?,
        };
        let mut also = Vec::new();
        while let Ok(response) = responses.try_recv() {
            also.put(response);
        }
        let written = async {
            writer.write_all_buf(&mut frame.chain(&also[..])).await?;
            writer.flush().await
        };
        let given_up = async {
            closed.cancelled().await;
            tokio::time::sleep(LINGER).await;
        };
        tokio::select! {
            outcome = timeout(TIMEOUT, written) => outcome??,
            () = given_up => return Ok(()),
        }
    }
}
