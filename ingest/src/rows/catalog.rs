//! The columns of a whole load, and the types of those that have none declared.
//!
//! Such a column is held as text until the last row has been read, while each thread notes the
//! [`Shape`]s of its values. The final merge then converts it, once. So a word on the last line of
//! a column of numbers loses nothing, and every segment of a load has the same types.
//!
//! What threads find is combined by union and by least position, so the result does not depend on
//! which thread read which rows.

use std::collections::HashMap;

use dolmen_model::text::quote;
use dolmen_model::{ColumnType, Invalid, invalid};
use dolmen_segment::Field;

use super::shape::Shape;
use super::spellings::Spellings;
use crate::format::{COLUMNS_MAX, Keys, Mark, Wording};
use crate::metrics::Metric;
use crate::spec::{Kind, Schema};

/// What is known of one dimension.
#[derive(Debug, Clone)]
struct Finding {
    kind: Kind,
    /// Where in the input it first appears.
    position: u64,
    /// A set of [`Shape`]s.
    shapes: u8,
    /// The position and the start of its first value that is no number.
    first_text: Option<(u64, String)>,
}

impl Finding {
    fn has(&self, shape: Shape) -> bool {
        self.shapes & shape as u8 != 0
    }

    /// The type of earlier loads if it holds every value, as a change of type splits groups.
    fn column_type(&self, earlier: Option<ColumnType>) -> ColumnType {
        let choices = match earlier.filter(|_| self.kind == Kind::Auto) {
            Some(ColumnType::Float) => &[ColumnType::Float, ColumnType::Double][..],
            Some(_) => earlier.as_slice(),
            None => &[],
        };
        choices.iter().copied().find(|&kind| self.fits(kind)).unwrap_or_else(|| self.narrowest_type())
    }

    fn fits(&self, kind: ColumnType) -> bool {
        let misfits: &[Shape] = match kind {
            ColumnType::Long => &[Shape::Text, Shape::Fraction],
            ColumnType::Float => &[Shape::Text, Shape::Fraction, Shape::Large, Shape::Wide],
            ColumnType::Double => &[Shape::Text, Shape::Large],
            ColumnType::String => &[],
        };
        !misfits.iter().any(|&shape| self.has(shape))
    }

    /// What to tell the user if its values call for another type than it had in earlier loads.
    fn disagreement(&self, name: &str, earlier: ColumnType) -> Option<String> {
        let (kind, name) = (self.column_type(Some(earlier)), quote(name));
        if self.kind != Kind::Auto {
            None
        } else if kind != earlier {
            let [kind, earlier] = [kind, earlier].map(|kind| kind.name().to_lowercase());
            Some(format!(
                "{name} is a {kind} column in this load and a {earlier} column in earlier ones, which can \
                 split its groups; use --type to load all of them with one type"
            ))
        } else {
            (kind == ColumnType::String && self.narrowest_type() != kind).then(|| {
                format!(
                    "{name} holds numbers, but stays a string column as in earlier loads; --type changes that"
                )
            })
        }
    }

    fn narrowest_type(&self) -> ColumnType {
        match self.kind {
            Kind::Auto if self.shapes == 0 || self.has(Shape::Text) => ColumnType::String,
            Kind::Auto if self.fits(ColumnType::Long) => ColumnType::Long,
            Kind::Auto if self.fits(ColumnType::Double) => ColumnType::Double,
            kind => kind.stored(),
        }
    }

    /// Why it is a string column, if its user may well have expected numbers.
    fn doubt(&self, name: &str, wording: Wording) -> Option<String> {
        let options = match wording {
            Wording::Spec => None,
            Wording::Flags => Some(("--type", "--decimal-mark")),
            Wording::Parameters => Some(("type=", "decimalMark=")),
        };
        let has_mark = |text: &str| {
            text.contains(['.', ','])
                && [Mark::Point, Mark::Comma].iter().any(|it| it.respell(text).is_some())
        };
        let cause = match &self.first_text {
            Some((_, text)) if Shape::of(text) != Shape::Text => {
                let fix = options.map(|(option, _)| format!("; {option} makes it a number"));
                Some(format!("{} is in quotes{}", quote(text), fix.unwrap_or_default()))
            }
            Some((_, text)) if self.shapes != Shape::Text as u8 || is_formatted_number(text) => {
                let fix = options.filter(|_| has_mark(text));
                let fix = fix.map(|(_, option)| format!("; in a table, {option} makes it one"));
                Some(format!("{} is not a plain number{}", quote(text), fix.unwrap_or_default()))
            }
            None if self.has(Shape::Large) && self.has(Shape::Fraction) => {
                Some("it has both fractions and integers that a double would round".into())
            }
            _ => None,
        }?;
        Some(format!("{} is a string column, as {cause}", quote(name)))
    }
}

/// Whether text is an amount written for people, such as `1,5`, `$20` or `7%`.
fn is_formatted_number(text: &str) -> bool {
    const MARKS: [char; 6] = [',', '$', '€', '£', '¥', '%'];
    let is_part = |letter: char| letter.is_ascii_digit() || letter.is_whitespace() || ".-".contains(letter);
    text.contains(MARKS)
        && text.contains(|letter: char| letter.is_ascii_digit())
        && text.chars().all(|letter| is_part(letter) || MARKS.contains(&letter))
}

/// What one thread knows, by the position of each column in its buffer.
#[derive(Debug, Default)]
pub struct Findings {
    columns: Vec<Option<Finding>>,
    /// The columns with news that the catalog lacks.
    changed: Vec<usize>,
    /// Where the values of undeclared columns wait, if the buffer never spills.
    pub spellings: Option<Spellings>,
}

impl Findings {
    pub fn add_dimension(&mut self, column: usize, kind: Kind, position: u64) {
        self.columns.resize(column, None);
        self.columns.push(Some(Finding { kind, position, shapes: 0, first_text: None }));
        self.changed.push(column);
    }

    #[inline]
    pub fn note(&mut self, column: usize, shape: Shape, text: &str, position: u64) {
        if self.columns[column].as_ref().is_some_and(|finding| !finding.has(shape)) {
            self.note_first(column, shape, text, position);
        }
    }

    #[cold]
    fn note_first(&mut self, column: usize, shape: Shape, text: &str, position: u64) {
        const KEPT_BYTES_MAX: usize = 128;
        if let Some(finding) = &mut self.columns[column] {
            finding.shapes |= shape as u8;
            if shape == Shape::Text {
                finding.first_text =
                    Some((position, text[..text.floor_char_boundary(KEPT_BYTES_MAX)].into()));
            }
            self.changed.push(column);
        }
    }

    /// The column as it is to be written if there are no more rows. One with no declared type and no
    /// value says nothing of its type, and is left out.
    pub fn settle(
        &self,
        column: usize,
        field: &Field,
        earlier: &dyn Fn(&str) -> Option<ColumnType>,
    ) -> Option<Field> {
        match self.columns.get(column) {
            Some(Some(finding)) if finding.kind == Kind::Auto => (finding.shapes != 0)
                .then(|| Field { kind: finding.column_type(earlier(&field.name)), ..field.clone() }),
            _ => Some(field.clone()),
        }
    }

    /// A line for each string column that looks as if it was meant to hold numbers.
    pub fn doubts<'a>(&'a self, fields: &'a [Field]) -> impl Iterator<Item = (&'a str, String)> {
        let named = self.columns.iter().zip(fields).map(|(finding, field)| (finding, field.name.as_str()));
        named.filter_map(|(finding, name)| Some((name, finding.as_ref()?.doubt(name, Wording::Parameters)?)))
    }

    pub fn share(&mut self, fields: &[Field], catalog: &mut Catalog) -> bool {
        // A load of metrics alone has columns to report too.
        let has_news = !self.changed.is_empty() || catalog.dimensions.is_empty();
        for column in self.changed.drain(..) {
            let Some(finding) = &self.columns[column] else { continue };
            let known =
                catalog.dimensions.entry(fields[column].name.clone()).or_insert_with(|| finding.clone());
            known.position = known.position.min(finding.position);
            known.shapes |= finding.shapes;
            known.first_text = known.first_text.iter().chain(&finding.first_text).min().cloned();
        }
        has_news
    }
}

/// What all threads together know.
#[derive(Debug, Default)]
pub struct Catalog {
    dimensions: HashMap<String, Finding>,
}

impl Catalog {
    /// The columns as they would be written now: the declared dimensions, the discovered ones in
    /// order of appearance, and the metrics.
    pub fn fields(&self, schema: &Schema) -> Vec<Field> {
        let dimensions = self.in_order(schema).into_iter();
        let metrics = schema.metrics.iter();
        (dimensions.map(|(name, finding)| Field {
            name: name.into(),
            kind: finding.column_type(schema.earlier_types.get(name).copied()),
            fold: None,
        }))
        .chain(metrics.map(Metric::field))
        .collect()
    }

    /// A line for each column that disagrees with earlier loads, then one for each string column that
    /// looks as if it was meant to hold numbers.
    pub fn doubts(&self, schema: &Schema) -> impl Iterator<Item = String> {
        let columns = self.in_order(schema);
        let disagreements = columns
            .clone()
            .into_iter()
            .filter_map(|(name, finding)| finding.disagreement(name, *schema.earlier_types.get(name)?));
        let wording = schema.rules.into();
        disagreements
            .chain(columns.into_iter().filter_map(move |(name, finding)| finding.doubt(name, wording)))
    }

    /// Each thread keeps to the limit on columns, but different threads may have met different ones.
    pub fn check_width(&self, schema: &Schema) -> Result<(), Invalid> {
        if self.dimensions.len() + schema.metrics.len() > COLUMNS_MAX {
            Err(Keys::too_many())
        } else {
            Ok(())
        }
    }

    /// Refuses a type that was given for a column that the input turned out not to have.
    pub fn check_overrides(&self, schema: &Schema) -> Result<(), Invalid> {
        match schema.overrides.keys().find(|name| !self.dimensions.contains_key(*name)) {
            Some(name) => {
                Err(invalid!("--type names {}, which is the time column or is not in the input", quote(name)))
            }
            None => Ok(()),
        }
    }

    fn in_order(&self, schema: &Schema) -> Vec<(&str, &Finding)> {
        let declared: HashMap<&str, usize> =
            schema.dimensions.iter().map(|dimension| dimension.name.as_str()).zip(0..).collect();
        let mut all: Vec<_> =
            self.dimensions.iter().map(|(name, finding)| (name.as_str(), finding)).collect();
        all.sort_by_cached_key(|&(name, finding)| {
            (declared.get(name).copied().unwrap_or(usize::MAX), finding.position)
        });
        all
    }
}
