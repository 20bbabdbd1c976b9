//! A groupBy with more groups than the memory holds, and a scan of every row, on a node with a small
//! `--memory`.
//!
//! Memory is `RssAnon`, since mapped segments are page cache, which the budget leaves out.

use std::io::BufReader;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use crate::answer;
use crate::args::Args;
use crate::data::events::EVENTS;
use crate::measure::with_peak_memory;
use crate::queries::Select;
use crate::queries::dashboard::{bytes, latency};
use crate::queries::parts::{count, key};
use crate::report::Section;
use crate::suite::Suite;
use crate::systems::Ask;
use crate::systems::dolmen::Dolmen;
use crate::systems::duckdb::DuckDb;

const MIB: f64 = (1 << 20) as f64;

/// Of a scan's answer. Its rows are counted, and not kept.
#[derive(Deserialize)]
struct Batch {
    events: Vec<IgnoredAny>,
}

pub fn measure(args: &Args, dolmen: &mut Dolmen, duckdb: &mut DuckDb) -> Result<Section> {
    progress!("Grouping and scanning in {} MiB.", args.memory_cap);
    let select = Select::new("users_and_pages", &EVENTS);
    let group_by = select.top_groups(100, &[key("user_id"), key("page")], &[bytes(), count(), latency()]);
    let expected = duckdb.expected(&group_by)?;
    let groups = duckdb.number("SELECT count(*) FROM (SELECT DISTINCT user_id, page FROM events)")?;
    let rows = duckdb.number("SELECT count(*) FROM events")?;

    let title = format!("{}: queries in {} MiB", Suite::Dashboard.title(args.scale), args.memory_cap);
    let mut section = Section::new(title, &["Query", "Groups or rows", "Seconds", "Peak memory, MiB"]);
    let (flag, cap) = (format!("--memory={}M", args.memory_cap), args.memory_cap.get() as f64);
    for (name, flags) in [("groupBy, with the default memory", &[][..]), ("groupBy", &[&*flag])] {
        dolmen.restart(flags)?;
        let (answered, peak) = with_peak_memory(dolmen.node.pid(), || dolmen.node.client().ask(&group_by));
        let (seconds, found) = answered.with_context(|| format!("a groupBy of {groups} groups"))?;
        answer::ensure_equal(&group_by, &found, &expected)?;
        section.row(name, [json!(groups), json!(seconds), json!(peak as f64 / MIB)]);
        if !flags.is_empty() {
            section.at_most("the groupBy's peak, in MiB,", peak as f64 / MIB, cap);
        }
    }

    dolmen.restart(&[&flag])?;
    let mut scan = select.native("scan");
    scan["columns"] = json!(["__time", "user_id", "page", "bytes"]);
    scan["resultFormat"] = "compactedList".into();
    let start = Instant::now();
    let (found, peak) = with_peak_memory(dolmen.node.pid(), || -> Result<usize> {
        let answer = BufReader::with_capacity(1 << 20, dolmen.node.client().open_query(&scan)?);
        Ok(serde_json::from_reader::<_, Vec<Batch>>(answer)?.iter().map(|batch| batch.events.len()).sum())
    });
    let found = found.context("a scan of every row")?;
    ensure!(found as u64 == rows, "a scan gave {found} rows, not {rows}");
    section.row("scan", [json!(rows), json!(start.elapsed().as_secs_f64()), json!(peak as f64 / MIB)]);
    section.at_most("the scan's peak, in MiB,", peak as f64 / MIB, cap);
    section.note("Each is the first query of a new process. The scan's time includes parsing its JSON.");
    Ok(section)
}
