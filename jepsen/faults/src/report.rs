//! What a run leaves: its history as JSON lines, and a page that plots it against the faults.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use crate::check::Anomaly;
use crate::history::{Call, Op, Outcome, Time, Workload};
use crate::nemesis::Event;
use crate::plan::Plan;

const WIDTH: f64 = 1200.0;
const HEIGHT: f64 = 200.0;
/// Room for the labels of the axes.
const MARGIN: f64 = 50.0;
const LATENCIES: [(f64, &str); 5] =
    [(1e3, "1 ms"), (1e4, "10 ms"), (1e5, "100 ms"), (1e6, "1 s"), (1e7, "10 s")];
const ERRORS_SHOWN: usize = 30;
const STYLE: &str = "body{font:14px sans-serif;margin:2em;color:#222;background:#fff}\
    table{border-collapse:collapse}td,th{padding:2px 10px;text-align:left;border-bottom:1px solid #ddd}\
    svg{max-width:100%;font-size:11px}rect{fill:#888;opacity:.15}line{stroke:#ddd}path{stroke-width:3;stroke-linecap:round}\
    .ok{stroke:#0072b2;color:#0072b2}.stale{stroke:#009e73;color:#009e73}\
    .failed{stroke:#d55e00;color:#d55e00}.unknown{stroke:#cc79a7;color:#cc79a7}";

/// How a run went.
pub struct Report {
    /// What it found. It passed if there are none.
    pub anomalies: Vec<Anomaly>,
    pub(crate) plan: Plan,
    pub(crate) ops: Vec<Op>,
    pub(crate) events: Vec<Event>,
    pub(crate) slowest_mending: Duration,
    pub(crate) at_rest_after: Option<Duration>,
}

/// The figures of one run, or of several.
#[derive(Default)]
pub struct Totals {
    calls: BTreeMap<(Workload, &'static str), BTreeMap<&'static str, usize>>,
    /// How often each took effect: alone, and combined.
    faults: BTreeMap<String, [usize; 2]>,
    slowest_mending: Duration,
    slowest_rest: Duration,
}

impl Totals {
    /// Counts a run in.
    pub fn add(&mut self, report: &Report) {
        for op in &report.ops {
            let kind = match op.call {
                Call::Stir(_) => "other",
                _ if op.is_write() => "writes",
                _ => "reads",
            };
            *self.calls.entry((op.workload, kind)).or_default().entry(class(op)).or_default() += 1;
        }
        for event in report.events.iter().filter(|event| event.took_effect) {
            self.faults.entry(format!("{:?}", event.fault)).or_default()[usize::from(!event.is_alone)] += 1;
        }
        self.slowest_mending = self.slowest_mending.max(report.slowest_mending);
        self.slowest_rest = self.slowest_rest.max(report.at_rest_after.unwrap_or_default());
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for ((workload, kind), counts) in &self.calls {
            writeln!(out, "{} {kind}: {counts:?}", workload.name())?;
        }
        for (fault, [alone, combined]) in &self.faults {
            writeln!(out, "{fault} took effect {alone} times alone, {combined} combined")?;
        }
        write!(
            out,
            "mended within {:.1?} of a healing, at rest within {:.1?}",
            self.slowest_mending, self.slowest_rest
        )
    }
}

fn class(op: &Op) -> &'static str {
    match op.outcome {
        Outcome::Ok if op.is_stale() => "stale",
        Outcome::Ok => "ok",
        Outcome::Failed => "failed",
        Outcome::Unknown => "unknown",
    }
}

fn escape(text: impl ToString) -> String {
    text.to_string().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn json_lines(items: &[impl Serialize]) -> Result<String> {
    items.iter().map(|item| Ok(serde_json::to_string(item)? + "\n")).collect()
}

impl Report {
    pub(crate) fn save(&self, out: &Path) -> Result<()> {
        fs::write(out.join("history.jsonl"), json_lines(&self.ops)?)?;
        fs::write(out.join("faults.jsonl"), json_lines(&self.events)?)?;
        Ok(fs::write(out.join("report.html"), self.page()?)?)
    }

    fn page(&self) -> Result<String, fmt::Error> {
        let Plan { seed, uses_s3, uses_namespaces, .. } = self.plan;
        let verdict = if self.anomalies.is_empty() { "no anomaly" } else { "failed" };
        let mut page =
            format!("<!doctype html><meta charset=utf-8><title>Seed {seed}</title><style>{STYLE}</style>");
        let (network, storage) = (
            ["relays", "namespaces"][usize::from(uses_namespaces)],
            ["built in", "S3"][usize::from(uses_s3)],
        );
        write!(
            page,
            "<h1>Seed {seed}: {verdict}</h1><p>The network is {network}, and deep storage is {storage}.<ul>"
        )?;
        self.anomalies.iter().try_for_each(|anomaly| write!(page, "<li class=failed>{}", escape(anomaly)))?;
        page +=
            "</ul><p>The latency of each call, by when it began. Faults are shaded, and numbered as below. ";
        ["ok", "stale", "failed", "unknown"]
            .iter()
            .try_for_each(|class| write!(page, " <b class={class}>● {class}</b>"))?;
        self.plan.workloads.iter().try_for_each(|&workload| self.plot(&mut page, workload))?;

        page += "<h2>Faults</h2><table><tr><th>#<th>From, s<th>To, s<th>Fault<th>Machine<th>Took effect<th>Detail";
        for (number, event) in self.events.iter().enumerate() {
            let [start, end] = [event.start, event.end.unwrap_or(self.end())].map(|time| time as f64 / 1e6);
            let (fault, machine) =
                (escape(format!("{:?}", event.fault)), event.machine.map(|it| it.to_string()));
            write!(
                page,
                "<tr><td>{}<td>{start:.1}<td>{end:.1}<td>{fault}<td>{}",
                number + 1,
                machine.unwrap_or_default()
            )?;
            write!(
                page,
                "<td>{}<td>{}",
                if event.took_effect { "yes" } else { "no" },
                escape(&event.detail)
            )?;
        }
        let mut totals = Totals::default();
        totals.add(self);
        write!(
            page,
            "</table><h2>Totals</h2><pre>{}</pre><h2>The commonest errors</h2><table>",
            escape(totals)
        )?;
        for (error, count) in self.errors().into_iter().take(ERRORS_SHOWN) {
            write!(page, "<tr><td>{count}<td>{}", escape(error))?;
        }
        Ok(page + "</table>")
    }

    fn end(&self) -> Time {
        self.ops.iter().filter_map(|op| op.end).max().unwrap_or(1)
    }

    /// Without their numbers, so that those of a kind count together.
    fn errors(&self) -> Vec<(String, usize)> {
        let mut counts = BTreeMap::<String, usize>::new();
        for op in self.ops.iter().filter(|op| !op.error.is_empty()) {
            let words = op
                .error
                .split(' ')
                .map(|it| if it.contains(|c: char| c.is_ascii_digit()) { "…" } else { it });
            *counts.entry(words.collect::<Vec<_>>().join(" ")).or_default() += 1;
        }
        let mut errors = Vec::from_iter(counts);
        errors.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        errors
    }

    fn plot(&self, page: &mut String, workload: Workload) -> fmt::Result {
        let end = self.end();
        let x = |time: Time| MARGIN + (WIDTH - 2.0 * MARGIN) * time as f64 / end as f64;
        // From 0.3 ms to 30 s.
        let y = |micros: f64| HEIGHT * (1.0 - (micros.log10() - 2.5) / 5.0).clamp(0.0, 1.0);
        write!(
            page,
            "<h2>{}</h2><svg width={WIDTH} viewBox='0 0 {WIDTH} {}'>",
            workload.name(),
            HEIGHT + 20.0
        )?;
        for (micros, label) in LATENCIES {
            let (y, right) = (y(micros), x(end));
            write!(page, "<line x1={MARGIN} x2={right} y1={y} y2={y} /><text y={y}>{label}</text>")?;
        }
        for time in (0..=10).map(|tenth| end * tenth / 10) {
            write!(page, "<text x={:.0} y={}>{} s</text>", x(time), HEIGHT + 15.0, time / 1_000_000)?;
        }
        for (number, event) in self.events.iter().enumerate() {
            let (left, title) = (x(event.start), escape(format!("{:?}", event.fault)));
            let width = x(event.end.unwrap_or(end).max(event.start)) - left;
            write!(page, "<rect x={left:.1} width={width:.1} height={HEIGHT}><title>{title}</title></rect>")?;
            write!(page, "<text x={left:.1} y={}>{}</text>", 10 + 11 * (number % 3), number + 1)?;
        }
        let mut dots = BTreeMap::<&str, String>::new();
        for op in self.ops.iter().filter(|op| op.workload == workload) {
            let micros = op.end.unwrap_or(end).saturating_sub(op.start) as f64;
            write!(dots.entry(class(op)).or_default(), "M{:.1} {:.1}h0", x(op.start), y(micros))?;
        }
        dots.iter().try_for_each(|(class, dots)| write!(page, "<path class={class} d='{dots}' />"))?;
        page.write_str("</svg>")
    }
}
