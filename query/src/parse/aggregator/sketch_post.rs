//! The post-aggregators that combine and read sketches.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use dolmen_model::json::{Fields, Json};
use dolmen_model::{Invalid, invalid};
use dolmen_segment::sketch::{StateKind, Theta};

use super::post::{Scope, read_number};
use super::sketch::{read_deviations, read_hll, read_register_bits, read_theta};
use crate::plan::{Bins, Combination, Formula, Reading};
use crate::sketch::Sketch;

/// Of the fractions, split points or bins of one post-aggregator.
const POINTS_MAX: usize = 10_000;

/// `None` if `kind` is not the type of one.
pub fn read(kind: &str, fields: &Fields<'_>, scope: &Scope<'_>) -> Result<Option<Formula>, Invalid> {
    let sketch = |json: &Json<'_>, family: StateKind| match scope.operand(json)? {
        formula if scope.family(&formula) == Some(family) => Ok(formula),
        _ => Err(json.error(format_args!(
            "this must give a sketch of the type {}, as a fieldAccess to such an aggregator does",
            family.type_name()
        ))),
    };
    let combine = |combination, family, least: usize| {
        let list = fields.required("fields")?;
        match list.list(|field| sketch(field, family))? {
            operands if operands.len() < least => {
                Err(list.error(format_args!("there must be {least} or more")))
            }
            operands => Ok(Some(Formula::Combine(combination, operands))),
        }
    };
    let (family, reading) = match kind {
        "HLLSketchUnion" => {
            let union =
                Combination::Union { empty: read_hll(fields)?, register_bits: read_register_bits(fields)? };
            return combine(union, StateKind::Hll, 1);
        }
        "thetaSketchSetOp" => {
            let union = Combination::Union { empty: read_theta(fields)?, register_bits: 8 };
            let operations = [("UNION", None), ("INTERSECT", Some(true)), ("NOT", Some(false))];
            let combination = match fields.required("func")?.choice("set operation", &operations)? {
                None => union,
                Some(true) => Combination::Intersection,
                Some(false) => Combination::Difference,
            };
            return combine(combination, StateKind::Theta, 2);
        }
        "thetaSketchConstant" => return fields.required("value")?.parse(read_constant).map(Some),
        "HLLSketchEstimate" => (StateKind::Hll, Reading::Estimate { rounds: fields.flag("round")? }),
        "HLLSketchEstimateWithBounds" => {
            (StateKind::Hll, Reading::Bounds(fields.optional("numStdDev", read_deviations)?.unwrap_or(1)))
        }
        "HLLSketchToString" => (StateKind::Hll, Reading::Summary),
        "thetaSketchEstimate" => {
            let deviations = fields.optional("errorBoundsStdDev", read_deviations)?;
            (StateKind::Theta, deviations.map_or(Reading::Estimate { rounds: false }, Reading::NamedBounds))
        }
        "thetaSketchToString" => (StateKind::Theta, Reading::Summary),
        _ => match read_of_quantiles(kind, fields)? {
            Some(reading) => (StateKind::Quantiles, reading),
            None => return Ok(None),
        },
    };
    Ok(Some(Formula::Read(reading, sketch(&fields.required("field")?, family)?.into())))
}

fn read_constant(text: &str) -> Result<Formula, Invalid> {
    let bytes = BASE64_STANDARD.decode(text).map_err(|_| invalid!("it is not base64"))?;
    let theta = Theta::from_bytes(&bytes).map_err(|cause| invalid!("{cause}"))?;
    Ok(Formula::Sketch(Sketch::Theta(theta)))
}

fn read_of_quantiles(kind: &str, fields: &Fields<'_>) -> Result<Option<Reading>, Invalid> {
    Ok(Some(match kind.strip_prefix("quantilesDoublesSketchTo") {
        Some("Quantile") => Reading::Quantile(read_fraction(&fields.required("fraction")?)?),
        Some("Quantiles") => Reading::Quantiles(read_points(&fields.required("fractions")?, read_fraction)?),
        Some("Rank") => Reading::Rank(read_number(&fields.required("value")?)?),
        Some("CDF") => Reading::Distribution(read_splits(&fields.required("splitPoints")?)?),
        Some("Histogram") => Reading::Histogram(match (fields.get("splitPoints"), fields.get("numBins")) {
            (Some(_), Some(bins)) => return Err(bins.error("give either this or \"splitPoints\", not both")),
            (Some(splits), None) => Bins::SplitAt(read_splits(&splits)?),
            (None, Some(bins)) => Bins::Equal(bins.integer_in(2..=POINTS_MAX as i64)? as usize),
            (None, None) => Bins::Equal(10),
        }),
        Some("String") => Reading::Summary,
        _ => return Ok(None),
    }))
}

fn read_fraction(json: &Json<'_>) -> Result<f64, Invalid> {
    let fraction = read_number(json)?;
    if (0.0..=1.0).contains(&fraction) { Ok(fraction) } else { Err(json.expected("a number from 0 to 1")) }
}

fn read_points(list: &Json<'_>, read: fn(&Json<'_>) -> Result<f64, Invalid>) -> Result<Vec<f64>, Invalid> {
    match list.list(read)? {
        points if points.len() > POINTS_MAX => {
            Err(list.error(format_args!("there may be {POINTS_MAX} at most")))
        }
        points => Ok(points),
    }
}

fn read_splits(list: &Json<'_>) -> Result<Vec<f64>, Invalid> {
    match read_points(list, read_number)? {
        splits if splits.is_sorted_by(|a, b| a < b) && !splits.iter().any(|split| split.is_nan()) => {
            Ok(splits)
        }
        _ => Err(list.error("each must be greater than the one before")),
    }
}
