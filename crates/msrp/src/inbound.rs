//! What arrives on a connection: finds each frame's session, and turns chunks into messages.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use bytes::Bytes;
use mcdata_wire::msrp::{Flag, Head, Kind, Piece, Uri};
use tokio::{
    sync::mpsc,
    time::{Instant, timeout, timeout_at},
};

use crate::{
    assembly::{Assembly, Fault},
    channel::{Lease, Session},
    connection::{BIND_TIMEOUT, Connection},
    endpoint::Shared,
    random_id,
};

/// Messages of one session whose chunks may be interleaved.
const MAX_OPEN_MESSAGES: usize = 4;
const MAX_REMEMBERED_REFUSALS: usize = 16;
/// Within a chunk, progress is shown in steps of this.
const PROGRESS_BYTES: usize = 32 * 1024;
/// A new connection can overtake the SDP answer that announces it. It waits this long before it is refused.
const SUCCESSOR_WAIT: Duration = Duration::from_secs(1);

/// A status and its comment.
type Status = (u16, &'static str);
const OK: Status = (200, "OK");
const BAD_REQUEST: Status = (400, "Bad Request");
const FORBIDDEN: Status = (403, "Forbidden");
/// TS 24.582 6.3.1.3 uses 403 where RFC 4975 has 413.
const TOO_LARGE: Status = (403, "The message is too large");
const NO_SESSION: Status = (481, "No such session");

pub enum Event {
    /// The next bytes of a message that is not whole yet.
    Progress {
        id: String,
        content_type: String,
        total: Option<usize>,
        bytes: Bytes,
    },
    /// The sender gave the message up, or it was refused.
    Aborted {
        id: String,
    },
    Message(Message),
}

pub struct Message {
    pub id: String,
    pub content_type: String,
    pub body: Bytes,
    /// Answers the chunk that completed it.
    pub responder: Responder,
}

/// The incoming half of a session. Once it is dropped, messages are refused.
pub struct Receiver {
    events: mpsc::Receiver<Event>,
    lease: Arc<Lease>,
}

impl Receiver {
    pub(crate) fn new(events: mpsc::Receiver<Event>, lease: Arc<Lease>) -> Self {
        Self { events, lease }
    }

    /// Stops [`Event::Progress`], which costs a copy of each message.
    pub fn skip_progress(&self) {
        self.lease.session.shows_progress.store(false, Ordering::Relaxed);
    }

    /// `None` once the connection has closed.
    pub async fn next(&mut self) -> Option<Event> {
        self.events.recv().await
    }
}

/// Refuses the request if it is dropped unused.
pub struct Responder {
    connection: Arc<Connection>,
    request: Head,
    /// Of the message, when this request completed one.
    length: Option<usize>,
    answered: bool,
}

impl Responder {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.request.header(name)
    }

    pub fn send(mut self, status: u16, comment: &str) {
        self.finish(status, comment);
    }

    fn finish(&mut self, status: u16, comment: &str) {
        if std::mem::replace(&mut self.answered, true) {
            return;
        }
        let header = |name| self.request.header(name).unwrap_or_default();
        let first = |name| header(name).split(' ').next().unwrap_or_default();
        let frame = |transaction, kind, to: &str| {
            Head { transaction, kind, headers: Vec::new() }
                .with("To-Path", to)
                .with("From-Path", first("To-Path"))
        };
        if !matches!((header("Failure-Report"), status), ("no", _) | ("partial", 200)) {
            let response = frame(
                self.request.transaction.clone(),
                Kind::Response(status, comment.into()),
                first("From-Path"),
            );
            self.connection.respond(response.encode(Bytes::new(), Flag::Complete));
        }
        if let (Some(length), "yes", 200) = (self.length, header("Success-Report"), status) {
            let report = frame(random_id(), Kind::Report, header("From-Path"))
                .with("Message-ID", header("Message-ID"));
            let report =
                report.with("Byte-Range", format!("1-{length}/{length}")).with("Status", "000 200 OK");
            self.connection.respond(report.encode(Bytes::new(), Flag::Complete));
        }
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        self.finish(FORBIDDEN.0, FORBIDDEN.1);
    }
}

struct Open {
    assembly: Assembly,
    content_type: String,
    total: Option<usize>,
}

/// A session on this connection.
struct Bound {
    session: Arc<Session>,
    events: mpsc::Sender<Event>,
    open: HashMap<String, Open>,
    /// The rest of a refused message is refused too, or its last chunk would get a 200.
    refused: VecDeque<(String, Status)>,
}

/// The SEND that is being read.
struct Chunk {
    responder: Responder,
    session: String,
    message: String,
    offset: usize,
}

pub(crate) struct Inbound {
    connection: Arc<Connection>,
    shared: Arc<Shared>,
    sessions: HashMap<String, Bound>,
    chunk: Option<Chunk>,
}

impl Inbound {
    pub(crate) fn new(connection: Arc<Connection>, shared: Arc<Shared>) -> Self {
        Self { connection, shared, sessions: HashMap::new(), chunk: None }
    }

    pub(crate) fn has_sessions(&self) -> bool {
        !self.sessions.is_empty()
    }

    /// Returns whether any is left.
    pub(crate) fn forget_ended_sessions(&mut self) -> bool {
        let live = self.shared.sessions.lock();
        self.sessions.retain(|id, bound| {
            live.get(id).is_some_and(|all| all.iter().any(|session| Arc::ptr_eq(session, &bound.session)))
        });
        !self.sessions.is_empty()
    }

    pub(crate) fn bind(&mut self, session: Arc<Session>) -> Result<(), Status> {
        let events =
            session.events.lock().take().ok_or((506, "The session is bound to another connection"))?;
        let _ = session.connection.set(self.connection.clone());
        // It may have ended before it knew of this connection.
        self.connection.on_session_ended.notify_one();
        self.sessions.insert(
            session.local.session.clone(),
            Bound { session, events, open: HashMap::new(), refused: VecDeque::new() },
        );
        Ok(())
    }

    pub(crate) async fn on_piece(&mut self, piece: Piece) {
        let (data, flag) = match piece {
            Piece::Head(head) => return self.on_head(head).await,
            Piece::Data(data) => (data, None),
            Piece::End(flag) => (Bytes::new(), Some(flag)),
        };
        let Some(mut chunk) = self.chunk.take() else { return };
        let Some(bound) = self.sessions.get_mut(&chunk.session) else {
            return chunk.responder.finish(NO_SESSION.0, NO_SESSION.1);
        };
        match (bound.take(&mut chunk, &data, flag).await, flag) {
            (Err(status), _) => bound.refuse(chunk, status).await,
            (Ok(()), None) => self.chunk = Some(chunk),
            (Ok(()), Some(flag)) => bound.finish(chunk, flag).await,
        }
    }

    async fn on_head(&mut self, head: Head) {
        match head.kind {
            // A response to nothing is tolerated, as some peers answer a REPORT. A REPORT is never answered.
            Kind::Response(status, comment) => {
                let waiter = self.connection.awaited.lock().remove(&head.transaction);
                waiter
                    .into_iter()
                    .zip([(status, comment)])
                    .for_each(|(waiter, response)| drop(waiter.send(response)));
            }
            Kind::Report => {
                let awaited = self.connection.reports.lock();
                if let Some(reports) = head.header("Message-ID").and_then(|id| awaited.get(id)) {
                    reports.send_modify(|reports| reports.note(&head));
                }
            }
            Kind::Send | Kind::OtherRequest => {
                let admitted = self.admit(&head).await;
                let message = head.header("Message-ID").unwrap_or_default().into();
                let responder = Responder {
                    connection: self.connection.clone(),
                    request: head,
                    length: None,
                    answered: false,
                };
                match admitted {
                    Ok((session, offset)) => self.chunk = Some(Chunk { responder, session, message, offset }),
                    Err((status, comment)) => responder.send(status, comment),
                }
            }
        }
    }

    /// The session that a request is for, and where its data belongs.
    async fn admit(&mut self, head: &Head) -> Result<(String, usize), Status> {
        if head.kind != Kind::Send {
            return Err((501, "Unknown method"));
        }
        let path = |name| head.header(name).and_then(|text| Uri::path(text).ok()?.pop()).ok_or(BAD_REQUEST);
        let (to, from) = (path("To-Path")?.session, path("From-Path")?.session);
        let range = head.byte_range().filter(|_| head.header("Message-ID").is_some()).ok_or(BAD_REQUEST)?;
        if self.sessions.get(&to).is_some_and(|bound| bound.session.is_with(&from)) {
            return Ok((to, range.offset));
        }
        // Other sessions on the connection are not kept waiting.
        let give_up_at = Instant::now() + if self.has_sessions() { Duration::ZERO } else { SUCCESSOR_WAIT };
        let shared = self.shared.clone();
        loop {
            let reopened = shared.reopened.notified();
            let Err(status) = self.bind_newest(&to, &from).await else { return Ok((to, range.offset)) };
            if Instant::now() >= give_up_at || timeout_at(give_up_at, reopened).await.is_err() {
                return Err(status);
            }
        }
    }

    async fn bind_newest(&mut self, to: &str, from: &str) -> Result<(), Status> {
        let newest = self.shared.sessions.lock().get(to).and_then(|all| all.last().cloned());
        let session = newest.filter(|session| session.local.tls == self.connection.tls).ok_or(NO_SESSION)?;
        // A peer may connect before its SDP has been read here.
        timeout(BIND_TIMEOUT, session.peer.wait()).await.map_err(|_| NO_SESSION)?;
        if !session.is_with(from) {
            return Err(NO_SESSION);
        }
        self.bind(session)
    }
}

impl Bound {
    async fn take(&mut self, chunk: &mut Chunk, data: &[u8], flag: Option<Flag>) -> Result<(), Status> {
        if let Some((_, status)) = self.refused.iter().find(|(id, _)| *id == chunk.message) {
            return Err(*status);
        }
        if !self.open.contains_key(&chunk.message) && !data.is_empty() {
            let request = &chunk.responder.request;
            let (content_type, total) = (
                request.header("Content-Type").ok_or(BAD_REQUEST)?,
                request.byte_range().and_then(|range| range.total),
            );
            if total.is_some_and(|total| total > self.session.max_bytes) {
                return Err(TOO_LARGE);
            }
            if self.open.len() == MAX_OPEN_MESSAGES || self.events.is_closed() {
                return Err(FORBIDDEN);
            }
            let assembly = Assembly::with_capacity(total.unwrap_or_default());
            self.open
                .insert(chunk.message.clone(), Open { assembly, content_type: content_type.into(), total });
        }
        let Some(open) = self.open.get_mut(&chunk.message) else { return Ok(()) };
        let mut written = open.assembly.write(chunk.offset, data, self.session.max_bytes);
        chunk.offset = chunk.offset.saturating_add(data.len());
        if flag == Some(Flag::Complete) {
            let is_as_announced = open.total.is_none_or(|total| total == chunk.offset);
            written = if is_as_announced {
                written.and(open.assembly.set_length(chunk.offset))
            } else {
                Err(Fault::Inconsistent)
            };
        }
        written.map_err(|fault| if fault == Fault::TooLarge { TOO_LARGE } else { BAD_REQUEST })?;
        if flag != Some(Flag::Aborted)
            && self.session.shows_progress.load(Ordering::Relaxed)
            && !open.assembly.is_complete()
            && let Some(bytes) = open.assembly.news(if flag.is_some() { 1 } else { PROGRESS_BYTES })
        {
            let _ = self
                .events
                .send(Event::Progress {
                    id: chunk.message.clone(),
                    content_type: open.content_type.clone(),
                    total: open.total,
                    bytes,
                })
                .await;
        }
        Ok(())
    }

    async fn finish(&mut self, Chunk { mut responder, message: id, .. }: Chunk, flag: Flag) {
        let is_over =
            flag == Flag::Aborted || self.open.get(&id).is_some_and(|open| open.assembly.is_complete());
        let event = match is_over.then(|| self.open.remove(&id)).flatten() {
            Some(Open { assembly, content_type, .. }) if flag != Flag::Aborted => {
                let body = assembly.into_bytes();
                responder.length = Some(body.len());
                Event::Message(Message { id, content_type, body, responder })
            }
            ended => {
                responder.send(OK.0, OK.1);
                let Some(_) = ended else { return };
                Event::Aborted { id }
            }
        };
        let _ = self.events.send(event).await;
    }

    async fn refuse(&mut self, Chunk { responder, message: id, .. }: Chunk, status: Status) {
        responder.send(status.0, status.1);
        if self.refused.iter().all(|(known, _)| *known != id) {
            self.refused.push_front((id.clone(), status));
            self.refused.truncate(MAX_REMEMBERED_REFUSALS);
        }
        if self.open.remove(&id).is_some() {
            let _ = self.events.send(Event::Aborted { id }).await;
        }
    }
}
