//! Finding the few groups of many that can make a limit, before any are sorted.

use std::cmp::Ordering;

use dolmen_model::ColumnType;

use super::columns::Source;
use super::order::{keep_least, keys, rank};
use super::{SORT_BYTES_PER_GROUP, having};
use crate::Error;
use crate::collation::Collation;
use crate::group::{Aggregate, Groups};
use crate::plan::{Output, Shape, SortKey};
use crate::runtime::Reservation;
use crate::vector::text_of;

/// It pays where fewer than one group in this many is wanted.
pub const FEW: usize = 8;
const BATCH: usize = 2048;

/// The groups that pass `having`, but for many that cannot be among the first `wanted`.
///
/// They are read in batches, and each is compared with the last that has made the limit so far. So a
/// few of a million groups are found with little memory, and mostly by one comparison each.
pub fn contenders(source: &Source, wanted: usize, memory: &mut Reservation) -> Result<Vec<u32>, Error> {
    let Groups { grouping, table, .. } = &source.groups;
    let is_by_bucket = grouping.shape == Shape::TopN && !grouping.granularity.is_all();
    let key =
        keys(grouping).next().filter(|_| !is_by_bucket && (1..table.slot_count() / FEW).contains(&wanted));
    let Some(key) = key else { return Ok(having::keep(source, table.groups())) };
    if let Some(dimension) = text_dimension(source, key) {
        return Ok(leading_texts(source, (dimension, key), &having::keep(source, table.groups()), wanted));
    }
    let accumulator = match key.output {
        Output::Aggregator(index) if let Aggregate::Folds(accumulator) = table.aggregate(index) => {
            let is_plain =
                key.descending && !key.nulls_first && !grouping.layout.indicators.contains_key(&index);
            Some(accumulator).filter(|_| is_plain && matches!(key.collation, None | Some(Collation::Numeric)))
        }
        _ => None,
    };
    let (mut kept, mut last, mut pruned) = (Vec::<u32>::new(), None, 0);
    for first in (0..table.slot_count()).step_by(BATCH) {
        let slots = first..table.slot_count().min(first + BATCH);
        let reaching =
            accumulator.zip(last).and_then(|(it, last)| it.reaching(slots.clone(), table.row_counts(), last));
        kept.extend(having::keep(source, reaching.unwrap_or_else(|| table.groups_in(slots))));
        // Waiting until they have doubled keeps the cost linear, however many tie.
        if kept.len() > 2 * wanted.max(pruned) {
            memory.cover(kept.len() * SORT_BYTES_PER_GROUP)?;
            let mut ranked = rank(source, key, &kept);
            let leading = keep_least(&mut ranked, wanted);
            let (class, value, _) = leading[wanted - 1];
            last = (class == 1).then_some(!value);
            kept = leading.iter().map(|ranked| ranked.2).collect();
            pruned = kept.len();
        }
    }
    Ok(kept)
}

/// The dimension of strings that `key` orders by, if it is one.
pub fn text_dimension(source: &Source, key: SortKey) -> Option<usize> {
    let Output::Dimension(index) = key.output else { return None };
    (source.groups.keys[index].kind() == ColumnType::String).then_some(index)
}

/// Those of `slots` whose strings can be among the first `wanted`, which is not zero. They are
/// compared where the node keeps them.
pub fn leading_texts(
    source: &Source,
    (dimension, key): (usize, SortKey),
    slots: &[u32],
    wanted: usize,
) -> Vec<u32> {
    let collation = key.collation.unwrap_or(Collation::Lexicographic);
    let compare = |a: Option<&str>, b: Option<&str>| match (a, b) {
        (Some(a), Some(b)) if key.descending => collation.compare(b, a),
        (Some(a), Some(b)) => collation.compare(a, b),
        _ if key.nulls_first => a.is_some().cmp(&b.is_some()),
        _ => b.is_some().cmp(&a.is_some()),
    };
    let (mut kept, mut last, mut pruned) = (Vec::<(u32, u32)>::new(), None, 0);
    for slots in slots.chunks(BATCH) {
        let ids = source.groups.table.ids(dimension, slots);
        // Other queries may add keys between batches.
        source.groups.keys[dimension].with_texts(|texts| {
            let can_lead = |id: u32, last: Option<u32>| {
                last.is_none_or(|last| compare(text_of(texts, id), text_of(texts, last)) != Ordering::Greater)
            };
            kept.extend(ids.into_iter().zip(slots.iter().copied()).filter(|&(id, _)| can_lead(id, last)));
            if kept.len() > 2 * wanted.max(pruned) {
                let by_text =
                    |a: &(u32, u32), b: &(u32, u32)| compare(text_of(texts, a.0), text_of(texts, b.0));
                last = Some(kept.select_nth_unstable_by(wanted - 1, by_text).1.0);
                kept.retain(|&(id, _)| can_lead(id, last));
                pruned = kept.len();
            }
        });
    }
    kept.into_iter().map(|(_, slot)| slot).collect()
}
