//! `dolmen load`. The files go to the server as they are, and it detects what they hold.

mod form;
mod progress;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, bail};
use clap::builder::NonEmptyStringValueParser;
use form::Form;
use serde_json::Value;
use ureq::SendBody;

use crate::client::{Server, items, read_json};
use crate::table::printable;

#[derive(clap::Args)]
pub struct Options {
    /// The files, or - for standard input. They are loaded all together, or not at all
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The data source to load into. It is created if need be
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    datasource: String,
    /// Replace the UTC days on which the files have rows, instead of appending
    #[arg(long, conflicts_with = "replace_all")]
    replace: bool,
    /// Replace everything in the data source, instead of appending
    #[arg(long)]
    replace_all: bool,
    /// Leave out rows that cannot be read, instead of failing
    #[arg(long)]
    skip_bad_rows: bool,
    /// The files' format [default: detected]
    #[arg(long, value_parser = ["json", "csv", "tsv", "parquet"])]
    format: Option<String>,
    /// What separates fields [default: detected]
    #[arg(long, value_name = "TEXT")]
    delimiter: Option<String>,
    /// The names of the columns, for tables that have no header
    #[arg(long, value_name = "A,B,...")]
    columns: Option<String>,
    /// Pass over so many lines at the start of each file [default: a detected title]
    #[arg(long, value_name = "COUNT")]
    skip_lines: Option<String>,
    /// Such as windows-1252 [default: UTF-8 or UTF-16]
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// What stands before the fraction in a table's numbers: point or comma [default: detected]
    #[arg(long, value_name = "MARK")]
    decimal_mark: Option<String>,
    /// Read Parquet's plain bytes as text, instead of giving them in base64
    #[arg(long)]
    binary_as_string: bool,
    /// The field with each row's time [default: detected]
    #[arg(long, value_name = "NAME")]
    time_column: Option<String>,
    /// iso, posix, millis, micro, nano, or a pattern such as dd/MM/yyyy [default: detected]
    #[arg(long, value_name = "FORMAT")]
    time_format: Option<String>,
    /// The zone of times that name none [default: UTC]
    #[arg(long, value_name = "ZONE", allow_hyphen_values = true)]
    time_zone: Option<String>,
    /// A column's type: long, float, double or string. May be repeated [default: detected]
    #[arg(long = "type", value_name = "COLUMN=TYPE")]
    types: Vec<String>,
    /// The span of a segment [default: month]
    #[arg(long, value_name = "NAME")]
    segment_granularity: Option<String>,
    #[command(flatten)]
    server: Server,
}

impl Options {
    fn parameters(&self) -> impl Iterator<Item = (&str, &str)> {
        let optional = [
            ("replace", self.replace.then_some("days").or(self.replace_all.then_some("all"))),
            ("skipBadRows", self.skip_bad_rows.then_some("true")),
            ("format", self.format.as_deref()),
            ("delimiter", self.delimiter.as_deref()),
            ("columns", self.columns.as_deref()),
            ("skipLines", self.skip_lines.as_deref()),
            ("encoding", self.encoding.as_deref()),
            ("decimalMark", self.decimal_mark.as_deref()),
            ("binaryAsString", self.binary_as_string.then_some("true")),
            ("timeColumn", self.time_column.as_deref()),
            ("timeFormat", self.time_format.as_deref()),
            ("timeZone", self.time_zone.as_deref()),
            ("segmentGranularity", self.segment_granularity.as_deref()),
        ];
        let types = self.types.iter().map(|column| ("type", column.as_str()));
        optional.into_iter().filter_map(|(key, value)| Some((key, value?))).chain(types)
    }
}

pub fn run(options: &Options) -> Result<()> {
    let (server, started) = (&options.server, Instant::now());
    let mut form = Form::new(&options.files)?;
    // Naming the task lets this client find its outcome even if the connection is lost.
    let task = format!("load_{:032x}", fastrand::u128(..));
    let fetch_report = || -> Result<Value> {
        let response =
            server.agent()?.get(server.route(&["druid", "indexer", "v1", "task", &task, "reports"])).call();
        Ok(read_json(server.body(response)?)?["ingestionStatsAndErrors"]["payload"].take())
    };
    let request = server
        .agent()?
        .post(server.route(&["dolmen", "v1", "datasources", &options.datasource, "load"]))
        .query_pairs(options.parameters().chain([("taskId", &*task)]))
        .content_type(form.content_type())
        .header("expect", "100-continue");
    let response = progress::show_during(form.progress(), &fetch_report, || {
        request.send(SendBody::from_reader(&mut form))
    });
    if let Some(error) = form.take_error() {
        return Err(error.context("nothing was loaded"));
    }

    let was_answered = response.is_ok();
    let report = match server.body(response).and_then(read_json) {
        Ok(mut answer) => answer["report"].take(),
        Err(error) if was_answered => return Err(error),
        // A server that refuses a row answers at once, which can reset the connection mid-upload.
        Err(error) => match fetch_report() {
            Ok(report) if report["stage"] == "ended" => report,
            _ if form.is_sent() => {
                bail!("{error} The load may have succeeded: look up the task {task} before you repeat it")
            }
            _ => return Err(error.context("nothing was loaded")),
        },
    };
    if let Some(error) = report["errorMsg"].as_str() {
        bail!("{error}");
    }
    summarize(&report, options, started)
}

fn summarize(report: &Value, options: &Options, started: Instant) -> Result<()> {
    let text = |value: &Value| printable(value.as_str().unwrap_or_default());
    let count = |key: &str| report["rowStats"]["buildSegments"][key].as_u64().unwrap_or(0);
    let mut lines: Vec<String> =
        items(&report["detected"]).map(|note| format!("Detected: {}", text(note))).collect();
    let columns = items(&report["columns"])
        .map(|column| format!("{} ({})", text(&column["name"]), text(&column["type"]).to_lowercase()));
    lines.push(format!(
        "Columns: {}",
        ["__time".into()].into_iter().chain(columns).collect::<Vec<_>>().join(", ")
    ));
    lines.extend(
        items(&report["unparseableEvents"]["buildSegments"])
            .map(|row| format!("Skipped: {}", text(&row["details"][0]))),
    );
    let skipped = match count("unparseable") {
        0 => String::new(),
        rows => format!(", and skipped {}", progress::rows(rows)),
    };
    let (rows, name, seconds) =
        (progress::rows(count("processed")), printable(&options.datasource), started.elapsed().as_secs_f64());
    lines.push(format!("Loaded {rows} into {name} in {seconds:.1} s{skipped}.\n"));
    crate::print(lines.join("\n"))
}
