//! The most frequent commands. Those that come up together go to Redis as one request, which costs both
//! ends far less than a command each. A cluster cannot take them so, as their keys are in different slots.

use std::sync::Arc;

use bytes::Bytes;
use redis::{Cmd, ErrorKind, FromRedisValue, Pipeline, RedisResult, cmd};
use tokio::sync::{mpsc, oneshot};

use super::redis_link::Link;
use crate::batch::{BatchQueue, Linger};

const MAX_QUEUED: usize = 16_384;
const MAX_GATHERED: usize = 256;

pub(super) type Scored = Vec<(Bytes, f64)>;

pub(super) struct Gathering {
    /// GET of each of some keys.
    pub(super) reads: Gatherer<Vec<String>, Vec<Option<Bytes>>>,
    /// The first member of a sorted set that is most likely absent.
    pub(super) fronts: Gatherer<String, Scored>,
    /// A SET that answers with the earlier value.
    pub(super) creations: Gatherer<Cmd, Option<Bytes>>,
}

impl Gathering {
    pub(super) fn new(link: &Arc<Link>) -> Self {
        Self {
            reads: Gatherer::new(link, read),
            fronts: Gatherer::new(link, fronts),
            creations: Gatherer::new(link, pipeline),
        }
    }
}

pub(super) fn peek(key: &str, count: usize) -> Cmd {
    let mut command = cmd("ZRANGE");
    command.arg(key).arg(0).arg(count.saturating_sub(1)).arg("WITHSCORES");
    command
}

async fn read(link: Arc<Link>, lists: Vec<Vec<String>>) -> RedisResult<Vec<Vec<Option<Bytes>>>> {
    let mut values = link.query::<Vec<Option<Bytes>>>(cmd("MGET").arg(&lists)).await?.into_iter();
    Ok(lists.iter().map(|keys| values.by_ref().take(keys.len()).collect()).collect())
}

async fn fronts(link: Arc<Link>, keys: Vec<String>) -> RedisResult<Vec<Scored>> {
    if keys.len() > 1 && link.query::<usize>(cmd("EXISTS").arg(&keys)).await? == 0 {
        return Ok(vec![Vec::new(); keys.len()]);
    }
    pipeline(link, keys.iter().map(|key| peek(key, 1)).collect()).await
}

async fn pipeline<T: FromRedisValue>(link: Arc<Link>, commands: Vec<Cmd>) -> RedisResult<Vec<T>> {
    let mut pipeline = Pipeline::with_capacity(commands.len());
    commands.into_iter().for_each(|command| _ = pipeline.add_command(command));
    let answers = link.query_each(&pipeline).await?;
    answers.into_iter().map(|answer| Ok(T::from_redis_value(answer)?)).collect()
}

pub(super) struct Gatherer<Q, A>(mpsc::Sender<(Q, oneshot::Sender<RedisResult<A>>)>);

impl<Q: Send + 'static, A: Send + 'static> Gatherer<Q, A> {
    /// `call` gives one answer for each question, in order.
    fn new<F>(link: &Arc<Link>, call: fn(Arc<Link>, Vec<Q>) -> F) -> Self
    where
        F: Future<Output = RedisResult<Vec<A>>> + Send + 'static,
    {
        let (sender, mut batches) =
            BatchQueue::<(Q, oneshot::Sender<_>)>::new(MAX_QUEUED, MAX_GATHERED, Linger::Yield);
        let link = link.clone();
        tokio::spawn(async move {
            while let Some(queued) = batches.next().await {
                let (questions, waiters): (Vec<_>, Vec<_>) = queued.unzip();
                let answers = call(link.clone(), questions);
                tokio::spawn(async move {
                    match answers.await {
                        Ok(answers) => waiters
                            .into_iter()
                            .zip(answers)
                            .for_each(|(waiter, answer)| drop(waiter.send(Ok(answer)))),
                        Err(error) => {
                            waiters.into_iter().for_each(|waiter| drop(waiter.send(Err(error.clone()))))
                        }
                    }
                });
            }
        });
        Self(sender)
    }

    pub(super) async fn ask(&self, question: Q) -> RedisResult<A> {
        let (waiter, answer) = oneshot::channel();
        drop(self.0.send((question, waiter)).await);
        answer.await.unwrap_or_else(|_| Err((ErrorKind::Io, "a request got too few answers").into()))
    }
}
