//! The records that a consumer has handed out. They finish in any order; the position moves past a record
//! only when it and all before it have finished.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use parking_lot::{Condvar, Mutex};

const MAX_UNFINISHED: usize = 32_768;
const MAX_UNFINISHED_BYTES: usize = 128 << 20;
/// How long a partition that is being given up waits for its records.
pub(super) const HANDOVER_WAIT: Duration = Duration::from_secs(10);

struct Partition {
    /// Tells this assignment of the partition from an earlier one.
    epoch: u64,
    unfinished: BTreeSet<i64>,
    next: i64,
    reported: Option<i64>,
}

#[derive(Default)]
struct State {
    partitions: HashMap<i32, Partition>,
    epochs: u64,
    records: usize,
    bytes: usize,
}

impl State {
    fn is_full(&self) -> bool {
        self.records >= MAX_UNFINISHED || self.bytes >= MAX_UNFINISHED_BYTES
    }
}

#[derive(Default)]
pub(super) struct Window {
    state: Mutex<State>,
    changed: Condvar,
}

impl Window {
    pub(super) fn admit(self: &Arc<Self>, partition: i32, offset: i64, bytes: usize) -> Receipt {
        let state = &mut *self.state.lock();
        state.records += 1;
        state.bytes += bytes;
        let entry = state.partitions.entry(partition).or_insert_with(|| {
            state.epochs += 1;
            Partition { epoch: state.epochs, unfinished: BTreeSet::new(), next: offset, reported: None }
        });
        entry.unfinished.insert(offset);
        entry.next = offset + 1;
        let assignment = Assignment { partition, epoch: entry.epoch, window: self.clone() };
        Receipt { assignment, offset, bytes, finished: false }
    }

    /// Blocks up to `wait` for room for another record.
    pub(super) fn has_room(&self, wait: Duration) -> bool {
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, |state| state.is_full(), wait);
        !state.is_full()
    }

    /// The partitions whose position has moved since the last call, each with the offset to resume from.
    pub(super) fn advanced(&self) -> Vec<(i32, i64)> {
        let moved = |(number, partition): (&i32, &mut Partition)| {
            let position = partition.position();
            (partition.reported.replace(position) != Some(position)).then_some((*number, position))
        };
        self.state.lock().partitions.iter_mut().filter_map(moved).collect()
    }

    /// Blocks up to `wait` for the chosen partitions' records, forgets them, and returns their positions.
    pub(super) fn give_up(&self, chosen: impl Fn(i32) -> bool, wait: Duration) -> Vec<(i32, i64)> {
        let mut state = self.state.lock();
        let busy = |state: &mut State| {
            state.records > 0
                && state
                    .partitions
                    .iter()
                    .any(|(number, partition)| chosen(*number) && !partition.unfinished.is_empty())
        };
        self.changed.wait_while_for(&mut state, busy, wait);
        let given_up = state.partitions.extract_if(|number, _| chosen(*number));
        given_up.map(|(number, partition)| (number, partition.position())).collect()
    }
}

impl Partition {
    fn position(&self) -> i64 {
        self.unfinished.first().copied().unwrap_or(self.next)
    }
}

/// One period for which a consumer owns a partition.
#[derive(Clone)]
pub struct Assignment {
    pub partition: i32,
    /// No two assignments of one consumer have the same.
    pub epoch: u64,
    window: Arc<Window>,
}

impl Assignment {
    pub fn is_current(&self) -> bool {
        self.window
            .state
            .lock()
            .partitions
            .get(&self.partition)
            .is_some_and(|partition| partition.epoch == self.epoch)
    }
}

/// Dropped without [`Receipt::finish`], it holds the position back, so its record is read again after a restart.
pub struct Receipt {
    assignment: Assignment,
    offset: i64,
    bytes: usize,
    finished: bool,
}

impl Receipt {
    pub fn assignment(&self) -> &Assignment {
        &self.assignment
    }

    pub fn offset(&self) -> i64 {
        self.offset
    }

    pub fn finish(mut self) {
        self.finished = true;
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        let Assignment { partition, epoch, window } = &self.assignment;
        let mut state = window.state.lock();
        state.records -= 1;
        state.bytes -= self.bytes;
        let current = state.partitions.get_mut(partition).filter(|partition| partition.epoch == *epoch);
        if let (Some(partition), true) = (current, self.finished) {
            partition.unfinished.remove(&self.offset);
        }
        window.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_position_waits_for_the_oldest_unfinished_record() {
        let window = Arc::<Window>::default();
        let [first, second, third] = [5, 6, 9].map(|offset| window.admit(0, offset, 1));
        second.finish();
        assert_eq!(window.advanced(), [(0, 5)]);
        first.finish();
        assert_eq!(window.advanced(), [(0, 9)]);
        assert_eq!(window.advanced(), []);
        third.finish();
        assert_eq!(window.advanced(), [(0, 10)]);
    }

    #[test]
    fn a_record_from_an_earlier_assignment_finishes_nothing() {
        let window = Arc::<Window>::default();
        let stale = window.admit(0, 5, 1);
        assert_eq!(window.give_up(|_| true, Duration::ZERO), [(0, 5)]);
        let _read_again = window.admit(0, 5, 1);
        stale.finish();
        assert_eq!(window.advanced(), [(0, 5)]);
    }

    #[test]
    fn there_is_no_room_beyond_the_bound() {
        let window = Arc::<Window>::default();
        let large = window.admit(0, 0, MAX_UNFINISHED_BYTES);
        assert!(!window.has_room(Duration::ZERO));
        large.finish();
        assert!(window.has_room(Duration::ZERO));
    }
}
