//! CSV and TSV.

use std::borrow::Cow;
use std::collections::HashSet;

use dolmen_model::text::quote;
use dolmen_model::{Invalid, invalid};

use super::framing::closing_quote;
use super::record::LIST_VALUES_MAX;
use super::{Fault, Framing, Key, Keys, Notation, OpenError, Record, Value, Wording, explain_doubt};
use crate::input::Text;
use crate::spec::Rules;

/// The most cells in a header. A task may pick its columns from a table wider than it can store.
const HEADER_CELLS_MAX: usize = 65_536;

/// How the cells of a row are written.
#[derive(Debug, Clone)]
pub struct Dialect {
    pub delimiter: String,
    /// Whether a cell may stand in quotes, as in RFC 4180.
    pub quoted: bool,
    /// Whether the spaces before a cell are layout, as they are in files typed by hand.
    pub padded: bool,
    /// What separates the values of a multi-value cell.
    pub list_delimiter: Option<String>,
    /// Whether a cell that spells a number counts as one when types are discovered.
    pub finds_numbers: bool,
    pub rules: Rules,
}

pub fn check_delimiter(delimiter: &str) -> Result<(), Invalid> {
    if delimiter.is_empty() || delimiter.contains(['"', '\n', '\r']) {
        return Err(invalid!("{} cannot be a delimiter", quote(delimiter)));
    }
    Ok(())
}

impl Dialect {
    pub fn framing(&self) -> Framing<'_> {
        let (delimiter, padded) = (self.delimiter.as_bytes(), self.padded);
        if self.quoted { Framing::Quoted { delimiter, padded } } else { Framing::Lines }
    }

    /// Calls `visit` with each cell of a row. One that has nothing in it, not even quotes, is `None`.
    #[inline]
    pub fn split<'a>(
        &self,
        mut row: &'a str,
        mut visit: impl FnMut(Option<Cow<'a, str>>),
    ) -> Result<(), String> {
        loop {
            if self.padded {
                row = row.trim_start_matches(' ');
            }
            let end = if self.quoted && row.starts_with('"') {
                let close = closing_quote(row.as_bytes()).ok_or("a quote is never closed")?;
                let cell = &row[1..close];
                visit(Some(if cell.contains('"') { cell.replace("\"\"", "\"").into() } else { cell.into() }));
                self.end_after_quotes(row, close + 1)?
            } else {
                let end = self.find_delimiter(row);
                visit((end > 0).then(|| row[..end].into()));
                end
            };
            match row.get(end + self.delimiter.len()..) {
                Some(rest) => row = rest,
                None => return Ok(()),
            }
        }
    }

    #[inline]
    fn find_delimiter(&self, row: &str) -> usize {
        let found = match *self.delimiter.as_bytes() {
            [byte] => memchr::memchr(byte, row.as_bytes()),
            _ => row.find(&self.delimiter),
        };
        found.unwrap_or(row.len())
    }

    fn end_after_quotes(&self, row: &str, after: usize) -> Result<usize, String> {
        let end = after + self.find_delimiter(&row[after..]);
        if row[after..end].trim_ascii().is_empty() {
            return Ok(end);
        }
        // A stray quote swallows the lines up to the next one, which the user must get to know.
        let span = match row[..after].matches('\n').count() {
            0 => String::new(),
            breaks => format!(" (the quotes span {} lines)", breaks + 1),
        };
        Err(format!(
            "{} follows a closing quote{span}; write a quote within quotes twice",
            quote(&row[after..end])
        ))
    }

    /// Consumes the first row that is not blank, and returns its cells.
    pub fn read_header(
        &self,
        text: &mut Text,
        record_bytes_max: usize,
        wording: Wording,
    ) -> Result<Vec<String>, OpenError> {
        text.skip_blank_lines()?;
        let (line, mut chunk) = (text.line(), Vec::new());
        let peeked = self.framing().peek_chunk(text, 1, record_bytes_max, &mut chunk)?;
        let Some(end) = self.framing().first_end(&chunk) else { return Ok(Vec::new()) };
        text.consume(peeked.min(end + 1));
        let names = match str::from_utf8(&chunk[..end]) {
            Ok(row) => self.names(row.trim_end_matches('\r')),
            Err(error) => Err(Fault::NotUtf8(chunk[error.valid_up_to()]).describe(wording)),
        };
        Ok(names.map_err(|cause| invalid!("the header on line {line}: {cause}"))?)
    }

    fn names(&self, header: &str) -> Result<Vec<String>, String> {
        let mut names = Vec::new();
        self.split(header, |cell| {
            let name = cell.as_deref().unwrap_or("");
            if names.len() <= HEADER_CELLS_MAX {
                names.push(if self.rules == Rules::Exact { name.trim() } else { name }.into());
            }
        })?;
        if names.len() > HEADER_CELLS_MAX {
            return Err(format!("it has more than {HEADER_CELLS_MAX} columns"));
        }
        Ok(names)
    }
}

/// A dialect and the names of the columns. A column may have an empty name.
#[derive(Debug, Clone)]
pub struct Table {
    pub dialect: Dialect,
    pub columns: Vec<String>,
    /// One for each column, unless all are read as they are written, and how to word a doubt.
    notations: Option<(Vec<Notation>, Wording)>,
}

impl Table {
    pub fn new(dialect: Dialect, columns: Vec<String>) -> Result<Self, Invalid> {
        let table = Self { dialect, columns, notations: None };
        let mut seen = HashSet::new();
        if let Some(name) = table.names().find(|name| !seen.insert(name.clone())) {
            return Err(invalid!("two columns are named {}", quote(&name)));
        }
        Ok(table)
    }

    pub fn set_notations(&mut self, notations: Vec<Notation>, wording: Wording) {
        self.notations =
            notations.iter().any(|&it| it != Notation::AsWritten).then_some((notations, wording));
    }

    /// A column without a name is named after its place, as in Druid.
    pub fn names(&self) -> impl Iterator<Item = Cow<'_, str>> {
        self.columns.iter().enumerate().map(|(index, name)| match name.is_empty() {
            true => format!("column_{}", index + 1).into(),
            false => name.into(),
        })
    }

    pub(super) fn keys(&self, keys: &mut Keys) -> Result<Vec<Option<Key>>, Invalid> {
        self.names().map(|name| keys.find(&name)).collect()
    }

    /// Returns false for the row of empty cells that a spreadsheet writes for a blank line.
    pub(super) fn parse<'a>(
        &self,
        row: &'a str,
        keys: &[Option<Key>],
        record: &mut Record<'a>,
    ) -> Result<bool, Fault> {
        let dialect = &self.dialect;
        let is_exact = dialect.rules == Rules::Exact;
        let list_delimiter = dialect.list_delimiter.as_deref().filter(|delimiter| row.contains(delimiter));
        let (mut cells, mut filled, mut fault) = (0, 0, None);
        let visit = |cell: Option<Cow<'a, str>>| {
            let column = cells;
            cells += 1;
            // Programs that quote every cell write a missing value as a pair of quotes.
            let cell = cell.filter(|cell| !(is_exact && cell.trim_ascii_start().is_empty()));
            if cell.is_some() {
                filled = cells;
            }
            let Some(&Some(key)) = keys.get(column) else { return };
            let cell = match self.notations {
                Some(_) => cell.map(|cell| self.respell(column, cell, &mut fault)),
                None => cell,
            };
            let value = match (cell, list_delimiter) {
                // A delimiter at the end of every row makes no column.
                (None, _) if self.columns[column].is_empty() => return,
                (None, _) => Value::Null,
                (Some(cell), Some(delimiter)) if cell.contains(delimiter) => {
                    let values = cell.split(delimiter).take(LIST_VALUES_MAX + 1);
                    let values: Vec<_> = values.map(|value| Value::Text(value.to_owned().into())).collect();
                    if values.len() > LIST_VALUES_MAX {
                        fault = Some(Fault::long_list());
                    }
                    Value::List(values)
                }
                (Some(cell), _) if dialect.finds_numbers => Value::Cell(cell),
                (Some(cell), _) => Value::Text(cell),
            };
            record.set(key, value);
        };
        dialect.split(row, visit).map_err(Fault::Malformed)?;
        if is_exact && filled > 0 && !self.fits(cells, filled) {
            let columns = self.columns.len();
            return Err(Fault::Malformed(format!(
                "the row has {cells} fields, and the header has {columns}"
            )));
        }
        fault.map_or(Ok(filled > 0 || !is_exact), Err)
    }

    #[inline(never)]
    fn respell<'a>(&self, column: usize, cell: Cow<'a, str>, fault: &mut Option<Fault>) -> Cow<'a, str> {
        let Some((notations, wording)) = &self.notations else { return cell };
        match notations[column].read(&cell) {
            Ok(plain) => plain.map_or(cell, Cow::Owned),
            Err(doubt) => {
                let cause = explain_doubt(&cell, &self.columns[column], doubt, *wording);
                // A task would leave the row out, and succeed.
                let ends_all = *wording == Wording::Spec && notations[column] == Notation::Unknown;
                fault.get_or_insert(if ends_all {
                    Fault::Limit(Invalid(cause))
                } else {
                    Fault::Malformed(cause)
                });
                cell
            }
        }
    }

    /// Whether a row has a cell for each named column, and nothing beyond the header. If not, a
    /// delimiter is missing or stray, and the cells after it would land in the wrong columns.
    fn fits(&self, cells: usize, filled: usize) -> bool {
        filled <= self.columns.len() && self.columns.iter().skip(cells).all(String::is_empty)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cells(delimiter: &str, quoted: bool, row: &str) -> Result<Vec<String>, String> {
        let dialect = Dialect {
            delimiter: delimiter.into(),
            quoted,
            padded: false,
            list_delimiter: None,
            finds_numbers: false,
            rules: Rules::Druid,
        };
        let mut cells = Vec::new();
        dialect.split(row, |cell| cells.push(cell.map_or("∅".into(), Cow::into_owned)))?;
        Ok(cells)
    }

    #[test]
    fn splits_quoted_and_empty_cells() {
        let found = cells(",", true, r#"a,"b,""c""",,"", d"e ,"#).unwrap();
        assert_eq!(found, ["a", r#"b,"c""#, "∅", "", r#" d"e "#, "∅"]);
    }

    #[test]
    fn tsv_keeps_quotes_and_takes_any_delimiter() {
        assert_eq!(cells("¦¦", false, "\"a¦¦b\"¦¦é¦").unwrap(), ["\"a", "b\"", "é¦"]);
    }

    #[test]
    fn text_after_a_closing_quote_is_an_error() {
        let error = cells(",", true, "\"a\nb,\"c\",d").unwrap_err();
        assert!(error.starts_with(r#""c\"" follows a closing quote (the quotes span 2 lines)"#), "{error}");
    }
}
