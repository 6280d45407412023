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
struct Line {
    issued: u64,
    /// Tickets in order, each with the task that waits on it.
    waiting: VecDeque<(u64, Option<Waker>)>,
}

impl Line {
    fn position(&self, ticket: u64) -> Option<usize> {
        self.waiting.binary_search_by_key(&ticket, |(ticket, _)| *ticket).ok()
    }
}

/// Holds an entry only for a key that has a [`Turn`] outstanding.
pub struct Turnstile<K>(Arc<Mutex<HashMap<K, Line>>>);

impl<K> Default for Turnstile<K> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K: Hash + Eq + Clone> Turnstile<K> {
    /// Takes the next place in the line for `key`, without waiting.
    pub fn enter(&self, key: K) -> Turn<K> {
        let mut lines = self.0.lock();
        let line = lines.entry(key.clone()).or_default();
        line.issued += 1;
        line.waiting.push_back((line.issued, None));
        Turn { lines: self.0.clone(), key, ticket: line.issued }
    }
}

/// A place in a line, given up on drop.
pub struct Turn<K: Hash + Eq> {
    lines: Arc<Mutex<HashMap<K, Line>>>,
    key: K,
    ticket: u64,
}

impl<K: Hash + Eq> Turn<K> {
    /// Resolves once every earlier turn for the key has been dropped.
    pub async fn wait(&self) {
        poll_fn(|context| {
            let mut lines = self.lines.lock();
            let Some(line) = lines.get_mut(&self.key) else { return Poll::Ready(()) };
            match line.position(self.ticket) {
                Some(0) | None => Poll::Ready(()),
                Some(position) => {
                    line.waiting[position].1 = Some(context.waker().clone());
                    Poll::Pending
                }
            }
        })
        .await;
    }
}

impl<K: Hash + Eq> Drop for Turn<K> {
    fn drop(&mut self) {
        let mut lines = self.lines.lock();
        let Some(line) = lines.get_mut(&self.key) else { return };
        line.position(self.ticket).and_then(|position| line.waiting.remove(position));
        match line.waiting.front_mut() {
            Some((_, waker)) => waker.take().into_iter().for_each(Waker::wake),
            None => drop(lines.remove(&self.key)),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_turn_waits_for_all_earlier_ones_of_its_key_alone() {
        let turnstile = Turnstile::default();
        let [first, second, third, other] = ["a", "a", "a", "b"].map(|key| turnstile.enter(key));
        assert!(other.wait().now_or_never().is_some());
        drop(second);
        assert!(third.wait().now_or_never().is_none());
        drop(first);
        assert!(third.wait().now_or_never().is_some());
        drop((third, other));
        assert!(turnstile.0.lock().is_empty());
    }
}
