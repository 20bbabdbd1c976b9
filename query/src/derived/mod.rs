//! Virtual columns: those that a query declares, and hidden ones for its other expressions.
//!
//! Kernels know nothing of them. They are given a view of each segment, which has these columns
//! beside or in place of the stored ones. Numbers are computed a block at a time as they are read.
//! Strings need a sorted dictionary first, so a string column is made whole when it is first asked for.

mod as_computed;
mod inputs;
mod numbers;
mod strings;
mod wanted;

use std::ops::Range;
use std::sync::{Arc, OnceLock};

pub use as_computed::AsComputed;
use dolmen_model::{ColumnType, Interval};
use dolmen_segment::{Column, Overlay, Segment};
use foldhash::{HashMap, HashSet};
use inputs::Inputs;
use parking_lot::Mutex;
use wanted::Wanted;

use crate::expr::Expression;
use crate::runtime::{Budget, Reservation, check_awaited};
use crate::{Error, Plan, Slice};

/// The virtual columns of one query. None reads itself, directly or through others.
#[derive(Debug, Default)]
pub struct VirtualColumns {
    pub recipes: Vec<Recipe>,
    pub positions: HashMap<String, usize>,
    /// The names of those that are not hidden.
    pub declared: Vec<Arc<str>>,
    /// For each of those, a hash of its spec and of the lookups that it may use.
    pub digests: HashMap<String, [u8; 32]>,
    /// The positions of those that the query's filter needs, and that so cannot wait for its result.
    pub filtered_on: HashSet<usize>,
}

#[derive(Debug)]
pub enum Recipe {
    /// With its `outputType`.
    Expression(Arc<Expression>, Option<ColumnType>),
    /// The values of a column that are in a list, or those that are not.
    Listed { column: String, values: HashSet<Option<String>>, is_allowed: bool },
    /// The first of these that a segment has.
    Fallback(Vec<String>),
}

impl Recipe {
    pub fn columns(&self) -> &[String] {
        match self {
            Self::Expression(expression, _) => expression.columns(),
            Self::Listed { column, .. } => std::slice::from_ref(column),
            Self::Fallback(columns) => columns,
        }
    }
}

impl VirtualColumns {
    pub fn has(&self, name: &str) -> bool {
        self.positions.contains_key(name)
    }
}

/// Gives each segment the virtual columns of `plan`. They hold only the rows that it reads.
pub fn views(plan: &Arc<Plan>, slices: Vec<Slice>, budget: &Budget) -> Vec<Slice> {
    if plan.virtual_columns.recipes.is_empty() {
        return slices;
    }
    slices
        .into_iter()
        .map(|slice| Slice { segment: view(plan, &slice, 0..usize::MAX, budget), ..slice })
        .collect()
}

/// One segment, whose virtual columns are null outside `rows`.
pub fn view(plan: &Arc<Plan>, slice: &Slice, rows: Range<usize>, budget: &Budget) -> Arc<Segment> {
    if plan.virtual_columns.recipes.is_empty() {
        return slice.segment.clone();
    }
    let view = View {
        plan: plan.clone(),
        intervals: slice.intervals.clone(),
        rows,
        budget: budget.clone(),
        columns: OnceLock::new(),
        wanted: Default::default(),
        memory: Mutex::default(),
    };
    Segment::with_overlay(slice.segment.clone(), Box::new(view)).into()
}

/// Before a virtual column's name, it asks for the column as it would be without `outputType: FLOAT`.
const UNROUNDED: &str = "\0=";

/// A column as sums, first and last, and extracting dimensions see it. As in Druid, a virtual column is rounded to floats only where
/// it is grouped by, filtered on or read by another.
pub fn unrounded<'s>(segment: &'s Segment, name: &str) -> Result<Option<&'s Column>, Error> {
    Ok(match segment.column(name)? {
        Some(Column::Number(column)) if column.is_computed() && column.kind() == ColumnType::Float => {
            segment.column(&format!("{UNROUNDED}{name}"))?
        }
        column => column,
    })
}

type Once<T> = OnceLock<Result<T, Error>>;

struct View {
    plan: Arc<Plan>,
    intervals: Vec<Interval>,
    rows: Range<usize>,
    budget: Budget,
    /// By position, and then the same unrounded. A query may have very many segments, so even the room is made on first use.
    columns: OnceLock<Vec<Once<Option<Column>>>>,
    /// Before the filter's own virtual columns are known, and after.
    wanted: [Once<Arc<Wanted>>; 2],
    /// Of the string columns.
    memory: Mutex<Vec<Reservation>>,
}

impl Overlay for View {
    fn column(
        &self,
        name: &str,
        segment: &Segment,
    ) -> Option<Result<Option<&Column>, dolmen_segment::Error>> {
        let VirtualColumns { recipes, positions, .. } = &self.plan.virtual_columns;
        let (name, rounds) = name.strip_prefix(UNROUNDED).map_or((name, true), |name| (name, false));
        let position = *positions.get(name)?;
        let columns = self.columns.get_or_init(|| (0..2 * recipes.len()).map(|_| OnceLock::new()).collect());
        let place = &columns[if rounds { position } else { recipes.len() + position }];
        // Nothing that was made from the values of a step that failed may be kept.
        let make =
            || self.make(position, rounds, segment).and_then(|column| check_awaited().map(|()| column));
        let column = place.get_or_init(make).as_ref().map(Option::as_ref);
        Some(column.map_err(|error| dolmen_segment::Error::Overlay(Arc::new(error.clone()))))
    }

    fn names(&self) -> &[Arc<str>] {
        &self.plan.virtual_columns.declared
    }
}

impl View {
    fn make(&self, position: usize, rounds: bool, segment: &Segment) -> Result<Option<Column>, Error> {
        let recipe = &self.plan.virtual_columns.recipes[position];
        let inputs = || Inputs::new(recipe.columns(), segment, self.wanted(position, segment)?, &self.budget);
        let mut memory = self.budget.reservation();
        let column = match recipe {
            Recipe::Fallback(names) => {
                let mut present = names.iter().filter_map(|name| segment.column(name).transpose());
                return Ok(present.next().transpose()?.cloned());
            }
            Recipe::Listed { values, is_allowed, .. } => {
                let keeps = |text: Option<&str>| values.contains(&text.map(String::from)) == *is_allowed;
                strings::keeping(inputs()?, keeps, &mut memory)?
            }
            Recipe::Expression(expression, asked) => {
                let widen =
                    |kind| if kind == ColumnType::Float && !rounds { ColumnType::Double } else { kind };
                let (inputs, asked) = (inputs()?, asked.map(widen));
                match (column_type(expression, asked, inputs.kinds()), inputs.kinds()) {
                    (kind, [stored]) if expression.is_column() && stored.is_none_or(|it| it == kind) => {
                        return Ok(segment.column(&expression.columns()[0])?.cloned());
                    }
                    (ColumnType::String, _) => strings::of(expression, inputs, &mut memory)?,
                    (kind, _) => return numbers::of(expression, kind, inputs, memory).map(Some),
                }
            }
        };
        self.memory.lock().push(memory);
        Ok(Some(Column::String(column.into())))
    }

    fn wanted(&self, position: usize, segment: &Segment) -> Result<Arc<Wanted>, Error> {
        let is_after = !self.plan.virtual_columns.filtered_on.contains(&position);
        let find = || {
            Wanted::new(&self.plan, is_after, segment, (&self.intervals, &self.rows), &self.budget)
                .map(Arc::new)
        };
        self.wanted[usize::from(is_after)].get_or_init(find).clone()
    }
}

/// As in Druid, an expression that gives numbers keeps its own type unless it is asked for floats,
/// and `outputType` only turns other values into numbers.
fn column_type(
    expression: &Expression,
    asked: Option<ColumnType>,
    inputs: &[Option<ColumnType>],
) -> ColumnType {
    let typed = expression.typed(inputs);
    match (typed.kind.filter(|_| !typed.is_array), asked) {
        (_, Some(ColumnType::Float)) => ColumnType::Float,
        (_, None) if expression.is_column() => inputs[0].unwrap_or(ColumnType::String),
        (Some(kind @ (ColumnType::Long | ColumnType::Double)), _) => kind,
        _ => asked.unwrap_or(ColumnType::String),
    }
}
