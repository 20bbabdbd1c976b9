//! One suite on Dolmen and on its peers, side by side.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Section, rounded};
use crate::measure::{Timing, geometric_mean};
use crate::queries::parts::{DISTINCT_ERROR, RANK_ERROR};
use crate::suite::Suite;
use crate::systems::{CLICKHOUSE, DRUID, DUCKDB, Run};

#[derive(Serialize, Deserialize)]
pub struct Comparison {
    pub suite: Suite,
    pub scale: f64,
    pub cores: usize,
    pub queries: Vec<String>,
    pub dolmen: Run,
    /// For each query that block statistics can answer, Dolmen's seconds when they may not.
    pub without_statistics: Vec<Option<f64>>,
    pub peaks: Peaks,
    pub peers: Vec<Run>,
}

/// The most anonymous memory that Dolmen had, in bytes.
#[derive(Default, Serialize, Deserialize)]
pub struct Peaks {
    pub load: u64,
    pub queries: u64,
}

impl Comparison {
    /// The fastest peer on a query, and its seconds.
    pub fn best_peer(&self, query: usize) -> Option<(&str, f64)> {
        let times = self.peers.iter().filter_map(|peer| Some((&*peer.system, peer.seconds(query)?)));
        times.min_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// The best peer's time over Dolmen's.
    pub fn ratio(&self, query: usize) -> Option<f64> {
        Some(self.best_peer(query)?.1 / self.dolmen.seconds(query)?)
    }

    /// The geometric mean of a figure of each query, unless one lacks it.
    pub fn mean(&self, figure: impl Fn(usize) -> Option<f64>) -> Option<f64> {
        (0..self.queries.len()).map(figure).collect::<Option<Vec<_>>>().map(|all| geometric_mean(&all))
    }

    fn scanning_seconds(&self, query: usize) -> Option<f64> {
        self.without_statistics[query].or(self.dolmen.seconds(query))
    }

    fn scanning_ratio(&self, query: usize) -> Option<f64> {
        Some(self.best_peer(query)?.1 / self.scanning_seconds(query)?)
    }

    fn runs(&self) -> impl Iterator<Item = &Run> {
        self.peers.iter().chain([&self.dolmen])
    }

    pub fn times(&self) -> Section {
        let has_statistics = self.without_statistics.iter().any(Option::is_some);
        let mut header = vec!["Query, ms"];
        header.extend(self.runs().map(|run| &*run.system).chain(["Ratio", "First run"]));
        header.extend(["No statistics", "Ratio"].iter().filter(|_| has_statistics));
        let title = format!("{}, on {} cores", self.suite.title(self.scale), self.cores);
        let mut section = Section::new(title, &header);

        let millis = |seconds: Option<f64>| seconds.map(|seconds| seconds * 1e3);
        let first = |at: usize| self.dolmen.outcomes[at].as_ref().ok().map(|timing| timing.first_seconds);
        for (at, name) in self.queries.iter().enumerate() {
            let scanning = self.without_statistics[at];
            let rest =
                [self.ratio(at), millis(first(at)), millis(scanning), scanning.and(self.scanning_ratio(at))];
            section.row(name, self.runs().map(|run| cell(&run.outcomes[at])).chain(rest.map(Value::from)));
        }
        let mean_ratio = self.mean(|at| self.ratio(at));
        let means = self.runs().map(|run| millis(self.mean(|at| run.seconds(at))));
        let scanning =
            [millis(self.mean(|at| self.scanning_seconds(at))), self.mean(|at| self.scanning_ratio(at))];
        let scanning = scanning.map(|mean| mean.filter(|_| has_statistics));
        section.row("Geometric mean", means.chain([mean_ratio, millis(self.mean(first))]).chain(scanning));

        section.note("A ratio is the fastest peer's median time over Dolmen's. The first run is Dolmen's, after a start.");
        if has_statistics {
            self.note_statistics(&mut section);
        }
        self.note_answers(&mut section);
        let (mean_min, each_min) = self.suite.targets();
        if let Some(mean) = mean_ratio {
            section.at_least("the geometric mean of the ratios", mean, mean_min);
            let ratios =
                self.queries.iter().enumerate().filter_map(|(at, name)| Some((name, self.ratio(at)?)));
            if let Some((name, least)) = ratios.min_by(|a, b| a.1.total_cmp(&b.1)) {
                section.at_least(&format!("the least ratio, of {name},"), least, each_min);
            }
        }
        section
    }

    fn note_statistics(&self, section: &mut Section) {
        let [answered, scanned] = [true, false].map(|suits| {
            let chosen = (0..self.queries.len()).filter(|&at| self.without_statistics[at].is_some() == suits);
            let ratios: Vec<f64> = chosen.filter_map(|at| self.ratio(at)).collect();
            format!("{} have a mean ratio of {}", ratios.len(), rounded(geometric_mean(&ratios)))
        });
        section.note(format!(
            "Block statistics answer some queries: those {answered}, and the other {scanned}."
        ));
        section.note("\"No statistics\" is Dolmen with the context key useBlockStatistics set to false.");
    }

    fn note_answers(&self, section: &mut Section) {
        if self.suite == Suite::Dashboard {
            let (distinct, rank) = (DISTINCT_ERROR * 100.0, RANK_ERROR * 100.0);
            section.note(format!(
                "A distinct count is equal within {distinct:.1}% of the exact one, and a quantile within {rank:.1}% in rank."
            ));
        }
        for run in self.runs() {
            for (name, outcome) in self.queries.iter().zip(&run.outcomes) {
                match outcome.as_ref().map(|timing| &timing.difference) {
                    Ok(None) => {}
                    Ok(Some(difference)) => {
                        section.note(format!("* {} differs on {name}: {difference}", run.system))
                    }
                    Err(error) => section.note(format!("{} failed {name}: {error:.300}", run.system)),
                }
            }
        }
    }

    pub fn loads(&self) -> Section {
        let header = ["System", "Load, s", "Times Dolmen's", "On disk, MB", "Times Dolmen's"];
        let mut section = Section::new(format!("{}: the load", self.suite.title(self.scale)), &header);
        for Run { system, version, load, .. } in self.runs() {
            let (own, bytes) = (self.dolmen.load, load.bytes_on_disk as f64);
            let (slower, larger) = (load.seconds / own.seconds, bytes / own.bytes_on_disk as f64);
            section
                .row(format!("{system} {version}").trim_end(), [load.seconds, slower, bytes / 1e6, larger]);
            match (self.suite, system.as_str()) {
                (Suite::Tpch, DUCKDB) => section.at_most("Dolmen's time over DuckDB's", 1.0 / slower, 1.5),
                (Suite::Tpch, DRUID) => section.at_least("Druid's time over Dolmen's", slower, 10.0),
                _ => {}
            }
            if [DRUID, CLICKHOUSE].contains(&system.as_str()) {
                section.under(&format!("Dolmen's size over {system}'s"), 1.0 / larger, 1.0);
            }
        }
        let [load, queries] = [self.peaks.load, self.peaks.queries].map(|bytes| bytes / 1_000_000);
        section.note(format!(
            "Dolmen's anonymous memory peaked at {load} MB in the load, and {queries} MB in the queries."
        ));
        section
    }
}

fn cell(outcome: &Result<Timing, String>) -> Value {
    match outcome {
        Ok(timing) if timing.difference.is_some() => {
            format!("*{}", rounded(timing.median_seconds() * 1e3)).into()
        }
        Ok(timing) => (timing.median_seconds() * 1e3).into(),
        Err(_) => "failed".into(),
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::systems::DOLMEN;
    use crate::systems::tests::run;

    pub fn comparison() -> Comparison {
        Comparison {
            suite: Suite::Tpch,
            scale: 1.0,
            cores: 2,
            queries: vec!["sum".into(), "top".into()],
            dolmen: run(DOLMEN, &[Some(1.0), Some(8.0)]),
            without_statistics: vec![Some(0.004), None],
            peaks: Peaks { load: 1_000_000, queries: 1_000_000 },
            peers: vec![run(DUCKDB, &[Some(72.0), Some(16.0)]), run(DRUID, &[None, Some(4.0)])],
        }
    }

    #[test]
    fn each_query_is_compared_with_its_own_fastest_peer() {
        let stored = serde_json::to_string(&comparison()).unwrap();
        let text = serde_json::from_str::<Comparison>(&stored).unwrap().times().to_string();
        let tight = text.replace(' ', "");
        assert!(tight.contains("|sum|72.0|failed|1.00|72.0|0.000|4.00|18.0|"), "{text}");
        assert!(tight.contains("|Geometricmean|33.9||2.83|6.00|0.000|5.66|3.00|"), "{text}");
        assert!(text.contains("Druid failed sum: out of memory"), "{text}");
        assert!(text.contains("Met: the geometric mean of the ratios is 6.00"), "{text}");
        assert!(
            text.contains("MISSED: the least ratio, of top, is 0.500, and should be at least 1."),
            "{text}"
        );
    }
}
