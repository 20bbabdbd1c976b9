//! Dimension specs.

use std::sync::Arc;

use dolmen_model::json::{Fields, Json};
use dolmen_model::{ColumnType, Invalid};

use super::extraction::read_missing;
use super::filter::{FilterReader, read_type};
use super::predicate::unless_null;
use crate::extraction::{Extraction, Sieve, Step};
use crate::filter::Pattern;
use crate::fingerprint;
use crate::plan::Dimension;

const TYPES: [&str; 6] =
    ["default", "extraction", "lookup", "listFiltered", "regexFiltered", "prefixFiltered"];

/// A spec, with the name of its column not yet looked up.
pub struct Spec<'a> {
    pub column: Json<'a>,
    pub extraction: Extraction,
    name: Option<&'a str>,
    kind: ColumnType,
}

pub fn read_dimension(json: &Json<'_>, filters: &FilterReader) -> Result<Dimension, Invalid> {
    let Spec { column, extraction, name, kind } = read_spec(json, filters)?;
    let column = column.text()?;
    let mut dimension = Dimension::plain(name.unwrap_or(column).into(), column.into(), kind);
    if !extraction.is_plain() {
        dimension.recipe = Some(filters.named_lookups().mix_into(fingerprint::digest(json.value())));
        dimension.extraction = Some(Arc::new(extraction));
    }
    Ok(dimension)
}

pub fn read_spec<'a>(json: &Json<'a>, filters: &FilterReader) -> Result<Spec<'a>, Invalid> {
    if json.value().is_string() {
        return Ok(Spec {
            column: json.clone(),
            extraction: Extraction::default(),
            name: None,
            kind: ColumnType::String,
        });
    }
    json.object(|fields| {
        let kind =
            fields.optional("type", |kind| kind.choice("dimension type", &TYPES.map(|it| (it, it))))?;
        if kind != Some("extraction") {
            fields.refuse(&["extractionFn"])?;
        }
        let extraction = match kind.unwrap_or("default") {
            "default" => Extraction::default(),
            "extraction" => filters
                .extraction(fields)?
                .ok_or_else(|| fields.error("the field \"extractionFn\" is missing"))?,
            "lookup" => read_lookup(fields, filters)?,
            filtered => {
                let mut spec = read_spec(&fields.required("delegate")?, filters)?;
                spec.extraction.sieves.push(read_sieve(filtered, fields, filters)?);
                return Ok(spec);
            }
        };
        Ok(Spec {
            column: fields.required("dimension")?,
            extraction,
            name: fields.optional("outputName", Json::text)?,
            kind: match kind {
                // As in Druid, whatever type it asks for.
                Some("lookup") => ColumnType::String,
                _ => fields.optional("outputType", read_type)?.unwrap_or(ColumnType::String),
            },
        })
    })
}

fn read_lookup(fields: &Fields<'_>, filters: &FilterReader) -> Result<Extraction, Invalid> {
    let lookup = match (fields.get("name").filter(|name| name.value() != ""), fields.get("lookup")) {
        (Some(name), None) => name.parse(|name| filters.lookup(name))?,
        (None, Some(map)) => filters.inline_lookup(&map)?,
        _ => return Err(fields.error("exactly one of \"name\" and \"lookup\" is needed")),
    };
    Ok(Extraction { steps: vec![Step::Lookup(lookup, read_missing(fields)?)], sieves: Vec::new() })
}

fn read_sieve(kind: &str, fields: &Fields<'_>, filters: &FilterReader) -> Result<Sieve, Invalid> {
    Ok(match kind {
        "regexFiltered" => {
            Sieve::Regex(filters.pattern(&fields.required("pattern")?, Pattern::whole_java_regex)?)
        }
        "prefixFiltered" => Sieve::Prefix(fields.required("prefix")?.scalar_text()?),
        _ => {
            let list = fields.required("values")?;
            let values = list.list(|value| unless_null(value, Json::scalar_text))?;
            if values.is_empty() {
                return Err(list.error("there must be at least one value"));
            }
            Sieve::List {
                has_null: values.contains(&None),
                values: values.into_iter().flatten().collect(),
                keeps: fields.optional("isWhitelist", Json::boolean)?.unwrap_or(true),
            }
        }
    })
}
