//! Reads Druid's `inputFormat`.

use std::sync::Arc;

use dolmen_model::json::{Fields, Json};
use dolmen_model::text::quote;
use dolmen_model::{Invalid, invalid};
use encoding_rs::Encoding;

use super::Rules;
use super::tuning::read_count;
use crate::format::{Dialect, Flattening, FormatSpec, InputFormat, Mark, check_delimiter};

pub fn read_format(fields: &Fields<'_>) -> Result<InputFormat, Invalid> {
    let kind = fields.required("type")?;
    let mut format = InputFormat::new(match kind.text()? {
        "json" | "parquet" => FormatSpec::Json,
        "csv" => read_delimited(fields, ",".into(), true)?,
        "tsv" => read_delimited(
            fields,
            fields.optional("delimiter", read_delimiter)?.unwrap_or("\t".into()),
            false,
        )?,
        _ => return Err(kind.unsupported("input format", &["json", "csv", "tsv", "parquet"])),
    });
    if let FormatSpec::Json = format.spec {
        fields.refuse(&["featureSpec"])?;
        format.flattening = Flattening::from_parent(fields)?.map(Arc::new);
    } else {
        format.decimal_mark = fields.optional("decimalMark", |mark| mark.parse(Mark::named))?;
    }
    if kind.text()? == "parquet" {
        (format.is_parquet, format.binary_as_string) = (true, fields.flag("binaryAsString")?);
    } else {
        format.encoding = fields.optional("encoding", |name| name.parse(named_encoding))?;
    }
    Ok(format)
}

pub fn named_encoding(name: &str) -> Result<&'static Encoding, Invalid> {
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or_else(|| invalid!("{} is not an encoding such as utf-8, utf-16le or windows-1252", quote(name)))
}

fn read_delimiter(json: &Json<'_>) -> Result<String, Invalid> {
    json.parse(|delimiter| check_delimiter(delimiter).map(|()| delimiter.into()))
}

fn read_delimited(format: &Fields<'_>, delimiter: String, quoted: bool) -> Result<FormatSpec, Invalid> {
    const LIST_DELIMITER_DEFAULT: &str = "\u{1}";
    let list_delimiter = format.optional("listDelimiter", read_delimiter)?;
    if list_delimiter.as_ref() == Some(&delimiter) {
        return Err(format.error("listDelimiter must differ from the delimiter between columns"));
    }
    let columns = format.list("columns", Json::scalar_text)?;
    let has_header = format.flag("findColumnsFromHeader")? || format.flag("hasHeaderRow")?;
    if !has_header && columns.is_empty() {
        return Err(format.error("give the columns, or set findColumnsFromHeader to true"));
    }
    Ok(FormatSpec::Delimited {
        dialect: Dialect {
            delimiter,
            quoted,
            padded: false,
            list_delimiter: Some(list_delimiter.unwrap_or(LIST_DELIMITER_DEFAULT.into())),
            finds_numbers: format.flag("tryParseNumbers")?,
            rules: Rules::Druid,
        },
        skipped_lines: read_count(format, "skipHeaderRows")?.unwrap_or(0),
        columns: (!has_header).then_some(columns),
    })
}
