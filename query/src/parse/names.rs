//! The names of the columns of a grouped result.

use dolmen_model::json::Json;
use dolmen_model::text::quote;
use dolmen_model::{Invalid, TIME_COLUMN};
use foldhash::HashMap;

use crate::plan::Output;

pub const COLUMNS_MAX: usize = 2000;

/// The names of a result's columns so far.
#[derive(Default)]
pub struct Names(HashMap<String, Output>);

impl Names {
    /// Reads a list of columns, giving the one at each position the name and `output` that it has.
    pub fn declare<T>(
        &mut self,
        items: &[Json<'_>],
        output: fn(usize) -> Output,
        read: impl Fn(&Json<'_>, &Self) -> Result<T, Invalid>,
        name_of: fn(&T) -> &String,
    ) -> Result<Vec<T>, Invalid> {
        let mut columns = Vec::new();
        for item in items {
            let column = read(item, self)?;
            let name = name_of(&column);
            if self.0.insert(name.clone(), output(columns.len())).is_some() {
                return Err(item.error(format_args!("the output name {} is used twice", quote(name))));
            }
            if self.0.len() > COLUMNS_MAX {
                return Err(item.error(format_args!("a result may have {COLUMNS_MAX} columns at most")));
            }
            columns.push(column);
        }
        Ok(columns)
    }

    pub fn find(&self, name: &Json<'_>) -> Result<Output, Invalid> {
        self.find_in(name, name.text()?)
    }

    /// Finds a name that is a part of `field`.
    pub fn find_in(&self, field: &Json<'_>, text: &str) -> Result<Output, Invalid> {
        self.0.get(text).copied().or((text == TIME_COLUMN).then_some(Output::Time)).ok_or_else(|| {
            field.error(format_args!(
                "{} is not a dimension, an aggregator or an earlier post-aggregator of this query",
                quote(text)
            ))
        })
    }
}
