//! The two systems side by side, as Markdown tables that also read well on a terminal.

use std::fmt;

use crate::measure::Timing;
use crate::queries::Query;
use crate::{answer, dolmen, duckdb};

pub struct Report<'a> {
    pub queries: &'a [Query],
    pub dolmen: &'a dolmen::Results,
    pub duckdb: &'a duckdb::Results,
}

impl Report<'_> {
    /// A line for each answer of Dolmen's that is not DuckDB's.
    pub fn differences(&self) -> Vec<String> {
        let modes =
            [("", &self.dolmen.queries), (" without block statistics", &self.dolmen.without_statistics)];
        let mut lines = Vec::new();
        for (mode, timings) in modes {
            for ((query, found), expected) in self.queries.iter().zip(timings).zip(&self.duckdb.queries) {
                let difference = answer::difference(&found.rows, &expected.rows);
                lines.extend(difference.map(|difference| format!("{}{mode}: {difference}", query.name)));
            }
        }
        lines
    }
}

impl fmt::Display for Report<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| System | Load, s | Bytes on disk |\n|--------|--------:|--------------:|")?;
        for (system, load) in [("DuckDB", &self.duckdb.load), ("Dolmen", &self.dolmen.load)] {
            writeln!(f, "| {system} | {:>7.2} | {:>13} |", load.seconds, load.bytes_on_disk)?;
        }

        writeln!(
            f,
            "\n| Query                 | DuckDB, ms | Dolmen, ms |  Ratio | No statistics, ms |  Ratio |"
        )?;
        writeln!(
            f,
            "|-----------------------|-----------:|-----------:|-------:|------------------:|-------:|"
        )?;
        let columns = [&self.duckdb.queries, &self.dolmen.queries, &self.dolmen.without_statistics];
        for (at, query) in self.queries.iter().enumerate() {
            write_row(f, query.name, columns.map(|timings| timings[at].median_seconds()))?;
        }
        write_row(f, "geometric mean", columns.map(|timings| geometric_mean_seconds(timings)))?;
        writeln!(f, "\nA ratio is DuckDB's time over Dolmen's: above 1, Dolmen is faster.")?;
        write!(f, "\"No statistics\" is Dolmen with the context key useBlockStatistics set to false.")
    }
}

fn write_row(f: &mut fmt::Formatter<'_>, name: &str, seconds: [f64; 3]) -> fmt::Result {
    let [duckdb, dolmen, scanning] = seconds.map(|seconds| seconds * 1e3);
    let (ratio, scanning_ratio) = (duckdb / dolmen, duckdb / scanning);
    writeln!(
        f,
        "| {name:<21} | {duckdb:>10.2} | {dolmen:>10.2} | {ratio:>6.2} \
         | {scanning:>17.2} | {scanning_ratio:>6.2} |"
    )
}

fn geometric_mean_seconds(timings: &[Timing]) -> f64 {
    (timings.iter().map(|timing| timing.median_seconds().ln()).sum::<f64>() / timings.len() as f64).exp()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::measure::Load;

    fn timings(runs: [(f64, i64); 2]) -> Vec<Timing> {
        runs.map(|(ms, answer)| Timing { seconds: vec![ms / 1e3], rows: vec![vec![answer.into()]] }).into()
    }

    #[test]
    fn both_of_dolmens_modes_are_compared_with_duckdb() {
        let load = || Load { seconds: 1.0, bytes_on_disk: 1 };
        let duckdb =
            duckdb::Results { version: String::new(), load: load(), queries: timings([(4.0, 1), (16.0, 2)]) };
        let dolmen = dolmen::Results {
            load: load(),
            queries: timings([(1.0, 1), (4.0, 2)]),
            without_statistics: timings([(2.0, 1), (8.0, 3)]),
        };
        let report = Report { queries: &crate::queries::all()[..2], dolmen: &dolmen, duckdb: &duckdb };

        assert_eq!(report.differences(), ["sum_price without block statistics: row 1 is [3], not [2]"]);
        let text = report.to_string().replace(' ', "");
        assert!(text.contains("|geometricmean|8.00|2.00|4.00|4.00|2.00|"), "{report}");
    }
}
