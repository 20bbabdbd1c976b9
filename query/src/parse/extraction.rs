//! Extraction functions.

use std::sync::Arc;

use dolmen_model::json::{Fields, Json};
use dolmen_model::{Granularity, Invalid, Zone, invalid, number};

use super::filter::FilterReader;
use crate::Lookup;
use crate::expr::functions::printf::TextFormat;
use crate::extraction::{Bucket, Extraction, Missing, Step, TimeWriter};
use crate::filter::{Pattern, Predicate, Test};
use crate::time_format::{Dialect, TimeFormat};

const TYPES: [&str; 15] = [
    "regex",
    "partial",
    "searchQuery",
    "substring",
    "strlen",
    "timeFormat",
    "time",
    "lookup",
    "registeredLookup",
    "cascade",
    "stringFormat",
    "upper",
    "lower",
    "bucket",
    "identity",
];

// These bound the time and the memory that one value takes.
const STEPS_MAX: usize = 100;
const COPIES_MAX: usize = 16;
const ADDED_BYTES_MAX: usize = 1 << 20;
const FORMAT_BYTES_MAX: usize = 4096;
const GROUPS_MAX: usize = 64;

impl FilterReader {
    /// Reads the `extractionFn` of a filter, a having spec or a dimension, if it has one.
    pub fn extraction(&self, fields: &Fields<'_>) -> Result<Option<Extraction>, Invalid> {
        // The second name is the older one, which pydruid's users may still send.
        let json = fields.get("extractionFn").or(fields.get("dimExtractionFn"));
        let Some(json) = json.filter(|json| json.value().as_object().is_none_or(|it| !it.is_empty())) else {
            return Ok(None);
        };
        let mut steps = Vec::new();
        self.read_steps(&json, &mut steps)?;
        check_growth(&steps).map_err(|cause| json.error(cause))?;
        Ok(Some(Extraction { steps, sieves: Vec::new() }))
    }

    fn read_steps(&self, json: &Json<'_>, steps: &mut Vec<Step>) -> Result<(), Invalid> {
        json.object(|fields| {
            let kind = fields.required("type")?;
            let step = match kind.text()? {
                "cascade" => {
                    let list = fields.required("extractionFns")?;
                    if !list.list(|item| self.read_steps(item, steps))?.is_empty() {
                        return Ok(());
                    }
                    // As in Druid, no functions make every value null.
                    Step::Keep(Predicate::one_of(Vec::new()))
                }
                "identity" => Step::Identity,
                "regex" => self.read_regex(fields)?,
                "partial" => {
                    let pattern = self.pattern(&fields.required("expr")?, Pattern::java_regex)?;
                    Step::Keep(Predicate::new(Test::MatchesAll(vec![pattern])))
                }
                "searchQuery" => Step::Keep(self.search(&fields.required("query")?)?),
                "substring" => {
                    let count =
                        |name, least| fields.optional(name, |it| it.integer_in(least..=i32::MAX.into()));
                    let start = count("index", 0)?.unwrap_or(0) as usize;
                    Step::Substring(start..count("length", 1)?.map_or(usize::MAX, |it| start + it as usize))
                }
                "strlen" => Step::Length,
                "upper" => Step::Upper { is_turkish: read_is_turkish(fields)? },
                "lower" => Step::Lower { is_turkish: read_is_turkish(fields)? },
                "stringFormat" => {
                    let choices =
                        [("nullString", Some(false)), ("emptyString", Some(true)), ("returnNull", None)];
                    let as_empty =
                        fields.optional("nullHandling", |it| it.choice("nullHandling", &choices))?;
                    steps.extend((as_empty == Some(Some(true))).then_some(Step::OrElse("")));
                    let format = read_format(&fields.required("format")?, TextFormat::compile)?;
                    Step::Format { format, writes_null: as_empty != Some(None) }
                }
                "lookup" => {
                    Step::Lookup(self.inline_lookup(&fields.required("lookup")?)?, read_missing(fields)?)
                }
                "registeredLookup" => Step::Lookup(
                    fields.required("lookup")?.parse(|name| self.lookup(name))?,
                    read_missing(fields)?,
                ),
                "bucket" => Step::Bucket(Bucket {
                    size: fields.optional("size", read_double)?.unwrap_or(1.0),
                    offset: fields.optional("offset", read_double)?.unwrap_or(0.0),
                }),
                "timeFormat" => Step::TimeFormat(read_time_format(fields)?),
                "time" => {
                    let dialect = if fields.flag("joda")? { Dialect::Joda } else { Dialect::Icu };
                    let compile = |pattern: &str| TimeFormat::compile_in(dialect, pattern);
                    Step::Time {
                        from: read_format(&fields.required("timeFormat")?, |it| compile(it)?.for_reading())?,
                        to: read_format(&fields.required("resultFormat")?, compile)?,
                    }
                }
                _ => return Err(kind.unsupported("extraction function", &TYPES)),
            };
            steps.push(step);
            if steps.len() > STEPS_MAX {
                return Err(fields.error(format_args!("a cascade may have {STEPS_MAX} functions at most")));
            }
            Ok(())
        })
    }

    fn read_regex(&self, fields: &Fields<'_>) -> Result<Step, Invalid> {
        let expr = fields.required("expr")?;
        let pattern = self.pattern(&expr, Pattern::java_regex)?;
        let group = fields.optional("index", |index| index.integer_in(0..=i64::MAX))?.unwrap_or(1) as usize;
        let groups = pattern.regex().captures_len() - 1;
        if groups > GROUPS_MAX {
            return Err(expr.error(format_args!("the pattern has more than {GROUPS_MAX} groups")));
        }
        if group > groups {
            return Err(
                expr.error(format_args!("the pattern has no group {group}; \"index\": 0 is the whole match"))
            );
        }
        let replacement = fields.optional("replaceMissingValueWith", Json::scalar_text)?;
        let missing =
            if fields.flag("replaceMissingValue")? { Missing::Replace(replacement) } else { Missing::Retain };
        Ok(Step::Regex { pattern, group, missing })
    }

    /// Reads a map. The type `namespace`, which pydruid has, is an old way to name a registered lookup.
    pub(super) fn inline_lookup(&self, json: &Json<'_>) -> Result<Arc<Lookup>, Invalid> {
        if json.value()["type"] == "namespace" {
            return json.fields()?.required("namespace")?.parse(|name| self.lookup(name));
        }
        Lookup::from_json(json).map(Arc::new)
    }
}

/// Each format may multiply the length of what the functions before it give.
fn check_growth(steps: &[Step]) -> Result<(), Invalid> {
    let Some(last) = steps.iter().rposition(|step| matches!(step, Step::Format { .. })) else {
        return Ok(());
    };
    let (mut copies, mut added) = (1, 0);
    for step in &steps[..=last] {
        if let Step::Lookup(lookup, _) = step {
            added = lookup.entries().map(|(_, value)| value.len()).fold(added, usize::max);
        }
        match step {
            Step::Lookup(_, Missing::Replace(Some(text)))
            | Step::Regex { missing: Missing::Replace(Some(text)), .. } => added = text.len().max(added),
            Step::TimeFormat(_) | Step::Time { .. } => added = FORMAT_BYTES_MAX.max(added),
            Step::Format { format, .. } => {
                let times = format.copies().max(1);
                (copies, added) = (copies * times, added * times + format.own_bytes());
            }
            _ => {}
        }
        if copies > COPIES_MAX || added > ADDED_BYTES_MAX {
            return Err(invalid!(
                "formats may repeat a value {COPIES_MAX} times and add 1 MiB to it at most"
            ));
        }
    }
    Ok(())
}

pub fn read_missing(fields: &Fields<'_>) -> Result<Missing, Invalid> {
    match (fields.flag("retainMissingValue")?, fields.optional("replaceMissingValueWith", Json::scalar_text)?)
    {
        (true, None) => Ok(Missing::Retain),
        (false, replacement) => Ok(Missing::Replace(replacement)),
        _ => Err(fields.error("\"retainMissingValue\" and \"replaceMissingValueWith\" exclude each other")),
    }
}

fn read_double(json: &Json<'_>) -> Result<f64, Invalid> {
    json.scalar_text()
        .ok()
        .and_then(|text| number::parse_double(&text))
        .ok_or_else(|| json.expected("a number"))
}

/// Letter case depends on the language in three only.
fn read_is_turkish(fields: &Fields<'_>) -> Result<bool, Invalid> {
    let Some(locale) = fields.get("locale") else { return Ok(false) };
    match &*locale.text()?.split(['-', '_']).next().unwrap_or_default().to_lowercase() {
        "lt" => Err(locale.error("the Lithuanian rules for letter case are not supported")),
        language => Ok(matches!(language, "tr" | "az")),
    }
}

fn read_format<T>(json: &Json<'_>, compile: impl Fn(&str) -> Result<T, Invalid>) -> Result<T, Invalid> {
    match json.text()?.len() {
        1..=FORMAT_BYTES_MAX => json.parse(compile),
        _ => Err(json.expected(format_args!("a format of 1 to {FORMAT_BYTES_MAX} bytes"))),
    }
}

fn read_time_format(fields: &Fields<'_>) -> Result<TimeWriter, Invalid> {
    let format = fields.optional("format", |format| read_format(format, TimeFormat::compile))?;
    let format = match (format, fields.get("locale")) {
        (Some(format), Some(locale)) => Some(locale.parse(|tag| format.in_locale(tag))?),
        (format, _) => format,
    };
    Ok(TimeWriter::new(
        fields.optional("granularity", Granularity::from_json)?.unwrap_or(Granularity::NONE),
        format,
        fields.optional("timeZone", |zone| zone.parse(Zone::parse))?.unwrap_or(Zone::UTC),
        fields.flag("asMillis")?,
    ))
}
