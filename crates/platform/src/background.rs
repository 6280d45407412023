//! A low-priority executor, for ordinary work.
//!
//! Tokio has no priorities: a task that wakes waits behind all that are ready. An urgent request wakes a dozen times
//! in a process, and under load each wait would be a whole batch of ordinary ones. So those run here, a few at
//! a time, and between two slices Tokio runs its own tasks and looks at the sockets.

use std::{
    future::poll_fn,
    sync::Arc,
    task::{Poll, Waker},
};

use async_executor::Executor;
use tokio::{
    runtime::Handle,
    task::{JoinSet, coop::has_budget_remaining, yield_now},
};

const SLICE: usize = 16;

/// Runs tasks a few at a time, behind those of Tokio. It has no bound of its own, so whoever spawns a task must hold
/// a permit for it.
pub struct Background {
    executor: Arc<Executor<'static>>,
    _runners: JoinSet<()>,
}

impl Background {
    /// Starts it on every thread of the current runtime.
    pub fn start() -> Self {
        let executor = Arc::new(Executor::new());
        let runners = (0..Handle::current().metrics().num_workers()).map(|_| run(executor.clone()));
        Self { _runners: runners.collect(), executor }
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.executor.spawn(task).detach();
    }

    /// Returns a function that wakes a task once the work that is waiting here has run.
    pub fn deferrer(&self) -> impl Fn(Waker) + Send + Sync + use<> {
        let executor = Arc::downgrade(&self.executor);
        move |task| match executor.upgrade() {
            Some(executor) => executor.spawn(async { task.wake() }).detach(),
            None => task.wake(),
        }
    }
}

async fn run(executor: Arc<Executor<'static>>) {
    loop {
        executor.tick().await;
        let mut done = 1;
        while done < SLICE && has_budget_remaining() && executor.try_tick() {
            done += 1;
        }
        if done == SLICE || !has_budget_remaining() {
            go_last().await;
        }
    }
}

/// Yields after each slice of a loop over ordinary work, which has `done` so many items.
pub async fn give_way(done: usize) {
    if done.is_multiple_of(SLICE) {
        go_last().await;
    }
}

/// Tokio's own yield has the sockets looked at, but then puts the task first. One that wakes itself goes last.
async fn go_last() {
    // Where cores are shared, the thread that has the urgent request's next step may be waiting for this one.
    std::thread::yield_now();
    yield_now().await;
    let mut has_queued = false;
    poll_fn(|context| {
        if std::mem::replace(&mut has_queued, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

#[cfg(test)]
mod tests {
    use tokio::sync::mpsc;

    use super::*;

    #[tokio::test]
    async fn an_urgent_task_waits_for_one_slice_at_each_step_and_the_rest_all_run() {
        let (background, (log, mut entries)) = (Background::start(), mpsc::unbounded_channel());
        for _ in 0..1000 {
            let log = log.clone();
            background.spawn(async move { log.send("ordinary").unwrap() });
        }
        tokio::spawn(async move {
            for _ in 0..5 {
                yield_now().await;
            }
            log.send("urgent").unwrap();
        });
        let mut order = Vec::new();
        while let Some(entry) = entries.recv().await {
            order.push(entry);
        }
        assert_eq!(order.len(), 1001);
        assert!(order.iter().position(|entry| *entry == "urgent").unwrap() <= 6 * SLICE);
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn a_slice_waits_for_all_that_the_last_one_set_going() {
        const EACH: usize = 10;
        let (background, (log, mut entries)) = (Background::start(), mpsc::unbounded_channel());
        for _ in 0..1000 {
            let log = log.clone();
            background.spawn(async move {
                for log in vec![log; EACH] {
                    let waiting = Handle::current().metrics().num_alive_tasks();
                    tokio::spawn(async move { log.send(waiting).unwrap() });
                }
            });
        }
        drop(log);
        while let Some(waiting) = entries.recv().await {
            assert!(waiting <= SLICE * EACH, "{waiting}");
        }
    }

    #[tokio::test]
    async fn a_task_that_panics_stops_no_other() {
        let (background, (done, heard)) = (Background::start(), tokio::sync::oneshot::channel());
        background.spawn(async { panic!("on purpose") });
        background.spawn(async { done.send(()).unwrap() });
        heard.await.unwrap();
    }
}
