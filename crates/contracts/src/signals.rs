//! One leg of a session, between ingress and media: a stream of signals each way.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use futures::{
    Stream, StreamExt,
    stream::{self, BoxStream},
};
use mcdata_platform::rpc::Answers;
use mcdata_proto::internal::{Signal, signal::Kind};
use tokio::{sync::mpsc, time::timeout};
use tonic::{Response, Status, Streaming};

const MAX_UNSENT: usize = 8;
/// After a stream is dropped, the time that its last signals get to reach the other end.
const LINGER: Duration = Duration::from_secs(5);

/// One end of a leg. Dropping it ends the leg, after the signals that have been sent.
pub struct SignalStream {
    outgoing: mpsc::Sender<Kind>,
    incoming: BoxStream<'static, Kind>,
}

impl SignalStream {
    /// The calling end. `wrap` and `unwrap` put a signal in the method's request and take it out of its response.
    pub async fn dial<
        Out,
        In: Send + 'static,
        F: Future<Output = Result<Response<Streaming<In>>, Status>>,
    >(
        first: Kind,
        wrap: fn(Option<Signal>) -> Out,
        call: impl FnOnce(Unsent<Out>) -> F,
        unwrap: fn(In) -> Option<Signal>,
    ) -> Result<Self, Status> {
        let (outgoing, unsent) = mpsc::channel(MAX_UNSENT);
        let _ = outgoing.try_send(first);
        let responses = call(Unsent { unsent, wrap }).await?.into_inner();
        Ok(Self { outgoing, incoming: unwrapped(responses, unwrap) })
    }

    /// The called end, and the response that its method is to return.
    pub fn accept<In: Send + 'static, Out: 'static>(
        requests: Streaming<In>,
        unwrap: fn(In) -> Option<Signal>,
        wrap: fn(Option<Signal>) -> Out,
    ) -> (Self, Response<Answers<Out>>) {
        let (outgoing, unsent) = mpsc::channel(MAX_UNSENT);
        (
            Self { outgoing, incoming: unwrapped(requests, unwrap) },
            Response::new(Unsent { unsent, wrap }.map(Ok).boxed()),
        )
    }

    /// Both ends of a stream within one process.
    pub fn pair() -> (Self, Self) {
        let ((one, from_one), (other, from_other)) = (mpsc::channel(MAX_UNSENT), mpsc::channel(MAX_UNSENT));
        let end = |outgoing, mut arriving: mpsc::Receiver<Kind>| Self {
            outgoing,
            incoming: stream::poll_fn(move |context| arriving.poll_recv(context)).boxed(),
        };
        (end(one, from_other), end(other, from_one))
    }

    /// A signal for a leg that has ended is dropped; [`SignalStream::next`] tells of the end.
    pub fn send(&self, signal: Kind) -> impl Future<Output = ()> + use<> {
        let outgoing = self.outgoing.clone();
        async move { drop(outgoing.send(signal).await) }
    }

    /// For sending while another task reads. The leg ends only once this has been dropped too.
    pub fn sender(&self) -> mpsc::Sender<Kind> {
        self.outgoing.clone()
    }

    /// `None` once the other end has gone, for whatever reason.
    pub async fn next(&mut self) -> Option<Kind> {
        self.incoming.next().await
    }
}

impl Drop for SignalStream {
    fn drop(&mut self) {
        // Dropping the incoming stream now would reset the call, and lose what has yet to be written.
        let incoming = std::mem::replace(&mut self.incoming, stream::empty().boxed());
        tokio::spawn(timeout(LINGER, incoming.count()));
    }
}

/// The signals that have been sent on a stream, as the messages of its method.
pub struct Unsent<T> {
    unsent: mpsc::Receiver<Kind>,
    wrap: fn(Option<Signal>) -> T,
}

impl<T> Stream for Unsent<T> {
    type Item = T;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T>> {
        self.unsent
            .poll_recv(context)
            .map(|next| next.map(|kind| (self.wrap)(Some(Signal { kind: Some(kind) }))))
    }
}

/// A signal of a kind that only a later version knows is skipped.
fn unwrapped<T: Send + 'static>(
    messages: Streaming<T>,
    unwrap: fn(T) -> Option<Signal>,
) -> BoxStream<'static, Kind> {
    let until_error = messages.take_while(|message| std::future::ready(message.is_ok()));
    until_error
        .filter_map(move |message| {
            std::future::ready(message.ok().and_then(unwrap).and_then(|signal| signal.kind))
        })
        .fuse()
        .boxed()
}
