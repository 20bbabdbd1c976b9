//! Virtual columns as a scan shows them. As in Druid, each value is what the expression gave, even where
//! that is not of the column's type: the 0 of `nvl(price, 0)`, a double in a column of floats, or an array.

use std::slice;
use std::sync::Arc;

use dolmen_model::ColumnType;
use dolmen_segment::{Column, Lists, Pick, Texts};

use super::inputs::Inputs;
use super::wanted::Wanted;
use super::{Recipe, column_type};
use crate::expr::{Expression, Value};
use crate::json::write_value;
use crate::runtime::{Budget, Reservation, check_awaited};
use crate::vector::Vector;
use crate::{Error, Plan, Slice};

/// A virtual column of one segment.
pub struct AsComputed {
    /// The column's type, which the values need not have.
    pub kind: ColumnType,
    expression: Arc<Expression>,
    inputs: Inputs,
    /// It is applied to each value of a multi-value column and is not of strings, so even one is in a list.
    wraps: bool,
    /// The column is of strings, so a list of one value is that value.
    unwraps: bool,
}

impl AsComputed {
    /// Those of the virtual columns that the scan shows whose values may differ from the column's, by name.
    pub fn all(
        plan: &Plan,
        shown: Option<&[Arc<str>]>,
        slice: &Slice,
        budget: &Budget,
    ) -> Result<Vec<(Arc<str>, Self)>, Error> {
        let (columns, segment) = (&plan.virtual_columns, &slice.segment);
        let (mut all, mut wanted) = (Vec::new(), None);
        for name in shown.unwrap_or(&columns.declared) {
            let recipe = columns.positions.get(&**name).map(|&position| &columns.recipes[position]);
            let Some(Recipe::Expression(expression, asked)) = recipe else { continue };
            let (mut kinds, mut is_mapped) = (Vec::new(), false);
            for (slot, input) in expression.columns().iter().enumerate() {
                kinds.push(segment.column(input)?.map(|column| match column {
                    Column::Number(numbers) => numbers.kind(),
                    Column::String(strings) => {
                        is_mapped |= strings.is_multi_value() && expression.maps(slot);
                        ColumnType::String
                    }
                }));
            }
            let (typed, kind) = (expression.typed(&kinds), column_type(expression, *asked, &kinds));
            let own = if expression.is_column() { kinds[0] } else { typed.kind };
            let wraps = is_mapped && (own, kind) != (Some(ColumnType::String), ColumnType::String);
            if !(typed.is_mixed || typed.is_array || wraps || own.is_some_and(|own| own != kind)) {
                continue;
            }
            let wanted = match &mut wanted {
                Some(wanted) => wanted,
                none => none.insert(Arc::new(Wanted::new(
                    plan,
                    true,
                    segment,
                    (&slice.intervals, &(0..usize::MAX)),
                    budget,
                )?)),
            };
            let inputs = Inputs::new(expression.columns(), segment, wanted.clone(), budget)?;
            let unwraps = !wraps && *asked == Some(ColumnType::String);
            all.push((name.clone(), Self { kind, expression: expression.clone(), inputs, wraps, unwraps }));
        }
        Ok(all)
    }

    /// The JSON of each picked row.
    pub fn read(&self, block: usize, pick: Pick<'_>, memory: &mut Reservation) -> Result<Vector, Error> {
        let (mut texts, mut lists, before) = (Texts::default(), Lists::default(), memory.bytes());
        let (loaded, mut json) = (self.inputs.load(block)?, Vec::new());
        for row in pick.iter() {
            check_awaited()?;
            let value =
                loaded.value(&self.expression, row).map_err(|_| loaded.error(&self.expression, row))?;
            json.clear();
            match (&value, value.items()) {
                (Value::Array(_), [only]) if self.unwraps => write_value(&mut json, only),
                (Value::Array(_), _) => write_value(&mut json, &value),
                _ if self.wraps => write_value(&mut json, &Value::Array(slice::from_ref(&value).into())),
                _ => write_value(&mut json, &value),
            }
            memory.cover(before + 2 * (texts.heap_bytes() + json.len()))?;
            texts.push(&String::from_utf8_lossy(&json));
            lists.push([texts.len() as u32]);
        }
        Ok(Vector::Text { texts, lists })
    }
}
