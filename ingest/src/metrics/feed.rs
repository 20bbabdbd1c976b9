//! Works out a metric that has a formula, a record at a time.

use dolmen_model::text::quote;
use dolmen_model::{ColumnType, TIME_COLUMN, Timestamp, number};
use dolmen_query::expr::{self, Evaluator, Row, Slot};
use dolmen_segment::RowBuffer;
use dolmen_segment::sketch::{Hash, Scalar, StateKind, StateType, Timed};

use super::{Formula, Hashing, Make, Metric, values};
use crate::format::{Key, Keys, Record, Value};
use crate::rows::metric_number;
use crate::transform::{Boolean, from_field};

/// Fills one column of a buffer.
pub struct Feed<'s> {
    metric: &'s Metric,
    formula: &'s Formula,
    column: usize,
    /// The field of each slot. The time has none.
    keys: Vec<Option<Key>>,
    /// Whether a field is read that may be the time, which must then be spelt as fields are.
    spells_time: bool,
}

impl<'s> Feed<'s> {
    /// Adds the metric's fields to `keys` and its column to `buffer`, if it has a formula.
    pub fn new(metric: &'s Metric, keys: &mut Keys, buffer: &mut RowBuffer) -> Option<Self> {
        let formula = metric.formula.as_deref()?;
        let column = match formula.state {
            Some(state) => buffer.add_states(&metric.name, state, metric.fold),
            None => buffer.add_field(metric.field()),
        };
        let keys: Vec<_> =
            formula.names.iter().map(|name| (name != TIME_COLUMN).then(|| keys.want(name))).collect();
        let spells_time = match formula.make {
            Make::Timed { value, .. } => keys[value].is_none(),
            _ => keys.contains(&None),
        };
        Some(Self { metric, formula, column, keys, spells_time })
    }

    /// Sets the column in the open row, and returns how many bytes that took. An error leaves it null.
    pub fn store(
        &self,
        record: &Record<'_>,
        time: Timestamp,
        buffer: &mut RowBuffer,
    ) -> Result<usize, String> {
        let spelling = if self.spells_time { time.to_string() } else { String::new() };
        let view = View { keys: &self.keys, record, time, time_field: &Value::Number(&spelling) };
        self.store_view(&view, buffer)
            .map_err(|cause| format!("the metric {} {cause}", quote(&self.metric.name)))
    }

    fn store_view(&self, view: &View<'_>, buffer: &mut RowBuffer) -> Result<usize, String> {
        let (mut evaluator, kind, mut is_kept) = (Evaluator::default(), self.metric.kind, true);
        for filter in &self.formula.filters {
            is_kept = is_kept && evaluator.keeps(filter, view).map_err(|cause| format!("failed: {cause}"))?;
        }
        let number = match (&self.formula.make, self.formula.state) {
            (Make::Count, _) => Scalar::Long(is_kept.into()),
            _ if !is_kept => Scalar::Null,
            (&Make::Number(slot), _) => self.number(view, slot, kind)?,
            (Make::Computed(expr), _) => {
                let result = evaluator.evaluate(expr, view).map_err(|cause| format!("failed: {cause}"))?;
                as_number(&result, kind)
                    .ok_or_else(|| format!("came out as {result}, which is not a number"))?
            }
            (&Make::Text(slot, bytes_max), _) => {
                let text = values::text(self.plain(view, slot)?, bytes_max);
                buffer.set_texts(self.column, [text.as_deref()]);
                return Ok(text.map_or(0, |text| text.len()));
            }
            (_, Some(of)) => {
                let state = self.state(view, of)?;
                buffer.set_state(self.column, &state);
                return Ok(state.len());
            }
            (_, None) => Scalar::Null,
        };
        match number {
            Scalar::Long(number) => buffer.set_long(self.column, number),
            Scalar::Double(number) => buffer.set_double(self.column, number),
            Scalar::Null | Scalar::Text(_) => {}
        }
        Ok(0)
    }

    fn state(&self, view: &View<'_>, of: StateType) -> Result<Vec<u8>, String> {
        let first = match &self.formula.make {
            Make::Distinct(slots, _) => slots.first().filter(|_| slots.len() == 1),
            Make::Sketch(slot) | Make::Quantiles(slot) | Make::Timed { value: slot, .. } => Some(slot),
            _ => None,
        };
        if let Some(&slot) = first
            && let Some((kind, text)) = values::stored_state(view.field(slot))
            && kind == of.kind.type_name()
        {
            return self.decode(slot, text, of);
        }
        let mut state = Vec::new();
        match &self.formula.make {
            Make::Distinct(slots, Hashing::ByRow) => {
                let extend = |row, &slot| self.plain(view, slot).map(|value| values::extend_row(row, value));
                state = of.of_hashes(&[slots.iter().try_fold(Hash::long(0), extend)?]);
            }
            Make::Distinct(slots, hashing) => {
                let mut hashes = Vec::new();
                for &slot in slots {
                    values::add_hashes(self.plain(view, slot)?, *hashing, &mut hashes);
                }
                state = of.of_hashes(&hashes);
            }
            &(Make::Sketch(slot) | Make::Quantiles(slot)) => {
                let value = self.plain(view, slot)?;
                match (value.scalar(), of.kind) {
                    _ if *value == Value::Null => {}
                    (Some(""), _) => {}
                    (Some(text), StateKind::Quantiles)
                        if let Some(number) = number::parse_double(text.trim()) =>
                    {
                        let mut sketch = of.quantiles();
                        sketch.add(number);
                        state = sketch.to_bytes();
                    }
                    (Some(text), _) => state = self.decode(slot, text, of)?,
                    (None, _) => return Err(self.misfit(slot, value, wanted(of.kind))),
                }
            }
            &Make::Timed { kind, value, time, bytes_max } => {
                let time = match self.keys[time] {
                    Some(_) => self.number(view, time, ColumnType::Long)?,
                    None => Scalar::Long(view.time),
                };
                // As in Druid's rollup, a null can be the first or last number, but not the first or last string.
                match (time, kind) {
                    (Scalar::Long(time), ColumnType::String) => {
                        if let Some(text) = values::text(self.plain(view, value)?, bytes_max) {
                            Timed { time, value: Scalar::Text(&text) }.write(&mut state);
                        }
                    }
                    (Scalar::Long(time), _) => {
                        Timed { time, value: self.number(view, value, kind)? }.write(&mut state)
                    }
                    _ => {}
                }
            }
            Make::Count | Make::Number(_) | Make::Computed(_) | Make::Text(..) => {}
        }
        Ok(state)
    }

    /// Reads a serialized state through, so that nothing is stored that a query could stumble on.
    fn decode(&self, slot: Slot, text: &str, of: StateType) -> Result<Vec<u8>, String> {
        let read = |bytes: Vec<u8>| {
            of.combine(self.metric.fold, [&bytes[..]].into_iter()).map_err(|cause| cause.to_string())
        };
        values::decode(text).and_then(read).map_err(|cause| {
            format!("{}: {cause}", self.misfit(slot, &Value::Text(text.into()), wanted(of.kind)))
        })
    }

    fn number(&self, view: &View<'_>, slot: Slot, kind: ColumnType) -> Result<Scalar<'static>, String> {
        let value = self.plain(view, slot)?;
        metric_number(value, kind)
            .ok_or_else(|| self.misfit(slot, value, &format!("a {}", kind.name().to_lowercase())))
    }

    /// A field that is not a stored state.
    fn plain<'a>(&self, view: &View<'a>, slot: Slot) -> Result<&'a Value<'a>, String> {
        match values::stored_state(view.field(slot)) {
            Some((kind, _)) => {
                Err(format!("cannot read {}, which is of type {kind}", quote(&self.formula.names[slot])))
            }
            None => Ok(view.field(slot)),
        }
    }

    fn misfit(&self, slot: Slot, value: &Value<'_>, wanted: &str) -> String {
        format!("needs {wanted}, but the column {} has {value}", quote(&self.formula.names[slot]))
    }
}

fn wanted(kind: StateKind) -> &'static str {
    match kind {
        StateKind::Unique => "a hyperUnique that Dolmen has written (Druid's own hash differently)",
        StateKind::Hll => "an HLL sketch in base64",
        StateKind::Theta => "a theta sketch in base64",
        StateKind::Quantiles => "a number, or a quantiles sketch in base64",
        StateKind::Timed(_) => "a value with its time",
    }
}

fn as_number(result: &expr::Value<'_>, kind: ColumnType) -> Option<Scalar<'static>> {
    match (result, kind) {
        (expr::Value::Null, _) => Some(Scalar::Null),
        (expr::Value::Text(text), _) => metric_number(&Value::Text(text.as_ref().into()), kind),
        (_, ColumnType::Long) => result.to_long().map(Scalar::Long),
        (&expr::Value::Long(number), _) => Some(Scalar::Double(number as f64)),
        (&expr::Value::Double(number), _) => Some(Scalar::Double(number)),
        _ => None,
    }
}

/// A record as a formula reads it.
struct View<'a> {
    keys: &'a [Option<Key>],
    record: &'a Record<'a>,
    time: Timestamp,
    time_field: &'a Value<'a>,
}

impl<'a> View<'a> {
    fn field(&self, slot: Slot) -> &'a Value<'a> {
        self.keys[slot].map_or(self.time_field, |key| self.record.get(key))
    }

    fn read(&self, slot: Slot, boolean: Boolean) -> expr::Value<'a> {
        self.keys[slot].map_or(self.time.into(), |key| from_field(self.record.get(key), boolean))
    }
}

impl<'a> Row<'a> for View<'a> {
    fn value(&self, slot: Slot) -> expr::Value<'a> {
        self.read(slot, Boolean::Number)
    }

    fn tested_value(&self, slot: Slot) -> expr::Value<'a> {
        self.read(slot, Boolean::Word)
    }
}
