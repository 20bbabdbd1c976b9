//! For each instant, the version below which rows are hidden.

use dolmen_model::{Interval, Timestamp};
use imbl::OrdMap;
use serde::{Deserialize, Serialize};

/// A step function of time. Each entry holds from its key to the next, and zero before the first.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Floors(OrdMap<Timestamp, u64>);

impl Floors {
    pub fn at(&self, time: Timestamp) -> u64 {
        self.0.get_prev(&time).map_or(0, |(_, &floor)| floor)
    }

    /// Cuts `interval` where the floor changes.
    pub fn steps(&self, interval: Interval) -> impl Iterator<Item = (Interval, u64)> {
        let changes = self.0.range(interval.start + 1..).take_while(move |&(&time, _)| time < interval.end);
        let mut step = (interval.start, self.at(interval.start));
        changes.map(|(&time, &floor)| (time, floor)).chain([(interval.end, 0)]).map(move |next| {
            let (start, floor) = std::mem::replace(&mut step, next);
            (Interval::new(start, next.0), floor)
        })
    }

    pub fn highest(&self, interval: Interval) -> u64 {
        self.steps(interval).map(|(_, floor)| floor).max().unwrap_or_default()
    }

    pub fn lowest(&self, interval: Interval) -> u64 {
        self.steps(interval).map(|(_, floor)| floor).min().unwrap_or_default()
    }

    /// Hides the versions below `version` in `interval`. A floor that is higher already stays.
    pub fn raise(&mut self, interval: Interval, version: u64) {
        self.change(interval, |floor| floor.max(version));
    }

    /// Shows `version` in `interval`. A floor that is lower already stays.
    pub fn lower(&mut self, interval: Interval, version: u64) {
        self.change(interval, |floor| floor.min(version));
    }

    fn change(&mut self, interval: Interval, change: impl Fn(u64) -> u64) {
        let steps: Vec<_> = self.steps(interval).map(|(step, floor)| (step.start, change(floor))).collect();
        let mut previous = self.at(interval.start - 1);
        for (time, floor) in steps.into_iter().chain([(interval.end, self.at(interval.end))]) {
            if floor == previous {
                self.0.remove(&time);
            } else {
                self.0.insert(time, floor);
            }
            previous = floor;
        }
    }

    /// The parts of `interval` in which `version` is not hidden, in order.
    pub fn showing(&self, interval: Interval, version: u64) -> impl Iterator<Item = Interval> {
        self.steps(interval).filter(move |&(_, floor)| floor <= version).map(|(step, _)| step)
    }
}
