//! Grouping by the values that a segment stores, where they make few combinations.
//!
//! Each key is an axis, and a row's cell on a [`Pad`] is plain arithmetic on its dictionary ids and its
//! small longs. Only the cells that had rows are then given the node's ids, and a slot in the table.

use dolmen_segment::{Aligned, BLOCK_ROWS, Mask, NULL_ID, Pick};
use multiversion::multiversion;

use super::aggregate::States;
use super::axis::Axis;
use super::dimension::BoundDimension;
use super::pad::{Pad, Rows};
use super::{GroupTable, Job, KeyBatch};
use crate::Error;

const GROUPS_MAX: usize = 1 << 16;
/// Moving a group to the table costs about as much as so many rows save, with one key, two, or more.
const ROWS_PER_GROUP_MIN: [usize; 3] = [40, 12, 6];
/// With few groups, each update of a cell would wait for the one before, so rows are dealt to copies.
const COPIES: usize = 4;
const COPIED_GROUPS_MAX: usize = 1 << 10;
/// The cells after the groups', for rows that do not pass the filter.
const UNREAD: usize = 8;

pub struct Grid {
    pad: Pad,
    axes: Vec<Axis>,
    /// The product of their lengths, or zero while it is empty.
    groups: usize,
    /// The id of the time bucket that all its rows are in.
    bucket: u32,
    /// The groups that it has laid out for this segment, less what its rows have paid for.
    debt: isize,
    cells: Box<Aligned<[u32; BLOCK_ROWS]>>,
    places: Box<Aligned<[u32; BLOCK_ROWS]>>,
}

/// Where the groups of a grid go.
pub struct Outlet<'a> {
    pub job: &'a Job,
    pub dimensions: &'a [BoundDimension],
    pub table: &'a mut GroupTable,
}

fn groups_of(axes: &[Axis]) -> usize {
    axes.iter().fold(1, |groups, axis| groups.saturating_mul(axis.len()))
}

fn rows_per_group(axes: &[Axis]) -> usize {
    ROWS_PER_GROUP_MIN[axes.len().clamp(1, 3) - 1]
}

fn copies_of(groups: usize) -> usize {
    if groups <= COPIED_GROUPS_MAX { COPIES } else { 1 }
}

impl Grid {
    pub fn new(pad: Pad) -> Self {
        let buffer = || Box::new(Aligned([0; BLOCK_ROWS]));
        Self { pad, axes: Vec::new(), groups: 0, bucket: NULL_ID, debt: 0, cells: buffer(), places: buffer() }
    }

    pub fn is_empty(&self) -> bool {
        self.groups == 0
    }

    /// The axes that `block` needs, if a grid pays for the `expected` rows of its bucket in its segment.
    pub fn axes_for(dimensions: &[BoundDimension], block: usize, expected: usize) -> Option<Vec<Axis>> {
        let axes: Vec<Axis> = dimensions.iter().map(|it| it.axis(block)).collect::<Option<_>>()?;
        (groups_of(&axes) <= GROUPS_MAX.min(expected / rows_per_group(&axes))).then_some(axes)
    }

    /// Makes ready for rows that need `axes`, unless there is no room.
    pub fn admit(
        &mut self,
        mut axes: Vec<Axis>,
        bucket: u32,
        outlet: &mut Outlet<'_>,
    ) -> Result<bool, Error> {
        // Axes that have served stay, so that the extremes of each block do not move them for long.
        let hull: Vec<Axis> = axes.iter().zip(&self.axes).map(|(new, old)| new.hull(*old)).collect();
        if !self.is_empty() {
            if hull == self.axes && bucket == self.bucket {
                return Ok(true);
            }
            // Keys that drift through the segment would have it laid out again and again.
            if self.debt > 2 * GROUPS_MAX as isize {
                return Ok(false);
            }
            if groups_of(&hull) <= GROUPS_MAX.min(4 * groups_of(&axes) + 256) {
                axes = hull;
            }
            self.flush(outlet)?;
        }
        let groups = groups_of(&axes);
        self.debt += groups as isize;
        let has_room = self.pad.grow(groups * copies_of(groups) + UNREAD);
        (self.axes, self.bucket, self.groups) = (axes, bucket, if has_room { groups } else { 0 });
        Ok(has_room)
    }

    /// Adds rows of a block that it has admitted. A dimension that has lists has its ids in `batch`.
    pub fn add(&mut self, rows: &Rows<'_>, batch: &[KeyBatch], outlet: &mut Outlet<'_>) -> Result<(), Error> {
        let (groups, copies, count) = (self.groups, copies_of(self.groups), rows.pick.len());
        if self.pad.is_full(rows) {
            self.flush(outlet)?;
            self.groups = groups;
        }
        self.debt -= (count / rows_per_group(&self.axes)) as isize;
        let (cells, mut stride) = (&mut self.cells.0[..count], copies as u32);
        deal(cells, stride);
        for ((dimension, axis), listed) in outlet.dimensions.iter().zip(&self.axes).zip(batch) {
            if axis.len() > 1 {
                let (places, first) = match dimension.has_lists() {
                    true => (&listed[..count], axis.first as u32),
                    false => dimension.read_places(rows.block, rows.pick, *axis, &mut self.places.0),
                };
                add_axis(cells, places, first, stride);
                stride *= axis.len() as u32;
            }
        }
        if let Pick::Span(..) = rows.pick
            && rows.passing.count() < count
        {
            divert(cells, &rows.passing.places_in(rows.pick), (groups * copies) as u32);
        }
        self.pad.add(rows, cells);
        Ok(())
    }

    /// Ends a segment.
    pub fn settle(&mut self, outlet: &mut Outlet<'_>) -> Result<(), Error> {
        self.debt = 0;
        self.flush(outlet)
    }

    /// Moves its groups to the table.
    fn flush(&mut self, Outlet { job, dimensions, table }: &mut Outlet<'_>) -> Result<(), Error> {
        if self.is_empty() {
            return Ok(());
        }
        let groups = std::mem::take(&mut self.groups);
        let (copies, mut batch) = (copies_of(groups), vec![[self.bucket; BLOCK_ROWS]; job.keys.len()]);
        for first in (0..groups).step_by(BLOCK_ROWS) {
            let mut drained = self.pad.drain(first..groups.min(first + BLOCK_ROWS), copies);
            if drained.rows.is_empty() {
                continue;
            }
            for (key, (dimension, axis)) in dimensions.iter().zip(&self.axes).enumerate() {
                let (ids, length) = (&mut batch[key][..drained.rows.len()], axis.len() as u32);
                for (id, cell) in ids.iter_mut().zip(&mut drained.cells) {
                    (*id, *cell) = (*cell % length, *cell / length);
                }
                dimension.identify(*axis, &job.keys[key], ids)?;
            }
            let states = |index: usize| Ok(States::Folded(std::mem::take(&mut drained.states[index])));
            table.absorb(&batch, &drained.rows, states)?;
        }
        self.pad.reset(groups * copies..groups * copies + UNREAD);
        Ok(())
    }
}

/// `copies` is a power of two.
#[multiversion(targets = "simd")]
fn deal(cells: &mut [u32], copies: u32) {
    for (cell, place) in cells.iter_mut().zip(0..) {
        *cell = place & (copies - 1);
    }
}

#[multiversion(targets = "simd")]
fn add_axis(cells: &mut [u32], places: &[u32], first: u32, stride: u32) {
    for (cell, place) in cells.iter_mut().zip(places) {
        *cell += (place - first) * stride;
    }
}

/// Sends the rows that are not `passing` to the cells from `unread` on.
#[multiversion(targets = "simd")]
fn divert(cells: &mut [u32], passing: &Mask, unread: u32) {
    for (index, cells) in cells.chunks_mut(32).enumerate() {
        let wanted = (passing.0[index / 2] >> (index % 2 * 32)) as u32;
        for (cell, bit) in cells.iter_mut().zip(0..32) {
            *cell = if wanted >> bit & 1 == 1 { *cell } else { unread + bit % UNREAD as u32 };
        }
    }
}
