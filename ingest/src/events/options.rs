//! The options of a push, which are those of a load that make sense for a stream.

use std::borrow::Cow;

use dolmen_model::text::quote;
use dolmen_model::{Granularity, Invalid, invalid};
use serde::{Deserialize, Serialize};

use super::EventSchema;
use crate::detect::{FormatHint, Hints};
use crate::spec::Options;

/// The parameters that say how the body is written.
const OF_THE_BODY: [&str; 7] =
    ["skipBadRows", "format", "delimiter", "columns", "skipLines", "encoding", "decimalMark"];
/// The parameters that say what a stored schema says too.
const OF_THE_ROWS: [&str; 4] = ["timeColumn", "timeFormat", "timeZone", "type"];

/// What the sender of a push has said about it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PushOptions {
    /// The URL's parameters, and those that the `Content-Type` stands for.
    parameters: Vec<(String, String)>,
}

/// The options as they apply to one stream.
pub struct Applied<'s> {
    pub schema: Cow<'s, EventSchema>,
    pub hints: Hints,
    pub skips_bad_rows: bool,
}

impl PushOptions {
    /// Checks a request's `Content-Type` and URL parameters. A parameter overrules the type.
    pub fn new(content_type: Option<&str>, parameters: &[(String, String)]) -> Result<Self, Invalid> {
        let mut options = Self { parameters: parameters.into() };
        let content_type = content_type.unwrap_or_default().to_ascii_lowercase();
        let mut parts = content_type.split(';').map(str::trim);
        // Many clients call every body JSON, and only a table has a delimiter or needs names.
        let is_table = options.has("delimiter") || options.has("columns");
        let format = parts.next().and_then(format_of).filter(|&format| format != "json" || !is_table);
        let charset = parts.find_map(|part| part.strip_prefix("charset=")).map(|name| name.trim_matches('"'));
        for (name, value) in [("format", format), ("encoding", charset)] {
            if let Some(value) = value.filter(|_| !options.has(name)) {
                options.parameters.push((name.into(), value.into()));
            }
        }
        options.read().map(|_| options)
    }

    pub(super) fn apply<'s>(&self, schema: &'s EventSchema) -> Result<Applied<'s>, Invalid> {
        let Options { hints, schema: rows, tuning, .. } = self.read()?;
        let schema = match OF_THE_ROWS.into_iter().find(|name| self.has(name)) {
            None => Cow::Borrowed(schema),
            Some(name) if schema.is_declared() => {
                return Err(invalid!("{name} does not apply, as the data source has a stored schema"));
            }
            Some(_) => Cow::Owned(EventSchema::hinted(rows, &hints)),
        };
        Ok(Applied { schema, hints, skips_bad_rows: tuning.bad_rows_max > 0 })
    }

    fn has(&self, name: &str) -> bool {
        self.parameters.iter().any(|(given, _)| given == name)
    }

    fn read(&self) -> Result<Options, Invalid> {
        let mut options = Options::new(Granularity::DAY);
        for (place, (name, value)) in self.parameters.iter().enumerate() {
            if !OF_THE_BODY.contains(&name.as_str()) && !OF_THE_ROWS.contains(&name.as_str()) {
                let known = [OF_THE_BODY.join(", "), OF_THE_ROWS.join(", ")].join(", ");
                return Err(invalid!("{} is not a parameter of a push; use {known}", quote(name)));
            }
            if name != "type" && self.parameters[..place].iter().any(|(earlier, _)| earlier == name) {
                return Err(invalid!("{name} is given twice"));
            }
            options.set(name, value.clone()).map_err(|cause| invalid!("{name}: {cause}"))?;
        }
        match ["delimiter", "columns"].into_iter().find(|name| self.has(name)) {
            Some(name) if options.hints.format == Some(FormatHint::Json) => {
                Err(invalid!("{name} does not apply to format=json"))
            }
            _ if options.hints.format == Some(FormatHint::Parquet) => {
                Err(invalid!("format: Parquet cannot be pushed; use dolmen load"))
            }
            _ => Ok(options),
        }
    }
}

fn format_of(media_type: &str) -> Option<&'static str> {
    match media_type.split_once('/')?.1 {
        "csv" => Some("csv"),
        "tab-separated-values" => Some("tsv"),
        other => other.contains("json").then_some("json"),
    }
}
