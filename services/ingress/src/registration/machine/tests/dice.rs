//! Seeded random numbers, made by hashing a counter.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

pub(super) struct Dice {
    seed: u64,
    throws: u64,
}

impl Dice {
    pub(super) fn new(seed: u64) -> Self {
        Self { seed, throws: 0 }
    }

    pub(super) fn next(&mut self) -> u64 {
        self.throws += 1;
        BuildHasherDefault::<DefaultHasher>::new().hash_one((self.seed, self.throws))
    }

    pub(super) fn below(&mut self, bound: usize) -> usize {
        (self.next() % bound as u64) as usize
    }

    pub(super) fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == 0
    }

    pub(super) fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options[self.below(options.len())].clone()
    }
}
