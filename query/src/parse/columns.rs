//! The columns of a grouped result: dimensions, aggregators and post-aggregators.

use dolmen_model::json::{Fields, Json};
use dolmen_model::text::quote;
use dolmen_model::{ColumnType, Fold, Invalid, TIME_COLUMN};
use foldhash::HashMap;

use super::filter::{FilterReader, read_type};
use crate::filter::Filter;
use crate::plan::{Aggregator, Dimension, Formula, Measure, Operator, Output, PostAggregator};

const COLUMNS_MAX: usize = 2000;
const AGGREGATORS: [&str; 11] = [
    "count",
    "longSum",
    "longMin",
    "longMax",
    "doubleSum",
    "doubleMin",
    "doubleMax",
    "floatSum",
    "floatMin",
    "floatMax",
    "filtered",
];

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
        let text = name.text()?;
        self.0.get(text).copied().or((text == TIME_COLUMN).then_some(Output::Time)).ok_or_else(|| {
            name.error(format_args!(
                "{} is not a dimension, an aggregator or an earlier post-aggregator of this query",
                quote(text)
            ))
        })
    }
}

pub fn read_dimension(json: &Json<'_>) -> Result<Dimension, Invalid> {
    if let Some(column) = json.value().as_str() {
        return Ok(Dimension { name: column.into(), column: column.into(), kind: ColumnType::String });
    }
    json.object(|fields| {
        fields.optional("type", |kind| kind.choice("dimension type", &[("default", ())]))?;
        fields.refuse(&["extractionFn"])?;
        let column = fields.required("dimension")?.text()?;
        Ok(Dimension {
            name: fields.optional("outputName", Json::text)?.unwrap_or(column).into(),
            column: column.into(),
            kind: fields.optional("outputType", read_type)?.unwrap_or(ColumnType::String),
        })
    })
}

pub fn read_aggregator(json: &Json<'_>, filters: &FilterReader) -> Result<Aggregator, Invalid> {
    read_named_aggregator(json, filters, None)
}

/// The name of a filtered aggregator, if it has one, replaces that of the one inside.
fn read_named_aggregator<'a>(
    json: &Json<'a>,
    filters: &FilterReader,
    outer_name: Option<&'a str>,
) -> Result<Aggregator, Invalid> {
    json.object(|fields| {
        let kind = fields.required("type")?;
        let own_name = fields.optional("name", Json::text)?;
        let name = outer_name.or(own_name);
        let measure = match (kind.text()?, Fold::of_aggregator(kind.text()?)) {
            ("filtered", _) => {
                let filter = filters.on_columns(&fields.required("filter")?)?;
                let inner = read_named_aggregator(
                    &fields.required("aggregator")?,
                    filters,
                    name.filter(|name| !name.is_empty()),
                )?;
                return Ok(Aggregator {
                    filter: Some(Filter::And([filter].into_iter().chain(inner.filter).collect())),
                    ..inner
                });
            }
            ("count", _) => None,
            (_, Some((kind, fold))) => {
                fields.refuse(&["expression"])?;
                Some(Measure { column: fields.required("fieldName")?.text()?.into(), kind, fold })
            }
            _ => return Err(kind.unsupported("aggregator type", &AGGREGATORS)),
        };
        let name = name.map_or_else(|| fields.required("name")?.text(), Ok)?;
        Ok(Aggregator { name: name.into(), measure, filter: None })
    })
}

pub fn read_post_aggregator(json: &Json<'_>, names: &Names) -> Result<PostAggregator, Invalid> {
    json.object(|fields| {
        let formula = read_formula(fields, names)?;
        let numeric_first =
            fields.optional("ordering", |it| it.choice("ordering", &[("numericFirst", ())]))?.is_some();
        Ok(PostAggregator { name: fields.required("name")?.text()?.into(), formula, numeric_first })
    })
}

fn read_formula(fields: &Fields<'_>, names: &Names) -> Result<Formula, Invalid> {
    let kind = fields.required("type")?;
    match kind.text()? {
        "fieldAccess" | "finalizingFieldAccess" => {
            names.find(&fields.required("fieldName")?).map(Formula::Field)
        }
        "constant" => {
            let json = fields.required("value")?;
            let text = json.scalar_text()?;
            let long = text.parse().ok().map(Formula::Long);
            long.or_else(|| dolmen_model::number::parse_double(&text).map(Formula::Double))
                .ok_or_else(|| json.expected("a number"))
        }
        "arithmetic" => {
            let operators = [
                ("+", Operator::Add),
                ("-", Operator::Subtract),
                ("*", Operator::Multiply),
                ("/", Operator::Divide),
                ("quotient", Operator::Quotient),
                ("pow", Operator::Power),
            ];
            let (operator, list) =
                (fields.required("fn")?.choice("operator", &operators)?, fields.required("fields")?);
            match list.list(|operand| operand.object(|operand| read_formula(operand, names)))? {
                operands if operands.len() < 2 => Err(list.error("arithmetic needs at least two fields")),
                operands => Ok(Formula::Arithmetic(operator, operands)),
            }
        }
        _ => Err(kind.unsupported(
            "post-aggregator type",
            &["arithmetic", "fieldAccess", "finalizingFieldAccess", "constant"],
        )),
    }
}
