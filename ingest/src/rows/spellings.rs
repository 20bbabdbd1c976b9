//! Values as they were written, in columns whose types are not yet known.
//!
//! They are only appended, and become numbers or go into dictionaries when the batch ends. Numbers
//! then never pass through a dictionary, and strings meet one at a time, which fits in the cache.

use std::borrow::Cow;
use std::fmt;

use dolmen_model::text::Quarters;
use dolmen_model::{ColumnType, number};
use dolmen_segment::RowBuffer;

#[derive(Debug, Default)]
pub struct Spellings {
    columns: Vec<Column>,
    /// The columns of the first row get room for this many at once.
    pub expected_rows: usize,
}

#[derive(Debug, Default)]
struct Column {
    cells: Vec<Cell>,
    /// That of all the cells, end to end.
    text: Vec<u8>,
}

#[derive(Debug, Clone, Copy)]
enum Cell {
    /// There is no value, or the buffer has it.
    Absent,
    /// A [`Short`]'s fields, which as one struct would leave no room for the tag in eight bytes.
    Short(i32, u8),
    /// The length of its text.
    Text(u32),
}

/// A plain decimal of few digits, which is read once and can be spelt again exactly as it was.
#[derive(Debug, Clone, Copy)]
pub struct Short {
    /// The number without its point.
    pub integer: i32,
    pub places: u8,
}

impl Short {
    const POWERS_OF_TEN: [u32; 8] = [1, 10, 100, 1_000, 10_000, 100_000, 1_000_000, 10_000_000];
    const BYTES_MAX: usize = 9;

    #[inline]
    pub fn parse(text: &str) -> Option<Self> {
        let unsigned = text.strip_prefix('-').unwrap_or(text).as_bytes();
        if unsigned.len() > Self::BYTES_MAX || matches!(unsigned, [] | [b'0', b'0'..=b'9', ..]) {
            return None;
        }
        let (mut integer, mut places) = (0, 0);
        for (position, &byte) in unsigned.iter().enumerate() {
            match byte {
                b'0'..=b'9' => integer = integer * 10 + i32::from(byte - b'0'),
                b'.' if places == 0 && (1..unsigned.len() - 1).contains(&position) => {
                    places = (unsigned.len() - 1 - position) as u8;
                }
                _ => return None,
            }
        }
        match unsigned.len() < text.len() {
            true => (integer != 0).then_some(Self { integer: -integer, places }),
            false => Some(Self { integer, places }),
        }
    }

    /// Both sides of the division are exact, so it rounds as parsing does.
    fn to_double(self) -> f64 {
        f64::from(self.integer) / f64::from(Self::POWERS_OF_TEN[usize::from(self.places)])
    }
}

impl fmt::Display for Short {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:.*}", self.places.into(), self.to_double())
    }
}

impl Spellings {
    #[inline]
    pub fn add_short(&mut self, column: usize, row: usize, short: Short) {
        self.column_at(column, row).cells.push(Cell::Short(short.integer, short.places));
    }

    #[inline(always)]
    pub fn add_text(&mut self, column: usize, row: usize, text: &str) {
        let column = self.column_at(column, row);
        column.cells.push(Cell::Text(u32::try_from(text.len()).expect("a record is shorter than 4 GiB")));
        if row == 0 {
            column.text.reserve(text.len() * column.cells.capacity());
        }
        match Quarters::of(text.as_bytes()) {
            Some(short) => short.append_to(&mut column.text),
            None => column.text.extend_from_slice(text.as_bytes()),
        }
    }

    #[inline]
    fn column_at(&mut self, column: usize, row: usize) -> &mut Column {
        if row == 0 || self.columns.get(column).is_none_or(|column| column.cells.len() != row) {
            self.pad(column, row);
        }
        &mut self.columns[column]
    }

    #[inline(never)]
    fn pad(&mut self, column: usize, row: usize) {
        self.columns.resize_with(self.columns.len().max(column + 1), Column::default);
        let cells = &mut self.columns[column].cells;
        cells.reserve_exact(if row == 0 { self.expected_rows.max(1) } else { 0 });
        // Without room for the cell that follows, a late column would at once double in size.
        cells.reserve((row + 1).saturating_sub(cells.len()));
        cells.resize(row, Cell::Absent);
    }

    pub fn heap_bytes(&self) -> usize {
        self.columns
            .iter()
            .map(|column| column.cells.capacity() * size_of::<Cell>() + column.text.capacity())
            .sum()
    }

    /// Moves the values into the buffer. A column that is to be numeric must have only numbers.
    pub fn store(self, buffer: &mut RowBuffer, kind_of: impl Fn(usize) -> Option<ColumnType>) {
        for (position, column) in self.columns.into_iter().enumerate().filter(|(_, it)| !it.cells.is_empty())
        {
            match kind_of(position) {
                Some(ColumnType::Long) => {
                    let longs = column.read(|short| short.integer.into(), |text| text.parse().ok());
                    buffer.replace_with_longs(position, longs);
                }
                Some(kind @ (ColumnType::Float | ColumnType::Double)) => {
                    let doubles = column.read(Short::to_double, number::parse_double);
                    buffer.replace_with_doubles(position, kind, doubles);
                }
                Some(ColumnType::String) | None => {
                    let texts = column.read(|short| Cow::from(short.to_string()), |text| Some(text.into()));
                    buffer.amend_texts(position, texts);
                }
            }
        }
    }
}

impl Column {
    fn read<'a, T>(
        &'a self,
        of_short: impl Fn(Short) -> T,
        of_text: impl Fn(&'a str) -> Option<T>,
    ) -> impl ExactSizeIterator<Item = Option<T>> {
        let mut rest = str::from_utf8(&self.text).expect("only whole strings were appended");
        self.cells.iter().map(move |&cell| match cell {
            Cell::Absent => None,
            Cell::Short(integer, places) => Some(of_short(Short { integer, places })),
            Cell::Text(bytes) => {
                let text;
                (text, rest) = rest.split_at(bytes as usize);
                of_text(text)
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::RngSeed;

    use super::super::shape::Shape;
    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 5_000, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_short_number_loses_nothing(bytes in prop::collection::vec(select(&b"-..0000123456789e"[..]), 0..12)) {
            let text = String::from_utf8(bytes).unwrap();
            if let Some(short) = Short::parse(&text) {
                prop_assert_eq!(Some(short.to_double().to_bits()), number::parse_double(&text).map(f64::to_bits));
                prop_assert_eq!((Shape::of_short(short), short.to_string()), (Shape::of(&text), text));
            }
        }
    }
}
