//! Which partitions a filter cannot match.
//!
//! Only a test of a stored column's own text rules one out. Whatever else a filter has, such as a negation,
//! an extraction or a test for null, may match anywhere.

use dolmen_model::{Extent, Shard, text};
use foldhash::HashMap;

use crate::Plan;
use crate::collation::Collation;
use crate::filter::{Filter, Test};

/// With more values to try, hardly any partition would be left out, and finding that is slow.
const VALUES_MAX: usize = 1_024;

impl Plan {
    /// Removes the segments in which no row can pass the filter. One always stays, as an answer over no
    /// segment has another shape than one over no row.
    pub fn prune<'s, T>(&self, segments: &mut Vec<T>, shard_of: impl Fn(&T) -> Option<&'s Shard>) {
        if self.filter.keeps_all() {
            return;
        }
        let mut hashes = HashMap::default();
        let mut may_match = |segment: &T| match shard_of(segment) {
            None => true,
            Some(Shard::Ranged(extents)) => self.may_match(&self.filter, extents),
            Some(Shard::Hashed { dimensions, number, count }) => {
                let is_here =
                    |hash: &u64| hash.checked_rem((*count).into()).is_none_or(|it| it == u64::from(*number));
                let hashes: &Option<Vec<u64>> =
                    hashes.entry(dimensions).or_insert_with(|| self.hashes(dimensions));
                hashes.as_ref().is_none_or(|hashes| hashes.iter().any(is_here))
            }
        };
        let mut kept: Vec<bool> = segments.iter().map(&mut may_match).collect();
        if !kept.contains(&true) {
            kept.iter_mut().take(1).for_each(|first| *first = true);
        }
        let mut kept = kept.into_iter();
        segments.retain(|_| kept.next() == Some(true));
    }

    /// The column and the test of a leaf that only the column's stored text can pass.
    fn plain_test<'f>(&self, filter: &'f Filter<String>) -> Option<(&'f str, &'f Test)> {
        let Filter::Leaf(column, predicate) = filter else { return None };
        (!predicate.null_is_true && !self.virtual_columns.has(column)).then_some((column, &predicate.test))
    }

    fn may_match(&self, filter: &Filter<String>, extents: &[Extent]) -> bool {
        let (column, test) = match (filter, self.plain_test(filter)) {
            (Filter::And(parts), _) => return parts.iter().all(|part| self.may_match(part, extents)),
            (Filter::Or(parts), _) => return parts.iter().any(|part| self.may_match(part, extents)),
            (Filter::TwoValued(part), _) => return self.may_match(part, extents),
            (_, Some(leaf)) => leaf,
            (_, None) => return true,
        };
        let Some(extent) = extents.iter().find(|extent| extent.dimension == column) else { return true };
        let in_order = |a: &str, b: &str| text::compare(a.as_bytes(), b.as_bytes()).is_le();
        match test {
            Test::OneOf(values) if values.len() <= VALUES_MAX => {
                (extent.bounds.as_ref()).is_some_and(|(least, most)| {
                    values.iter().any(|it| in_order(least, it) && in_order(it, most))
                })
            }
            Test::Between(between) if between.collation == Collation::Lexicographic => extent
                .bounds
                .as_ref()
                .is_some_and(|(least, most)| !between.is_below(most) && !between.is_above(least)),
            _ => true,
        }
    }

    /// Every hash that a row which passes can have, if they are few.
    fn hashes(&self, dimensions: &[String]) -> Option<Vec<u64>> {
        dimensions.iter().try_fold(vec![Shard::SEED], |hashes, dimension| {
            let values =
                self.values(&self.filter, dimension).filter(|it| it.len() * hashes.len() <= VALUES_MAX)?;
            Some(
                hashes
                    .iter()
                    .flat_map(|&hash| values.iter().map(move |it| Shard::hash(hash, Some(it))))
                    .collect(),
            )
        })
    }

    /// Every value that a row which passes can have in a single-valued column, if the filter lists them.
    fn values<'f>(&self, filter: &'f Filter<String>, dimension: &str) -> Option<Vec<&'f str>> {
        match (filter, self.plain_test(filter)) {
            (Filter::And(parts), _) => {
                parts.iter().filter_map(|it| self.values(it, dimension)).min_by_key(Vec::len)
            }
            (Filter::Or(parts), _) => parts
                .iter()
                .map(|it| self.values(it, dimension))
                .collect::<Option<Vec<_>>>()
                .map(|it| it.concat()),
            (Filter::TwoValued(part), _) => self.values(part, dimension),
            (_, Some((column, Test::OneOf(values)))) if column == dimension && values.len() <= VALUES_MAX => {
                Some(values.iter().map(String::as_str).collect())
            }
            _ => None,
        }
    }
}
