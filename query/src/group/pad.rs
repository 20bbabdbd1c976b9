//! A scratch pad on which a worker adds up counts, sums, minima and maxima before its table gets them.
//!
//! A cell has the states of one group side by side, so a row costs one cache miss and one bounds check
//! however many aggregators there are. All are doubles, a maximum as the minimum of the negated values,
//! so that two kinds of loop serve every query. Longs are taken only while doubles hold them exactly.

use std::ops::Range;

use dolmen_model::{ColumnType, Fold};
use dolmen_segment::{Aligned, BLOCK_ROWS, Mask, Pick};
use multiversion::multiversion;

use super::accumulator::{Folded, double_identity};
use super::aggregate::BoundAggregator;
use crate::plan::{Aggregator, Measure};
use crate::runtime::{Budget, Reservation, Slab, prefetch};

const AGGREGATORS_MAX: usize = 64;
/// One loop folds this many neighboring lanes.
const STRIP: usize = 4;
const NEAR_BYTES_MAX: usize = 512 << 10;
const FOURS_AHEAD: usize = 8;
/// Doubles hold every integer up to this.
pub const EXACT_MAX: u64 = 1 << 53;

type Input = Aligned<[f64; BLOCK_ROWS]>;

/// The place of an aggregator in each cell.
#[derive(Clone, Copy)]
struct Lane {
    aggregator: usize,
    is_long: bool,
    fold: Fold,
}

pub struct Pad {
    /// Those that follow the count of rows. The first `sums` are sums.
    lanes: Vec<Lane>,
    sums: usize,
    /// For each aggregator, whether it has a filter, and its tally by cell as an accumulator keeps it.
    tallies: Vec<(bool, Slab<i64>)>,
    cells: Slab<f64>,
    /// No sum of longs is greater in size.
    bound: u64,
    inputs: Vec<Input>,
    bytes_max: usize,
    memory: Reservation,
}

/// Some rows of a block, on their way to a pad.
pub struct Rows<'a> {
    pub aggregators: &'a [BoundAggregator],
    pub block: usize,
    /// Picked rows that are not among these have a cell that is never drained.
    pub passing: &'a Mask,
    pub pick: Pick<'a>,
    /// From [`Pad::magnitude`].
    pub magnitude: u64,
}

/// The cells that had rows.
pub struct Drained {
    pub cells: Vec<u32>,
    pub rows: Vec<i64>,
    /// By aggregator.
    pub states: Vec<Folded>,
}

impl Pad {
    /// `None` if an aggregator has another kind of state. It takes `bytes_max` at most.
    pub fn new(aggregators: &[Aggregator], bytes_max: usize, budget: &Budget) -> Option<Self> {
        let mut lanes = Vec::new();
        for (aggregator, Aggregator { measure, .. }) in aggregators.iter().enumerate() {
            let (is_long, fold) = match measure {
                _ if aggregator == AGGREGATORS_MAX => return None,
                None => continue,
                Some(Measure::Fold { kind, fold, .. }) => (*kind == ColumnType::Long, *fold),
                Some(Measure::Mean { .. }) => (false, Fold::Sum),
                Some(Measure::Choice(_) | Measure::Sketch(_)) => return None,
            };
            lanes.push(Lane { aggregator, is_long, fold });
        }
        lanes.sort_by_key(|lane| lane.fold != Fold::Sum);
        Some(Self {
            sums: lanes.iter().filter(|lane| lane.fold == Fold::Sum).count(),
            lanes,
            tallies: aggregators.iter().map(|it| (it.filter.is_some(), Slab::default())).collect(),
            cells: Slab::default(),
            bound: 0,
            inputs: Vec::new(),
            bytes_max,
            memory: budget.reservation(),
        })
    }

    /// How many numbers a cell has.
    pub fn stride(&self) -> usize {
        1 + self.lanes.len()
    }

    pub fn len(&self) -> usize {
        self.cells.len() / self.stride()
    }

    /// Makes room for `cells`, unless that is too much. The caller can do without a pad.
    pub fn grow(&mut self, cells: usize) -> bool {
        let (before, stride, inputs) = (self.len(), self.stride(), self.lanes.len().min(STRIP));
        if cells <= before {
            return true;
        }
        let bytes = 2 * 8 * cells * (stride + self.tallies.len()) + inputs * size_of::<Input>();
        if bytes > self.bytes_max || self.memory.cover(bytes).is_err() {
            return false;
        }
        self.inputs.resize_with(inputs, || Aligned([0.0; _]));
        self.cells.grow(cells * stride, 0.0);
        if self.sums < self.lanes.len() {
            for cell in self.cells[before * stride..].chunks_exact_mut(stride) {
                cell[1 + self.sums..].iter_mut().for_each(|least| *least = f64::INFINITY);
            }
        }
        true
    }

    /// The greatest size of a long that is summed in `block`, unless a pad cannot take the block.
    pub fn magnitude(aggregators: &[BoundAggregator], block: usize) -> Option<u64> {
        aggregators.iter().try_fold(0, |most, it| Some(it.as_fold()?.magnitude(block)?.max(most)))
    }

    /// Whether it must be drained before it takes `rows`.
    pub fn is_full(&self, rows: &Rows<'_>) -> bool {
        self.bound + rows.magnitude * rows.pick.len() as u64 > EXACT_MAX
    }

    /// Folds each picked row into its cell.
    pub fn add(&mut self, rows: &Rows<'_>, cells: &[u32]) {
        self.bound += rows.magnitude * cells.len() as u64;
        let (stride, length) = (self.stride(), self.len());
        let Self { lanes, sums, tallies, inputs, .. } = self;
        let mut tally = |aggregator: usize, values: &mut [f64], identity: f64| {
            let (is_filtered, tally) = &mut tallies[aggregator];
            let Some(places) = tallied(rows, aggregator, *is_filtered) else { return };
            blank(values, &if *is_filtered { !&places } else { places.clone() }, identity);
            if !places.is_empty() {
                tally.grow(length, 0);
                let tally = &mut tally[..];
                places.pick(&mut [0; BLOCK_ROWS]).iter().for_each(|place| tally[cells[place] as usize] += 1);
            }
        };
        for aggregator in 0..rows.aggregators.len() {
            if lanes.iter().all(|lane| lane.aggregator != aggregator) {
                tally(aggregator, &mut [], 0.0);
            }
        }
        let mut first = 0;
        while first < stride {
            let is_sum = first <= *sums;
            let end = (first + STRIP).min(if is_sum { 1 + *sums } else { stride });
            for (lane, Aligned(input)) in lanes[first.max(1) - 1..end - 1].iter().zip(&mut *inputs) {
                let fold = rows.aggregators[lane.aggregator].as_fold();
                fold.inspect(|fold| fold.read_doubles(rows.block, rows.pick, input));
                tally(lane.aggregator, &mut input[..cells.len()], double_identity(lane.fold));
                if lane.fold == Fold::Max {
                    negate(&mut input[..cells.len()]);
                }
            }
            let strip = Strip { states: &mut self.cells[first..], stride: stride as u32, cells, inputs };
            match (first == 0, is_sum) {
                (true, _) => strip.fold::<true, true>(end - first),
                (false, true) => strip.fold::<false, true>(end - first),
                (false, false) => strip.fold::<false, false>(end - first),
            }
            first = end;
        }
    }

    /// Takes the states of some `groups`, each of which has `copies` neighboring cells.
    pub fn drain(&mut self, groups: Range<usize>, copies: usize) -> Drained {
        let (stride, first) = (self.stride(), groups.start);
        let states = &mut self.cells[first * copies * stride..groups.end * copies * stride];
        for group in states.chunks_exact_mut(copies * stride).take_while(|_| copies > 1) {
            let (kept, others) = group.split_at_mut(stride);
            for other in others.chunks_exact_mut(stride) {
                for (lane, (kept, other)) in kept.iter_mut().zip(other).enumerate() {
                    (*kept, *other) = if lane <= self.sums {
                        (*kept + *other, 0.0)
                    } else {
                        (kept.min(*other), f64::INFINITY)
                    };
                }
            }
        }
        let (mut places, mut count) = (vec![0; groups.len()], 0);
        for (place, group) in states.chunks_exact(copies * stride).enumerate() {
            places[count] = place as u32;
            count += usize::from(group[0] != 0.0);
        }
        places.truncate(count);
        let mut take = |lane: usize, identity: f64| -> Vec<f64> {
            let take = |&place: &u32| {
                std::mem::replace(&mut states[place as usize * copies * stride + lane], identity)
            };
            places.iter().map(take).collect()
        };
        let rows = take(0, 0.0).into_iter().map(|count| count as i64).collect();
        let mut states: Vec<Folded> = self.tallies.iter().map(|_| Folded::default()).collect();
        for (position, &Lane { aggregator, is_long, fold }) in self.lanes.iter().enumerate() {
            let mut values = take(1 + position, if fold == Fold::Sum { 0.0 } else { f64::INFINITY });
            if fold == Fold::Max {
                negate(&mut values);
            }
            // An infinity, which no value has replaced, becomes the long that changes nothing.
            states[aggregator].cells = match is_long {
                true => values.into_iter().map(|value| value as i64).collect(),
                false => values.into_iter().map(|value| value.to_bits() as i64).collect(),
            };
        }
        places.iter_mut().for_each(|place| *place += first as u32);
        let length = self.len();
        for ((_, tally), state) in self.tallies.iter_mut().zip(&mut states).filter(|it| !it.0.1.is_empty()) {
            tally.grow(length, 0);
            let tally = &mut tally[..];
            let take = |&group: &u32| -> i64 {
                tally[group as usize * copies..][..copies].iter_mut().map(std::mem::take).sum()
            };
            state.tally = places.iter().map(take).collect();
        }
        Drained { cells: places, rows, states }
    }

    /// Notes that all has been drained, and forgets what went to the cells `unread`.
    pub fn reset(&mut self, unread: Range<usize>) {
        self.drain(unread, 1);
        self.bound = 0;
    }
}

/// The places of the picked rows that an aggregator tallies, unless all give a value and none is tallied.
fn tallied(rows: &Rows<'_>, aggregator: usize, is_filtered: bool) -> Option<Mask> {
    let contributors = rows.aggregators[aggregator].as_fold()?.contributors(rows.block, rows.passing);
    let tallied = match (contributors, is_filtered) {
        (None, false) => return None,
        (None, true) => rows.passing.clone(),
        (Some(hits), true) => hits,
        (Some(hits), false) => {
            let mut misses = !&hits;
            misses &= rows.passing;
            misses
        }
    };
    Some(tallied.places_in(rows.pick))
}

/// Writes `identity` at `places`.
#[multiversion(targets = "simd")]
pub fn blank(values: &mut [f64], places: &Mask, identity: f64) {
    for (values, &word) in values.chunks_mut(64).zip(&places.0) {
        if word.count_ones() <= 2 && values.len() == 64 {
            // With no bit left it writes back what it read, which costs less than a branch.
            for rest in [word, word & word.wrapping_sub(1)] {
                let value = &mut values[rest.trailing_zeros() as usize % 64];
                *value = std::hint::select_unpredictable(rest == 0, *value, identity);
            }
            continue;
        }
        for (bit, value) in values.iter_mut().enumerate() {
            *value = if word >> bit & 1 == 1 { identity } else { *value };
        }
    }
}

#[multiversion(targets = "simd")]
fn negate(values: &mut [f64]) {
    for value in values {
        *value = -*value;
    }
}

/// Some neighboring lanes, and what to fold into them.
struct Strip<'a> {
    /// From the first of the lanes in the first cell.
    states: &'a mut [f64],
    stride: u32,
    cells: &'a [u32],
    inputs: &'a [Input],
}

impl Strip<'_> {
    /// If it `COUNTS`, the first lane has no input.
    fn fold<const COUNTS: bool, const SUMS: bool>(self, lanes: usize) {
        match lanes {
            1 => self.fold_lanes::<1, COUNTS, SUMS>(),
            2 => self.fold_lanes::<2, COUNTS, SUMS>(),
            3 => self.fold_lanes::<3, COUNTS, SUMS>(),
            _ => self.fold_lanes::<STRIP, COUNTS, SUMS>(),
        }
    }

    #[inline(never)]
    fn fold_lanes<const N: usize, const COUNTS: bool, const SUMS: bool>(self) {
        let Self { states, stride, cells, inputs } = self;
        let (cells, inputs) = (&cells[..cells.len().min(BLOCK_ROWS)], &inputs[..N - usize::from(COUNTS)]);
        let fold = |states: &mut [f64], place: usize, cell: u32| {
            let start = cell as usize * stride as usize;
            let states = &mut states[start..start + N];
            let folded: [f64; N] = std::array::from_fn(|lane| {
                let input = lane.checked_sub(usize::from(COUNTS));
                let (state, value) = (states[lane], input.map_or(1.0, |input| inputs[input].0[place]));
                match SUMS {
                    true => state + value,
                    false if value < state => value,
                    false => state,
                }
            });
            states.copy_from_slice(&folded);
        };
        let (fours, rest) = cells.as_chunks::<4>();
        // The first strip fetches whole cells, unless all are in a near cache.
        let is_far = COUNTS && size_of_val(states) > NEAR_BYTES_MAX;
        for (number, four) in fours.iter().enumerate() {
            if is_far && let Some(later) = fours.get(number + FOURS_AHEAD) {
                for start in later.map(|cell| cell as usize * stride as usize) {
                    prefetch(states, start);
                    if N > 2 || stride > 2 {
                        prefetch(states, start + stride as usize - 1);
                    }
                }
            }
            for (place, &cell) in four.iter().enumerate() {
                fold(states, number % (BLOCK_ROWS / 4) * 4 + place, cell);
            }
        }
        (4 * fours.len()..).zip(rest).for_each(|(place, &cell)| fold(states, place, cell));
    }
}
