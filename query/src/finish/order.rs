//! Ordering groups and keeping the first of them.
//!
//! Groups are sorted one key at a time, each key turned into an integer first. A later key is read
//! only for the groups that are still tied and can still make the limit.

use std::ops::Range;

use dolmen_model::text;

use super::columns::Source;
use super::leaders::{FEW, leading_texts, text_dimension};
use crate::collation::Collation;
use crate::plan::{Grouping, Limit, Output, Shape, SortKey};
use crate::rank::double_key;
use crate::vector::Vector;

/// Marks a group that missed the limit.
const DROPPED: u32 = u32::MAX;

/// A class, which puts nulls first or last, an integer that orders as the value does, and a slot.
pub type Ranked = (u8, i64, u32);

/// Groups that are equal in the keys so far, of which the first `wanted` are needed.
struct Tie {
    places: Range<usize>,
    wanted: usize,
}

/// The keys that can tell groups apart.
pub fn keys(grouping: &Grouping) -> impl Iterator<Item = SortKey> {
    grouping.order.iter().copied().filter(|key| key.output != Output::Time || !grouping.granularity.is_all())
}

pub fn sort_and_limit(source: &Source, mut slots: Vec<u32>, limit: Limit) -> Vec<u32> {
    let grouping = &source.groups.grouping;
    let wanted = limit.end();
    let mut ties = vec![Tie { places: 0..slots.len(), wanted }];
    if grouping.shape == Shape::TopN && !grouping.granularity.is_all() {
        ties[0].wanted = usize::MAX;
        ties = refine(source, SortKey::new(Output::Time, false), &mut slots, &ties);
        ties.iter_mut().for_each(|bucket| bucket.wanted = wanted);
    }
    for key in keys(grouping) {
        for tie in ties.iter_mut().filter(|tie| (1..tie.places.len() / FEW).contains(&tie.wanted)) {
            let Some(dimension) = text_dimension(source, key) else { break };
            let tied = &mut slots[tie.places.clone()];
            let leading = leading_texts(source, (dimension, key), tied, tie.wanted);
            tied.fill(DROPPED);
            tied[..leading.len()].copy_from_slice(&leading);
            tie.places.end = tie.places.start + leading.len();
        }
        if !ties.is_empty() {
            ties = refine(source, key, &mut slots, &ties);
        }
    }
    for tie in ties {
        slots[tie.places].iter_mut().skip(tie.wanted).for_each(|slot| *slot = DROPPED);
    }
    slots.into_iter().filter(|&slot| slot != DROPPED).skip(limit.offset).collect()
}

/// Sorts each tie by `key`, drops what can no longer be wanted, and returns the ties that remain.
fn refine(source: &Source, key: SortKey, slots: &mut [u32], ties: &[Tie]) -> Vec<Tie> {
    let tied: Vec<u32> = ties.iter().flat_map(|tie| &slots[tie.places.clone()]).copied().collect();
    let (mut ranked, mut remaining) = (rank(source, key, &tied), Vec::new());
    let mut rest = &mut ranked[..];
    for tie in ties {
        let mut share;
        (share, rest) = rest.split_at_mut(tie.places.len());
        if tie.wanted < share.len() {
            share = keep_least(share, tie.wanted);
        }
        share.sort_unstable();
        let places = &mut slots[tie.places.clone()];
        places[share.len()..].fill(DROPPED);
        places.iter_mut().zip(&*share).for_each(|(slot, ranked)| *slot = ranked.2);
        let mut before = 0;
        for equal in share.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            if equal.len() > 1 {
                let start = tie.places.start + before;
                remaining.push(Tie { places: start..start + equal.len(), wanted: tie.wanted - before });
            }
            before += equal.len();
        }
    }
    remaining
}

/// Moves the `wanted` least to the front, with all that tie with the last of them.
pub fn keep_least(ranked: &mut [Ranked], wanted: usize) -> &mut [Ranked] {
    let Some(last) = wanted.checked_sub(1) else { return &mut [] };
    let (_, &mut (class, value, _), _) =
        ranked.select_nth_unstable_by_key(last, |ranked| (ranked.0, ranked.1));
    let mut kept = wanted;
    for place in wanted..ranked.len() {
        if (ranked[place].0, ranked[place].1) == (class, value) {
            ranked.swap(kept, place);
            kept += 1;
        }
    }
    &mut ranked[..kept]
}

pub fn rank(source: &Source, key: SortKey, slots: &[u32]) -> Vec<Ranked> {
    let mut ranked = Vec::with_capacity(slots.len());
    let place = |(value, &slot): (Option<i64>, &u32)| match value {
        None => (if key.nulls_first { 0 } else { 2 }, 0, slot),
        Some(value) => (1, if key.descending { !value } else { value }, slot),
    };
    let numeric_first = matches!(key.output, Output::Post(index) if source.groups.grouping.post_aggregators[index].numeric_first);
    let double_rank = |value: f64| match numeric_first && !value.is_finite() {
        true => i64::MIN + i64::from(value > 0.0) + 2 * i64::from(value.is_nan()),
        false => double_key(value),
    };
    for batch in slots.chunks(source.batch_size()) {
        match (&*source.columns(batch).get(key.output), key.collation) {
            (Vector::Long(values), None | Some(Collation::Numeric)) => {
                ranked.extend(values.iter().copied().zip(batch).map(place))
            }
            (Vector::Double(_, values), None | Some(Collation::Numeric)) => {
                ranked.extend(values.iter().map(|value| value.map(double_rank)).zip(batch).map(place));
            }
            // The rank of a text depends on all the others, so they are read at once.
            (_, collation) => {
                let ranks = text_ranks(
                    &source.columns(slots).get(key.output),
                    collation.unwrap_or(Collation::Lexicographic),
                );
                return ranks.into_iter().zip(slots).map(place).collect();
            }
        }
    }
    ranked
}

fn text_ranks(column: &Vector, collation: Collation) -> Vec<Option<i64>> {
    match column {
        Vector::Text { texts, lists } => {
            let ranks = dense_ranks(texts.len(), |index| texts.get(index), collation);
            lists.ids.iter().map(|id| id.checked_sub(1).map(|index| ranks[index as usize])).collect()
        }
        numbers => {
            let texts = numbers.to_texts();
            let ranks =
                dense_ranks(texts.len(), |index| texts[index].as_deref().unwrap_or_default(), collation);
            texts.iter().zip(ranks).map(|(text, rank)| text.as_ref().map(|_| rank)).collect()
        }
    }
}

/// For each of `count` texts, how many distinct ones come before it.
fn dense_ranks<'a>(count: usize, text: impl Fn(usize) -> &'a str, collation: Collation) -> Vec<i64> {
    let prefix = |index| {
        if collation == Collation::Lexicographic { text::sort_prefix(text(index).as_bytes()) } else { 0 }
    };
    let compare = |a: &(u64, usize), b: &(u64, usize)| {
        a.0.cmp(&b.0).then_with(|| collation.compare(text(a.1), text(b.1)))
    };
    let mut order: Vec<(u64, usize)> = (0..count).map(|index| (prefix(index), index)).collect();
    order.sort_unstable_by(compare);
    let mut ranks = vec![0; count];
    for (rank, equal) in (0..).zip(order.chunk_by(|a, b| compare(a, b).is_eq())) {
        equal.iter().for_each(|&(_, index)| ranks[index] = rank);
    }
    ranks
}
