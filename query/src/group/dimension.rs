//! Reading the ids of a group's keys from one segment.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use dolmen_model::ColumnType;
use dolmen_segment::{
    Aligned, BLOCK_ROWS, Column, Lists, Mask, NULL_ID, NumberColumn, Pick, Segment, Statistics, StringColumn,
};
use foldhash::HashMap;

use super::extracted::Extractor;
use super::keys::{Keys, Window};
use crate::Error;
use crate::extraction::{Extracted, Extraction, Memo};
use crate::plan::Dimension;
use crate::runtime::{Budget, check_awaited};
use crate::vector::Vector;

pub enum BoundDimension {
    Absent,
    Strings(Strings),
    /// Longs that lie close together find their ids in a window, and other numbers in a hash table.
    Numbers(Arc<NumberColumn>, Option<Arc<Window>>),
    Extracted(Extractor),
}

impl BoundDimension {
    /// With `skips_emptied`, a row whose values are all taken out is in no group.
    pub fn new(
        segment: &Segment,
        dimension: &Dimension,
        keys: &Keys,
        skips_emptied: bool,
    ) -> Result<Self, Error> {
        const WINDOW_LONGS_MAX: u64 = 1 << 22;
        if let Some(extraction) = &dimension.extraction {
            return Extractor::new(segment, &dimension.column, extraction, keys, skips_emptied)
                .map(Self::Extracted);
        }
        Ok(match segment.column(&dimension.column)? {
            None => Self::Absent,
            Some(Column::String(column)) => Self::Strings(Strings::new(segment, column, None, keys)),
            Some(Column::Number(column)) if column.is_computed() => Self::Numbers(column.clone(), None),
            Some(Column::Number(column)) => {
                let longs_max = WINDOW_LONGS_MAX.min(64 * segment.rows() as u64);
                let extremes = (0..column.block_count()).filter_map(|block| long_extremes(column, block));
                let window = match extremes.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))) {
                    Some((min, max)) if max.abs_diff(min) < longs_max => {
                        keys.window(min, max, segment.is_transient())?
                    }
                    _ => None,
                };
                Self::Numbers(column.clone(), window)
            }
        })
    }

    /// Whether a row may have other than one value.
    pub fn has_lists(&self) -> bool {
        match self {
            Self::Strings(strings) => strings.column.is_multi_value(),
            Self::Extracted(extractor) => extractor.has_lists(),
            Self::Absent | Self::Numbers(..) => false,
        }
    }

    /// The values of `rows`, if it [has lists](Self::has_lists), as ids to be given to [`read`](Self::read).
    pub fn read_lists(
        &self,
        block: usize,
        rows: &Mask,
        keys: &Keys,
        seen: &mut Seen,
    ) -> Result<Lists, Error> {
        let mut lists = Lists::default();
        match self {
            Self::Strings(strings) => strings.column.read_lists(block, &mut lists),
            Self::Extracted(extractor) => lists = extractor.read_lists(block, rows, keys, &mut seen.memo)?,
            Self::Absent | Self::Numbers(..) => {}
        }
        Ok(lists)
    }

    /// The id that all the rows of a block have, if that is known without reading them.
    pub fn of_block(&self, block: usize, keys: &Keys, seen: &mut Seen) -> Result<Option<u32>, Error> {
        match self {
            Self::Extracted(extractor) if extractor.keeps_all() => {
                extractor.of_block(block, keys, &mut seen.memo)
            }
            _ => Ok(None),
        }
    }

    /// Writes the id of each picked row. If it has lists, `ids` holds values from those already.
    pub fn read(
        &self,
        block: usize,
        pick: Pick<'_>,
        keys: &Keys,
        seen: &mut Seen,
        ids: &mut [u32],
    ) -> Result<(), Error> {
        match self {
            Self::Absent => ids.fill(NULL_ID),
            Self::Strings(strings) if strings.column.is_multi_value() => strings.translate(keys, ids)?,
            Self::Strings(strings) => strings.read(block, pick, keys, ids)?,
            Self::Extracted(extractor) if extractor.has_lists() => {}
            Self::Extracted(extractor) => extractor.read(block, pick, keys, &mut seen.memo, ids)?,
            Self::Numbers(column, window) => {
                read_numbers(column, window.as_deref(), block, pick, keys, seen, ids)?
            }
        }
        Ok(())
    }
}

pub fn long_extremes(column: &NumberColumn, block: usize) -> Option<(i64, i64)> {
    if let Statistics::Long { min, max, .. } = column.statistics(block) { Some((min, max)) } else { None }
}

pub struct Strings {
    pub column: Arc<StringColumn>,
    extraction: Option<Arc<Extraction>>,
    segment: u64,
    map: OnceLock<Result<Arc<[u32]>, Error>>,
    /// How many strings this query has read one by one.
    lookups: AtomicUsize,
    is_warm: AtomicBool,
}

impl Strings {
    pub fn new(
        segment: &Segment,
        column: &Arc<StringColumn>,
        extraction: Option<Arc<Extraction>>,
        keys: &Keys,
    ) -> Self {
        let map = keys.map(segment.instance(), column).map_or_else(OnceLock::new, |map| Ok(map).into());
        let (column, segment) = (column.clone(), segment.instance());
        Self { column, extraction, segment, map, lookups: 0.into(), is_warm: false.into() }
    }

    /// With the id in the keys of each dictionary id.
    pub fn mapped(segment: &Segment, column: &Arc<StringColumn>, map: Arc<[u32]>) -> Self {
        let (column, segment, map) = (column.clone(), segment.instance(), Ok(map).into());
        Self { column, extraction: None, segment, map, lookups: 0.into(), is_warm: false.into() }
    }

    fn id_of(&self, value: Option<&str>, keys: &Keys) -> Result<u32, Error> {
        let extracted = match (&self.extraction, value) {
            (Some(extraction), _) => extraction.apply(value),
            (None, Some(text)) => Extracted::Text(text.into()),
            (None, None) => return Ok(NULL_ID),
        };
        keys.writer().extracted(&extracted)
    }

    /// Writes the id in `keys` of each picked row, of a column that is not multi-value.
    pub fn read(&self, block: usize, pick: Pick<'_>, keys: &Keys, ids: &mut [u32]) -> Result<(), Error> {
        const WARMED_IDS_MAX: usize = 1 << 20;
        let mut buffer = Aligned([0; BLOCK_ROWS]);
        let stored = self.column.read_ids(block, pick, &mut buffer.0);
        let Some(Ok(map)) = self.map.get() else {
            ids.copy_from_slice(stored);
            return self.translate(keys, ids);
        };
        // Many rows will need all of the map, and memory gives it far faster in order than at random.
        if ids.len() > BLOCK_ROWS / 4
            && map.len() <= WARMED_IDS_MAX
            && !self.is_warm.swap(true, Ordering::Relaxed)
        {
            std::hint::black_box(map.iter().step_by(16).fold(0, |any, id| any | id));
        }
        ids.iter_mut().zip(stored).for_each(|(id, stored)| *id = map[*stored as usize]);
        Ok(())
    }

    /// Replaces dictionary ids with the ids of `keys`.
    pub fn translate(&self, keys: &Keys, ids: &mut [u32]) -> Result<(), Error> {
        /// Reading one string costs about as much as mapping this many in order.
        const MAPPED_PER_LOOKUP: usize = 128;
        let dictionary = self.column.dictionary();
        // A selective query reads only its own strings, until that has cost as much as the map would.
        let is_cheap = || {
            let lookups = self.lookups.fetch_add(ids.len(), Ordering::Relaxed) + ids.len();
            lookups * MAPPED_PER_LOOKUP < dictionary.id_count() as usize
        };
        if self.map.get().is_none() && (keys.is_frugal() || is_cheap()) {
            let (mut cursor, mut found) = (dictionary.cursor(), vec![self.id_of(None, keys)?]);
            for id in Vector::renumber(ids) {
                found.push(self.id_of(cursor.get(id)?, keys)?);
            }
            remap(ids, &found);
        } else {
            remap(ids, self.map.get_or_init(|| self.build_map(keys)).as_ref().map_err(Error::clone)?);
        }
        Ok(())
    }

    fn build_map(&self, keys: &Keys) -> Result<Arc<[u32]>, Error> {
        /// The table is locked once for so many results, and is free while they are worked out.
        const EXTRACTED_AT_ONCE: usize = 16;
        let mut map = vec![self.id_of(None, keys)?];
        for page in self.column.dictionary().pages() {
            check_awaited()?;
            let texts = page?;
            let Some(extraction) = &self.extraction else {
                keys.extend(&texts, &mut map)?;
                continue;
            };
            let mut results = texts.iter().map(|text| extraction.apply(Some(text)));
            while results.len() > 0 {
                let (some, mut writer) =
                    (Vec::from_iter(results.by_ref().take(EXTRACTED_AT_ONCE)), keys.writer());
                for result in &some {
                    map.push(writer.extracted(result)?);
                }
            }
        }
        let map: Arc<[u32]> = map.into();
        keys.keep_map(self.segment, &self.column, map.clone())?;
        Ok(map)
    }
}

fn remap(ids: &mut [u32], map: &[u32]) {
    for id in ids {
        *id = map[*id as usize];
    }
}

/// The ids of the numbers that one worker has met.
pub struct Seen {
    /// Of longs, floats and doubles, by their bits.
    plain: [HashMap<i64, u32>; 3],
    /// After an extraction. It reserves its own memory.
    memo: Memo<u32>,
}

impl Seen {
    pub fn new(budget: &Budget) -> Self {
        Self { plain: Default::default(), memo: Memo::new(budget.reservation()) }
    }

    pub fn heap_bytes(&self) -> usize {
        self.plain.iter().map(|ids| 20 * ids.capacity()).sum()
    }
}

fn read_numbers(
    column: &NumberColumn,
    window: Option<&Window>,
    block: usize,
    pick: Pick<'_>,
    keys: &Keys,
    seen: &mut Seen,
    ids: &mut [u32],
) -> Result<(), Error> {
    let (kind, mut words) = (column.kind(), [0; BLOCK_ROWS]);
    column.read_words(block, pick, &mut words);
    let seen =
        &mut seen.plain[usize::from(kind != ColumnType::Long) + usize::from(kind == ColumnType::Double)];
    let place =
        |word: i64| window.and_then(|window| window.ids.get(word.wrapping_sub(window.first) as usize));
    let pairs = ids.iter_mut().zip(&words);
    match window {
        Some(_) => {
            pairs.for_each(|(id, &word)| *id = place(word).map_or(NULL_ID, |id| id.load(Ordering::Relaxed)))
        }
        // What is computed from the time comes in long runs.
        None if column.is_computed() => {
            let mut last: Option<(i64, u32)> = None;
            for (id, &word) in pairs {
                last = last.filter(|&(known, _)| known == word).or_else(|| Some((word, *seen.get(&word)?)));
                *id = last.map_or(NULL_ID, |(_, id)| id);
            }
        }
        None => pairs.for_each(|(id, word)| *id = seen.get(word).copied().unwrap_or(NULL_ID)),
    }
    let nulls = column.nulls(block);
    if nulls.is_none() && !ids.contains(&NULL_ID) {
        return Ok(());
    }
    let mut writer = None;
    for ((id, &word), row) in ids.iter_mut().zip(&words).zip(pick.iter()) {
        if nulls.as_ref().is_some_and(|nulls| nulls.has(row)) {
            *id = NULL_ID;
        } else if *id == NULL_ID {
            let writer = writer.get_or_insert_with(|| keys.writer());
            *id = if kind == ColumnType::Long {
                writer.long(word)
            } else {
                writer.double(f64::from_bits(word as u64), kind)
            }?;
            match place(word) {
                Some(place) => place.store(*id, Ordering::Relaxed),
                None => _ = seen.insert(word, *id),
            }
        }
    }
    Ok(())
}
