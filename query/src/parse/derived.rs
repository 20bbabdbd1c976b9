//! Virtual columns, and the other expressions of a query.

use std::cell::RefCell;
use std::sync::Arc;

use dolmen_model::json::{Fields, Json};
use dolmen_model::text::quote;
use dolmen_model::{ColumnType, Invalid, TIME_COLUMN, invalid};
use foldhash::HashMap;

use super::filter::{FilterReader, read_type};
use crate::derived::{Recipe, VirtualColumns};
use crate::expr::{Budget, Expression};
use crate::filter::Filter;
use crate::fingerprint;

/// Declared and hidden ones together.
const COLUMNS_MAX: usize = 4096;
/// The longest chain of columns that read one another. Computing one recurs through the chain.
const CHAIN_MAX: usize = 16;
/// Starts the names of hidden columns, and no other.
const HIDDEN: char = '\0';

/// An expression's text, its `outputType`, and whether only its truth counts.
type Hidden = (String, Option<ColumnType>, bool);

/// The virtual columns of a query so far.
#[derive(Default)]
pub struct Registry {
    columns: RefCell<VirtualColumns>,
    /// The name of each hidden column.
    hidden: RefCell<HashMap<Hidden, String>>,
    /// What is left for folding constants.
    budget: RefCell<Budget>,
}

impl FilterReader {
    /// Compiles an expression, whose columns the caller will find.
    pub fn expression(&self, source: &Json<'_>) -> Result<Expression, Invalid> {
        source.parse(|source| Expression::compile(source, self, &self.registry.budget))
    }

    /// The name of a hidden virtual column that holds an expression. `kind` is its `outputType`.
    pub fn derived(&self, source: &Json<'_>, kind: Option<ColumnType>) -> Result<String, Invalid> {
        self.hidden(source, kind, false)
    }

    /// The name of a hidden column that is 1, 0 or null where an expression is true, false or unknown.
    pub fn truth(&self, source: &Json<'_>) -> Result<String, Invalid> {
        self.hidden(source, None, true)
    }

    fn hidden(&self, source: &Json<'_>, kind: Option<ColumnType>, is_truth: bool) -> Result<String, Invalid> {
        let (key, mut known) =
            ((source.text()?.to_owned(), kind, is_truth), self.registry.hidden.borrow_mut());
        if let Some(name) = known.get(&key) {
            return Ok(name.clone());
        }
        let (name, expression) = (format!("{HIDDEN}{}", known.len()), self.expression(source)?);
        let expression = if is_truth { expression.into_truth() } else { expression };
        self.registry.add(&name, Recipe::Expression(expression.into(), kind), source)?;
        known.insert(key, name.clone());
        Ok(name)
    }

    /// Reads a query's `virtualColumns`.
    pub fn declare_virtual_columns(&self, query: &Fields<'_>) -> Result<(), Invalid> {
        let Some(list) = query.get("virtualColumns") else { return Ok(()) };
        for json in list.items()? {
            json.object(|fields| {
                let (recipe, name) = (self.read_recipe(fields)?, fields.required("name")?);
                let text = name.text()?;
                if text.is_empty() || text == TIME_COLUMN || text.starts_with(HIDDEN) {
                    return Err(name.error(format_args!("a virtual column cannot be named {}", quote(text))));
                }
                self.registry.add(text, recipe, &name)?;
                let mut columns = self.registry.columns.borrow_mut();
                columns.declared.push(Arc::from(text));
                columns
                    .digests
                    .insert(text.into(), self.named_lookups().mix_into(fingerprint::digest(json.value())));
                Ok(())
            })?;
        }
        check_chains(&self.registry.columns.borrow()).map_err(|cause| list.error(cause))
    }

    fn read_recipe(&self, fields: &Fields<'_>) -> Result<Recipe, Invalid> {
        let kind = fields.required("type")?;
        Ok(match kind.text()? {
            "expression" => Recipe::Expression(
                self.expression(&fields.required("expression")?)?.into(),
                fields.optional("outputType", read_type)?,
            ),
            "mv-filtered" => {
                let read =
                    |value: &Json<'_>| (!value.value().is_null()).then(|| value.scalar_text()).transpose();
                Recipe::Listed {
                    column: read_column(&fields.required("delegate")?)?,
                    values: fields.required("values")?.list(read)?.into_iter().collect(),
                    is_allowed: fields.optional("isAllowList", Json::boolean)?.unwrap_or(true),
                }
            }
            "fallback" => match fields.required("columns")? {
                list if list.items()?.is_empty() => {
                    return Err(list.error("there must be at least one column"));
                }
                list => Recipe::Fallback(list.list(read_column)?),
            },
            _ => {
                return Err(
                    kind.unsupported("virtual column type", &["expression", "mv-filtered", "fallback"])
                );
            }
        })
    }

    /// Takes all the virtual columns, once the whole query has been read. One around it starts afresh.
    pub fn virtual_columns(&self, filter: &Filter<String>) -> VirtualColumns {
        self.registry.hidden.take();
        let mut columns = self.registry.columns.take();
        let mut names = filter.columns();
        while let Some(name) = names.pop() {
            if let Some(&position) = columns.positions.get(name)
                && columns.filtered_on.insert(position)
            {
                names.extend(columns.recipes[position].columns());
            }
        }
        columns
    }
}

impl Registry {
    fn add(&self, name: &str, recipe: Recipe, place: &Json<'_>) -> Result<(), Invalid> {
        let VirtualColumns { recipes, positions, .. } = &mut *self.columns.borrow_mut();
        if recipes.len() == COLUMNS_MAX {
            return Err(place.error(format_args!(
                "a query may have {COLUMNS_MAX} virtual columns and expressions on rows at most"
            )));
        }
        if let Some(name) = recipe.columns().iter().find(|name| name.starts_with(HIDDEN)) {
            return Err(place.error(format_args!("{} is not the name of a column", quote(name))));
        }
        if positions.insert(name.into(), recipes.len()).is_some() {
            return Err(place.error(format_args!("the virtual column {} is declared twice", quote(name))));
        }
        recipes.push(recipe);
        Ok(())
    }
}

/// Reads a dimension spec that only names a column. As in Druid, its name and type have no effect.
fn read_column(json: &Json<'_>) -> Result<String, Invalid> {
    if let Some(name) = json.value().as_str() {
        return Ok(name.into());
    }
    json.object(|fields| {
        fields
            .optional("type", |kind| kind.choice("dimension type in a virtual column", &[("default", ())]))?;
        fields.refuse(&["extractionFn"])?;
        Ok(fields.required("dimension")?.text()?.into())
    })
}

/// Refuses cycles, and chains that are too long.
fn check_chains(columns: &VirtualColumns) -> Result<(), Invalid> {
    /// The length of the longest chain from a column. `path` leads to it.
    fn measure(
        columns: &VirtualColumns,
        position: usize,
        path: &mut Vec<usize>,
        lengths: &mut [usize],
    ) -> Result<usize, Invalid> {
        if path.contains(&position) {
            let name = quote(&columns.declared[position]);
            return Err(invalid!(
                "the virtual column {name} reads itself; a stored column of its name is hidden"
            ));
        }
        if path.len() + lengths[position].max(1) > CHAIN_MAX {
            return Err(invalid!(
                "a chain of virtual columns that read one another may be {CHAIN_MAX} long at most"
            ));
        }
        if lengths[position] == 0 {
            path.push(position);
            let mut longest = 0;
            for name in columns.recipes[position].columns() {
                if let Some(&input) = columns.positions.get(name) {
                    longest = longest.max(measure(columns, input, path, lengths)?);
                }
            }
            path.pop();
            lengths[position] = longest + 1;
        }
        Ok(lengths[position])
    }
    let mut lengths = vec![0; columns.recipes.len()];
    (0..lengths.len())
        .try_for_each(|position| measure(columns, position, &mut Vec::new(), &mut lengths).map(drop))
}
