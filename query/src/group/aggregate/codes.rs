//! What a sketch keeps of the hash of each string of a dictionary.
//!
//! Hashing a dictionary costs more than reading its rows. So the node keeps the outcome among its
//! [maps of keys](crate::group::Keys), while there is room, and later queries read no string.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use dolmen_model::ColumnType;
use dolmen_segment::sketch::Hash;
use dolmen_segment::{Segment, StringColumn};
use sha2::{Digest, Sha256};

use super::per_value::READ_PER_LOOKUP;
use crate::Error;
use crate::group::Keys;
use crate::plan::{Dimension, Sketching};
use crate::runtime::{Budget, Reservation, check_awaited};
use crate::sketch::Sketch;

/// Names the codes of an aggregator's field in the node's cache, unless it has other than one field.
pub fn cached_as(sketching: &Sketching) -> Option<Dimension> {
    let ([field], words) = (&sketching.fields[..], words_of(&sketching.empty)?) else { return None };
    let recipe = Sha256::new()
        .chain_update([words as u8, sketching.is_utf16.into()])
        .chain_update(field.recipe.unwrap_or_default());
    let plain = Dimension::plain(String::new(), field.column.clone(), ColumnType::String);
    Some(Dimension { recipe: Some(recipe.finalize().into()), ..plain })
}

/// How many words a code has: one for an HLL coupon, and two for a theta sketch's hash.
fn words_of(sketch: &Sketch) -> Option<usize> {
    match sketch {
        Sketch::Unique(_) | Sketch::Hll(_) => Some(1),
        Sketch::Theta(_) => Some(2),
        Sketch::Quantiles(_) => None,
    }
}

/// The words by id. Those of a value that does not count are zero.
type Whole = (Arc<[u32]>, Option<Reservation>);

pub struct Codes {
    column: Arc<StringColumn>,
    segment: u64,
    cache: Arc<Keys>,
    is_wide: bool,
    whole: OnceLock<Result<Whole, Error>>,
    /// For how many rows it has been asked.
    rows: AtomicUsize,
}

impl Codes {
    pub fn new(segment: &Segment, column: &Arc<StringColumn>, sketch: &Sketch, cache: &Arc<Keys>) -> Self {
        let kept = cache.map(segment.instance(), column);
        Self {
            column: column.clone(),
            segment: segment.instance(),
            cache: cache.clone(),
            is_wide: words_of(sketch) == Some(2),
            whole: kept.map_or_else(OnceLock::new, |words| Ok((words, None)).into()),
            rows: 0.into(),
        }
    }

    /// The words, unless they are not at hand and the `rows` so far are too few to pay for them.
    pub fn get(
        &self,
        rows: usize,
        budget: &Budget,
        hash: impl Fn(Option<&str>) -> Option<Hash>,
    ) -> Result<Option<&[u32]>, Error> {
        let (dictionary, asked) =
            (self.column.dictionary(), || self.rows.fetch_add(rows, Ordering::Relaxed) + rows);
        if self.whole.get().is_none() && asked() * READ_PER_LOOKUP < dictionary.id_count() as usize {
            return Ok(None);
        }
        let make = || {
            let count = dictionary.id_count() as usize * (1 + usize::from(self.is_wide));
            let mut memory = budget.reservation();
            // They are copied once.
            memory.grow(2 * 4 * count)?;
            let mut words = Vec::with_capacity(count);
            let mut push = |text: Option<&str>| match (hash(text), self.is_wide) {
                (hash, false) => words.push(hash.map_or(0, Hash::coupon)),
                (hash, true) => {
                    words.extend([0, 32].map(|shift| (hash.map_or(0, Hash::theta) >> shift) as u32))
                }
            };
            push(None);
            for page in dictionary.pages() {
                check_awaited()?;
                page?.iter().for_each(|text| push(Some(text)));
            }
            let words: Arc<[u32]> = words.into();
            if self.cache.has_room_for(4 * count) {
                self.cache.keep_map(self.segment, &self.column, words.clone())?;
            }
            Ok((words, Some(memory)))
        };
        self.whole.get_or_init(make).as_ref().map(|(words, _)| Some(&words[..])).map_err(Error::clone)
    }
}
