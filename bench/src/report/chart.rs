//! Each query's ratio to its best peer, as bars on a logarithmic scale in SVG.

use super::Comparison;

const PANEL_WIDTH: f64 = 440.0;
const NAMES_WIDTH: f64 = 150.0;
const BARS_WIDTH: f64 = 170.0;
const ROW_HEIGHT: f64 = 16.0;
/// Above a panel's first row, and below its last.
const HEAD: f64 = 30.0;
const FOOT: f64 = 26.0;
const TOP: f64 = 30.0;
const FASTER: &str = "#2a6fb0";
const SLOWER: &str = "#d1603d";

pub fn draw(comparisons: &[Comparison]) -> String {
    let ratios = comparisons.iter().flat_map(|it| (0..it.queries.len()).filter_map(|at| it.ratio(at)));
    let (least, most) = ratios.fold((0.5, 10.0), |(least, most), ratio| (ratio.min(least), ratio.max(most)));
    let mut sorted: Vec<&Comparison> = comparisons.iter().collect();
    sorted.sort_by(|a, b| a.scale.total_cmp(&b.scale));

    // A column for each suite, with its scales one below another.
    let (mut columns, mut panels) = (Vec::new(), String::new());
    for comparison in sorted {
        let column = columns.iter().position(|&(suite, _)| suite == comparison.suite).unwrap_or_else(|| {
            columns.push((comparison.suite, TOP));
            columns.len() - 1
        });
        let (x, y) = (column as f64 * PANEL_WIDTH, &mut columns[column].1);
        panels += &format!("<g transform=\"translate({x} {y})\">\n{}</g>\n", panel(comparison, least, most));
        *y += HEAD + (comparison.queries.len() + 1) as f64 * ROW_HEIGHT + FOOT;
    }
    let (width, height) =
        (columns.len() as f64 * PANEL_WIDTH, columns.iter().map(|it| it.1).fold(0.0, f64::max));
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
         viewBox=\"0 0 {width} {height}\" font-family=\"sans-serif\" font-size=\"11\" fill=\"#222\">\n\
         <rect width=\"{width}\" height=\"{height}\" fill=\"#fff\"/>\n{}{panels}</svg>\n",
        text(
            12.0,
            22.0,
            r#"font-size="14" font-weight="bold""#,
            "Dolmen's speed over the fastest peer's, by query"
        )
    )
}

fn panel(comparison: &Comparison, least: f64, most: f64) -> String {
    let x_of = |ratio: f64| NAMES_WIDTH + BARS_WIDTH * (ratio / least).ln() / (most / least).ln();
    let bottom = HEAD + (comparison.queries.len() + 1) as f64 * ROW_HEIGHT;
    let title = comparison.suite.title(comparison.scale);
    let mut svg = text(12.0, HEAD - 9.0, r#"font-size="12" font-weight="bold""#, &title);
    let ticks = [0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0];
    for tick in ticks.into_iter().filter(|tick| (least..=most).contains(tick)) {
        let (x, colour) = (x_of(tick), if tick == 1.0 { "#222" } else { "#ddd" });
        svg += &format!("<path d=\"M{x:.1} {HEAD}V{bottom}\" stroke=\"{colour}\"/>\n");
        svg += &text(x, bottom + 13.0, r##"text-anchor="middle" fill="#666""##, &format!("{tick}×"));
    }

    let peer = |at| comparison.best_peer(at).map_or("", |(peer, _)| peer);
    let rows =
        comparison.queries.iter().enumerate().map(|(at, name)| (&**name, comparison.ratio(at), peer(at), ""));
    let mean = ("geometric mean", comparison.mean(|at| comparison.ratio(at)), "", r#"font-weight="bold""#);
    for (at, (name, ratio, peer, style)) in rows.chain([mean]).enumerate() {
        let (y, style) = (HEAD + at as f64 * ROW_HEIGHT, format!(r#"text-anchor="end" {style}"#));
        svg += &text(NAMES_WIDTH - 6.0, y + 12.0, &style, name);
        let Some(ratio) = ratio else { continue };
        let (left, right) = (x_of(ratio.min(1.0)), x_of(ratio.max(1.0)));
        let (top, width, colour) = (y + 3.0, right - left, if ratio < 1.0 { SLOWER } else { FASTER });
        svg += &format!(
            "<rect x=\"{left:.1}\" y=\"{top}\" width=\"{width:.1}\" height=\"10\" fill=\"{colour}\"/>\n"
        );
        let decimals = if ratio < 1.0 { 2 } else { 1 };
        svg += &text(NAMES_WIDTH + BARS_WIDTH + 42.0, y + 12.0, &style, &format!("{ratio:.decimals$}×"));
        svg += &text(NAMES_WIDTH + BARS_WIDTH + 48.0, y + 12.0, r##"fill="#666""##, peer);
    }
    svg
}

fn text(x: f64, y: f64, style: &str, words: &str) -> String {
    format!("<text x=\"{x:.1}\" y=\"{y}\" {}>{words}</text>\n", style.trim_end())
}

#[cfg(test)]
mod tests {
    use super::super::comparison::tests::comparison;
    use super::*;

    #[test]
    fn bars_run_from_one_to_the_ratio() {
        let svg = draw(&[comparison()]);
        // The scale runs from 0.5 to 72, so a factor of two is ln 2 / ln 144 of its 170 units.
        assert!(
            svg.contains(&format!(r#"x="150.0" y="49" width="23.7" height="10" fill="{SLOWER}""#)),
            "{svg}"
        );
        assert!(
            svg.contains(&format!(r#"x="173.7" y="33" width="146.3" height="10" fill="{FASTER}""#)),
            "{svg}"
        );
    }
}
