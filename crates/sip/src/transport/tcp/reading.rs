//! The reading half of a connection: it frames what comes, puts it to the gate, and pauses if the peer floods.

use std::{
    future::poll_fn,
    io,
    mem::MaybeUninit,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use tokio::{
    io::{AsyncRead, ReadBuf},
    time::{Instant, sleep_until, timeout_at},
};

use super::{Connection, READ_BYTES, deferral};
use crate::{
    Flow, Incoming,
    endpoint::Shared,
    framer::{Frame, Framer},
    incoming::Slot,
    transaction::LIFETIME,
    transport::{read_backoff::ReadBackoff, receive, reject},
};

/// A write of its own would double the cost of a refusal, so it waits this long for company, or for a whole pause.
const REFUSAL_DELAY: Duration = Duration::from_millis(200);
/// An ordinary request of ours cuts a pause down to this, after which the connection waits its turn as usual.
const ANSWER_WAIT: Duration = Duration::from_millis(1);

/// What the gate has refused since the last frame that it let through.
#[derive(Default)]
struct Refused {
    count: u32,
    answers: Vec<u8>,
}

impl Refused {
    fn try_add(&mut self, message: &[u8], shared: &Shared) -> bool {
        let gate = shared.gate.get().filter(|_| message.starts_with(b"MESSAGE "));
        let Some(refusal) = gate.and_then(|gate| gate(message)) else { return false };
        self.count += 1;
        refusal.write_answer(message, &mut self.answers);
        true
    }
}

impl Connection {
    pub(super) async fn read(
        self: &Arc<Self>,
        reader: &mut (impl AsyncRead + Unpin),
        flow: &Flow,
        shared: &Shared,
    ) -> io::Result<()> {
        let (mut framer, mut backoff) = (Framer::default(), ReadBackoff::new(flow.id.connection));
        let mut message_deadline = None;
        let waker = deferral::waker(self.clone(), shared.config.deferrer.clone()).await;
        loop {
            let mut waiting = Poll::Pending;
            if !backoff.length().is_zero() && !framer.is_midway() {
                // One read may not have taken all, least of all with TLS.
                waiting = read_into(reader, &mut framer.buffer, Waker::noop())?;
                if waiting.is_pending() {
                    self.pause_reading(backoff.begin(Instant::now()), &waker).await;
                }
            }
            let more = poll_fn(|_| read_into(reader, &mut framer.buffer, &waker));
            let length = match (waiting, message_deadline) {
                (Poll::Ready(length), _) => length,
                (_, Some(deadline)) => timeout_at(deadline, more).await??,
                (_, None) => more.await?,
            };
            if length == 0 {
                return Ok(());
            }
            loop {
                let mut refused = Refused::default();
                let frame = framer.next_unless(|message| refused.try_add(message, shared));
                if refused.count > 0 {
                    message_deadline = None;
                    self.answer(refused, &mut backoff);
                }
                let Some(frame) = frame else { break };
                message_deadline = None;
                self.on_frame(frame, flow, shared).await?;
            }
            self.note_answers();
            message_deadline =
                framer.is_midway().then(|| message_deadline.unwrap_or_else(|| Instant::now() + LIFETIME));
            if framer.buffer.is_empty() {
                framer.buffer = BytesMut::new();
            }
            tokio::task::consume_budget().await;
        }
    }

    /// Leaves the connection unread until `until`. What could be urgent is not put off, and an awaited answer only briefly.
    async fn pause_reading(&self, until: Instant, waker: &Waker) {
        let mut request_sent = self.on_request_sent.notified();
        if !self.can_wait() || !self.routes.0.lock().expects_nothing() {
            return;
        }
        let mut end = Box::pin(sleep_until(until));
        while self.can_wait() {
            tokio::select! {
                biased;
                () = poll_fn(|_| end.as_mut().poll(&mut Context::from_waker(waker))) => return,
                () = request_sent => request_sent = self.on_request_sent.notified(),
            }
            let sooner = end.deadline().min(Instant::now() + ANSWER_WAIT);
            end.as_mut().reset(sooner);
        }
    }

    fn answer(&self, refused: Refused, backoff: &mut ReadBackoff) {
        let now = Instant::now();
        backoff.note(refused.count, now);
        let delay = if self.can_wait() { REFUSAL_DELAY.max(backoff.length()) } else { REFUSAL_DELAY };
        if !refused.answers.is_empty() {
            self.enqueue(|queue| queue.push_unhurried(refused.answers.into(), now + delay));
        }
    }

    async fn on_frame(&self, frame: Frame, flow: &Flow, shared: &Shared) -> io::Result<()> {
        match frame {
            Frame::Ping if self.accepted => self.send(Bytes::from_static(b"\r\n"), true),
            Frame::Ping => {}
            Frame::Rejected { head, rejection, fatal } => {
                reject(&head, &rejection, flow);
                if fatal {
                    return Err(io::ErrorKind::InvalidData.into());
                }
            }
            Frame::Message(bytes) => {
                if let Some(request) = receive(bytes, flow) {
                    let permit = self.unanswered.clone().acquire_owned().await.map_err(io::Error::other)?;
                    shared.dispatch(Incoming::new(*request, flow.clone(), Slot::Connection(Some(permit))));
                }
            }
        }
        Ok(())
    }
}

/// Reads by way of the stack, so that `buffer` grows only when there is something to put in it.
fn read_into(
    reader: &mut (impl AsyncRead + Unpin),
    buffer: &mut BytesMut,
    waker: &Waker,
) -> Poll<io::Result<usize>> {
    let mut space = [MaybeUninit::uninit(); READ_BYTES];
    let mut chunk = ReadBuf::uninit(&mut space);
    ready!(Pin::new(reader).poll_read(&mut Context::from_waker(waker), &mut chunk))?;
    buffer.extend_from_slice(chunk.filled());
    Poll::Ready(Ok(chunk.filled().len()))
}
