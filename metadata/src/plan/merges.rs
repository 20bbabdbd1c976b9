//! Which small segments automatic compaction merges, and on which node.
//!
//! Segments merge within one interval, and with others of about their size, so that a row is rewritten
//! only a logarithmic number of times. The hulls of a scattered handoff overlap and are seldom equal.
//! Those are cut again along the calendar, once, and from then on they are like any others.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, Hash};
use std::sync::{Arc, LazyLock};

use dolmen_model::{Folds, Granularity, Interval, Timestamp};
use foldhash::quality::FixedState;

use super::DAY_MILLIS;
use crate::floors::Floors;
use crate::{Catalog, Command, File, Health, Role, RuleBook, SegmentRecord, Timeline, Use};

/// So many segments of one tier are merged at once. Each tier's are that many times as large as the last's.
const TIER_WIDTH: u64 = 8;
/// Rewriting fewer rows than this saves nothing, as the file itself is most of the cost.
const ROWS_LEAST: u64 = 1024;
/// A segment is rewritten only for others that have this fraction of its rows.
const GROWTH_LEAST: u64 = 4;
const INPUTS_MAX: usize = 64;

/// An interval that is a bucket of one of these was asked for, and is kept.
static REGULAR: LazyLock<Vec<Granularity>> = LazyLock::new(|| {
    let names = "day hour month year all week quarter six_hour eight_hour thirty_minute fifteen_minute \
                 ten_minute five_minute minute second";
    names.split(' ').filter_map(|name| Granularity::named(name).ok()).collect()
});
/// For hulls of up to so many milliseconds, where they are cut.
const CUTS: [(i64, &str); 4] = [
    (DAY_MILLIS / 24, "hour"),
    (DAY_MILLIS, "day"),
    (31 * DAY_MILLIS, "month"),
    (36_525 * DAY_MILLIS, "year"),
];

type Segment = Arc<SegmentRecord>;

/// What a node knows about a data source besides the catalog.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Aim {
    /// The most rows that go into one segment. One with more than half of them is left as it is.
    pub rows_max: u64,
    /// Segments up to this version were published a good while ago.
    pub quiet_version: u64,
}

/// Some segments to be made fewer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Merge {
    /// Oldest first.
    pub inputs: Vec<Segment>,
    /// Where to cut the rows, if the inputs are hulls. Otherwise they have one interval, which stays.
    pub recut: Option<Granularity>,
    /// The historical that is to do it.
    pub node: u64,
    /// Merges of one side lie between the same [barriers](Catalog::barriers), and can share a task.
    pub side: usize,
}

impl Merge {
    /// How many rows it reads.
    pub fn rows(&self) -> u64 {
        self.inputs.iter().map(|input| input.file.rows).sum()
    }

    /// What is still worth doing if only inputs of one family can share a segment. `families` has one
    /// for each input.
    pub fn within(&self, families: &[usize]) -> Vec<Self> {
        let mut apart = BTreeMap::<usize, Vec<&Segment>>::new();
        families.iter().zip(&self.inputs).for_each(|(&it, input)| apart.entry(it).or_default().push(input));
        let merge = |mut inputs: Vec<&Segment>| {
            inputs.sort_by_key(|input| input.file.rows);
            let inputs = oldest_first(Some(balanced(&inputs)).filter(|inputs| inputs.len() > 1)?);
            Some(Self { inputs, recut: self.recut.clone(), ..*self })
        };
        apart.into_values().filter_map(merge).collect()
    }
}

/// The merges that are due in a data source. No two have an input in common, and the same arguments give
/// the same merges on every node. It takes one pass over the used segments, and a sort of the small ones.
pub fn merges(catalog: &Catalog, data_source: &str, now: Timestamp, aim: Aim) -> Vec<Merge> {
    let can_run = catalog.level() >= Command::COMPACTION_LEVEL
        && catalog.running_compactions(data_source).next().is_none();
    let Some(timeline) = catalog.timeline(data_source).filter(|_| can_run) else { return Vec::new() };
    let mut small: Vec<(Interval, &Segment)> = timeline
        .used()
        .filter(|it| it.file.rows <= aim.rows_max / 2)
        .map(|it| (it.id.interval, it))
        .collect();
    small.sort_by_key(|&(interval, _)| interval);
    let runs: Vec<_> = small.chunk_by(|one, other| one.0 == other.0).collect();
    let cuts = cuts_of(&runs.iter().map(|run| run[0].0).collect::<Vec<_>>());

    let (limits, mut groups) = (Limits::new(catalog, timeline, data_source, now), BTreeMap::new());
    for (run, cut) in runs.into_iter().zip(cuts).filter(|(run, cut)| run.len() > 1 || cut.is_some()) {
        let (interval, recut) = (run[0].0, cut.and_then(|name| Granularity::named(name).ok()));
        let cells = recut.as_ref().map_or_else(|| vec![interval], |recut| cells(recut, interval));
        if !cells.iter().chain([&interval]).all(|&cell| limits.rules.action(cell).is_served()) {
            continue;
        }
        let floor = timeline.floors().highest(cells[0].hull(cells[cells.len() - 1]));
        for file in run.iter().filter_map(|(_, segment)| catalog.file(&segment.file.key)) {
            if let Some(side) = limits.side(file, floor) {
                let kinds: &mut Vec<Group<'_>> = groups.entry((cells[0], cut, side)).or_default();
                match kinds.iter_mut().find(|group| are_alike(group.folds, file.folds())) {
                    Some(group) => group.members.push(&file.segment),
                    None => kinds.push(Group { folds: file.folds(), members: vec![&file.segment] }),
                }
            }
        }
    }

    let mut merges = Vec::new();
    for ((cell, cut, side), kinds) in groups {
        for Group { mut members, .. } in kinds {
            members.sort_by_key(|segment| segment.file.rows);
            for inputs in due(&members, cut.is_some(), aim) {
                let recut = cut.and_then(|name| Granularity::named(name).ok());
                let node = choose_node(catalog, inputs, (data_source, cell.start));
                merges.extend(node.map(|node| Merge { inputs: oldest_first(inputs), recut, node, side }));
            }
        }
    }
    merges
}

/// Segments that could become one.
struct Group<'a> {
    folds: Option<&'a Folds>,
    members: Vec<&'a Segment>,
}

fn are_alike(one: Option<&Folds>, other: Option<&Folds>) -> bool {
    match (one, other) {
        (Some(one), Some(other)) => one.len() == other.len() && one.iter().all(|it| other.contains(it)),
        _ => one == other,
    }
}

/// What keeps a data source's segments from being merged.
struct Limits<'a> {
    catalog: &'a Catalog,
    timeline: &'a Timeline,
    rules: RuleBook,
    /// In order.
    barriers: Vec<u64>,
    /// Above zero where a replacement can still be rolled back.
    undoable: Floors,
}

impl<'a> Limits<'a> {
    fn new(catalog: &'a Catalog, timeline: &'a Timeline, data_source: &str, now: Timestamp) -> Self {
        let mut barriers: Vec<u64> = catalog.barriers(data_source).into_iter().map(|(_, it)| it).collect();
        barriers.sort_unstable();
        let mut undoable = Floors::default();
        let replaced = catalog.revivable(data_source).filter(|file| matches!(file.usage, Use::Replaced(_)));
        replaced.for_each(|file| undoable.raise(file.segment.id.interval, 1));
        Self { catalog, timeline, rules: catalog.rule_book(data_source, now), barriers, undoable }
    }

    /// How many barriers a segment is above, if it can be merged into one that may be lifted to `floor`.
    fn side(&self, file: &File, floor: u64) -> Option<usize> {
        let SegmentRecord { id, file: stored } = &*file.segment;
        // A rollback marks the replacement unused by itself, and shows again the rows that it hid.
        let is_in_a_replacement =
            file.replacements().next().is_some() || self.timeline.floors().highest(stored.span) > id.version;
        let is_needed = is_in_a_replacement && self.undoable.highest(id.interval) > 0;
        let is_readable = self.catalog.replicas(file).any(|(node, it)| it.held && node.health == Health::Up);
        let side = |version| self.barriers.partition_point(|&barrier| barrier <= version);
        Some(side(id.version))
            .filter(|&own| side(floor) <= own && is_readable && !is_needed && !file.is_split)
    }
}

/// For each of the ordered and distinct intervals, where to cut it if it is a hull. It is taken for one if
/// it overlaps another, or starts in a bucket that it would be cut into: the hulls that it overlapped may
/// have been cut already. Any other may be of an unusual granularity, and there can be only so many.
fn cuts_of(intervals: &[Interval]) -> Vec<Option<&'static str>> {
    let is_regular = |interval: Interval| REGULAR.iter().any(|it| it.bucket(interval.start) == interval);
    let mut suspects = overlapping(intervals, &Vec::from_iter(0..intervals.len()));
    suspects.retain(|&place| !is_regular(intervals[place]));
    let (mut cuts, hulls) = (vec![None; intervals.len()], overlapping(intervals, &suspects));
    for place in suspects {
        let Interval { start, end } = intervals[place];
        let cut = CUTS.iter().find(|(most, _)| end.saturating_sub(start) <= *most).map_or("all", |it| it.1);
        let has_bucket =
            || Granularity::named(cut).is_ok_and(|it| intervals.binary_search(&it.bucket(start)).is_ok());
        cuts[place] = (hulls.binary_search(&place).is_ok() || has_bucket()).then_some(cut);
    }
    cuts
}

/// Those of the `places` whose interval overlaps that of another.
fn overlapping(intervals: &[Interval], places: &[usize]) -> Vec<usize> {
    let mut reach = Timestamp::MIN;
    let overlaps = |(index, &place): (usize, &usize)| {
        let Interval { start, end } = intervals[place];
        let does = start < reach || places.get(index + 1).is_some_and(|&next| intervals[next].start < end);
        reach = reach.max(end);
        does.then_some(place)
    };
    places.iter().enumerate().filter_map(overlaps).collect()
}

/// The buckets that an interval touches.
fn cells(granularity: &Granularity, interval: Interval) -> Vec<Interval> {
    let next = |last: &Interval| (last.end < interval.end).then(|| granularity.bucket(last.end));
    let first = granularity.bucket(interval.start);
    std::iter::successors(Some(first), |last| next(last).filter(|it| it.end > last.end)).collect()
}

/// The inputs of each merge that is due among the `members` of a group, which are smallest first.
fn due<'a, 'b>(members: &'a [&'b Segment], are_hulls: bool, aim: Aim) -> Vec<&'a [&'b Segment]> {
    let mut due = Vec::new();
    if members.iter().all(|segment| segment.id.version <= aim.quiet_version) {
        let packs = packs(members, aim.rows_max).into_iter();
        due.extend(packs.map(|pack| if are_hulls { pack } else { balanced(pack) }));
    } else {
        let tier = |segment: &Segment| (segment.file.rows / ROWS_LEAST).max(1).ilog(TIER_WIDTH);
        for similar in members.chunk_by(|one, other| are_hulls || tier(one) == tier(other)) {
            let mut packs = packs(similar, aim.rows_max);
            // The others have no room for more.
            packs.pop_if(|last| (last.len() as u64) < TIER_WIDTH);
            due.extend(packs);
        }
    }
    due.retain(|inputs| inputs.len() > 1);
    due
}

/// Cuts segments into runs that each fit into one.
fn packs<'a, 'b>(mut rest: &'a [&'b Segment], rows_max: u64) -> Vec<&'a [&'b Segment]> {
    let mut packs = Vec::new();
    while !rest.is_empty() {
        let mut rows = 0;
        let fitting = rest.iter().take(INPUTS_MAX).take_while(|segment| {
            rows += segment.file.rows;
            rows <= rows_max
        });
        let (pack, others) = rest.split_at(fitting.count().max(1));
        packs.push(pack);
        rest = others;
    }
    packs
}

/// Of segments that are smallest first, leaves out those that would grow too little.
fn balanced<'a, 'b>(mut inputs: &'a [&'b Segment]) -> &'a [&'b Segment] {
    while let [others @ .., largest] = inputs
        && largest.file.rows
            > GROWTH_LEAST * others.iter().map(|it| it.file.rows.max(ROWS_LEAST)).sum::<u64>()
    {
        inputs = others;
    }
    inputs
}

fn oldest_first(inputs: &[&Segment]) -> Vec<Segment> {
    let mut inputs: Vec<Segment> = inputs.iter().map(|&input| input.clone()).collect();
    inputs.sort_by_key(|input| (input.id.version, input.id.partition));
    inputs
}

/// One of the historicals that hold the largest input. Each is as likely, and the choice seldom changes
/// while a merge runs.
fn choose_node(catalog: &Catalog, inputs: &[&Segment], place: impl Hash) -> Option<u64> {
    let holders = catalog.replicas(catalog.file(&inputs.last()?.file.key)?);
    let able = holders.filter(|(node, it)| it.held && node.is_active() && node.is(Role::Historical));
    able.map(|(node, _)| node.id).max_by_key(|node| FixedState::with_seed(*node).hash_one(&place))
}
