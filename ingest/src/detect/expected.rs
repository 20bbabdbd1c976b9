//! What is known of a table's columns before it is read: from a spec, earlier loads and earlier files.

use std::collections::{HashMap, HashSet};

use dolmen_model::ColumnType;
use dolmen_model::text::quote;

use super::{SAMPLE_BYTES, numbers};
use crate::format::{COLUMNS_MAX, Format, Keys, Mark, OpenError, Table, Wording};
use crate::input::Text;
use crate::spec::{Kind, Rules, Schema};

/// What a column is to hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Text,
    Number,
    /// Whatever its values turn out to be.
    Open,
}

impl Role {
    pub fn is_text(self, has_text: bool) -> bool {
        self == Self::Text || (self == Self::Open && has_text)
    }
}

pub struct Expected<'s> {
    pub(super) schema: &'s Schema,
    names: HashSet<String>,
    /// The first known name for each that [`fold`] gives.
    folded: HashMap<String, String>,
}

/// A name without what varies between two exports of one table.
fn fold(name: &str) -> String {
    let is_gap = |letter: char| letter.is_whitespace() || matches!(letter, '_' | '-');
    name.chars().filter(|&letter| !is_gap(letter)).flat_map(char::to_lowercase).collect()
}

impl<'s> Expected<'s> {
    /// `keys` has the fields that the schema reads.
    pub fn new(schema: &'s Schema, keys: &Keys) -> Self {
        let mut expected = Self { schema, names: schema.excluded.clone(), folded: HashMap::new() };
        (0..keys.count()).for_each(|key| expected.learn(keys.name(key)));
        schema.earlier_types.keys().chain(schema.overrides.keys()).for_each(|name| expected.learn(name));
        expected
    }

    pub fn learn(&mut self, name: &str) {
        if self.folded.len() < 2 * COLUMNS_MAX && !fold(name).is_empty() {
            self.names.insert(name.into());
            self.folded.entry(fold(name)).or_insert_with(|| name.into());
        }
    }

    /// Learns those of a header's likely spellings that `exists`, for a caller that cannot list them.
    pub fn ask_about(&mut self, format: &Format, exists: &dyn Fn(&str) -> bool) {
        let Format::Delimited(table) = format else { return };
        for name in &table.columns {
            let lower = name.to_lowercase();
            let likely = [name.clone(), lower.replace([' ', '-'], "_"), lower];
            likely.iter().find(|name| exists(name)).inspect(|name| self.learn(name));
        }
    }

    /// Gives a header's names the spellings that are known, and returns a note for each that changed.
    pub fn respell(&mut self, format: &mut Format) -> Vec<String> {
        let Format::Delimited(table) = format else { return Vec::new() };
        let mut counts = HashMap::<String, usize>::new();
        table.columns.iter().for_each(|name| *counts.entry(fold(name)).or_default() += 1);
        let mut notes = Vec::new();
        for name in &mut table.columns {
            let known = self.folded.get(&fold(name)).filter(|_| counts[&fold(name)] == 1);
            match known.filter(|_| !self.names.contains(name)) {
                Some(known) => {
                    notes.push(format!("the header's {} is the column {}", quote(name), quote(known)));
                    name.clone_from(known);
                }
                None if self.schema.rules == Rules::Exact => self.learn(name),
                None => {}
            }
        }
        notes
    }

    /// Settles how the numbers of a table are written. `text` is at its first row.
    pub fn settle_numbers(
        &self,
        (format, text): (&mut Format, &mut Text),
        earlier: &dyn Fn(&str) -> Option<ColumnType>,
        given: Option<Mark>,
        wording: Wording,
    ) -> Result<Option<String>, OpenError> {
        let Format::Delimited(table) = format else { return Ok(None) };
        let (schema, finds_numbers, line) = (self.schema, table.dialect.finds_numbers, text.line());
        let mut declared: HashMap<&str, Kind> = HashMap::new();
        let inputs = schema.metrics.iter().filter_map(|metric| metric.number_input());
        declared.extend(inputs.map(|input| (input, Kind::Number(ColumnType::Double))));
        declared.extend(schema.dimensions.iter().map(|dimension| (&*dimension.name, dimension.kind)));
        let role_of = |name: &str| match declared
            .get(name)
            .or(schema.overrides.get(name))
            .or(schema.discovery.as_ref())
        {
            Some(Kind::Number(_)) => Role::Number,
            Some(Kind::Auto) if finds_numbers && earlier(name) != Some(ColumnType::String) => Role::Open,
            _ => Role::Text,
        };
        let mut head = text.peek(SAMPLE_BYTES)?.to_vec();
        // The last row of a file need not have an end.
        head.extend((head.len() < SAMPLE_BYTES).then_some(b'\n'));
        Ok(numbers::settle(table, (&head, line), &role_of, given, wording)?)
    }
}

/// What may be wrong with a task's table whose header lacks the time column.
pub fn advise(table: &Table, time_column: &str) -> Option<String> {
    if table.columns.iter().any(|name| name == time_column) {
        return None;
    }
    let header = table.columns.join(&table.dialect.delimiter);
    let has_it = |delimiter: &&str| {
        header.split(delimiter).any(|name| fold(name.trim_matches('"')) == fold(time_column))
    };
    let fix = match [";", "\t", "|", ","].into_iter().filter(|it| *it != table.dialect.delimiter).find(has_it)
    {
        Some(",") => "use the format csv".into(),
        Some(delimiter) => format!("use the format tsv with the delimiter {}", quote(delimiter)),
        None => "set skipHeaderRows if that is a title, or else timestampSpec.column".into(),
    };
    Some(format!("the header is {}; {fix}", quote(&header)))
}
