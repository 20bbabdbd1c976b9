//! Reads the options of `dolmen load`, which arrive as URL parameters.

use std::collections::HashSet;

use dolmen_model::text::quote;
use dolmen_model::{ColumnType, Granularity, Invalid, Zone, check_data_source_name, invalid};

use super::format::named_encoding;
use super::{Kind, ListOrder, LoadSpec, Mode, Reading, Schema, Tuning};
use crate::detect::{FormatHint, Hints};
use crate::format::{Mark, check_delimiter};
use crate::timestamp::{TimeFormat, Unit};

/// Each option, and the flag by which users know it.
const OPTIONS: [(&str, &str); 14] = [
    ("replace", "--replace"),
    ("skipBadRows", "--skip-bad-rows"),
    ("format", "--format"),
    ("delimiter", "--delimiter"),
    ("columns", "--columns"),
    ("skipLines", "--skip-lines"),
    ("encoding", "--encoding"),
    ("decimalMark", "--decimal-mark"),
    ("binaryAsString", "--binary-as-string"),
    ("timeColumn", "--time-column"),
    ("timeFormat", "--time-format"),
    ("timeZone", "--time-zone"),
    ("type", "--type"),
    ("segmentGranularity", "--segment-granularity"),
];

impl LoadSpec {
    /// A load that works out the format, the time column and the types from each file itself.
    pub fn detecting(
        data_source: &str,
        options: impl IntoIterator<Item = (String, String)>,
    ) -> Result<Self, Invalid> {
        check_data_source_name(data_source)?;
        let mut chosen = Options::new(Granularity::named("month")?);
        let mut given = HashSet::new();
        for (name, value) in options {
            let Some(&(option, flag)) = OPTIONS.iter().find(|(known, _)| *known == name) else {
                let known = OPTIONS.map(|(known, _)| known).join(", ");
                return Err(invalid!("{} is not an option of a load; use {known}", quote(&name)));
            };
            if !given.insert(option) && option != "type" {
                return Err(invalid!("{flag} is given twice"));
            }
            chosen.set(option, value).map_err(|cause| invalid!("{flag}: {cause}"))?;
        }
        let Options { hints, schema, mode, tuning } = chosen;
        if let Some(format @ (FormatHint::Json | FormatHint::Parquet)) = hints.format
            && let Some(flag) = hints
                .delimiter
                .as_ref()
                .map(|_| "--delimiter")
                .or(hints.columns.as_ref().map(|_| "--columns"))
        {
            let format = if format == FormatHint::Json { "json" } else { "parquet" };
            return Err(invalid!("{flag} does not apply to --format {format}"));
        }
        let (data_source, reading) = (data_source.into(), Reading::Detected(hints));
        Ok(Self {
            id: None,
            task_type: "load",
            data_source,
            source: None,
            reading,
            schema,
            mode,
            tuning,
            partitioning: None,
        })
    }
}

/// The options so far. A push takes some of them too.
pub struct Options {
    pub hints: Hints,
    pub schema: Schema,
    mode: Mode,
    pub tuning: Tuning,
}

impl Options {
    pub fn new(segment_granularity: Granularity) -> Self {
        let schema = Schema::discovering(segment_granularity);
        let tuning = Tuning { bad_rows_max: 0, ..Tuning::default() };
        Self { hints: Hints::default(), schema, mode: Mode::Append, tuning }
    }

    /// Takes one of the known options.
    pub fn set(&mut self, option: &str, value: String) -> Result<(), Invalid> {
        match option {
            "replace" => {
                self.mode = choose(&value, &[("days", Mode::ReplaceDays), ("all", Mode::ReplaceIntervals)])?;
            }
            // A URL parameter with no value is a flag that is set.
            "skipBadRows" if value.is_empty() => self.tuning.bad_rows_max = u64::MAX,
            "skipBadRows" => self.tuning.bad_rows_max = choose(&value, &[("true", u64::MAX), ("false", 0)])?,
            "format" => {
                let formats = [
                    ("json", FormatHint::Json),
                    ("csv", FormatHint::Csv),
                    ("tsv", FormatHint::Tsv),
                    ("parquet", FormatHint::Parquet),
                ];
                self.hints.format = Some(choose(&value, &formats)?);
            }
            "delimiter" => {
                // A real tab is hard to type in a shell.
                let delimiter = if matches!(value.as_str(), "\\t" | "tab") { "\t".into() } else { value };
                check_delimiter(&delimiter)?;
                self.hints.delimiter = Some(delimiter);
            }
            "columns" => {
                let (names, mut seen) = (value.split(',').map(str::trim), HashSet::new());
                if let Some(name) = names.clone().find(|name| !name.is_empty() && !seen.insert(*name)) {
                    return Err(invalid!("{} is given twice", quote(name)));
                }
                self.hints.columns = Some(names.map(String::from).collect());
            }
            "skipLines" => {
                let wrong = |_| invalid!("expected a number of lines, found {}", quote(&value));
                self.hints.skipped_lines = value.parse().map_err(wrong)?;
            }
            "encoding" => self.hints.encoding = Some(named_encoding(&value)?),
            "decimalMark" => self.hints.decimal_mark = Some(Mark::named(&value)?),
            "binaryAsString" => {
                self.hints.binary_as_string =
                    value.is_empty() || choose(&value, &[("true", true), ("false", false)])?;
            }
            "timeColumn" => self.hints.time_column = Some(value),
            "timeFormat" => {
                self.hints.time_format = match TimeFormat::named(&value)? {
                    TimeFormat::Auto => None,
                    TimeFormat::Iso => Some(TimeFormat::IsoDate),
                    TimeFormat::Epoch(Unit::WholeSeconds) => Some(TimeFormat::Epoch(Unit::Seconds)),
                    format => Some(format),
                };
            }
            "timeZone" => self.hints.time_zone = Some(Zone::parse(&value)?),
            "type" => self.set_type(&value)?,
            _ => self.schema.segment_granularity = Granularity::named(&value)?,
        }
        Ok(())
    }

    fn set_type(&mut self, value: &str) -> Result<(), Invalid> {
        let (column, kind) = value
            .rsplit_once('=')
            .and_then(|(column, kind)| Some((column, ColumnType::named(kind)?)))
            .ok_or_else(|| {
                invalid!("expected COLUMN=long, float, double or string, found {}", quote(value))
            })?;
        let kind =
            if kind == ColumnType::String { Kind::Text(ListOrder::AsGiven) } else { Kind::Number(kind) };
        match self.schema.overrides.insert(column.into(), kind) {
            Some(earlier) if earlier != kind => Err(invalid!("{} is given two types", quote(column))),
            _ => Ok(()),
        }
    }
}

fn choose<T: Copy>(value: &str, choices: &[(&str, T)]) -> Result<T, Invalid> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(value));
    found.map(|&(_, choice)| choice).ok_or_else(|| {
        let names: Vec<&str> = choices.iter().map(|&(name, _)| name).collect();
        invalid!("expected {}, found {}", names.join(" or "), quote(value))
    })
}
