//! The hashes of one field's values, for counting the distinct ones. A string is hashed once for
//! its segment, and not for each row.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use dolmen_model::ColumnType;
use dolmen_segment::sketch::Hash;
use dolmen_segment::{BLOCK_ROWS, Column, Lists, NumberColumn, Pick, Segment};

use super::codes::Codes;
use super::per_value::{PerValue, picked_lists, value_slots};
use super::sketches::Sketches;
use crate::Error;
use crate::extraction::{Extracted, Extraction, Memo};
use crate::group::Keys;
use crate::group::accumulator::Targets;
use crate::plan::{Dimension, Sketching};
use crate::runtime::Budget;
use crate::sketch::Sketch;

pub struct Hashes {
    source: Source,
    codes: Option<Codes>,
    extraction: Option<Arc<Extraction>>,
    is_utf16: bool,
    /// Stands for null and for the empty string. As in Druid, neither is counted.
    blank: Hash,
    /// Stands for a value that the dimension spec leaves out. No text has these bytes.
    dropped: Hash,
    /// Tells this binding's dictionary from all others. Two views of one segment may have their own.
    binding: u64,
    /// Clearing this many bits for a segment costs little beside reading its rows.
    seen_bits_max: usize,
    budget: Budget,
}

enum Source {
    Absent,
    Numbers(Arc<NumberColumn>),
    Strings(PerValue<Vec<Hash>>),
}

impl Hashes {
    pub fn new(
        field: &Dimension,
        sketching: &Sketching,
        cache: Option<&Arc<Keys>>,
        segment: &Segment,
        budget: &Budget,
    ) -> Result<Self, Error> {
        static BINDINGS: AtomicU64 = AtomicU64::new(0);
        let source = match segment.column(&field.column)? {
            None => Source::Absent,
            Some(Column::Number(column)) => Source::Numbers(column.clone()),
            Some(Column::String(column)) => Source::Strings(PerValue::new(column, budget)),
        };
        let codes = match (&source, cache) {
            (Source::Strings(it), Some(cache)) => {
                Some(Codes::new(segment, &it.column, &sketching.empty, cache))
            }
            _ => None,
        };
        Ok(Self {
            source,
            codes,
            extraction: field.extraction.clone(),
            is_utf16: sketching.is_utf16,
            blank: Hash::text(""),
            dropped: Hash::bytes(&[0xFF]),
            binding: BINDINGS.fetch_add(1, Ordering::Relaxed),
            seen_bits_max: (32 * segment.rows()).min(1 << 25).min(budget.limit() / 32),
            budget: budget.clone(),
        })
    }

    pub fn is_multi_value(&self) -> bool {
        matches!(&self.source, Source::Strings(hashes) if hashes.column.is_multi_value())
    }

    /// The hash, if it is of a value that counts.
    #[inline]
    pub fn counted(&self, hash: Hash) -> Option<Hash> {
        (hash != self.blank && hash != self.dropped).then_some(hash)
    }

    fn of_text(&self, text: Option<&str>) -> Hash {
        match &self.extraction {
            None => text.map_or(self.blank, if self.is_utf16 { Hash::utf16 } else { Hash::text }),
            Some(extraction) => self.of_extracted(extraction.apply(text)),
        }
    }

    fn of_extracted(&self, extracted: Extracted<'_>) -> Hash {
        match extracted {
            Extracted::Text(text) => Hash::text(&text),
            Extracted::Null => self.blank,
            Extracted::Dropped => self.dropped,
        }
    }

    fn of_numbers(&self, column: &NumberColumn, block: usize, pick: Pick<'_>) -> Vec<Hash> {
        let (mut words, kind) = ([0; BLOCK_ROWS], column.kind());
        let words = column.read_words(block, pick, &mut words).iter().copied();
        let mut hashes: Vec<Hash> = match (&self.extraction, kind) {
            (None, ColumnType::Long) => words.map(Hash::long).collect(),
            (None, _) => words.map(|word| Hash::double(f64::from_bits(word as u64))).collect(),
            (Some(extraction), _) => {
                let mut memo = Memo::new(self.budget.reservation());
                memo.expect(kind);
                let hash = |word| {
                    let Ok(hash) =
                        memo.get(extraction, word, |it| Ok::<_, Infallible>(self.of_extracted(it)));
                    hash
                };
                words.map(hash).collect()
            }
        };
        if let Some(nulls) = column.nulls(block) {
            let null = self.of_text(None);
            hashes
                .iter_mut()
                .zip(pick.iter())
                .filter(|(_, row)| nulls.has(*row))
                .for_each(|(hash, _)| *hash = null);
        }
        hashes
    }

    /// One hash for each picked row. It does not depend on the order of a row's values.
    pub fn of_rows(&self, block: usize, pick: Pick<'_>) -> Result<Vec<Hash>, Error> {
        let mut hashes = match &self.source {
            Source::Absent => vec![self.of_text(None); pick.len()],
            Source::Numbers(column) => self.of_numbers(column, block, pick),
            Source::Strings(strings) => {
                let Lists { mut ids, ends } = picked_lists(&strings.column, block, pick);
                let (mut hashes, mut row) = (Vec::with_capacity(ends.len()), Vec::new());
                strings.with(
                    &mut ids,
                    |table, text| table.push(self.of_text(text)),
                    |table, ids| {
                        let mut start = 0;
                        for end in ends.iter().map(|&end| end as usize) {
                            row.extend(ids[start..end].iter().map(|&id| table[id as usize]));
                            row.retain(|&hash| hash != self.dropped);
                            row.sort_unstable();
                            hashes.push(row.drain(..).reduce(Hash::then).unwrap_or(self.blank));
                            start = end;
                        }
                        Ok(())
                    },
                )?;
                hashes
            }
        };
        hashes.iter_mut().filter(|hash| **hash == self.dropped).for_each(|hash| *hash = self.blank);
        Ok(hashes)
    }

    /// Adds each value of the picked rows. `field` is this one's position in the aggregator.
    pub fn count_values(
        &self,
        field: usize,
        block: usize,
        pick: Pick<'_>,
        targets: Targets<'_>,
        into: &mut Sketches,
    ) -> Result<(), Error> {
        let Source::Strings(strings) = &self.source else {
            let hashes = self.of_rows(block, pick)?.into_iter().map(|hash| self.counted(hash));
            return match into.takes_coupons() {
                true => {
                    into.add_coupons(targets, &Vec::from_iter(hashes.map(|it| it.map_or(0, Hash::coupon))))
                }
                false => into.add(targets, hashes, Sketch::add_hash),
            };
        };
        let hash = |text: Option<&str>| self.counted(self.of_text(text));
        if let Some(codes) = &self.codes
            && let Some(codes) = codes.get(pick.len(), &self.budget, hash)?
        {
            if !strings.column.is_multi_value() {
                return into.add_coded(targets, strings.column.read_ids(block, pick, &mut [0; _]), codes);
            }
            let Lists { mut ids, ends } = picked_lists(&strings.column, block, pick);
            return into.add_coded(
                Targets { slots: &value_slots(&ends, targets.slots), ..targets },
                &mut ids,
                codes,
            );
        }
        let Lists { mut ids, ends } = picked_lists(&strings.column, block, pick);
        let mut slots = value_slots(&ends, targets.slots);
        let dictionary = (self.binding, strings.column.dictionary().id_count() as usize, self.seen_bits_max);
        into.drop_seen(field, dictionary, targets.greatest, &mut slots, &mut ids)?;
        strings.with(
            &mut ids,
            |table, text| table.push(self.of_text(text)),
            |table, ids| {
                let hashes = ids.iter().map(|&id| self.counted(table[id as usize]));
                into.add(Targets { slots: &slots, ..targets }, hashes, Sketch::add_hash)
            },
        )
    }
}
