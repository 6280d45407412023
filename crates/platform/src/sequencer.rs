//! Keeps concurrent work in order where it shares a key, and nowhere else.

use std::{
    collections::{HashMap, VecDeque},
    future::poll_fn,
    hash::Hash,
    sync::Arc,
    task::{Poll, Waker},
};

use parking_lot::Mutex;

#[derive(Default)]
struct Queue {
    issued: u64,
    /// The tickets in order, each with the task that waits on it.
    waiting: VecDeque<(u64, Option<Waker>)>,
}

impl Queue {
    fn position(&self, ticket: u64) -> Option<usize> {
        self.waiting.binary_search_by_key(&ticket, |(ticket, _)| *ticket).ok()
    }
}

/// A first-in, first-out queue for each key. It holds an entry only for a key that has a [`Ticket`] outstanding.
pub struct Sequencer<K>(Arc<Mutex<HashMap<K, Queue>>>);

impl<K> Default for Sequencer<K> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K: Hash + Eq + Clone> Sequencer<K> {
    /// Joins the end of the queue for `key`, without waiting.
    pub fn enter(&self, key: K) -> Ticket<K> {
        let mut queues = self.0.lock();
        let queue = queues.entry(key.clone()).or_default();
        queue.issued += 1;
        queue.waiting.push_back((queue.issued, None));
        Ticket { queues: self.0.clone(), key, ticket: queue.issued }
    }
}

/// A position in one queue of a [`Sequencer`]. Dropping it leaves the queue.
pub struct Ticket<K: Hash + Eq> {
    queues: Arc<Mutex<HashMap<K, Queue>>>,
    key: K,
    ticket: u64,
}

impl<K: Hash + Eq> Ticket<K> {
    /// Resolves once every earlier ticket for the key has been dropped.
    pub async fn wait(&self) {
        poll_fn(|context| {
            let mut queues = self.queues.lock();
            let Some(queue) = queues.get_mut(&self.key) else { return Poll::Ready(()) };
            match queue.position(self.ticket) {
                Some(0) | None => Poll::Ready(()),
                Some(position) => {
                    queue.waiting[position].1 = Some(context.waker().clone());
                    Poll::Pending
                }
            }
        })
        .await;
    }
}

impl<K: Hash + Eq> Drop for Ticket<K> {
    fn drop(&mut self) {
        let mut queues = self.queues.lock();
        let Some(queue) = queues.get_mut(&self.key) else { return };
        queue.position(self.ticket).and_then(|position| queue.waiting.remove(position));
        match queue.waiting.front_mut() {
            Some((_, waker)) => waker.take().into_iter().for_each(Waker::wake),
            None => drop(queues.remove(&self.key)),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_ticket_waits_for_all_earlier_ones_of_its_key_alone() {
        let sequencer = Sequencer::default();
        let [first, second, third, other] = ["a", "a", "a", "b"].map(|key| sequencer.enter(key));
        assert!(other.wait().now_or_never().is_some());
        drop(second);
        assert!(third.wait().now_or_never().is_none());
        drop(first);
        assert!(third.wait().now_or_never().is_some());
        drop((third, other));
        assert!(sequencer.0.lock().is_empty());
    }
}
