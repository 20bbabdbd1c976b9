//! One block of a number column: its header, and how it is written.
//!
//! Every value becomes an integer (itself, a scaled decimal, or its raw bits), and the integer is
//! stored as `(integer - base) / step` in as few bits as the block needs.

use std::ops::Range;

use dolmen_model::{ColumnType, Fold};
use multiversion::multiversion;

use super::{bits, decimal};
use crate::error::Malformed;
use crate::reader::{Reader, put_varint};
use crate::{BLOCK_ROWS, Mask};

/// The codec of longs, and of floats and doubles as raw bits.
const PLAIN: u8 = 0;
/// The codec of decimals with no places. Each further place adds one.
const DECIMAL: u8 = 1;
/// The header of a block of longs that are not all null.
pub const LONG_BLOCK_BYTES_MIN: usize = 1 + 32 + 18;

/// The least, greatest and sum of the values of a block that are not null.
#[derive(Debug, Clone, Copy, PartialEq)]
#[allow(missing_docs)]
pub enum Statistics {
    /// Every row is null.
    Empty,
    /// Of a long column.
    Long { min: i64, max: i64, sum: i128 },
    /// Of a float or double column. If any value is NaN, all three are.
    Double { min: f64, max: f64, sum: f64 },
}

#[derive(Debug)]
pub struct Block {
    pub rows: usize,
    pub null_count: usize,
    pub statistics: Statistics,
    /// What a decimal's integer is divided by.
    pub power: Option<f64>,
    pub base: i64,
    pub step: i64,
    /// Up to 64. The low 32 bits of each value are packed first, and any others after them.
    pub width: u8,
    /// Where the bitmap of nulls is, if only some rows are null.
    pub nulls: Range<usize>,
    pub packed: Range<usize>,
}

impl Block {
    pub fn read(reader: &mut Reader<'_>, kind: ColumnType, rows: usize) -> Result<Self, Malformed> {
        let null_count = reader.varint()?;
        Malformed::unless(null_count <= rows, "a block has more nulls than rows")?;
        let (statistics, nulls, packed) = (Statistics::Empty, 0..0, 0..0);
        if null_count == rows {
            return Ok(Self {
                rows,
                null_count,
                statistics,
                power: None,
                base: 0,
                step: 0,
                width: 0,
                nulls,
                packed,
            });
        }
        let statistics = match kind {
            ColumnType::Long => Statistics::Long {
                min: reader.i64()?,
                max: reader.i64()?,
                sum: i128::from_le_bytes(reader.array()?),
            },
            _ => Statistics::Double { min: reader.f64()?, max: reader.f64()?, sum: reader.f64()? },
        };
        let power = match reader.u8()? {
            PLAIN => None,
            codec => {
                let power = decimal::POWERS_OF_TEN
                    .get(usize::from(codec - DECIMAL))
                    .filter(|_| kind != ColumnType::Long);
                Some(*power.ok_or(Malformed("unknown number codec"))?)
            }
        };
        let (base, step, width) = (reader.i64()?, reader.i64()?, reader.u8()?);
        Malformed::unless(width <= 64, "a block is wider than 64 bits")?;
        let mut take =
            |length: usize| reader.take(length).map(|_| reader.position() - length..reader.position());
        let nulls = take(if null_count > 0 { rows.div_ceil(64) * 8 } else { 0 })?;
        let packed = take(bits::packed_bytes(rows, width))?;
        Ok(Self { rows, null_count, statistics, power, base, step, width, nulls, packed })
    }
}

/// Appends a block. `words` holds longs, or the bits of doubles.
pub fn write(kind: ColumnType, words: &[i64], is_null: &[bool], out: &mut Vec<u8>) {
    debug_assert!(words.len() <= BLOCK_ROWS && words.len() == is_null.len());
    let mut present = words.to_vec();
    if is_null.iter().fold(false, |any, &null| any | null) {
        let mut is_null = is_null.iter();
        present.retain(|_| is_null.next() == Some(&false));
    }
    put_varint(out, words.len() - present.len());
    if present.is_empty() {
        return;
    }
    write_statistics(kind, &present, out);
    out.push(if kind == ColumnType::Long { PLAIN } else { to_integers(kind, &mut present) });

    let (base, max) = extremes(&present);
    let step = common_step(&present, base);
    let width = bits::width_of(max.abs_diff(base) / step);
    out.extend(base.to_le_bytes());
    out.extend(step.to_le_bytes());
    out.push(width);
    let mut steps: Vec<u64> = present.into_iter().map(|integer| integer.wrapping_sub(base) as u64).collect();
    if step > 1 {
        steps.iter_mut().for_each(|gap| *gap /= step);
    }
    if steps.len() < words.len() {
        let mut nulls = Mask::NONE;
        (0..words.len()).filter(|&row| is_null[row]).for_each(|row| nulls.insert(row));
        out.extend(nulls.0[..words.len().div_ceil(64)].iter().flat_map(|word| word.to_le_bytes()));
        let mut present = steps.into_iter();
        steps = is_null.iter().map(|&null| if null { 0 } else { present.next().unwrap_or(0) }).collect();
    }
    bits::pack(steps.iter().map(|&steps| steps as u32), width.min(32), out);
    bits::pack(steps.iter().map(|&steps| (steps >> 32) as u32), width.saturating_sub(32), out);
}

fn write_statistics(kind: ColumnType, words: &[i64], out: &mut Vec<u8>) {
    if kind == ColumnType::Long {
        let (min, max) = extremes(words);
        out.extend([min, max].iter().flat_map(|extreme| extreme.to_le_bytes()));
        out.extend(words.iter().map(|&long| i128::from(long)).sum::<i128>().to_le_bytes());
    } else {
        // In one pass, the three do not wait for one another.
        let folded = words.iter().map(|&word| [as_double(word); 3]).reduce(|[min, max, sum], [value, ..]| {
            [Fold::Min.doubles(min, value), Fold::Max.doubles(max, value), sum + value]
        });
        out.extend(folded.unwrap_or_default().iter().flat_map(|folded| folded.to_le_bytes()));
    }
}

/// Replaces the bits of doubles with the integers to store, and returns the codec.
fn to_integers(kind: ColumnType, words: &mut Vec<i64>) -> u8 {
    let scaled =
        decimal::to_integers(words.iter().map(|&word| as_double(word)), kind).filter(|(_, integers)| {
            kind == ColumnType::Double
                || matches!(extremes(integers), (min, max) if max - min <= u32::MAX.into())
        });
    if let Some((scale, integers)) = scaled {
        *words = integers;
        return DECIMAL + scale;
    }
    if kind == ColumnType::Float {
        words.iter_mut().for_each(|word| *word = (as_double(*word) as f32).to_bits().into());
    }
    PLAIN
}

fn as_double(word: i64) -> f64 {
    f64::from_bits(word as u64)
}

#[multiversion(targets = "simd")]
fn extremes(integers: &[i64]) -> (i64, i64) {
    integers.iter().fold((i64::MAX, i64::MIN), |(min, max), &integer| (min.min(integer), max.max(integer)))
}

/// The greatest common divisor of the distances from `base`: 86,400,000 for dates, say.
fn common_step(integers: &[i64], base: i64) -> u64 {
    let mut step = 0;
    for integer in integers {
        let mut other = integer.abs_diff(base);
        while other != 0 {
            (step, other) = (other, step % other);
        }
        if step == 1 {
            break;
        }
    }
    step.max(1)
}
