//! How Dolmen's time and memory grow from one scale of a suite to another.

use super::{Comparison, Section};

/// One for each two runs of a suite at different scales.
pub fn sections(all: &[Comparison]) -> impl Iterator<Item = Section> {
    let pairs = all.iter().flat_map(move |small| all.iter().map(move |large| (small, large)));
    let pairs = pairs.filter(|(small, large)| small.suite == large.suite && small.scale < large.scale);
    pairs.map(|(small, large)| section(small, large))
}

fn section(small: &Comparison, large: &Comparison) -> Section {
    let title = format!("{}, and {} times that", small.suite.title(small.scale), large.scale / small.scale);
    let mut section = Section::new(title, &["Dolmen", "Small", "Large", "Growth"]);
    let figures = |it: &Comparison| {
        [
            ("load time, s", Some(it.dolmen.load.seconds)),
            ("mean query time, ms", it.mean(|at| it.dolmen.seconds(at)).map(|seconds| seconds * 1e3)),
            ("peak memory in the load, MB", Some(it.peaks.load as f64 / 1e6)),
            ("peak memory in the queries, MB", Some(it.peaks.queries as f64 / 1e6)),
        ]
    };
    let of_queries = |it: &Comparison, at| it.dolmen.seconds(at).map(|seconds| seconds * 1e3);
    for (at, name) in small.queries.iter().enumerate() {
        if let Some((from, to)) = of_queries(small, at).zip(of_queries(large, at)) {
            section.row(&format!("{name}, ms"), [from, to, to / from]);
        }
    }
    for ((name, from), (_, to)) in figures(small).into_iter().zip(figures(large)) {
        if let Some((from, to)) = from.zip(to) {
            section.row(name, [from, to, to / from]);
            section.at_most(&format!("the growth of the {name},"), to / from, large.scale / small.scale);
        }
    }
    section
}

#[cfg(test)]
mod tests {
    use super::super::comparison::tests::comparison;
    use super::*;

    #[test]
    fn what_grows_faster_than_the_data_is_missed() {
        let mut large = Comparison { scale: 10.0, ..comparison() };
        (large.dolmen.load.seconds, large.peaks.load) = (11.0, 10_000_000);
        let texts: Vec<String> = sections(&[large, comparison()]).map(|it| it.to_string()).collect();
        let missed: Vec<&str> =
            texts.iter().flat_map(|it| it.lines()).filter(|it| it.contains("MISSED")).collect();
        assert_eq!(missed, ["- MISSED: the growth of the load time, s, is 11.0, and should be at most 10."]);
    }
}
