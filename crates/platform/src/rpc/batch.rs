//! Calls that carry many items. One call is being opened at a time, and what comes up meanwhile goes in the
//! next: a lone item leaves at once, and under load the cost of a call is shared. Answers stream back as they
//! are ready, so a slow item holds up no other.

use std::time::Duration;

use futures::{
    StreamExt,
    stream::{self, BoxStream, FuturesUnordered},
};
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};
use tonic::{Response, Status, Streaming};

use crate::{
    Background, BatchPacer,
    batch::{BatchQueue, Linger},
};

const MAX_QUEUED: usize = 16_384;
const MAX_ITEMS: usize = 256;
/// A batch ends with the item that takes it past this.
const MAX_BYTES: usize = 2 << 20;
/// How long an answer waits for others of its batch, to be written with them.
const COMPANY_WAIT: Duration = Duration::from_millis(2);

/// A batched method, from the caller's side.
pub trait Batched: Send + 'static {
    type Item: Send;
    type Answer: Send;

    /// What `item` adds to a batch that so far ends with `previous`.
    fn size(item: &Self::Item, previous: Option<&Self::Item>) -> usize;
    /// The position in the batch of the item that this answers.
    fn index(answer: &Self::Answer) -> u32;
    fn call(
        &mut self,
        items: Vec<Self::Item>,
    ) -> impl Future<Output = Result<Response<Streaming<Self::Answer>>, Status>> + Send;
}

type Waiter<M> = oneshot::Sender<Result<<M as Batched>::Answer, Status>>;

/// The client of one batched method.
pub struct Batcher<M: Batched>(mpsc::Sender<(M::Item, Waiter<M>)>);

impl<M: Batched> Clone for Batcher<M> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<M: Batched> Batcher<M> {
    pub fn new(method: M) -> Self {
        Self::paced(method, Duration::ZERO, None)
    }

    /// Under a steady load, it makes a call only every `interval`, unless a whole batch is waiting.
    /// On a `background` that is busy it also waits its turn there, which makes its batches larger still.
    pub fn paced(method: M, interval: Duration, background: Option<&Background>) -> Self {
        let (sender, batches) =
            BatchQueue::new(MAX_QUEUED, MAX_ITEMS, Linger::Paced(BatchPacer::new(interval)));
        let sending = send_batches(method, batches);
        match background {
            Some(background) => background.spawn(sending),
            None => drop(tokio::spawn(sending)),
        }
        Self(sender)
    }

    /// `patience` covers the wait in the queue as well as the call.
    pub async fn ask(&self, item: M::Item, patience: Duration) -> Result<M::Answer, Status> {
        let (waiter, answer) = oneshot::channel();
        let exchange = async {
            self.0.send((item, waiter)).await.ok()?;
            answer.await.ok()
        };
        let answer =
            timeout(patience, exchange).await.map_err(|_| Status::deadline_exceeded("no answer in time"))?;
        answer.unwrap_or_else(|| Err(Status::unavailable("the call ended without an answer")))
    }
}

async fn send_batches<M: Batched>(mut method: M, mut batches: BatchQueue<(M::Item, Waiter<M>)>) {
    while let Some(queued) = batches.next().await {
        let (mut items, mut waiters, mut bytes) = (Vec::new(), Vec::new(), 0);
        // An item whose caller has given up must not be acted on later, out of order.
        for (item, waiter) in queued.filter(|(_, waiter)| !waiter.is_closed()) {
            bytes += M::size(&item, items.last());
            items.push(item);
            waiters.push(Some(waiter));
            if bytes >= MAX_BYTES {
                break;
            }
        }
        if !items.is_empty() {
            let answers = method.call(items).await;
            tokio::spawn(hand_back::<M>(answers, waiters));
        }
    }
}

async fn hand_back<M: Batched>(
    answers: Result<Response<Streaming<M::Answer>>, Status>,
    mut waiters: Vec<Option<Waiter<M>>>,
) {
    let read_all = async {
        let mut answers = answers?.into_inner();
        while let Some(answer) = answers.message().await? {
            if let Some(waiter) = waiters.get_mut(M::index(&answer) as usize).and_then(Option::take) {
                let _ = waiter.send(Ok(answer));
            }
        }
        Ok::<_, Status>(())
    };
    if let Err(status) = read_all.await {
        waiters.into_iter().flatten().for_each(|waiter| drop(waiter.send(Err(status.clone()))));
    }
}

pub type Answers<A> = BoxStream<'static, Result<A, Status>>;

/// The server's side: works on all items at once, and yields each answer when it is ready.
pub fn answer_each<I, A: Send + 'static, F: Future<Output = A> + Send + 'static>(
    items: Vec<I>,
    mut answer: impl FnMut(u32, I) -> F,
) -> Response<Answers<A>> {
    let work: FuturesUnordered<F> = (0..).zip(items).map(|(index, item)| answer(index, item)).collect();
    let rounds = stream::unfold(work, |mut work| async move {
        let mut ready = vec![work.next().await?];
        if !work.is_empty() {
            let others = async {
                while let Some(answer) = work.next().await {
                    ready.push(answer);
                }
            };
            let _ = timeout(COMPANY_WAIT, others).await;
        }
        Some((stream::iter(ready), work))
    });
    Response::new(rounds.flatten().map(Ok).boxed())
}
