//! Dimension specs.

use dolmen_model::json::Json;
use dolmen_model::{ColumnType, Invalid};

use super::filter::{FilterReader, read_type};
use crate::plan::Dimension;

pub fn read_dimension(json: &Json<'_>, _filters: &FilterReader) -> Result<Dimension, Invalid> {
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
