//! Finds the decimal mark of each column of a table.
//!
//! `1,5` and `1.234,5` show a comma, and `1.5` and `1,234.5` a point. `1.200` shows neither, and is read as
//! the rest of its column shows, or else the rest of the file. Semicolons between fields are what programs
//! write where the mark is a comma, so with them nothing is assumed. Elsewhere a point is, unless the file
//! shows only commas.

use std::borrow::Cow;

use dolmen_model::text::quote;
use dolmen_model::{Invalid, invalid};
use memchr::memchr;

use super::expected::Role;
use crate::format::{Evidence, Mark, Notation, Table, Wording, explain_doubt};
use crate::spec::Rules;

/// What the first values of a column show.
#[derive(Default)]
struct Seen {
    has_text: bool,
    /// Such as `1 200`, which is a number only beside others that show a mark.
    has_spaced: bool,
    /// For a point and for a comma: whether some value shows it, and whether some number rules it out.
    shows: [bool; 2],
    misfits: [bool; 2],
    /// Whether some value with a point is not plain.
    has_groups: bool,
    /// The first, with its line.
    ambiguous: Option<(u64, String)>,
}

impl Seen {
    fn add(&mut self, text: &str, line: u64) {
        match Evidence::of(text) {
            Evidence::Neither => return,
            Evidence::NoNumber if Mark::Comma.respell(text).is_some() => self.has_spaced = true,
            Evidence::NoNumber => self.has_text = true,
            Evidence::Shows(mark) => self.shows[mark as usize] = true,
            Evidence::Ambiguous => _ = self.ambiguous.get_or_insert_with(|| (line, text.into())),
        }
        let [point, comma] = [Mark::Point, Mark::Comma].map(|mark| mark.respell(text));
        self.has_groups |= matches!(point, Some(Cow::Owned(_)));
        self.misfits[Mark::Point as usize] |= point.is_none() && comma.is_some();
        self.misfits[Mark::Comma as usize] |= comma.is_none() && point.is_some();
    }
}

fn only(shows: [bool; 2]) -> Option<Mark> {
    [Mark::Point, Mark::Comma].into_iter().find(|&mark| shows[mark as usize] && !shows[mark.other() as usize])
}

/// Sets how the table's numbers are read, from the whole records in `head`, which starts on `line`.
/// Returns a note if some are not read as they are written.
pub fn settle(
    table: &mut Table,
    (head, line): (&[u8], u64),
    role_of: &dyn Fn(&str) -> Role,
    given: Option<Mark>,
    wording: Wording,
) -> Result<Option<String>, Invalid> {
    let dialect = &table.dialect;
    let is_open = dialect.delimiter == ";";
    // A task reads other tables as Druid does, and without a comma in a cell there is nothing to find.
    let comma = if dialect.delimiter == "," { b'"' } else { b',' };
    if given.is_none() && !is_open && (dialect.rules == Rules::Druid || memchr(comma, head).is_none()) {
        return Ok(None);
    }
    let roles: Vec<Role> = table.names().map(|name| role_of(&name)).collect();
    let mut seen: Vec<Seen> = roles.iter().map(|_| Seen::default()).collect();
    for framed in dialect.framing().records(head, line) {
        let mut columns = seen.iter_mut().zip(&roles);
        // A row that is bad is reported when it is read.
        let _ = dialect.split(str::from_utf8(framed.bytes).unwrap_or_default(), |cell| {
            let text = cell.as_deref().unwrap_or_default().trim_ascii();
            match columns.next() {
                Some((seen, role)) if !text.is_empty() && !role.is_text(seen.has_text) => {
                    seen.add(text, framed.line)
                }
                _ => {}
            }
        });
    }
    seen.iter_mut().for_each(|seen| seen.has_text |= seen.has_spaced && seen.shows == [false; 2]);
    let numeric = || seen.iter().zip(&roles).filter(|(seen, role)| !role.is_text(seen.has_text));
    let of_file = only([0, 1].map(|mark| numeric().any(|(seen, _)| seen.shows[mark])));
    let choose = |(seen, &role): (&Seen, &Role)| {
        let marked = |mark: Mark| match role == Role::Open && seen.misfits[mark as usize] {
            true => Notation::AsWritten,
            false => Notation::Marked(mark),
        };
        let has_point = seen.ambiguous.as_ref().is_some_and(|(_, text)| text.contains('.'));
        match (given, only(seen.shows)) {
            _ if role.is_text(seen.has_text) => Notation::AsWritten,
            (Some(mark), _) => marked(mark),
            _ if seen.shows == [true; 2] && role == Role::Open => Notation::AsWritten,
            _ if seen.shows == [true; 2] => Notation::Unknown,
            (None, own) if is_open => own.or(of_file).map_or(Notation::Unknown, marked),
            (None, Some(Mark::Point)) if seen.has_groups => marked(Mark::Point),
            (None, Some(Mark::Comma)) if role == Role::Number => marked(Mark::Comma),
            (None, None) if of_file == Some(Mark::Comma) && has_point => Notation::Unknown,
            _ => Notation::AsWritten,
        }
    };
    let notations: Vec<Notation> = seen.iter().zip(&roles).map(choose).collect();
    let mut with_commas = Vec::new();
    for ((seen, &notation), name) in seen.iter().zip(&notations).zip(table.names()) {
        if let Some((line, cell)) = seen.ambiguous.as_ref().filter(|_| notation == Notation::Unknown)
            && let Err(doubt) = notation.read(cell)
        {
            return Err(invalid!("line {line}: {}", explain_doubt(cell, &name, doubt, wording)));
        }
        let is_respelt = seen.shows[Mark::Comma as usize] || seen.ambiguous.is_some();
        with_commas.extend((notation == Notation::Marked(Mark::Comma) && is_respelt).then(|| quote(&name)));
    }
    table.set_notations(notations, wording);
    with_commas.truncate(20);
    Ok((!with_commas.is_empty())
        .then(|| format!("the decimal mark is a comma in {}", with_commas.join(", "))))
}
