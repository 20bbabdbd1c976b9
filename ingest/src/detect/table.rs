//! Finds the delimiter of a table, and the title that may stand above its header.
//!
//! Each dialect is tried on the file's start. The one under which the most rows agree with the
//! header wins, so commas in text or in numbers do not outvote the true delimiter.

use std::cmp::Reverse;

use super::{FormatHint, Hints};
use crate::format::Dialect;
use crate::spec::Rules;

const TITLE_ROWS_MAX: usize = 10;

/// In order of preference.
const DELIMITERS: [&str; 4] = ["\t", ",", ";", "|"];

/// Where and how a table is written.
pub struct Found {
    pub dialect: Dialect,
    /// The lines above the header.
    pub skipped_lines: u64,
    /// Whether any of them has text in it.
    pub has_title: bool,
}

/// `is_cut` tells whether the file may go on after `head`.
pub fn detect(head: &[u8], is_cut: bool, hints: &Hints) -> Found {
    let mut head = String::from_utf8_lossy(head).into_owned();
    head.push('\n');
    let delimiters = match (&hints.delimiter, hints.format) {
        (Some(delimiter), _) => &[delimiter.as_str()],
        (None, Some(FormatHint::Tsv)) => &["\t"],
        (None, _) => &DELIMITERS[..],
    };
    let dialect_of = |&delimiter: &&str| {
        // Spreadsheets quote the cells of TSV, and databases do not.
        let is_tsv = hints.format.map_or(delimiter == "\t", |format| format == FormatHint::Tsv);
        dialect(delimiter, !is_tsv || shows_quoting(delimiter, &head, is_cut))
    };
    let mut dialects: Vec<_> = delimiters.iter().map(dialect_of).collect();
    let fits = dialects.iter().filter_map(|dialect| Some((dialect, Fit::of(dialect, &head)?)));
    match fits.min_by_key(|(_, fit)| Reverse((fit.rows, fit.columns))) {
        Some((dialect, fit)) => Found {
            dialect: Dialect { padded: fit.is_padded, ..dialect.clone() },
            skipped_lines: fit.header_line - 1,
            has_title: fit.has_title,
        },
        None => {
            let dialect = if delimiters.len() == 1 { dialects.swap_remove(0) } else { dialect(",", true) };
            Found { dialect, skipped_lines: 0, has_title: false }
        }
    }
}

/// Whether some cell is properly quoted, and reading quotes costs no row. Two stray quotes look like
/// one cell too, but the lines that they enclose are rows as wide as the header.
fn shows_quoting(delimiter: &str, head: &str, is_cut: bool) -> bool {
    let (quoted, opening) = (dialect(delimiter, true), format!("{delimiter}\""));
    let (mut has_quoted_cell, mut end) = (false, 0);
    for framed in quoted.framing().records(head.as_bytes(), 1) {
        end = framed.offset + framed.bytes.len();
        let row = &head[framed.offset..end];
        has_quoted_cell = has_quoted_cell
            || ((row.starts_with('"') || row.contains(&opening)) && quoted.split(row, drop).is_ok());
    }
    if !has_quoted_cell {
        return false;
    }
    // A quote that is open where the sample ends may well be closed after it.
    let judged = if is_cut { &format!("{}\n", &head[..end]) } else { head };
    let rows = |dialect: &Dialect| Fit::of(dialect, judged).map(|fit| fit.rows);
    rows(&quoted) >= rows(&dialect(delimiter, false))
}

fn dialect(delimiter: &str, quoted: bool) -> Dialect {
    Dialect {
        delimiter: delimiter.into(),
        quoted,
        padded: false,
        list_delimiter: None,
        finds_numbers: true,
        rules: Rules::Exact,
    }
}

/// How well a dialect explains the start of a file.
struct Fit {
    /// The header, and the rows that are as wide.
    rows: usize,
    columns: usize,
    header_line: u64,
    has_title: bool,
    /// Whether the header has a space after every delimiter.
    is_padded: bool,
}

impl Fit {
    /// Returns nothing unless there is a header of two or more columns.
    fn of(dialect: &Dialect, head: &str) -> Option<Self> {
        let rows = dialect.framing().records(head.as_bytes(), 1);
        let rows =
            rows.map(|framed| Row::of(dialect, &head[framed.offset..][..framed.bytes.len()], framed.line));
        let rows: Vec<Row<'_>> = rows.filter(|row| row.filled > 0).collect();
        let title_rows = find_header(dialect, &rows)?;
        let (header, rows) = rows[title_rows..].split_first()?;
        let agrees = |row: &&Row<'_>| {
            row.is_whole && row.cells >= header.filled && (1..=header.cells).contains(&row.filled)
        };
        Some(Self {
            rows: usize::from(header.is_whole) + rows.iter().filter(agrees).count(),
            columns: header.filled,
            header_line: header.line,
            has_title: title_rows > 0,
            is_padded: header.is_padded,
        })
    }
}

/// A title has nothing beyond its first cell, or else is narrower than both a row of names and most
/// of the rows after that.
fn find_header(dialect: &Dialect, rows: &[Row<'_>]) -> Option<usize> {
    let top = &rows[..rows.len().min(TITLE_ROWS_MAX + 1)];
    let first = top.iter().position(|row| row.filled > 1)?;
    let is_below_title = |&place: &usize| {
        let title_width = top[..place].iter().map(|row| row.filled).max().unwrap_or(0);
        let (is_wider, below) = (|row: &&Row<'_>| row.filled > title_width, &rows[place + 1..]);
        is_wider(&&top[place])
            && 2 * below.iter().filter(is_wider).count() > below.len()
            && top[place].has_only_names(dialect)
    };
    (first + 1..top.len()).find(is_below_title).or(Some(first))
}

struct Row<'a> {
    text: &'a str,
    line: u64,
    cells: usize,
    /// The cells up to the last that is not blank.
    filled: usize,
    is_padded: bool,
    /// Whether it could be split to its end.
    is_whole: bool,
}

impl<'a> Row<'a> {
    fn of(dialect: &Dialect, text: &'a str, line: u64) -> Self {
        let (mut cells, mut filled, mut is_padded) = (0, 0, true);
        let split = dialect.split(text, |cell| {
            is_padded &= cells == 0 || cell.as_ref().is_none_or(|cell| cell.starts_with(' '));
            cells += 1;
            filled = if cell.is_some_and(|cell| !cell.trim().is_empty()) { cells } else { filled };
        });
        Self { text, line, cells, filled, is_padded, is_whole: split.is_ok() }
    }

    /// A row of data has a time, which has more digits than a name does.
    fn has_only_names(&self, dialect: &Dialect) -> bool {
        const DIGITS_MAX: usize = 3;
        let mut has_value = false;
        let split = dialect.split(self.text, |cell| {
            let cell = cell.as_deref().unwrap_or_default().trim();
            let digits = cell.bytes().filter(u8::is_ascii_digit).count();
            has_value |= digits > DIGITS_MAX || (digits > 0 && !cell.contains(char::is_alphabetic));
        });
        split.is_ok() && !has_value
    }
}
