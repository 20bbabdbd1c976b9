//! Several segments, or stretches of them, as one.

use std::fmt::Debug;
use std::io::Write;

use dolmen_model::{ColumnType, Granularity, Interval, Timestamp};

use super::flat::{Flat, double_word, parse_word, wrong_type};
use super::{Field, Source, Stretch, Style, Summary, WriteOptions, common_notes};
use crate::column::States;
use crate::sketch::{StateKind, StateType};
use crate::{Column, Error, Lists, NULL_ID, Segment, Texts};

/// Writes the rows of `parts` as one segment with the columns `fields`.
///
/// A field is null in the rows of a part that lacks it. A part's strings are parsed where the field
/// is numeric, and any other difference of type is an error.
pub fn merge(
    parts: &[Segment],
    fields: &[Field],
    options: WriteOptions,
    out: &mut dyn Write,
) -> Result<Summary, Error> {
    let whole: Vec<_> = parts.iter().map(|segment| Stretch { segment, rows: 0..segment.rows() }).collect();
    write(&whole, Recipe::new(fields, options.rollup), options.into(), out)
}

/// As [`merge`], in time and memory that follow the stretches rather than their segments. Without
/// rollup, rows of equal time stay in the order given.
pub fn merge_stretches(
    stretches: &[Stretch<'_>],
    recipe: Recipe<'_>,
    out: &mut dyn Write,
) -> Result<Summary, Error> {
    write(
        stretches,
        recipe,
        Style { rollup: recipe.rollup, sorts_ties: recipe.rollup, temporary: false },
        out,
    )
}

/// What [`merge_stretches`] makes of the rows.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Recipe<'a> {
    /// The columns to write.
    pub fields: &'a [Field],
    /// Rows that agree in time and in every dimension become one.
    pub rollup: bool,
    /// The numeric fields that are worked out rather than copied.
    pub derived: &'a [Derived],
    /// Each time moves to the start of its bucket, but not to before this instant.
    pub truncation: Option<(&'a Granularity, Timestamp)>,
    /// Works out the fields that take more than [`Derived`] can say.
    pub compute: Option<&'a dyn Compute>,
    /// The notes to write, in place of those that the stretches have in common.
    pub notes: Option<&'a str>,
}

/// Works out columns during a merge, one at a time.
pub trait Compute: Debug + Sync {
    /// A segment that has a row for each of the stretch's, and the column of this name. Without one,
    /// the column is read from the stretch.
    fn column(&self, name: &str, stretch: &Stretch<'_>) -> Result<Option<Segment>, Error>;
}

impl<'a> Recipe<'a> {
    /// Copies times and values as they are.
    pub fn new(fields: &'a [Field], rollup: bool) -> Self {
        Self { fields, rollup, derived: &[], truncation: None, compute: None, notes: None }
    }
}

/// A field that is read from the column of its own name where there is one, and otherwise from
/// `input`. Either is cast to the field's type.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Derived {
    /// The field's name.
    pub name: String,
    /// Without one, each row counts as 1.
    pub input: Option<String>,
}

fn write(
    stretches: &[Stretch<'_>],
    recipe: Recipe<'_>,
    style: Style,
    out: &mut dyn Write,
) -> Result<Summary, Error> {
    if stretches.iter().any(|stretch| stretch.rows.end > stretch.segment.rows()) {
        return Err(Error::Unfit("a stretch ends after its segment".into()));
    }
    let rows = u32::try_from(stretches.iter().map(|stretch| stretch.rows.len()).sum::<usize>())
        .map_err(|_| Error::Unfit("the parts have too many rows for one segment".into()))?;
    let mut times = Vec::with_capacity(rows as usize);
    for stretch in stretches {
        stretch.append_words(stretch.segment.times()?, &mut times);
    }
    if let Some((granularity, earliest)) = recipe.truncation {
        let mut bucket = Interval::new(0, 0);
        for time in &mut times {
            if !bucket.contains(*time) {
                bucket = granularity.bucket(*time);
            }
            *time = bucket.start.max(earliest);
        }
    }
    let notes = stretches.iter().map(|stretch| stretch.segment.notes()).collect::<Result<Vec<_>, _>>()?;
    let notes = common_notes(notes.into_iter());
    let recipe = Recipe { notes: recipe.notes.or(notes.as_deref()), ..recipe };
    super::write(&Parts { stretches, recipe, times: &times }, recipe.fields, (0..rows).collect(), style, out)
}

/// One column of a stretch, whose rows have these times.
pub(super) fn read(stretch: &Stretch<'_>, times: &[Timestamp], field: &Field) -> Result<Flat, Error> {
    Parts { stretches: std::slice::from_ref(stretch), recipe: Recipe::new(&[], false), times }.read(field)
}

/// The rows of each stretch follow those of the one before.
struct Parts<'a> {
    stretches: &'a [Stretch<'a>],
    recipe: Recipe<'a>,
    times: &'a [Timestamp],
}

impl Source for Parts<'_> {
    fn times(&self) -> &[Timestamp] {
        self.times
    }

    fn notes(&self) -> Option<&str> {
        self.recipe.notes
    }

    fn gather(&self, position: usize, rows: &[u32]) -> Result<Flat, Error> {
        let field = &self.recipe.fields[position];
        let Some(compute) = self.recipe.compute else { return Ok(self.read(field)?.pick(rows)) };
        let computed = self.stretches.iter().map(|stretch| compute.column(&field.name, stretch));
        let computed = computed.collect::<Result<Vec<_>, _>>()?;
        let stretches: Vec<_> = (self.stretches.iter().zip(&computed))
            .filter(|(stretch, _)| !stretch.rows.is_empty())
            .map(|(stretch, computed)| match computed {
                Some(segment) => Stretch { segment, rows: 0..stretch.rows.len() },
                None => stretch.clone(),
            })
            .collect();
        let all = Parts { stretches: &stretches, ..*self }.read(field)?;
        drop(computed);
        Ok(all.pick(rows))
    }
}

impl Parts<'_> {
    fn read(&self, field: &Field) -> Result<Flat, Error> {
        match self.stretches.iter().find_map(|stretch| stretch.segment.state_kind(&field.name)) {
            Some(kind) if field.kind == ColumnType::String => self.read_states(field, kind),
            Some(_) => Err(wrong_type(field)),
            None if field.kind == ColumnType::String => self.read_strings(field),
            None => self.read_numbers(field),
        }
    }

    fn read_states(&self, field: &Field, kind: StateKind) -> Result<Flat, Error> {
        let mut states = States::new(StateType { kind, size: 0 });
        for Stretch { segment, rows } in self.stretches {
            match segment.states(&field.name)? {
                Some(column) if column.kind() == kind => {
                    states.of.size = states.of.size.max(column.state_type().size);
                    rows.clone().for_each(|row| states.push(column.get(row).unwrap_or_default()));
                }
                None if segment.column(&field.name)?.is_none() => {
                    states.resize(states.ends.len() + rows.len())
                }
                _ => return Err(wrong_type(field)),
            }
        }
        Ok(Flat::States(states))
    }

    fn read_numbers(&self, field: &Field) -> Result<Flat, Error> {
        let (mut words, mut is_null) = (Vec::with_capacity(self.times.len()), vec![false; self.times.len()]);
        let derived = self.recipe.derived.iter().find(|derived| derived.name == field.name);
        for stretch in self.stretches {
            let (start, end) = (words.len(), words.len() + stretch.rows.len());
            let is_null = &mut is_null[start..end];
            let column = match (stretch.segment.column(&field.name)?, derived.map(|it| &it.input)) {
                (None, Some(Some(input))) => stretch.segment.column(input)?,
                (None, Some(None)) => {
                    words.resize(end, cast(1, ColumnType::Long, field.kind));
                    continue;
                }
                (own, _) => own,
            };
            match column {
                Some(Column::Number(column)) if column.kind() == field.kind || derived.is_some() => {
                    stretch.append_words(column, &mut words);
                    stretch.mark_nulls(column, is_null);
                    if column.kind() != field.kind {
                        words[start..]
                            .iter_mut()
                            .for_each(|word| *word = cast(*word, column.kind(), field.kind));
                    }
                }
                Some(Column::String(column)) if !column.is_multi_value() => {
                    let mut lists = Lists::default();
                    let texts = stretch.append_strings(column, &mut lists, 0)?;
                    let parsed = texts.iter().map(|text| parse_word(text, field));
                    let parsed: Vec<i64> = [Ok(0)].into_iter().chain(parsed).collect::<Result<_, _>>()?;
                    words.extend(lists.ids.iter().map(|&id| parsed[id as usize]));
                    is_null.iter_mut().zip(&lists.ids).for_each(|(null, &id)| *null = id == NULL_ID);
                }
                Some(_) => return Err(wrong_type(field)),
                None => {
                    words.resize(end, 0);
                    is_null.fill(true);
                }
            }
        }
        Ok(Flat::Numbers { words, is_null })
    }

    fn read_strings(&self, field: &Field) -> Result<Flat, Error> {
        let (mut texts, rows) = (Texts::default(), self.times.len());
        let mut lists = Lists { ids: Vec::with_capacity(rows), ends: Vec::with_capacity(rows) };
        for stretch in self.stretches {
            match stretch.segment.column(&field.name)? {
                Some(Column::String(column)) => {
                    let more = stretch.append_strings(column, &mut lists, texts.len() as u32)?;
                    texts.append(more);
                }
                Some(Column::Number(_)) => return Err(wrong_type(field)),
                None => stretch.rows.clone().for_each(|_| lists.push([NULL_ID])),
            }
        }
        Ok(Flat::strings(&texts, lists))
    }
}

fn cast(word: i64, from: ColumnType, to: ColumnType) -> i64 {
    match (from, to) {
        (ColumnType::Long, ColumnType::Long) => word,
        (ColumnType::Long, _) => double_word(word as f64, to),
        (_, ColumnType::Long) => f64::from_bits(word as u64) as i64,
        _ => double_word(f64::from_bits(word as u64), to),
    }
}
