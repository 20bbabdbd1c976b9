//! Random tables and queries.

mod extraction;
mod filters;
mod queries;
mod tables;

pub use queries::{KINDS, ROUGH, query};
pub use tables::{COLUMNS, LARGE, MEDIUM, SMALL, Table};

/// A source of choices. Zeros choose the simplest, so that shrinking the numbers shrinks the query.
pub struct Dice(Box<dyn Iterator<Item = u32>>);

impl Dice {
    pub fn from_tape(tape: Vec<u32>) -> Self {
        Self(Box::new(tape.into_iter()))
    }

    pub fn from_seed(mut state: u64) -> Self {
        Self(Box::new(std::iter::repeat_with(move || {
            state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            (state >> 32) as u32
        })))
    }

    pub fn below(&mut self, count: usize) -> usize {
        ((u64::from(self.0.next().unwrap_or(0)) * count as u64) >> 32) as usize
    }

    fn within(&mut self, least: i64, most: i64) -> i64 {
        least + self.below((most - least + 1) as usize) as i64
    }

    fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == count - 1
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    fn several<T>(&mut self, least: usize, most: usize, mut make: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..least + self.below(most - least + 1)).map(|_| make(self)).collect()
    }

    fn sometimes<T>(&mut self, one_in: usize, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.one_in(one_in).then(|| make(self))
    }
}
