//! One column of a batch: how it is written, checked and read.

use dolmen_model::ColumnType;

use super::integers::{self, Integers};
use crate::error::Malformed;
use crate::reader::{Reader, put_varint};
use crate::{Interner, Lists, NULL_ID, Texts};

/// Appends longs, or the bits of doubles. `is_null` may be empty if no row is null.
pub fn put_numbers(kind: ColumnType, words: &[i64], is_null: &[bool], out: &mut Vec<u8>) {
    let has_nulls = is_null.contains(&true);
    out.push(has_nulls.into());
    if has_nulls {
        let to_byte = |eight: &[bool]| eight.iter().rfold(0, |byte, &null| byte << 1 | u8::from(null));
        out.extend(is_null.chunks(8).map(to_byte));
    }
    let narrowed: Vec<i64>;
    let words = if kind == ColumnType::Float {
        narrowed = words.iter().map(|&word| (f64::from_bits(word as u64) as f32).to_bits().into()).collect();
        &narrowed
    } else {
        words
    };
    let (base, max) = words.iter().fold((i64::MAX, i64::MIN), |(min, max), &it| (min.min(it), max.max(it)));
    out.extend(base.to_le_bytes());
    integers::put(out, max.abs_diff(base), words.iter().map(|&word| word.wrapping_sub(base) as u64));
}

pub struct Numbers<'a> {
    kind: ColumnType,
    /// Empty if no row is null.
    nulls: &'a [u8],
    base: i64,
    distances: Integers<'a>,
}

impl<'a> Numbers<'a> {
    pub fn read(reader: &mut Reader<'a>, kind: ColumnType, rows: usize) -> Result<Self, Malformed> {
        let nulls = match reader.u8()? {
            0 => &[],
            1 => reader.take(rows.div_ceil(8))?,
            _ => return Err(Malformed("a column marks its nulls in an unknown way")),
        };
        Ok(Self { kind, nulls, base: reader.i64()?, distances: Integers::read(reader, rows)? })
    }

    /// The least and greatest of a column of longs that has no nulls.
    pub fn extremes(&self) -> Option<(i64, i64)> {
        let (min, max) = self.distances.fold((u64::MAX, 0), |(min, max), it| (min.min(it), max.max(it)));
        let add = |distance| self.base.checked_add_unsigned(distance);
        add(min).zip(add(max)).filter(|_| self.nulls.is_empty())
    }

    pub fn append_words(&self, words: &mut Vec<i64>) {
        let integer = |distance| self.base.wrapping_add_unsigned(distance);
        match self.kind {
            ColumnType::Float => self.distances.append_to(words, |distance| {
                f64::from(f32::from_bits(integer(distance) as u32)).to_bits() as i64
            }),
            _ => self.distances.append_to(words, integer),
        }
    }

    /// Marks the nulls among this column's rows.
    pub fn mark_nulls(&self, is_null: &mut [bool]) {
        for (eight, byte) in is_null.chunks_mut(8).zip(self.nulls) {
            eight.iter_mut().enumerate().for_each(|(bit, null)| *null = byte >> bit & 1 == 1);
        }
    }
}

/// Appends rows whose ids count from one in `strings`. `lists.ends` may be empty if each row has one id.
pub fn put_strings(strings: &Texts, lists: &Lists, out: &mut Vec<u8>, text: &mut String) {
    let lengths = strings.lengths().map(|length| length as u64);
    text.push_str(strings.joined());
    put_varint(out, strings.text_bytes());
    put_varint(out, strings.len());
    integers::put(out, lengths.clone().max().unwrap_or(0), lengths);
    put_varint(out, lists.ids.len());
    if !lists.ends.is_empty() && lists.is_multi_value() {
        let lengths = (0..lists.ends.len()).map(|row| lists.row(row).len() as u64);
        integers::put(out, lengths.clone().max().unwrap_or(0), lengths);
    }
    integers::put(out, strings.len() as u64, lists.ids.iter().map(|&id| id.into()));
}

pub struct Strings<'a> {
    /// The distinct strings, end to end.
    pub text: &'a str,
    string_count: usize,
    string_lengths: Integers<'a>,
    id_count: usize,
    /// How many ids each row has, if any has more than one.
    row_lengths: Option<Integers<'a>>,
    ids: Integers<'a>,
}

impl<'a> Strings<'a> {
    /// `text` starts with this column's.
    pub fn read(reader: &mut Reader<'a>, text: &'a str, rows: usize) -> Result<Self, Malformed> {
        let text = text.get(..reader.varint()?).ok_or(Malformed("a column's text is cut short"))?;
        let string_count = reader.varint()?;
        let (string_lengths, id_count) = (Integers::read(reader, string_count)?, reader.varint()?);
        let row_lengths = (id_count != rows).then(|| Integers::read(reader, rows)).transpose()?;
        let ids = Integers::read(reader, id_count)?;
        Ok(Self { text, string_count, string_lengths, id_count, row_lengths, ids })
    }

    /// Checks all that [`append_to`](Self::append_to) relies on.
    pub fn check(&self) -> Result<(), Malformed> {
        let add = |end: Option<usize>, length: u64| end?.checked_add(length.try_into().ok()?);
        let end = match self.text.is_ascii() && self.string_lengths.max() <= self.text.len() as u64 {
            true => self.string_lengths.fold(0, u64::wrapping_add).try_into().ok(),
            false => (self.string_lengths)
                .fold(Some(0), |end, length| add(end, length).filter(|&end| self.text.is_char_boundary(end))),
        };
        Malformed::unless(end == Some(self.text.len()), "a column's strings do not fill its text")?;
        let ids = self.row_lengths.map_or(Some(self.id_count), |lengths| {
            lengths.fold(Some(0), |end, length| add(end, length).filter(|_| length > 0))
        });
        Malformed::unless(ids == Some(self.id_count), "a column's rows do not match its ids")?;
        Malformed::unless(self.ids.max() <= self.string_count as u64, "an id is out of range")
    }

    /// Appends the rows, with ids that count from one in `interner`. `map` is room to work in.
    pub fn append_to(&self, lists: &mut Lists, interner: &mut Interner, map: &mut Vec<u32>) {
        map.clear();
        map.push(NULL_ID);
        let mut rest = self.text;
        self.string_lengths.append_to(map, |length| {
            let string;
            (string, rest) = rest.split_at(length as usize);
            interner.intern(string) + 1
        });
        let mut end = lists.ids.len() as u32;
        self.ids.append_to(&mut lists.ids, |id| map[id as usize]);
        match self.row_lengths {
            None => lists.ends.extend(end + 1..lists.ids.len() as u32 + 1),
            Some(lengths) => lengths.append_to(&mut lists.ends, |length| {
                end += length as u32;
                end
            }),
        }
    }
}
