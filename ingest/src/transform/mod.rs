//! Druid's `transformSpec`: fields that are computed from a record, and a filter on the result.
//!
//! The transforms read the record as it came, so their order does not matter. The filter, the
//! dimensions and the metrics read it with the results laid over its fields.

mod values;

use std::collections::HashSet;
use std::mem;

use dolmen_model::json::Fields;
use dolmen_model::text::quote;
use dolmen_model::{Invalid, TIME_COLUMN, Timestamp};
use dolmen_query::expr::{self, Compiler, Evaluator, Expr, Row, RowFilter, Slot};

pub use self::values::{Boolean, from_field};
use crate::format::{COLUMNS_MAX, Key, Keys, NAME_BYTES_MAX, Record};
use crate::timestamp::EVENT_TIMES;

/// A compiled `transformSpec`.
#[derive(Debug)]
pub struct TransformSpec {
    /// The field of each slot.
    names: Vec<String>,
    /// Each with the slot that it sets.
    transforms: Vec<(Slot, Expr)>,
    filter: Option<RowFilter>,
}

impl TransformSpec {
    /// Reads a spec, unless it asks for nothing.
    pub fn from_fields(fields: &Fields<'_>) -> Result<Option<Self>, Invalid> {
        let (compiler, mut names) = (Compiler::default(), HashSet::new());
        let transforms = fields.list("transforms", |transform| {
            transform.object(|fields| {
                fields.required("type")?.choice("transform type", &[("expression", ())])?;
                let name = fields.required("name")?;
                if !(1..=NAME_BYTES_MAX).contains(&name.text()?.len()) {
                    return Err(name.expected(format_args!("a name of 1 to {NAME_BYTES_MAX} bytes")));
                }
                if !names.insert(name.text()?) {
                    return Err(name.error(format_args!("{} names two transforms", quote(name.text()?))));
                }
                let expr = fields.required("expression")?.parse(|source| compiler.compile(source))?;
                Ok((compiler.slot(name.text()?), expr))
            })
        })?;
        let filter = fields.optional("filter", |filter| compiler.filter(filter))?;
        let names = compiler.names();
        if names.len() > COLUMNS_MAX {
            return Err(fields.error(format_args!("it may read and set {COLUMNS_MAX} fields at most")));
        }
        Ok((!transforms.is_empty() || filter.is_some()).then_some(Self { names, transforms, filter }))
    }
}

/// Applies a spec to the records of one row builder.
pub struct Transformer<'s> {
    spec: &'s TransformSpec,
    /// What each slot stands for.
    bindings: Vec<Binding>,
    /// The spellings of one row's computed numbers.
    numbers: String,
    /// Empty, and kept for its memory.
    record: Record<'static>,
}

struct Binding {
    /// The time has none.
    key: Option<Key>,
    /// Whether a dimension or a metric names the field.
    is_declared: bool,
    /// The position of the transform that sets it.
    transform: Option<usize>,
}

/// A record that the filter has kept.
pub struct Transformed<'r, 'a> {
    pub record: &'r Record<'a>,
    pub time: Timestamp,
    /// The size of the computed values, which the record's own size does not bound.
    pub computed_bytes: usize,
}

impl<'s> Transformer<'s> {
    /// Adds the fields that the spec names to `keys`, which has those of the declared columns.
    pub fn new(spec: &'s TransformSpec, keys: &mut Keys) -> Self {
        let declared = keys.count();
        let bind = |name: &String| {
            let key = (name != TIME_COLUMN).then(|| keys.want(name));
            Binding { key, is_declared: key.is_some_and(|key| key < declared), transform: None }
        };
        let mut bindings: Vec<_> = spec.names.iter().map(bind).collect();
        for (position, (slot, _)) in spec.transforms.iter().enumerate() {
            bindings[*slot].transform = Some(position);
        }
        Self { spec, bindings, numbers: String::new(), record: Record::default() }
    }

    /// Gives the transformed record to `take`, unless the filter leaves it out. An error says why the
    /// record is bad.
    pub fn apply<T>(
        &mut self,
        record: &Record<'_>,
        time: Timestamp,
        take: impl FnOnce(Transformed<'_, '_>) -> T,
    ) -> Result<Option<T>, String> {
        let (spec, bindings, mut evaluator) = (self.spec, &self.bindings[..], Evaluator::default());
        let input = View { bindings, record, time, results: &[] };
        let (mut results, mut time) = (Vec::with_capacity(spec.transforms.len()), time);
        for (slot, expr) in &spec.transforms {
            let blame = |cause| format!("the transform {} failed: {cause}", quote(&spec.names[*slot]));
            let result = evaluator.evaluate(expr, &input).map_err(|cause| blame(cause.0))?;
            if bindings[*slot].key.is_none() {
                time = as_time(&result).map_err(blame)?;
            }
            results.push(result);
        }
        if let Some(filter) = &spec.filter {
            let output = View { bindings, record, time, results: &results };
            if !evaluator.keeps(filter, &output).map_err(|cause| format!("the filter failed: {cause}"))? {
                return Ok(None);
            }
        }
        if results.is_empty() {
            return Ok(Some(take(Transformed { record, time, computed_bytes: 0 })));
        }

        let mut laid_over = mem::take(&mut self.record).recycle();
        for (key, value) in record.fields() {
            laid_over.set(*key, values::borrow(value));
        }
        let fields = values::to_fields(&results, &mut self.numbers);
        for ((slot, _), value) in spec.transforms.iter().zip(fields) {
            // As in Druid, columns are discovered from the input alone, so a transform adds none.
            let Binding { key: Some(key), is_declared, .. } = bindings[*slot] else { continue };
            if is_declared || record.has(key) {
                laid_over.set(key, value);
            }
        }
        let computed_bytes = results.iter().map(expr::Value::heap_bytes).sum();
        let taken = take(Transformed { record: &laid_over, time, computed_bytes });
        self.record = laid_over.recycle();
        Ok(Some(taken))
    }
}

fn as_time(value: &expr::Value<'_>) -> Result<Timestamp, String> {
    let is_nan = matches!(value, expr::Value::Double(double) if double.is_nan());
    match value.to_long().filter(|_| !is_nan) {
        Some(time) if EVENT_TIMES.contains(&time) => Ok(time),
        Some(_) => Err(format!("{value}, read as epoch milliseconds, is outside the years 1 to 9999")),
        None => Err(format!("{value} is not a number of milliseconds")),
    }
}

/// A record as expressions read it.
struct View<'a> {
    bindings: &'a [Binding],
    record: &'a Record<'a>,
    time: Timestamp,
    /// Those of the transforms, if they are to hide the record's fields.
    results: &'a [expr::Value<'a>],
}

impl<'a> View<'a> {
    fn read(&self, slot: Slot, boolean: values::Boolean) -> expr::Value<'a> {
        let Binding { key: Some(key), transform, .. } = self.bindings[slot] else { return self.time.into() };
        match transform.and_then(|position| self.results.get(position)) {
            Some(result) => result.borrowed(),
            None => values::from_field(self.record.get(key), boolean),
        }
    }
}

impl<'a> Row<'a> for View<'a> {
    fn value(&self, slot: Slot) -> expr::Value<'a> {
        self.read(slot, values::Boolean::Number)
    }

    fn tested_value(&self, slot: Slot) -> expr::Value<'a> {
        self.read(slot, values::Boolean::Word)
    }
}
