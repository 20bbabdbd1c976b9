//! The `columnComparison` filter. Values are compared as text, null equals null, and two rows of several
//! values are equal if they share one. So it is never unknown.

use std::borrow::Cow;
use std::sync::Arc;

use dolmen_model::ColumnType;
use dolmen_segment::{BLOCK_ROWS, Column, Mask, NULL_ID, NumberColumn, Pick, Segment};
use parking_lot::Mutex;

use crate::Error;
use crate::extraction::{Extracted, Extraction, Memo, Scalar};
use crate::group::{Extractor, Keys};
use crate::runtime::{Budget, check_awaited};

/// One of the things that are compared.
#[derive(Debug)]
pub struct Operand<C> {
    pub column: C,
    pub extraction: Arc<Extraction>,
}

impl<C> Operand<C> {
    /// What one row's values are compared as. A row that has none is null.
    pub fn texts<'a>(&'a self, values: impl IntoIterator<Item = Scalar<'a>>) -> Vec<Option<Cow<'a, str>>> {
        let texts = values.into_iter().filter_map(|value| match self.extraction.apply(value) {
            Extracted::Text(text) => Some(Some(text)),
            Extracted::Null => Some(None),
            Extracted::Dropped => None,
        });
        let texts: Vec<_> = texts.collect();
        if texts.is_empty() { vec![None] } else { texts }
    }
}

/// Whether every two of the lists share a value.
pub fn all_overlap<T: Ord>(lists: &mut [impl AsMut<[T]> + AsRef<[T]>]) -> bool {
    lists.iter_mut().for_each(|list| list.as_mut().sort_unstable());
    let overlap = |one: &[T], other: &[T]| one.iter().any(|value| other.binary_search(value).is_ok());
    (1..lists.len()).all(|at| lists[..at].iter().all(|earlier| overlap(earlier.as_ref(), lists[at].as_ref())))
}

/// A comparison bound to the columns of one segment.
pub enum Comparison {
    /// Plain columns of one type have equal texts where they have equal bits.
    Numbers(Vec<Arc<NumberColumn>>),
    /// The values of all the operands get ids in one table.
    Texts {
        operands: Vec<Extractor>,
        keys: Arc<Keys>,
        /// One for each operand. A thread takes a set for each block.
        memos: Mutex<Vec<Vec<Memo<u32>>>>,
        budget: Budget,
    },
}

impl Comparison {
    pub fn new(operands: &[Operand<String>], segment: &Segment, budget: &Budget) -> Result<Self, Error> {
        let mut numbers = Vec::new();
        for Operand { column, .. } in operands.iter().filter(|it| it.extraction.is_plain()) {
            if let Some(Column::Number(column)) = segment.column(column)? {
                numbers.push(column.clone());
            }
        }
        if numbers.len() == operands.len() && numbers.iter().all(|it| it.kind() == numbers[0].kind()) {
            return Ok(Self::Numbers(numbers));
        }
        // A table keeps one map for each segment, so the operands must all be bound before any is read.
        let keys = Keys::new(ColumnType::String, budget);
        let operands =
            operands.iter().map(|it| Extractor::new(segment, &it.column, &it.extraction, &keys, false));
        let operands = operands.collect::<Result<_, _>>()?;
        Ok(Self::Texts { operands, keys, memos: Mutex::default(), budget: budget.clone() })
    }

    /// Which of `rows` pass. The bits of other rows are unspecified.
    pub fn passing(&self, block: usize, rows: &Mask) -> Result<Mask, Error> {
        match self {
            Self::Numbers(columns) => Ok(equal_numbers(columns, block, rows)),
            Self::Texts { operands, keys, memos, budget } => {
                let fresh = || operands.iter().map(|_| Memo::new(budget.reservation())).collect();
                let mut taken = memos.lock().pop().unwrap_or_else(fresh);
                let compare = if operands.iter().any(Extractor::has_lists) { equal_lists } else { equal_ids };
                let passing = compare(operands, block, rows, keys, &mut taken);
                memos.lock().push(taken);
                passing
            }
        }
    }
}

fn equal_numbers(columns: &[Arc<NumberColumn>], block: usize, rows: &Mask) -> Mask {
    let (mut buffer, mut passing) = ([0; BLOCK_ROWS], Mask::ALL);
    let pick = rows.pick(&mut buffer);
    let read = |column: &NumberColumn| {
        let mut words = [0; BLOCK_ROWS];
        column.read_words(block, pick, &mut words);
        (words, column.nulls(block).unwrap_or(Mask::NONE))
    };
    let (first, first_nulls) = read(&columns[0]);
    for (words, nulls) in columns[1..].iter().map(|column| read(column)) {
        let (mut equal, mut both_null) = (where_equal(pick, &first, &words), nulls.clone());
        both_null &= &first_nulls;
        equal &= &!&nulls;
        equal &= &!&first_nulls;
        equal |= &both_null;
        passing &= &equal;
    }
    passing
}

fn equal_ids(
    operands: &[Extractor],
    block: usize,
    rows: &Mask,
    keys: &Keys,
    memos: &mut [Memo<u32>],
) -> Result<Mask, Error> {
    let (mut buffer, mut passing) = ([0; BLOCK_ROWS], Mask::ALL);
    let pick = rows.pick(&mut buffer);
    let (mut first, mut ids) = ([NULL_ID; BLOCK_ROWS], [NULL_ID; BLOCK_ROWS]);
    operands[0].read(block, pick, keys, &mut memos[0], &mut first[..pick.len()])?;
    for (operand, memo) in operands.iter().zip(memos).skip(1) {
        operand.read(block, pick, keys, memo, &mut ids[..pick.len()])?;
        passing &= &where_equal(pick, &first, &ids);
    }
    Ok(passing)
}

fn where_equal<T: Eq>(pick: Pick<'_>, one: &[T; BLOCK_ROWS], other: &[T; BLOCK_ROWS]) -> Mask {
    if let Pick::Span(0, _) = pick {
        return Mask::of(&std::array::from_fn(|row| one[row] == other[row]), |is_equal| is_equal);
    }
    let mut equal = Mask::NONE;
    let pairs = pick.iter().zip(one.iter().zip(other));
    pairs.filter(|(_, (one, other))| one == other).for_each(|(row, _)| equal.insert(row));
    equal
}

fn equal_lists(
    operands: &[Extractor],
    block: usize,
    rows: &Mask,
    keys: &Keys,
    memos: &mut [Memo<u32>],
) -> Result<Mask, Error> {
    let columns = operands.iter().zip(memos).map(|(it, memo)| it.read_lists(block, rows, keys, memo));
    let columns = columns.collect::<Result<Vec<_>, _>>()?;
    let (mut lists, mut passing) = (vec![Vec::new(); columns.len()], Mask::NONE);
    check_awaited()?;
    for row in rows.pick(&mut [0; BLOCK_ROWS]).iter() {
        lists.iter_mut().zip(&columns).for_each(|(list, column)| column.row(row).clone_into(list));
        if all_overlap::<u32>(&mut lists) {
            passing.insert(row);
        }
    }
    Ok(passing)
}
