//! A bounded table of what has been seen, by which a repeat is recognised and given the same answer.

use std::{
    borrow::Borrow,
    collections::{HashMap, VecDeque},
    hash::Hash,
};

/// Remembers a value for each key, and forgets the oldest keys when it is full.
///
/// `T` is the time at which an entry expires, on whatever clock the owner uses. With `()`, only the size is bounded.
pub struct SeenTable<K, V, T = ()> {
    values: HashMap<K, V>,
    oldest_first: VecDeque<(K, T)>,
    weight: usize,
    max_weight: usize,
    weigh: fn(&K, &V) -> usize,
}

impl<K: Hash + Eq + Clone, V, T> SeenTable<K, V, T> {
    /// Makes a table that holds at most `max_entries`. It allocates only as it fills.
    pub fn new(max_entries: usize) -> Self {
        Self::weighted(max_entries, |_, _| 1)
    }

    /// Makes a table whose entries weigh at most `max_weight` together.
    pub fn weighted(max_weight: usize, weigh: fn(&K, &V) -> usize) -> Self {
        Self { values: HashMap::new(), oldest_first: VecDeque::new(), weight: 0, max_weight, weigh }
    }

    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.values.get(key)
    }

    /// Records a value. A key that is known keeps its age and its time of expiry.
    pub fn insert(&mut self, key: K, value: V, expires_at: T) {
        self.weight += (self.weigh)(&key, &value);
        match self.values.insert(key.clone(), value) {
            Some(earlier) => self.weight -= (self.weigh)(&key, &earlier),
            None => self.oldest_first.push_back((key, expires_at)),
        }
        while self.weight > self.max_weight {
            self.forget_oldest();
        }
    }

    /// Changes the value of a key that is known. If it is heavier, the next insertion or expiry restores the bound.
    pub fn replace(&mut self, key: &K, value: V) {
        if let Some(slot) = self.values.get_mut(key) {
            self.weight += (self.weigh)(key, &value);
            self.weight -= (self.weigh)(key, &std::mem::replace(slot, value));
        }
    }

    /// Forgets the entries that have expired, from the oldest up to the first that has not.
    pub fn expire(&mut self, now: T)
    where
        T: Ord,
    {
        while self.weight > self.max_weight
            || self.oldest_first.front().is_some_and(|(_, expires_at)| *expires_at <= now)
        {
            self.forget_oldest();
        }
    }

    pub fn len(&self) -> usize {
        self.oldest_first.len()
    }

    pub fn is_empty(&self) -> bool {
        self.oldest_first.is_empty()
    }

    /// Returns what the entries weigh together.
    pub fn weight(&self) -> usize {
        self.weight
    }

    fn forget_oldest(&mut self) {
        if let Some((key, _)) = self.oldest_first.pop_front()
            && let Some(value) = self.values.remove(&key)
        {
            self.weight -= (self.weigh)(&key, &value);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_table_forgets_its_oldest_key_even_if_that_was_seen_again() {
        let mut table = SeenTable::new(2);
        for (key, value) in [("a", 1), ("b", 2), ("a", 3)] {
            table.insert(key, value, ());
        }
        assert_eq!(table.get("a"), Some(&3));
        table.insert("c", 4, ());
        assert_eq!(["a", "b", "c"].map(|key| table.get(key).copied()), [None, Some(2), Some(4)]);
    }

    #[test]
    fn a_value_that_grows_pushes_older_ones_out_and_expiry_leaves_nothing() {
        let mut table = SeenTable::weighted(10, |_, bytes| *bytes);
        for (key, bytes, expires_at) in [("a", 4, 1), ("b", 4, 2), ("b", 7, 9), ("c", 3, 3)] {
            table.insert(key, bytes, expires_at);
        }
        assert_eq!((table.get("a"), table.weight()), (None, 10));
        table.expire(2);
        assert_eq!((table.get("b"), table.get("c")), (None, Some(&3)));
        table.expire(3);
        assert_eq!((table.len(), table.values.len(), table.weight()), (0, 0, 0));
    }
}
