//! A bounded queue that is read in batches.

use std::iter;

use tokio::{sync::mpsc, task::yield_now};

use super::pacer::BatchPacer;

/// How long a batch that is not full waits for more items.
pub(crate) enum Linger {
    /// It takes what is queued, and does not wait.
    Never,
    /// It lets the tasks that are ready add their items.
    Yield,
    /// It waits only under a steady load.
    Paced(BatchPacer),
}

/// The reading end of a queue. What arrives while one batch is handled goes in the next, in order.
pub(crate) struct BatchQueue<T> {
    queue: mpsc::Receiver<T>,
    max_items: usize,
    linger: Linger,
}

impl<T> BatchQueue<T> {
    /// Makes a queue of at most `max_queued` items, whose batches have at most `max_items`.
    pub(crate) fn new(max_queued: usize, max_items: usize, linger: Linger) -> (mpsc::Sender<T>, Self) {
        let (sender, queue) = mpsc::channel(max_queued);
        (sender, Self { queue, max_items, linger })
    }

    /// Waits for the next batch, or returns `None` when every sender has gone. A reader may stop after any item,
    /// and the rest then stay queued.
    pub(crate) async fn next(&mut self) -> Option<impl Iterator<Item = T>> {
        let (first, queue) = (self.queue.recv().await?, &mut self.queue);
        if queue.len() < self.max_items {
            match &mut self.linger {
                Linger::Never => {}
                Linger::Yield => yield_now().await,
                Linger::Paced(pacer) => pacer.wait(|| 1 + queue.len()).await,
            }
        }
        Some(iter::once(first).chain(iter::from_fn(|| queue.try_recv().ok())).take(self.max_items))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn batches_keep_the_order_and_the_bound_and_what_is_not_read_stays_queued() {
        let (sender, mut batches) = BatchQueue::new(6, 3, Linger::Never);
        assert_eq!((0..9).filter(|item| sender.try_send(*item).is_ok()).count(), 6);
        drop(sender);
        for (wanted, expected) in [(9, &[0, 1, 2][..]), (1, &[3]), (9, &[4, 5])] {
            assert_eq!(batches.next().await.unwrap().take(wanted).collect::<Vec<_>>(), expected);
        }
        assert!(batches.next().await.is_none());
    }

    #[tokio::test]
    async fn only_a_batch_that_yields_takes_the_item_of_a_task_that_is_ready() {
        for (linger, expected) in [(Linger::Never, 1), (Linger::Yield, 2)] {
            let (sender, mut batches) = BatchQueue::new(8, 8, linger);
            sender.try_send(()).unwrap();
            tokio::spawn(async move { sender.try_send(()) });
            assert_eq!(batches.next().await.unwrap().count(), expected);
        }
    }
}
