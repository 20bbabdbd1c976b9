//! Post-aggregators.

use std::cell::RefCell;

use dolmen_model::json::{Fields, Json};
use dolmen_model::{ColumnType, Fold, Invalid, number};
use dolmen_segment::sketch::StateKind;

use super::sketch_post;
use crate::expr::Type;
use crate::parse::Query;
use crate::parse::filter::FilterReader;
use crate::parse::names::Names;
use crate::plan::{Aggregator, Combination, Formula, Operator, Output, PostAggregator};

const TYPES: [&str; 10] = [
    "arithmetic",
    "fieldAccess",
    "finalizingFieldAccess",
    "constant",
    "expression",
    "{long,double}{Greatest,Least}",
    "hyperUniqueCardinality",
    "HLLSketch{Estimate,EstimateWithBounds,Union,ToString}",
    "thetaSketch{Estimate,SetOp,Constant,ToString}",
    "quantilesDoublesSketchTo{Quantile,Quantiles,Rank,CDF,Histogram,String}",
];

/// What a post-aggregator may refer to.
pub struct Scope<'s> {
    names: &'s Names,
    filters: &'s FilterReader,
    aggregators: &'s [Aggregator],
    /// The kind of sketch that each earlier post-aggregator gives.
    families: &'s [Option<StateKind>],
}

/// Reads a query's post-aggregators, and adds them to `names`.
pub(in crate::parse) fn read_post_aggregators(
    query: &Query<'_, '_>,
    aggregators: &[Aggregator],
    names: &mut Names,
) -> Result<Vec<PostAggregator>, Invalid> {
    let (items, families) =
        (query.fields.list("postAggregations", |item| Ok(item.clone()))?, RefCell::new(Vec::new()));
    let read = |json: &Json<'_>, names: &Names| {
        let post =
            Scope { names, filters: &query.filters, aggregators, families: &families.borrow() }.post(json)?;
        families.borrow_mut().push(post.family);
        Ok(post)
    };
    names.declare(&items, Output::Post, read, |it| &it.name)
}

impl Scope<'_> {
    fn post(&self, json: &Json<'_>) -> Result<PostAggregator, Invalid> {
        json.object(|fields| {
            let formula = self.formula(fields)?;
            let ordering =
                fields.optional("ordering", |it| it.choice("ordering", &[("numericFirst", ())]))?;
            let name = fields.required("name")?.text()?.into();
            Ok(PostAggregator {
                name,
                family: self.family(&formula),
                formula,
                numeric_first: ordering.is_some(),
            })
        })
    }

    pub fn operand(&self, json: &Json<'_>) -> Result<Formula, Invalid> {
        json.object(|fields| self.formula(fields))
    }

    /// The kind of sketch that a formula gives, if it gives one.
    pub fn family(&self, formula: &Formula) -> Option<StateKind> {
        let sketching = |index: usize| self.aggregators[index].sketching();
        match formula {
            &Formula::Field(Output::Aggregator(index)) => sketching(index).map(|it| it.empty.kind()),
            &Formula::Finalized(Output::Aggregator(index)) => {
                sketching(index).filter(|it| !it.should_finalize).map(|it| it.empty.kind())
            }
            &Formula::Field(Output::Post(index)) => self.families[index],
            Formula::Sketch(sketch) | Formula::Combine(Combination::Union { empty: sketch, .. }, _) => {
                Some(sketch.kind())
            }
            Formula::Combine(..) => Some(StateKind::Theta),
            _ => None,
        }
    }

    fn formula(&self, fields: &Fields<'_>) -> Result<Formula, Invalid> {
        let kind = fields.required("type")?;
        let field = || self.names.find(&fields.required("fieldName")?);
        let operands = |least: usize, too_few: &str| {
            let list = fields.required("fields")?;
            let operands = list.list(|operand| self.operand(operand))?;
            if operands.len() < least { Err(list.error(too_few)) } else { Ok(operands) }
        };
        let extreme =
            |kind, fold| Ok(Formula::Extreme(kind, fold, operands(1, "there must be at least one field")?));
        match kind.text()? {
            "fieldAccess" => field().map(Formula::Field),
            "finalizingFieldAccess" | "hyperUniqueCardinality" => field().map(|output| match output {
                Output::Aggregator(_) => Formula::Finalized(output),
                _ => Formula::Field(output),
            }),
            "constant" => {
                let json = fields.required("value")?;
                json.scalar_text()?
                    .parse()
                    .map_or_else(|_| read_number(&json).map(Formula::Double), |long| Ok(Formula::Long(long)))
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
                let operator = fields.required("fn")?.choice("operator", &operators)?;
                Ok(Formula::Arithmetic(operator, operands(2, "arithmetic needs at least two fields")?))
            }
            "longLeast" => extreme(ColumnType::Long, Fold::Min),
            "longGreatest" => extreme(ColumnType::Long, Fold::Max),
            "doubleLeast" => extreme(ColumnType::Double, Fold::Min),
            "doubleGreatest" => extreme(ColumnType::Double, Fold::Max),
            "expression" => {
                let source = fields.required("expression")?;
                let expression = self.filters.expression(&source)?;
                let columns = expression
                    .columns()
                    .iter()
                    .map(|name| self.names.find_in(&source, name).map(Formula::Field));
                let columns = columns.collect::<Result<_, _>>()?;
                Ok(Formula::Expression(
                    expression,
                    fields.optional("outputType", |it| it.parse(read_type))?,
                    columns,
                ))
            }
            other => sketch_post::read(other, fields, self)?
                .ok_or_else(|| kind.unsupported("post-aggregator type", &TYPES)),
        }
    }
}

pub fn read_number(json: &Json<'_>) -> Result<f64, Invalid> {
    number::parse_double(&json.scalar_text()?).ok_or_else(|| json.expected("a number"))
}

fn read_type(name: &str) -> Result<Type, Invalid> {
    match name.eq_ignore_ascii_case("FLOAT") {
        true => Ok(Type { kind: Some(ColumnType::Float), is_array: false, is_mixed: false }),
        false => Type::named(name),
    }
}
