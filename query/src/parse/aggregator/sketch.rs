//! The aggregators that keep a sketch.

use std::ops::RangeInclusive;

use dolmen_model::json::{Fields, Json};
use dolmen_model::{ColumnType, Invalid};
use dolmen_segment::sketch::{Hll, Quantiles, Theta};

use super::read_input;
use crate::parse::dimension::read_dimension;
use crate::parse::filter::FilterReader;
use crate::plan::{Dimension, Sketching, Takes};
use crate::sketch::Sketch;

const FIELDS_MAX: usize = 256;

/// `None` if `kind` is not the type of one.
pub fn read(
    kind: &str,
    fields: &Fields<'_>,
    filters: &FilterReader,
    shows_state: bool,
) -> Result<Option<Sketching>, Invalid> {
    let (empty, takes) = match kind {
        "cardinality" => (Sketch::Unique(Hll::unique()), Takes::Values),
        "hyperUnique" => (Sketch::Unique(Hll::unique()), Takes::Sketches),
        "HLLSketchBuild" => (read_hll(fields)?, Takes::Values),
        "HLLSketchMerge" => (read_hll(fields)?, Takes::Sketches),
        "thetaSketch" => (read_theta(fields)?, Takes::Either),
        "quantilesDoublesSketch" => {
            let k = fields.optional("k", |k| read_power_of_two(k, Quantiles::K))?;
            (Sketch::Quantiles(Quantiles::new(k.unwrap_or(128) as u16)), Takes::Either)
        }
        _ => return Ok(None),
    };
    let should_finalize = fields.optional("shouldFinalize", Json::boolean)?.unwrap_or(true);
    let mut sketching = Sketching {
        fields: match kind {
            "cardinality" => read_fields(fields, filters)?,
            _ => {
                vec![Dimension::plain(String::new(), read_input(fields, filters, None)?, ColumnType::String)]
            }
        },
        empty,
        takes,
        by_row: kind == "cardinality" && fields.flag("byRow")?,
        is_utf16: false,
        register_bits: 8,
        rounds: false,
        deviations: None,
        should_finalize,
        shows_state: shows_state || !should_finalize,
    };
    match sketching.empty {
        Sketch::Unique(_) => sketching.rounds = fields.flag("round")?,
        Sketch::Hll(_) => {
            fields.refuse(&["processAsArray"])?;
            let encodings = [("utf16le", true), ("utf8", false)];
            let is_utf16 = fields.optional("stringEncoding", |it| it.choice("encoding", &encodings))?;
            sketching.is_utf16 = is_utf16.unwrap_or(true);
            (sketching.register_bits, sketching.rounds) =
                (read_register_bits(fields)?, fields.flag("round")?);
        }
        Sketch::Theta(_) => sketching.deviations = fields.optional("errorBoundsStdDev", read_deviations)?,
        Sketch::Quantiles(_) => {}
    }
    Ok(Some(sketching))
}

/// As in Druid, a field's values keep the type of their column, whatever its `outputType`.
fn read_fields(fields: &Fields<'_>, filters: &FilterReader) -> Result<Vec<Dimension>, Invalid> {
    let list =
        fields.get("fields").or(fields.get("fieldNames")).map_or_else(|| fields.required("fields"), Ok)?;
    if list.items()?.len() > FIELDS_MAX {
        return Err(list.error(format_args!("there may be {FIELDS_MAX} at most")));
    }
    list.list(|field| read_dimension(field, filters))
}

pub fn read_hll(fields: &Fields<'_>) -> Result<Sketch, Invalid> {
    let (least, greatest) = Hll::LG_K.into_inner();
    let lg_k = fields.optional("lgK", |it| it.integer_in(least.into()..=greatest.into()))?;
    Ok(Sketch::Hll(Hll::new(lg_k.unwrap_or(12) as u8)))
}

pub fn read_register_bits(fields: &Fields<'_>) -> Result<u8, Invalid> {
    let types = [("HLL_4", 4), ("HLL_6", 6), ("HLL_8", 8)];
    Ok(fields.optional("tgtHllType", |it| it.choice("HLL type", &types))?.unwrap_or(4))
}

pub fn read_theta(fields: &Fields<'_>) -> Result<Sketch, Invalid> {
    let size = fields.optional("size", |size| read_power_of_two(size, Theta::SIZES))?;
    Ok(Sketch::Theta(Theta::new(size.unwrap_or(16_384) as u32)))
}

pub fn read_deviations(json: &Json<'_>) -> Result<u8, Invalid> {
    Ok(json.integer_in(1..=3)? as u8)
}

fn read_power_of_two(json: &Json<'_>, range: RangeInclusive<impl Into<i64>>) -> Result<i64, Invalid> {
    let (least, greatest) = range.into_inner();
    let number = json.integer_in(least.into()..=greatest.into())?;
    if number.count_ones() == 1 { Ok(number) } else { Err(json.expected("a power of two")) }
}
