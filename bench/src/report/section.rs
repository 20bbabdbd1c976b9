//! A table of figures with its notes and targets, as Markdown that also reads well on a terminal.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::measure::geometric_mean;

#[derive(Default, Serialize, Deserialize)]
pub struct Section {
    title: String,
    header: Vec<String>,
    /// A cell is a number, text or null.
    rows: Vec<Vec<Value>>,
    notes: Vec<String>,
    targets: Vec<Target>,
}

#[derive(Serialize, Deserialize)]
struct Target {
    what: String,
    found: f64,
    wanted: String,
    is_met: bool,
}

impl Section {
    pub fn new(title: impl Into<String>, header: &[&str]) -> Self {
        Self {
            title: title.into(),
            header: header.iter().map(ToString::to_string).collect(),
            ..Self::default()
        }
    }

    pub fn row<T: Into<Value>>(&mut self, name: &str, cells: impl IntoIterator<Item = T>) {
        self.rows.push([name.into()].into_iter().chain(cells.into_iter().map(T::into)).collect());
    }

    /// A row for each query, and one of means: its first two times, the second over the first, and any
    /// further times. The mean of those ratios should be at most `most`.
    pub fn slowdowns(&mut self, times: &[(&str, Vec<f64>)], most: f64) {
        let mean = |at| geometric_mean(&times.iter().map(|(_, millis)| millis[at]).collect::<Vec<_>>());
        let means = ("Geometric mean", (0..times[0].1.len()).map(mean).collect::<Vec<_>>());
        for (name, millis) in times.iter().chain([&means]) {
            self.row(name, [&millis[..2], &[millis[1] / millis[0]], &millis[2..]].concat());
        }
        let beyond = times.iter().filter(|(_, millis)| millis[1] / millis[0] > most).count();
        self.note(format!("{beyond} of the {} queries have a ratio above {most}.", times.len()));
        self.at_most("the geometric mean of the ratios", means.1[1] / means.1[0], most);
    }

    pub fn note(&mut self, note: impl Into<String>) {
        self.notes.push(note.into());
    }

    pub fn at_least(&mut self, what: &str, found: f64, least: f64) {
        self.target(what, found, format!("at least {least}"), found >= least);
    }

    pub fn at_most(&mut self, what: &str, found: f64, most: f64) {
        self.target(what, found, format!("at most {most}"), found <= most);
    }

    pub fn under(&mut self, what: &str, found: f64, bound: f64) {
        self.target(what, found, format!("under {bound}"), found < bound);
    }

    fn target(&mut self, what: &str, found: f64, wanted: String, is_met: bool) {
        self.targets.push(Target { what: what.into(), found, wanted, is_met });
    }
}

/// With three digits that count, or all those before the point.
pub fn rounded(number: f64) -> String {
    let decimals = [100.0, 10.0, 1.0].iter().take_while(|&&bound| number < bound).count();
    format!("{number:.decimals$}")
}

fn text(cell: &Value) -> String {
    match cell {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        _ => cell.as_f64().filter(|_| cell.is_f64()).map_or_else(|| cell.to_string(), rounded),
    }
}

impl fmt::Display for Section {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = vec![self.header.clone()];
        lines.extend(self.rows.iter().map(|row| row.iter().map(text).collect()));
        let width =
            |column| lines.iter().filter_map(|line| line.get(column)).map(String::len).fold(3, usize::max);
        let widths: Vec<usize> = (0..self.header.len()).map(width).collect();
        let rule =
            |(column, width): (usize, &usize)| "-".repeat(width - 1) + if column == 0 { "-" } else { ":" };
        lines.insert(1, widths.iter().enumerate().map(rule).collect());

        writeln!(f, "## {}\n", self.title)?;
        for line in &lines {
            for (column, width) in widths.iter().enumerate() {
                match line.get(column).map_or("", String::as_str) {
                    cell if column == 0 => write!(f, "| {cell:<width$} |")?,
                    cell => write!(f, " {cell:>width$} |")?,
                }
            }
            writeln!(f)?;
        }
        if !self.notes.is_empty() {
            writeln!(f, "\n{}", self.notes.join("\n"))?;
        }
        if !self.targets.is_empty() {
            writeln!(f)?;
        }
        self.targets.iter().try_for_each(|Target { what, found, wanted, is_met }| {
            let verdict = if *is_met { "Met" } else { "MISSED" };
            writeln!(f, "- {verdict}: {what} is {}, and should be {wanted}.", rounded(*found))
        })
    }
}
